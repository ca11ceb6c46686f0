"""Bounds that hold at every KKT point: they settle pairs, and they are the proven Ms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from bilevel.mpec.bounds.propagation import narrow, propagate
from bilevel.mpec.bounds.relaxation import Relaxation
from bilevel.mpec.bounds.rules import ceiling, is_out_of_reach, largest_multiplier
from bilevel.mpec.model.problem import Vector
from bilevel.solvers.clock import Clock
from bilevel.tolerances import POSITIVE, VAST_IN_OBJECTIVE
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, single, total
from kkt.algebra.program import Pair, Program, Relation

_ROUNDS = 4
# After so many multipliers in a row with no bound, the rest are not worth asking about.
_MOST_MISSES = 30


@dataclass
class ProvenBounds:
    """What holds at every solution. Pairs are known by their multiplier's column.

    Attributes:
        settled: pairs whose row is always active (True) or whose multiplier is always zero.
        floor: a bound on the objective.
        hint: where the relaxation reaches that bound, as a decision to try.
    """

    columns: Columns
    largest_slack: dict[int, float]
    settled: dict[int, bool]
    floor: float = -math.inf
    hint: Vector | None = None


def tighten(
    program: Program, implied: Sequence[Relation], clock: Clock, for_big_m: bool
) -> ProvenBounds:
    """Alternate propagation with linear programs, while that pays and the search time lasts."""
    tightener = _Tightener(program.copy(*implied), clock, for_big_m)
    for _ in range(_ROUNDS):
        if not clock.to_search or not tightener.round():
            break
    return tightener.proof


class _Tightener:
    def __init__(self, program: Program, clock: Clock, for_big_m: bool) -> None:
        self._program, self._clock, self._for_big_m = program, clock, for_big_m
        self._columns = program.columns
        self._nonlinear = sorted(program.nonlinear_columns())
        self._opposites = _opposites(program)
        self.proof = ProvenBounds(
            self._columns, {pair.multiplier: math.inf for pair in program.pairs}, {}
        )

    def round(self) -> bool:
        """True if another round may gain more."""
        before = self._open_questions()
        self._propagate()
        relaxation = Relaxation(self._program, self._clock.to_search)
        floor = relaxation.least_objective()
        if floor == math.inf:  # Infeasibility is for the solver to confirm.
            return False
        if floor > self.proof.floor and abs(floor) < VAST_IN_OBJECTIVE:
            self.proof.floor, self.proof.hint = floor, relaxation.point[: len(self._columns)]
        for pair in self._open_pairs():
            if self._clock.to_search:
                self._test_slack(relaxation, pair)
        misses = 0
        for pair in self._open_pairs() if self._for_big_m or self._nonlinear else ():
            if self._clock.to_search and misses < _MOST_MISSES:
                self._probe(relaxation, pair)
                misses = misses + 1 if self._columns.upper[pair.multiplier] == math.inf else 0
        gained = False
        for column in self._nonlinear:
            if self._clock.to_search and self._columns.lower[column] < self._columns.upper[column]:
                lower = -ceiling(relaxation, {(column,): -1.0})
                upper = ceiling(relaxation, single(column))
                gained |= self._narrow(relaxation, column, lower, upper)
        return gained or self._open_questions() < 0.9 * before

    def _open_pairs(self) -> list[Pair]:
        return [pair for pair in self._program.pairs if pair.multiplier not in self.proof.settled]

    def _open_questions(self) -> int:
        return sum(1 + math.isinf(self._columns.upper[p.multiplier]) for p in self._open_pairs())

    def _settle(self, pair: Pair, active: bool) -> None:
        self.proof.settled[pair.multiplier] = active
        self._program.settle(pair, active)

    def _propagate(self) -> None:
        propagate(self._program)
        for pair in self._open_pairs():
            least, most = self._columns.range_of(pair.slack)
            self._note_largest_slack(pair, most)
            if self._columns.lower[pair.multiplier] > POSITIVE:
                self._settle(pair, active=True)
            elif least > POSITIVE:
                self._settle(pair, active=False)

    def _note_largest_slack(self, pair: Pair, most: float) -> None:
        largest = self.proof.largest_slack
        largest[pair.multiplier] = min(largest[pair.multiplier], max(most, 0.0))

    def _narrow(self, relaxation: Relaxation, column: int, lower: float, upper: float) -> bool:
        gained = narrow(self._columns, column, lower, upper)
        relaxation.set_bounds(column, self._columns.lower[column], self._columns.upper[column])
        return gained

    def _test_slack(self, relaxation: Relaxation, pair: Pair) -> None:
        if is_out_of_reach(relaxation, relaxation.slack(pair.multiplier)):
            self._settle(pair, active=False)
            relaxation.set_bounds(pair.multiplier, 0.0, 0.0)

    def _probe(self, relaxation: Relaxation, pair: Pair) -> None:
        column = pair.multiplier
        most = largest_multiplier(relaxation, column, self._opposites[column])
        if most == -math.inf:
            self._settle(pair, active=False)
            relaxation.set_bounds(column, 0.0, 0.0)
            return
        self._narrow(relaxation, column, 0.0, max(most, 0.0))
        if self._for_big_m:
            with relaxation.supposing(None, [column]):
                self._note_largest_slack(pair, ceiling(relaxation, relaxation.slack(column)))


def _opposites(program: Program) -> dict[int, list[int]]:
    """For each pair, those that are slack whenever it is active, like a variable's other bound."""
    touching: dict[tuple[tuple[int, ...], float], list[Pair]] = {}

    def keys(slack: Poly, sign: float) -> list[tuple[tuple[int, ...], float]]:
        return [(m, float(f"{sign * c:.9g}")) for m, c in slack.items() if m]

    for pair in program.pairs:
        for key in keys(pair.slack, 1.0):
            touching.setdefault(key, []).append(pair)
    found = {}
    for pair in program.pairs:
        matches = [touching[key] for key in keys(pair.slack, -1.0) if key in touching]
        near = {other.multiplier: other for match in matches if len(match) < 9 for other in match}
        found[pair.multiplier] = [
            column
            for column, other in near.items()
            if program.columns.range_of(total((pair.slack, other.slack)))[0] > POSITIVE
        ]
    return found
