"""At the chosen decision, can an equally good follower answer leave the leader worse off?"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from bilevel.mpec.certificate import Ties
from bilevel.mpec.certify.optimal_set import optimal_set
from bilevel.mpec.certify.prober import Prober
from bilevel.mpec.model.problem import Problem, Vector
from bilevel.solvers.clock import Clock
from bilevel.tolerances import TIE_EFFECT
from kkt.algebra.polynomial import columns_in, evaluate, scaled
from kkt.algebra.program import Program, Relation

_SECONDS = 5.0


@dataclass(frozen=True)
class TieReport:
    """`worst` is in the scaled problem. `broken` names a leader's row that a tie can break."""

    ties: Ties
    worst: float | None = None
    broken: str | None = None


def examine_ties(problem: Problem, point: Vector, clock: Clock) -> TieReport:
    leader = Program(problem.columns, problem.objective, problem.rows)
    theirs, decisions = problem.followers_columns(), problem.followers_parameters()
    optimal = partial(optimal_set, problem, point)
    return examine_optimal_set(leader, optimal, point, theirs, decisions, clock)


def examine_optimal_set(
    leader: Program,
    optimal: Callable[[], Program | None],
    point: Vector,
    theirs: set[int],
    decisions: set[int],
    clock: Clock,
) -> TieReport:
    """`theirs` are the followers' columns, and `decisions` those that they take as given.

    `optimal()` states the followers' optimal set on a copy of the leader's columns. It may append
    columns that are free to move, and zero at `point`.
    """
    value = evaluate(leader.objective, point)
    defining, tested, moving = split_leader_rows(leader, theirs, decisions)
    if not tested and moving.isdisjoint(columns_in(leader.objective)):
        return TieReport("none", value)
    program = optimal()
    if program is None:
        return TieReport("unknown")
    program.rows += defining
    for column in set(range(len(leader.columns))) - leader.columns.definitions.keys():
        if column not in moving:
            program.columns.fix(column, point[column])
        elif column not in theirs:
            program.columns.lower[column], program.columns.upper[column] = -math.inf, math.inf
    program.columns.integers.clear()
    prober = Prober(program, point, clock, min(_SECONDS, clock.to_check))
    decided = True
    for row in tested:
        for side in (row.poly, scaled(row.poly, -1.0)) if row.equality else (row.poly,):
            least, sure = prober.least(side, enough=-TIE_EFFECT)
            if least < -TIE_EFFECT:
                return TieReport("matter", math.inf, row.name)
            decided &= sure
    threshold = value + TIE_EFFECT * (1 + abs(value) / 100)
    least, sure = prober.least(scaled(leader.objective, -1.0), enough=-threshold)
    if -least > threshold:
        return TieReport("matter", -least if sure else None)
    return TieReport("none", value) if sure and decided else TieReport("unknown")


def split_leader_rows(
    leader: Program, theirs: set[int], given: set[int]
) -> tuple[list[Relation], list[Relation], set[int]]:
    """The rows that only define a quantity, such as payment = price · demand; the other rows that
    a tie can touch; and the columns that move with a tie."""
    columns = leader.columns
    moving = columns.depending_on(theirs)
    decisions = columns.integers | given
    defining: list[Relation] = []
    rest, limits = list(leader.rows), []
    while True:
        before = len(defining)
        for row in [row for row in rest if row.equality]:
            used = columns_in(row.poly)
            free = used - moving - decisions - columns.definitions.keys()
            if len(free) == 1 and used & moving and (column := free.pop(),) in row.poly:
                defining.append(row)
                rest.remove(row)
                moving = columns.depending_on(moving | {column})
                for sign, bound in ((1.0, columns.lower[column]), (-1.0, columns.upper[column])):
                    if math.isfinite(bound):
                        slack = {(column,): sign, (): -sign * bound}
                        limits.append(Relation(columns.names[column], slack))
        if len(defining) == before:
            touched = [row for row in rest if not moving.isdisjoint(columns_in(row.poly))]
            return defining, touched + limits, moving
