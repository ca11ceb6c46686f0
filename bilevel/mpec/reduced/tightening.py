"""Narrows the bounds of a reduced program by linear programs over its relaxation."""

import math
from collections.abc import Iterable, Iterator
from itertools import compress

import numpy as np

from bilevel.mpec.bounds.relaxation import Relaxation
from bilevel.mpec.bounds.rules import ceiling, is_out_of_reach, largest_multiplier
from bilevel.mpec.reduced.builder import Bounds
from bilevel.mpec.reduced.model import ReducedModel
from bilevel.mpec.reduced.relaxations import Relaxations
from bilevel.tolerances import LP_MARGIN, POSITIVE
from kkt.algebra.polynomial import Poly


class Tightener:
    """Writes what it proves into `known`, and drops limits from the forms' `sides`."""

    def __init__(self, model: ReducedModel, relaxations: Relaxations, known: Bounds) -> None:
        self.model, self.relaxations, self._known = model, relaxations, known
        self._build, self._columns = model.build, model.build.program.columns

    def screen_rows(self) -> None:
        """Drop the rows that cannot be reached."""
        for one in self.model.forms:
            slacks = [one.slack(side) for side in one.state.sides]
            one.state.sides = list(
                compress(one.state.sides, self.relaxations.share(slacks, self._may_bind))
            )

    def _may_bind(self, relaxation: Relaxation, slacks: Iterator[Poly]) -> Iterator[bool]:
        for slack in slacks:
            is_clear = self._build.range_of(slack)[0] > POSITIVE
            yield not (is_clear or is_out_of_reach(relaxation, slack))

    def tighten_keys(self) -> None:
        self._tighten(self._build.keys)

    def tighten_all(self) -> None:
        self._tighten(self._build.keys + self._build.others)
        for one in self.model.forms:
            slack_sides = {
                side
                for side, slack in one.slacks.items()
                if self._build.range_of(slack)[0] > POSITIVE
            }
            one.state.sides = [side for side in one.state.sides if side not in slack_sides]

    def probe_rows(self) -> None:
        self._probe(self._row_multipliers())

    def probe_bounds(self) -> None:
        rows = self._row_multipliers()
        self._probe(p.multiplier for p in self._build.program.pairs if p.multiplier not in rows)

    def _row_multipliers(self) -> list[int]:
        multipliers = (
            multiplier for one in self.model.forms for multiplier in one.multipliers.values()
        )
        paired = {pair.multiplier for pair in self._build.program.pairs}
        return [
            column for multiplier in multipliers for (column,) in multiplier if column in paired
        ]

    def _probe(self, multipliers: Iterable[int]) -> None:
        opposites = self._build.opposites

        def work(relaxation: Relaxation, columns: Iterator[int]) -> Iterator[int]:
            for column in columns:
                opposite = [opposites[column]] if column in opposites else []
                most = largest_multiplier(relaxation, column, opposite)
                self._narrow(relaxation, column, 0.0, most if most > LP_MARGIN else 0.0)
                yield column

        self._spread(self.relaxations.share(list(multipliers), work))

    def _tighten(self, chosen: list[int]) -> None:
        lower, upper = np.array(self._columns.lower)[chosen], np.array(self._columns.upper)[chosen]
        # A column that some solution takes nearly to a bound is not worth a linear program.
        margin = 0.02 * np.nan_to_num(upper - lower, posinf=0.0)
        is_fixed = upper - lower < POSITIVE
        done_in = {one: is_fixed.copy() for one in self.relaxations.all}

        def work(relaxation: Relaxation, ends: Iterator[tuple[float, int]]) -> Iterator[int]:
            is_done = done_in[relaxation]
            for sign, at in ends:
                if is_done[at]:
                    continue
                most = ceiling(relaxation, {(chosen[at],): sign})
                if math.isfinite(most):
                    is_done |= relaxation.point[chosen] <= lower + margin
                    is_done |= relaxation.point[chosen] >= upper - margin
                    span = (-math.inf, most) if sign > 0 else (-most, math.inf)
                    self._narrow(relaxation, chosen[at], *span)
                    yield chosen[at]

        # A column belongs to one copy at a time: all lower ends first, then all upper ones.
        for sign in (-1.0, 1.0):
            self._spread(self.relaxations.share([(sign, at) for at in range(len(chosen))], work))

    def _narrow(self, relaxation: Relaxation, column: int, lower: float, upper: float) -> None:
        columns = self._columns
        lower, upper = max(lower, columns.lower[column]), min(upper, columns.upper[column])
        if lower <= upper:
            columns.lower[column], columns.upper[column] = lower, upper
            self._known[columns.names[column]] = lower, upper
            relaxation.set_bounds(column, lower, upper)

    def _spread(self, narrowed: list[int]) -> None:
        """Tell every copy what the others found."""
        for relaxation in self.relaxations.all:
            for column in narrowed:
                relaxation.set_bounds(
                    column, self._columns.lower[column], self._columns.upper[column]
                )
