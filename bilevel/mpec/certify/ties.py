"""At the chosen decision, can an equally good follower answer leave the leader worse off?"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from bilevel.mpec.certificate import Ties
from bilevel.mpec.certify.optimal_set import optimal_set
from bilevel.mpec.certify.stakes import Stakes
from bilevel.mpec.model.problem import Problem, Vector, fitted
from bilevel.solvers.clock import Clock
from bilevel.tolerances import TIE_EFFECT
from kkt.algebra.polynomial import evaluate, scaled
from kkt.algebra.program import Program

_SECONDS = 5.0


@dataclass(frozen=True)
class TieReport:
    """`worst` is in the scaled problem. `broken` names a leader's row that a tie can break."""

    ties: Ties
    worst: float | None = None
    broken: str | None = None


def stakes_of(problem: Problem) -> Stakes:
    leader = Program(problem.columns, problem.objective, problem.rows, [], problem.sets)
    return Stakes.of(leader, problem.followers_columns(), problem.followers_parameters())


def examine_ties(problem: Problem, point: Vector, clock: Clock) -> TieReport:
    stakes = stakes_of(problem)
    point = fitted(point, problem.columns)
    return examine_optimal_set(stakes, partial(optimal_set, problem, point), point, clock)


def examine_optimal_set(
    stakes: Stakes, optimal: Callable[[], Program | None], point: Vector, clock: Clock
) -> TieReport:
    """`optimal()` states the followers' optimal set on a copy of the leader's columns."""
    objective, tested = stakes.program.objective, stakes.exposed_rows
    value = evaluate(objective, point)
    if not tested and not stakes.is_exposed(objective):
        return TieReport("none", value)
    if (program := optimal()) is None:
        return TieReport("unknown")
    adversary = stakes.adversary(program, point, clock, _SECONDS)
    decided = True
    for row in tested:
        least, sure, _ = adversary.least(row.poly, enough=-TIE_EFFECT)
        if least < -TIE_EFFECT:
            return TieReport("matter", math.inf, row.name)
        decided &= sure
    threshold = value + TIE_EFFECT * (1 + abs(value) / 100)
    least, sure, _ = adversary.least(scaled(objective, -1.0), enough=-threshold)
    if -least > threshold:
        return TieReport("matter", -least if sure else None)
    return TieReport("none", value) if sure and decided else TieReport("unknown")
