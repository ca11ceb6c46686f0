"""At the chosen decision, can an equally good follower answer leave the leader worse off?"""

import math
from dataclasses import dataclass

from bilevel.mpec.bounds.relaxation import Relaxation
from bilevel.mpec.certificate import Ties
from bilevel.mpec.clock import Clock
from bilevel.mpec.direct import boxed
from bilevel.mpec.formulation import draft
from bilevel.mpec.local.polish import pattern_at, piece_of, polish, with_fixed_removed
from bilevel.mpec.optimal_set import optimal_set
from bilevel.mpec.problem import Problem, Vector, fitted
from bilevel.mpec.rays import has_ray
from bilevel.mpec.solvers import free_solver_for
from bilevel.mpec.solvers.job import Ending, Job
from kkt.algebra.polynomial import Poly, columns_in, evaluate, scaled
from kkt.algebra.program import Degree, Program, Relation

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
    prober = _Prober(program, point, clock)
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


class _Prober:
    """Minimises over a set that is known to hold `point`, and mostly holds little else."""

    def __init__(self, program: Program, point: Vector, clock: Clock) -> None:
        self._clock = clock
        self._end = clock.elapsed + min(_SECONDS, clock.to_check)
        self._program = program
        self._point = fitted(point, program.columns)
        self._examined: set[int] = set()
        self._relaxation = Relaxation(with_fixed_removed(program), self._end - clock.elapsed)

    def _pin(self, poly: Poly) -> None:
        """Fix the columns that the linear rows leave no room, to spare the solver."""
        columns = self._program.columns
        for k in columns.needed_by([poly]) - columns.definitions.keys() - self._examined:
            self._examined.add(k)
            if columns.lower[k] < columns.upper[k] and self._clock.elapsed < self._end:
                here = self._point[k]
                ends = (sign * self._relaxation.least({(k,): sign}) for sign in (1.0, -1.0))
                if all(abs(end - here) <= 1e-8 * (1 + abs(here)) for end in ends):
                    columns.fix(k, here)

    def least(self, poly: Poly, enough: float) -> tuple[float, bool]:
        """The least value found, and whether it is the minimum or at least `enough` is proven."""
        self._pin(poly)
        here, clock = evaluate(poly, self._point), self._clock
        program = self._program.minimising(poly)
        reduced = with_fixed_removed(program)
        if reduced.columns.range_of(reduced.objective)[0] >= enough:
            return here, True
        if clock.elapsed >= self._end:
            return here, False
        stated = draft(reduced, [], "sos1", {}).build(reduced)
        solver = free_solver_for(stated)
        job = Job(clock, self._end - clock.elapsed, 1e-7, careful=stated.degree() == Degree.LINEAR)
        outcome = solver.solve(stated, job)
        sure = outcome.ending is Ending.SOLVED and outcome.bound < math.inf
        if outcome.ending is Ending.UNSURE:
            within = boxed(stated, stated.used_columns(), fitted(self._point, stated.columns), 1e4)
            outcome = solver.solve(within, job)
        for found in outcome.points[:1]:
            found = fitted(found, program.columns)
            piece = piece_of(program, found, pattern_at(program, found))
            if (exact := polish(piece, found, clock)) is not None:
                if has_ray(piece, exact, set(), clock):
                    return -math.inf, True
                return min(here, evaluate(poly, exact)), sure
        return here, sure and outcome.bound >= enough
