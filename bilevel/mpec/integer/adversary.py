"""At one decision, the followers' equally good answers that are worst for the leader."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.mpec.certify.ties import TieReport, split_leader_rows
from bilevel.mpec.integer.exact import Solution, boxed, solve_exactly
from bilevel.mpec.integer.problem import IntegerProblem
from bilevel.mpec.integer.responses import exact_job
from bilevel.solvers.clock import Clock
from bilevel.tolerances import LEADER_FEASIBLE, TIE_EFFECT
from kkt.algebra.polynomial import Poly, columns_in, evaluate, scaled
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
    """A leader's variable that an equality defines moves with the tie. The others stay.

    Attributes:
        objective, rows: the leader's, with such variables replaced by their definitions. The rows
            are those that a tie can touch, each as `poly >= 0`.
        staying: the plain columns that no tie moves.
    """

    def __init__(self, problem: IntegerProblem, clock: Clock) -> None:
        whole, self._clock = problem.whole, clock
        self._theirs = whole.followers_columns()
        self.leader = Program(whole.columns, whole.objective, whole.rows, [], whole.sets)
        defining, tested, moving = split_leader_rows(
            self.leader, self._theirs, set(problem.linking)
        )
        self.definitions: dict[int, Poly] = {}
        self.refusal = ""
        if problem.is_coupled:
            self.refusal = "one follower takes another's answer as given"
        elif any(not moving.isdisjoint(one.columns) for one in whole.sets):
            self.refusal = "an ordered set of the leader holds a follower's answer"
        for row in defining:
            self._define(row, moving)
        compose = whole.columns.composer(self.definitions)
        self.objective = compose(whole.objective)
        self.rows = [
            Relation(row.name, scaled(compose(row.poly), sign))
            for row in tested
            for sign in ((1.0, -1.0) if row.equality else (1.0,))
        ]
        self.staying = set(self.leader.used_columns()) - moving - whole.columns.definitions.keys()

    def refuse_if_unfit(self) -> None:
        if self.refusal:
            raise InputError(
                f"ties='pessimistic' cannot be used with an integer follower where {self.refusal}."
            )

    def worst_case(self, optimal: Program, start: Floats) -> WorstCase:
        """Among the `optimal` answers, with the leader's variables as in `start`, one of them."""
        optimal = optimal.copy()
        for column in self.staying:
            optimal.columns.fix(column, start[column])
        worst = WorstCase(start, evaluate(self.objective, start))
        for row in self.rows:
            if optimal.columns.range_of(row.poly)[0] < -LEADER_FEASIBLE:
                found = self._least(optimal, row.poly)
                if found.point is not None and found.value < -LEADER_FEASIBLE:
                    worst.broken.append((row, found.point))
                else:
                    worst.is_complete &= found.bound >= -LEADER_FEASIBLE and found.is_optimal
        if not self._theirs.isdisjoint(optimal.columns.needed_by([self.objective])):
            found = self._least(optimal, scaled(self.objective, -1.0))
            worst.is_complete &= found.is_optimal
            if found.point is not None and -found.value > worst.value:
                worst.point, worst.value = self._with_definitions(found.point), -found.value
        return worst

    def report(self, optimal: Program, best: Floats) -> TieReport:
        """Whether ties matter, where `best` is the answer that the leader likes best."""
        if self.refusal:
            return TieReport("unknown")
        value, worst = evaluate(self.objective, best), self.worst_case(optimal, best)
        if worst.broken:
            return TieReport("matter", math.inf, worst.broken[0][0].name)
        if self.matters(value, worst.value):
            return TieReport("matter", worst.value if worst.is_complete else None)
        return TieReport("none", value) if worst.is_complete else TieReport("unknown")

    @staticmethod
    def matters(best: float, worst: float) -> bool:
        return worst > best + TIE_EFFECT * (1 + abs(worst) / 100)

    def answers_in(self, point: Floats) -> Iterator[tuple[int, float]]:
        return ((column, float(point[column])) for column in self._theirs)

    def _least(self, optimal: Program, poly: Poly) -> Solution:
        """If there may be no least, a far point that proves nothing."""
        program = optimal.minimising(poly)
        found = solve_exactly(program, exact_job(self._clock))
        if found.may_be_unbounded:
            far = solve_exactly(boxed(program, _FAR), exact_job(self._clock))
            return Solution(-math.inf, far.value, far.point)
        return found

    def _define(self, row: Relation, moving: set[int]) -> None:
        columns = self.leader.columns
        known = self._theirs | self.definitions.keys() | columns.definitions.keys()
        (column,) = (columns_in(row.poly) & moving) - known
        rest = {m: c for m, c in row.poly.items() if m != (column,)}
        if column in columns.needed_by([rest]):
            self.refusal = f"'{row.name}' is not solved for '{columns.names[column]}'"
        definition = columns.composer(self.definitions)(scaled(rest, -1 / row.poly[column,]))
        self.definitions[column] = definition

    def _with_definitions(self, point: Floats) -> Floats:
        point = point.copy()
        for column, definition in self.definitions.items():
            point[column] = evaluate(definition, point)
        self.leader.columns.complete(point)
        return point
