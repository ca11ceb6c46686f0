"""Searching whole-number parameters: single changes, then pairs."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import combinations

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.search.attempt import Attempt
from bilevel.mpec.structure.evaluation import Valuation, valuation
from bilevel.mpec.structure.subproblem import shortfall
from kkt.algebra.polynomial import columns_in

Decision = tuple[int, ...]
_REACH = 4
_SECONDS_BETWEEN_CONFIRMATIONS = 0.5


class DiscreteSearch:
    """Remembers every decision's valuation, for the enumeration too."""

    def __init__(self, attempt: Attempt) -> None:
        self.attempt, self._problem = attempt, attempt.problem
        self.known: dict[Decision, Valuation] = {}
        self._best: Decision | None = None
        self._confirmed: Decision | None = None
        self._due = self._seconds = 0.0
        seen = set(self._problem.parameters)
        self._rows = [row for row in self._problem.own_rows if columns_in(row.poly) <= seen]

    @property
    def seconds_each(self) -> float:
        return self._seconds / max(len(self.known), 1)

    @property
    def best_value(self) -> float:
        own = math.inf if self._best is None else self.known[self._best].value
        return min(own, self.attempt.bracket.value)

    def _rank(self, decision: Decision | None) -> tuple[float, ...]:
        if decision not in self.known or decision is None:
            return (math.inf,) * 4
        value, _, missed = self.known[decision]
        return missed, value, self._distance_from_rest(decision)

    def _distance_from_rest(self, decision: Decision) -> float:
        return float(np.abs(decision - self._problem.starts[0]).sum())

    def value(self, decisions: Iterable[Decision], afresh: bool = False) -> None:
        attempt = self.attempt
        new = [one for one in dict.fromkeys(decisions) if afresh or one not in self.known]
        jobs = [(np.array(one, dtype=float), afresh) for one in new]
        before = attempt.clock.elapsed
        for decision, found in zip(new, attempt.map(valuation, jobs) if new else (), strict=True):
            self._seconds += attempt.clock.elapsed - before
            self.known[decision] = found
            self._best = min(self.known if afresh else (self._best, decision), key=self._rank)
            if attempt.clock.elapsed > self._due:
                self.confirm()
            before = attempt.clock.elapsed

    def confirm(self) -> None:
        best, attempt = self._best, self.attempt
        if (
            best is None
            or best == self._confirmed
            or not self.known[best].value < attempt.bracket.value
        ):
            return
        self._confirmed, started = best, attempt.clock.elapsed
        answer = attempt.consider(np.array(best, dtype=float))
        # The quick solve may have met another local optimum; the fresh one counts.
        self.known[best] = self.known[best]._replace(value=answer.value if answer else math.inf)
        self._best = min(self.known, key=self._rank)
        now = attempt.clock.elapsed
        self._due = now + max(_SECONDS_BETWEEN_CONFIRMATIONS, 10 * (now - started))
        if self._best != best and attempt.clock.to_search:
            self.confirm()

    @contextmanager
    def confirming(self) -> Iterator["DiscreteSearch"]:
        try:
            yield self
        finally:
            self.confirm()

    def start(self) -> None:
        """With no answer yet, from everything switched on: shedding some may meet the rows."""
        first = self.attempt.best_parameters
        self.value([_whole(self._problem.upper if first is None else first)])

    def improve(self, with_pairs: bool) -> None:
        """Move to better decisions until no single change, or pair of changes, gives one."""
        while (start := self._best) is not None and self.known[start].shortfall < math.inf:
            singles = self._allowed(start, self._single_changes(start))
            self.value(singles)
            # Changes that help alone mostly help together, which saves whole sweeps.
            better = [one for one in singles if self._rank(one) < self._rank(start)]
            for one in sorted(better, key=self._rank)[1:]:
                counts = zip(one, start, self._best or start, strict=True)
                both = tuple(new if new != old else now for new, old, now in counts)
                self.value(self._allowed(self._best or start, [both]))
            for steps in (((1, -1), (-1, 1)), ((1, 1), (-1, -1))) if with_pairs else ():
                if self._best == start:
                    self.value(self._allowed(start, self._pairs(start, steps)))
            if self._best == start or self.best_value == -math.inf:
                return

    def _allowed(self, start: Decision, decisions: Iterable[Decision]) -> list[Decision]:
        """Those that miss the leader's rows by no more than `start` does."""

        def missed(decision: Decision) -> float:
            return shortfall(self._rows, self._problem.point_at(np.array(decision, dtype=float)))

        now = missed(start)
        return [one for one in decisions if missed(one) < now or not missed(one)]

    def _single_changes(self, start: Decision) -> Iterator[Decision]:
        for at, most in enumerate(_whole(self._problem.upper)):
            near = range(max(start[at] - _REACH, 0), min(start[at] + _REACH, most) + 1)
            for count in sorted({*near, *_whole(np.linspace(0, most, 17))}):
                yield (*start[:at], count, *start[at + 1 :])

    def _pairs(self, start: Decision, steps: Iterable[tuple[int, int]]) -> Iterator[Decision]:
        upper = self._problem.upper
        for step in steps:
            for one, other in combinations(range(len(start)), 2):
                changed = list(start)
                changed[one] += step[0]
                changed[other] += step[1]
                if all(0 <= changed[at] <= upper[at] for at in (one, other)):
                    self.attempt.check_time()
                    yield tuple(changed)


def _whole(parameters: Floats) -> Decision:
    return tuple(map(round, parameters.tolist()))
