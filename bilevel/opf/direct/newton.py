"""Newton's method on the KKT conditions: it finishes every solve, and is most of a re-solve."""

import numpy as np
from scipy.linalg import lapack

from bilevel.arrays import Floats, Ints
from bilevel.opf.direct.problem import DispatchProblem, Point

_TOLERANCE = 1e-10
_ACCEPTABLE = 2e-8
"""What rounding leaves in a network with reactances that span many orders of magnitude."""
_DAMPING = 1e-9
"""Keeps the system regular under ties and dependent limits, and leaves those where they are."""


def newton(problem: DispatchProblem, point: Point, pivoting: bool = False) -> Point | None:
    """A KKT point near `point`, or None if the binding limits keep changing.

    With `pivoting`, each step stops at the first limit that it meets. That is slow, but it settles
    offers that are so nearly tied that full steps overshoot.
    """
    offers, islands = problem.offers, len(point.mu)
    changes = 200 if pivoting else 4
    last_error, last_sets = np.inf, None
    for _ in range(12 + changes):
        reduced = problem.reduced_cost(point)
        slight = _TOLERANCE * problem.price_scale
        held = ((point.x <= offers.lower) & (reduced >= -slight)) | (
            (point.x >= offers.upper) & (reduced <= slight)
        )
        free = np.flatnonzero(~held)
        overload = problem.overload(point.flow)
        side = np.where(point.gamma != 0, point.gamma, overload * (np.abs(overload) > _TOLERANCE))
        rows = np.flatnonzero(side)
        limit = np.where(side[rows] > 0, problem.flow_upper[rows], problem.flow_lower[rows])
        violation = np.concatenate([point.flow.imbalance, point.flow.flows[rows] - limit])
        error = max(
            np.abs(violation).max(), np.abs(reduced[free]).max(initial=0) / problem.price_scale
        )
        sets = free.tobytes(), rows.tobytes()
        has_stalled = sets == last_sets and error > 0.5 * last_error
        if error < _TOLERANCE or (has_stalled and error < _ACCEPTABLE / problem.price_scale):
            return point
        if last_sets is not None and sets != last_sets:
            changes -= 1
        if changes < 0 or (has_stalled and error > last_error):
            return None
        last_error, last_sets = error, sets

        step = kkt_solve(problem, point, free, rows, -np.concatenate([reduced[free], violation]))
        if step is None:
            return None
        move = np.zeros_like(point.x)
        move[free] = step[: len(free)]
        gamma = point.gamma.copy()
        gamma[rows] += step[len(free) + islands :]
        gamma[gamma * side < 0] = 0.0
        if pivoting:
            move = _up_to_first_limit(problem, point, move, gamma, rows)
        clipped = np.clip(point.x + move, offers.lower, offers.upper)
        if np.abs(point.x + move - clipped).max(initial=0) > 1e3:
            return None
        flow = problem.power_flow(clipped, point.flow)
        if flow is None:
            return None
        point = problem.point(clipped, point.mu + step[len(free) :][:islands], gamma, flow)
    return None


def _up_to_first_limit(
    problem: DispatchProblem, point: Point, move: Floats, gamma: Floats, rows: Ints
) -> Floats:
    """Shorten `move`. A branch that stops it is marked as binding in `gamma`."""
    offers = problem.offers
    room = np.where(move > 0, offers.upper - point.x, point.x - offers.lower)
    move = np.where(room > 0, move, 0.0)
    move /= max(1.0, (np.abs(move[room > 0]) / room[room > 0]).max(initial=0) * (1 - 1e-12))
    ahead = problem.power_flow(point.x + move, point.flow)
    if ahead is None:
        return move
    excess = problem.overload(ahead)
    excess[rows] = 0.0
    crossed = np.flatnonzero(np.abs(excess) > _TOLERANCE)
    if not len(crossed):
        return move
    beyond = excess[crossed] / (ahead.flows - point.flow.flows)[crossed]
    first = crossed[np.argmax(beyond)]
    gamma[first] = 1e-300 * np.sign(excess[first])
    return move * max(1.0 - beyond.max(), 0.0)


def kkt_solve(
    problem: DispatchProblem, point: Point, free: Ints, rows: Ints, right: Floats
) -> Floats | None:
    """Solve the linearised KKT system in the `free` offers, μ, and the γ of `rows`."""
    jacobian = problem.physics.jacobian(point.flow, rows, problem.offers.bus[free])
    size = len(free)
    matrix = np.zeros((size + len(jacobian),) * 2, order="F")
    matrix[:size, :size] = problem.hessian(point, free)
    matrix[size:, :size] = jacobian
    matrix[:size, size:] = jacobian.T
    scale = problem.price_scale
    matrix[np.diag_indices_from(matrix)] += _DAMPING * np.repeat(
        [scale, -1.0 / scale], [size, len(jacobian)]
    )
    _, _, solution, failed = lapack.dgesv(matrix, right, overwrite_a=True)
    return None if failed or not np.isfinite(solution).all() else solution
