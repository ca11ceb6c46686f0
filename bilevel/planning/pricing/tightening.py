"""Narrows the bounds of a reduced program by linear programs over its relaxation."""

import math
from collections.abc import Iterable, Iterator
from itertools import compress

import numpy as np

from bilevel.mpec.bounds.relaxation import Relaxation
from bilevel.mpec.bounds.tightening import loosened
from bilevel.planning.pricing.builder import POSITIVE, Bounds
from bilevel.planning.pricing.lanes import Lanes
from bilevel.planning.pricing.reduced import ReducedModel
from kkt.algebra.polynomial import Poly, evaluate, scaled, single


class Tightener:
    """Writes what it proves into `known`, and drops limits from the islands' `sides`."""

    def __init__(self, model: ReducedModel, lanes: Lanes, known: Bounds) -> None:
        self.model, self.lanes, self._known = model, lanes, known
        self._build, self._columns = model.build, model.build.program.columns

    def screen_lines(self) -> None:
        """Drop the line limits that cannot be reached."""
        for one in self.model.islands:
            slacks = [one.slack(side) for side in one.island.sides]
            one.island.sides = list(
                compress(one.island.sides, self.lanes.share(slacks, self._may_bind))
            )

    def _may_bind(self, relaxation: Relaxation, slacks: Iterator[Poly]) -> Iterator[bool]:
        for slack in slacks:
            if self._build.range_of(slack)[0] > POSITIVE:
                yield False
            elif len(relaxation.point) and evaluate(slack, relaxation.point) <= POSITIVE:
                yield True
            else:
                yield not POSITIVE < relaxation.least(slack) < math.inf

    def tighten_keys(self) -> None:
        self._tighten(self._build.keys)

    def tighten_all(self) -> None:
        self._tighten(self._build.keys + self._build.others)
        for one in self.model.islands:
            slack_sides = {
                side
                for side, slack in one.slacks.items()
                if self._build.range_of(slack)[0] > POSITIVE
            }
            one.island.sides = [side for side in one.island.sides if side not in slack_sides]

    def probe_lines(self) -> None:
        self._probe(self._line_multipliers())

    def probe_offers(self) -> None:
        lines = self._line_multipliers()
        self._probe(p.multiplier for p in self._build.program.pairs if p.multiplier not in lines)

    def _line_multipliers(self) -> list[int]:
        gammas = (gamma for one in self.model.islands for gamma in one.gammas.values())
        return [column for gamma in gammas for (column,) in gamma]

    def _probe(self, multipliers: Iterable[int]) -> None:
        """A multiplier is positive only where its limit binds, and so the opposite one does not."""
        opposites = self._build.opposites

        def work(relaxation: Relaxation, columns: Iterator[int]) -> Iterator[int]:
            for column in columns:
                with relaxation.supposing(
                    column, [opposites[column]] if column in opposites else []
                ):
                    most = -relaxation.least(scaled(single(column), -1.0))
                self._narrow(relaxation, column, 0.0, loosened(most) if most > 0 else 0.0)
                yield column

        self._spread(self.lanes.share(list(multipliers), work))

    def _tighten(self, chosen: list[int]) -> None:
        lower, upper = np.array(self._columns.lower)[chosen], np.array(self._columns.upper)[chosen]
        # A column that some solution takes nearly to a bound is not worth a linear program.
        margin = 0.02 * np.nan_to_num(upper - lower, posinf=0.0)
        is_fixed = upper - lower < POSITIVE
        done_in = {lane: is_fixed.copy() for lane in self.lanes.all}

        def work(relaxation: Relaxation, ends: Iterator[tuple[float, int]]) -> Iterator[int]:
            is_done = done_in[relaxation]
            for sign, at in ends:
                if is_done[at]:
                    continue
                least = relaxation.least(scaled(single(chosen[at]), sign))
                if math.isfinite(least):
                    is_done |= relaxation.point[chosen] <= lower + margin
                    is_done |= relaxation.point[chosen] >= upper - margin
                    limit = -sign * loosened(-least)
                    span = (limit, math.inf) if sign > 0 else (-math.inf, limit)
                    self._narrow(relaxation, chosen[at], *span)
                    yield chosen[at]

        # A column belongs to one lane at a time: all lower ends first, then all upper ones.
        for sign in (1.0, -1.0):
            self._spread(self.lanes.share([(sign, at) for at in range(len(chosen))], work))

    def _narrow(self, relaxation: Relaxation, column: int, lower: float, upper: float) -> None:
        columns = self._columns
        lower, upper = max(lower, columns.lower[column]), min(upper, columns.upper[column])
        if lower <= upper:
            columns.lower[column], columns.upper[column] = lower, upper
            self._known[columns.names[column]] = lower, upper
            relaxation.set_bounds(column, lower, upper)

    def _spread(self, narrowed: list[int]) -> None:
        """Tell every lane what the others found."""
        for relaxation in self.lanes.all:
            for column in narrowed:
                relaxation.set_bounds(
                    column, self._columns.lower[column], self._columns.upper[column]
                )
