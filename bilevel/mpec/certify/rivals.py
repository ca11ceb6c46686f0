"""Telling apart optima of a non-convex follower that a solver's tolerance takes for equal."""

from enum import Enum, auto

import numpy as np

from bilevel.mpec.certify.direct import FollowerSolver
from bilevel.mpec.certify.isolation import Isolated
from bilevel.mpec.local.derivatives import Derivatives
from bilevel.mpec.model.problem import Vector
from bilevel.solvers.job import Ending
from bilevel.tolerances import (
    FOLLOWER_GAP,
    RIVAL_DISTANCE,
    RIVAL_MARGIN,
    ROUNDING,
    TIE_DISTANCE,
    TIE_EFFECT,
)
from kkt.algebra.polynomial import constant, evaluate, product, term_values, total
from kkt.algebra.program import Relation

_MOST_RIVALS = 5


class NoRival(Enum):
    EXISTS = auto()
    FOUND = auto()
    """The search did not finish."""


def beats(alone: Isolated, rival: Vector, point: Vector) -> bool:
    """Whether the follower prefers `rival` by more than rounding, or a tiny move of the leader.

    Also true if rounding hides where their tie lies: `point` is then not known to be optimal.
    """
    follower, conditions = alone.follower, alone.conditions
    terms = term_values(follower.objective, point), term_values(follower.objective, rival)
    size = np.abs(terms).sum()
    doubt = rounding = ROUNDING * size
    if not (follower.has_affine_limits or conditions.hold_at(rival)):
        doubt += FOLLOWER_GAP * (1 + size)  # It may lean on the tolerance of a curved row.
    decisions = sorted(follower.parameters - conditions.columns.integers)
    polys = [follower.objective, *(limit.slack for limit in follower.limits)]
    derivatives, slopes = Derivatives(conditions.columns, polys, decisions), []
    for one in (point, rival):
        prices = one[conditions.prices]
        doubt += np.abs(prices * conditions.slacks(one)).sum() if conditions.hold_at(one) else 0.0
        slopes.append(derivatives.jacobian(one).T @ np.append(1.0, -prices))
    pull = np.abs(slopes[0] - slopes[1]) @ (1 + np.abs(point[decisions]))
    gain = sum(terms[0]) - sum(terms[1])
    is_apart = (np.abs(rival - point)[alone.watched] > RIVAL_DISTANCE).any()
    if is_apart and 10 * rounding < pull < rounding / TIE_EFFECT:
        return bool(gain > -rounding)
    return bool(gain > doubt + TIE_DISTANCE * pull)


def better_rival(alone: Isolated, solver: FollowerSolver, point: Vector) -> Vector | NoRival:
    """Look away from `point` for answers that are nearly as good, and compare each exactly."""
    watched, program = alone.watched, solver.program
    if not watched or not any(program.objective):
        return NoRival.EXISTS
    reach = 1 + np.abs(point[watched])
    cutoff = evaluate(program.objective, solver.widened(point)) + RIVAL_MARGIN
    centres, radii = [point[watched]], [RIVAL_DISTANCE]
    for _ in range(_MOST_RIVALS):
        away = [_outside(watched, c, r * reach) for c, r in zip(centres, radii, strict=True)]
        outcome = solver.search(program.copy(*away), cutoff)
        if not outcome.points:
            return NoRival.EXISTS if outcome.ending is Ending.SOLVED else NoRival.FOUND
        found = outcome.points[0]
        rival = solver.descended(found)
        if rival is not None and beats(alone, rival, point):
            return rival
        end = (found if rival is None else rival)[watched]
        nearest = int(np.argmin([np.linalg.norm((end - c) / reach) for c in centres]))
        if np.linalg.norm((end - centres[nearest]) / reach) < radii[nearest] / 2:
            radii[nearest] *= 4  # It is the side of a well that is known.
        else:
            centres.append(end)
            radii.append(RIVAL_DISTANCE)
    return NoRival.EXISTS


def _outside(columns: list[int], centre: Vector, radii: Vector) -> Relation:
    steps = [
        total(({(k,): 1 / radius}, constant(-middle / radius)))
        for k, middle, radius in zip(columns, centre.tolist(), radii.tolist(), strict=True)
    ]
    return Relation("elsewhere", total([constant(-1.0), *(product(s, s) for s in steps)]))
