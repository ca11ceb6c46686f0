"""From a point that a solver takes for stationary to one that is, by an active-set Newton method.

Newton's steps do not depend on the units of the objective, so they cross any flat stretch that
a solver's tolerance hides. The leader's decision stays as it is.
"""

import numpy as np
from scipy.sparse.linalg import splu

from bilevel.mpec.certify.conditions import Conditions, Mask
from bilevel.mpec.matrices import Matrix, as_dense, diagonal, entries, is_dense, joined
from bilevel.mpec.model.problem import Vector, fitted
from bilevel.tolerances import FEASIBLE, STATIONARY
from kkt.algebra.polynomial import evaluate
from kkt.deadline import check_deadline

_MOST_STEPS, _MOST_IDLE_STEPS = 150, 6
_ROUNDING = 1e-13
_AS_GOOD_AS_IT_GETS = 1e-5
_DAMPING = 1e-8
_NEARLY_ACTIVE = 1e-4


def sharpen(conditions: Conditions, start: Vector) -> Vector | None:
    """A KKT point of the follower, reached from `start`; None if there is no way to one."""
    prices, objective = conditions.prices, conditions.follower.objective
    point, slacks = start.copy(), conditions.slacks(start)
    active = conditions.equalities | (slacks <= np.clip(point[prices], FEASIBLE, _NEARLY_ACTIVE))
    point[prices[~active]] = 0.0
    best, least, idle, moved = None, np.inf, 0, np.inf
    for _ in range(_MOST_STEPS):
        check_deadline()
        error = conditions.error(point)
        if error <= 1:
            if best is not None and error > 0.9 * least:
                return best if error > least else point
            best = point
            if error <= _AS_GOOD_AS_IT_GETS or moved < 10 * STATIONARY:
                break
        if error < 0.9 * least:
            least, idle = error, 0
        if error == np.inf or (idle := idle + 1) > _MOST_IDLE_STEPS:
            break
        with np.errstate(all="ignore"):
            after = _step(conditions, point, active)
        if after is None:
            break
        moved = np.abs(after - point)[conditions.follower.own].max(initial=0.0)
        if moved > FEASIBLE and evaluate(objective, after) < evaluate(objective, point):
            idle = 0
        point = after
    return best


def _step(conditions: Conditions, point: Vector, active: Mask) -> Vector | None:
    """Changes `active` as rows are met and multipliers fall to zero."""
    count, prices = conditions.count, conditions.prices
    active |= conditions.slacks(point) < -_ROUNDING
    values, sizes, jacobian = conditions.linearised(point, active)
    used = np.flatnonzero(np.append(np.ones(count, dtype=bool), active))
    weights = 1 / np.where(sizes > 1e-290, sizes, 1.0)[used]
    matrix = diagonal(weights, jacobian) @ jacobian[used][:, used]
    # A multiplier is as large as its rows need, while a variable's size is known.
    widths = as_dense(abs(matrix).max(axis=0)).ravel()
    units = 1 / np.where(widths > 0, widths, 1.0)
    units[:count] = 1 + np.abs(point[conditions.plain[:count]])
    residuals = weights * values[used]
    solved = _least_squares(matrix @ diagonal(units, matrix), -residuals)
    if solved is None:
        return None
    step, left = np.zeros(len(conditions.plain)), solved[1]
    step[used], longest = units * solved[0], 1.0
    if np.abs(left[:count]).max() > max(STATIONARY, 0.9 * np.abs(residuals).max()):
        # No step removes this slope: the objective is straight along it, down to the next row.
        step[:] = 0.0
        step[:count] = np.where(np.abs(left) > 1e-6 * np.abs(left).max(), weights * left, 0)[:count]
        step, longest = step / np.abs(step).max(), np.inf
    falls = -(jacobian @ step)[count:]
    room = np.where(~active & (falls > 0), (values[count:] + _ROUNDING) / falls, np.inf)
    length = min(longest, room.min(initial=np.inf))
    if not np.isfinite(length * step).all():
        return None
    active |= room <= length
    for _ in range(60):  # Stay where the functions are defined.
        after = point.copy()
        after[conditions.plain] += length * step
        after[prices[np.abs(after[prices]) < 1e-7 * np.abs(point[prices])]] = 0.0
        released = ~conditions.equalities & (after[prices] < 0)
        after = fitted(after, conditions.columns)
        if np.isfinite(after).all():
            active &= ~released
            return after
        active &= room > length
        length /= 2
    return None


def _least_squares(matrix: Matrix, target: Vector) -> tuple[Vector, Vector] | None:
    """The shortest solution and what it leaves of the target. Ties make the matrix singular."""
    if not np.isfinite(entries(matrix)).all():
        return None
    damping = diagonal(np.full(len(target), _DAMPING), matrix)
    system = joined([[damping, matrix], [matrix.T, -damping]])
    right = np.append(target, np.zeros(len(target)))
    try:
        both = (
            np.linalg.solve(system, right)
            if is_dense(system)
            else splu(system.tocsc()).solve(right)
        )
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    left, solution = np.split(both, 2)
    return solution, _DAMPING * left
