"""At one decision, the followers' equally good answers that are worst for the leader."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from bilevel.arrays import Floats
from bilevel.mpec.certify.ties import TieReport, stakes_of
from bilevel.mpec.integer.exact import Solution, boxed, solve_exactly
from bilevel.mpec.integer.problem import IntegerProblem
from bilevel.mpec.integer.responses import exact_job
from bilevel.solvers.clock import Clock
from bilevel.tolerances import LEADER_FEASIBLE, TIE_EFFECT
from kkt.algebra.polynomial import Poly, evaluate, scaled
from kkt.algebra.program import Program, Relation

_FAR = 1e5


@dataclass
class WorstCase:
    """Attributes:
    point: the answer that is worst for the leader's objective, and `value` that objective.
    broken: the leader's rows that some answer breaks, each with the worst such answer.
    is_complete: every search finished, so nothing is worse.
    """

    point: Floats
    value: float
    is_complete: bool = True
    broken: list[tuple[Relation, Floats]] = field(default_factory=list)


class Adversary:
    """Attributes:
    objective, rows: the leader's, as its `Stakes` give them. The rows are those that a tie can
        touch, each as `poly >= 0`.
    staying: the plain columns that no tie moves.
    """

    def __init__(self, problem: IntegerProblem, clock: Clock) -> None:
        self._problem, self._clock = problem, clock
        self._stakes = stakes = stakes_of(problem.whole)
        self.objective, self.rows = stakes.program.objective, stakes.exposed_rows
        plain = set(stakes.program.used_columns()) - problem.columns.definitions.keys()
        self.staying = plain - stakes.theirs

    def worst_case(self, optimal: Program, start: Floats) -> WorstCase:
        """Among the `optimal` answers, with the leader's variables as in `start`, one of them."""
        optimal = optimal.copy()
        for column in self.staying:
            optimal.columns.fix(column, start[column])
        start = self._stakes.completed(start)
        worst = WorstCase(start, evaluate(self.objective, start))
        for row in self.rows:
            if optimal.columns.range_of(row.poly)[0] < -LEADER_FEASIBLE:
                found = self._least(optimal, row.poly)
                if found.point is not None and found.value < -LEADER_FEASIBLE:
                    worst.broken.append((row, found.point))
                else:
                    worst.is_complete &= found.bound >= -LEADER_FEASIBLE and found.is_optimal
        if self._stakes.is_exposed(self.objective):
            found = self._least(optimal, scaled(self.objective, -1.0))
            worst.is_complete &= found.is_optimal
            if found.point is not None and -found.value > worst.value:
                worst.point, worst.value = self._stakes.completed(found.point), -found.value
        return worst

    def report(self, optimal: Program, best: Floats) -> TieReport:
        """Whether ties matter, where `best` is the answer that the leader likes best."""
        if self._problem.is_coupled:
            return TieReport("unknown")
        value, worst = evaluate(self.objective, best), self.worst_case(optimal, best)
        if worst.broken:
            return TieReport("matter", math.inf, worst.broken[0][0].name)
        if worst.value > value + TIE_EFFECT * (1 + abs(value) / 100):
            return TieReport("matter", worst.value if worst.is_complete else None)
        return TieReport("none", value) if worst.is_complete else TieReport("unknown")

    def answers_in(self, point: Floats) -> Iterator[tuple[int, float]]:
        return ((column, float(point[column])) for column in self._stakes.theirs)

    def _least(self, optimal: Program, poly: Poly) -> Solution:
        """If there may be no least, a far point that proves nothing."""
        program = optimal.minimising(poly)
        found = solve_exactly(program, exact_job(self._clock))
        if found.may_be_unbounded:
            far = solve_exactly(boxed(program, _FAR), exact_job(self._clock))
            return Solution(-math.inf, far.value, far.point)
        return found
