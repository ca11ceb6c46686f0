"""The general route's best answer for a pessimistic leader."""

import math
from itertools import product

from bilevel.mpec.certify.confirmation import Confirmed, answered, confirm, sharpened
from bilevel.mpec.certify.guarantee import guarantee
from bilevel.mpec.certify.optimal_set import optimal_set
from bilevel.mpec.certify.rays import has_ray
from bilevel.mpec.certify.ties import stakes_of
from bilevel.mpec.model.problem import Problem, Vector, fitted
from bilevel.mpec.search.incumbent import Incumbent
from bilevel.solvers.clock import Clock
from bilevel.status import ProgressCallback
from bilevel.tolerances import FEASIBLE, PESSIMISTIC_GAP
from kkt.algebra.polynomial import constant, difference, evaluate, single
from kkt.algebra.program import Degree, Program, Relation

_SECONDS = 2.0
_SHORTEST_STEP = 1e-4


class PessimisticIncumbent(Incumbent):
    """Its point is the worst tie of its decision. Only `take` may give it one."""

    def __init__(
        self, problem: Problem, clock: Clock, gap: float, progress: ProgressCallback | None
    ) -> None:
        self.stakes = stakes_of(problem)
        super().__init__(problem, clock, gap, progress)
        self.absolute_gap *= PESSIMISTIC_GAP

    def exact(self, point: Vector) -> Vector:
        return sharpened(self.problem, fitted(point, self.problem.columns))

    def search_nearby(self) -> None:
        """A compass search from the best decision, which needs no cut to hold."""
        columns = self.problem.columns
        seen = self.problem.followers_parameters() - self.stakes.theirs
        share = 0.25
        while share > _SHORTEST_STEP and self.point is not None and not self.closes():
            before = self.value
            for column, sign in product(sorted(seen), (1.0, -1.0)):
                if not self.clock.to_search:
                    return
                point = self.point.copy()
                span = min(
                    columns.upper[column] - columns.lower[column], 4 + 4 * abs(point[column])
                )
                point[column] += sign * max(share * span, column in columns.integers)
                if fitted(point, columns)[column] != self.point[column]:
                    self.take(point)
            share /= 1.0 if self.value < before - self.tolerance / 10 else 2.0

    def take(self, point: Vector) -> float:
        """Keep the decision of `point` if it is the best. Returns a floor under its worth."""
        problem, clock = self.problem, self.clock
        point = self.exact(point)
        confirmed = confirm(problem, point, clock)
        if not isinstance(confirmed, Confirmed):
            if (own := answered(problem, point, clock)) is None:
                return -math.inf
            point = sharpened(problem, own)
            confirmed = confirm(problem, point, clock)
        if not isinstance(confirmed, Confirmed) or (ties := optimal_set(problem, point)) is None:
            return -math.inf
        decisions = problem.followers_parameters()
        found = guarantee(self.stakes, ties, point, decisions, clock, self.exact)
        is_global = confirmed.weakest != "local"
        if found.point is not None and found.value < self.value:
            worst = self.stakes.completed(fitted(found.point, problem.columns))
            if isinstance(again := confirm(problem, worst, clock), Confirmed):
                falls = is_global and self.bound == -math.inf and self._falls(worst, ties)
                value = -math.inf if falls else evaluate(problem.objective, worst)
                if self.improve(value, again.weakest != "local"):
                    self.point, self.confirmed = worst, again
                    self.report()
        return found.floor if is_global else -math.inf

    def _falls(self, point: Vector, ties: Program) -> bool:
        """Whether a ray leads down from this worst tie, along which no tie is worse.

        With linear conditions, the directions of the ties depend only on what is zero. It is enough
        that none of them touches the leader, or that its objective is linear.
        """
        problem, leader = self.problem, self.stakes.program
        piece = followers_conditions(problem)
        used = self.stakes.theirs.intersection(leader.used_columns())
        if not all(one.convex for one in problem.followers) or leader.sets:
            return False
        is_linear = leader.degree() == Degree.LINEAR and not self.stakes.exposed_rows
        adversary = self.stakes.adversary(ties, point, self.clock, _SECONDS)
        if used and not (
            piece.degree() == Degree.LINEAR and (is_linear or adversary.is_single(used))
        ):
            return False
        for member in (
            one for pair in piece.pairs for one in (single(pair.multiplier), pair.slack)
        ):
            now = evaluate(member, point)
            piece.rows.append(Relation("", difference(member, constant(now)), now <= 10 * FEASIBLE))
        piece = Program(piece.columns, leader.objective, piece.rows + leader.rows)
        return has_ray(piece, point, set(), self.clock)


def followers_conditions(problem: Problem) -> Program:
    program = problem.with_kkt_of(problem.followers)
    return Program(program.columns, {}, program.rows[len(problem.rows) :], program.pairs)
