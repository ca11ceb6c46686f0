"""At the chosen decision, can an equally good follower answer leave the leader worse off?"""

import math
from dataclasses import dataclass

from bilevel.mpec.certificate import Ties
from bilevel.mpec.certify.optimal_set import optimal_set
from bilevel.mpec.certify.prober import Prober
from bilevel.mpec.model.problem import Problem, Vector
from bilevel.solvers.clock import Clock
from kkt.algebra.polynomial import columns_in, evaluate, scaled
from kkt.algebra.program import Relation

_SECONDS = 5.0


@dataclass(frozen=True)
class TieReport:
    """`worst` is in the scaled problem. `broken` names a leader's row that a tie can break."""

    ties: Ties
    worst: float | None = None
    broken: str | None = None


def examine_ties(problem: Problem, point: Vector, clock: Clock) -> TieReport:
    value = evaluate(problem.objective, point)
    defining, tested, moving = _split_leader_rows(problem)
    if not tested and moving.isdisjoint(columns_in(problem.objective)):
        return TieReport("none", value)
    program = optimal_set(problem, point)
    if program is None:
        return TieReport("unknown")
    program.rows += defining
    theirs = problem.followers_columns()
    for column in set(range(len(problem.columns))) - problem.columns.definitions.keys():
        if column not in moving:
            program.columns.fix(column, point[column])
        elif column not in theirs:
            program.columns.lower[column], program.columns.upper[column] = -math.inf, math.inf
    program.columns.integers.clear()
    prober = Prober(program, point, clock, min(_SECONDS, clock.to_check))
    decided = True
    for row in tested:
        for side in (row.poly, scaled(row.poly, -1.0)) if row.equality else (row.poly,):
            least, sure = prober.least(side, enough=-1e-5)
            if least < -1e-5:
                return TieReport("matter", math.inf, row.name)
            decided &= sure
    threshold = value + 1e-5 + 1e-7 * abs(value)
    least, sure = prober.least(scaled(problem.objective, -1.0), enough=-threshold)
    if -least > threshold:
        return TieReport("matter", -least if sure else None)
    return TieReport("none", value) if sure and decided else TieReport("unknown")


def _split_leader_rows(problem: Problem) -> tuple[list[Relation], list[Relation], set[int]]:
    """The rows that only define a quantity, such as payment = price · demand; the other rows that
    a tie can touch; and the columns that move with a tie."""
    columns = problem.columns
    moving = columns.depending_on(problem.followers_columns())
    decisions = columns.integers.union(*(follower.parameters for follower in problem.followers))
    defining: list[Relation] = []
    rest, limits = list(problem.rows), []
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
