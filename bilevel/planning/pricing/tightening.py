"""Narrows the bounds of a reduced program by linear programs over its relaxation."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from bilevel.mpec.bounds.relaxation import Relaxation
from bilevel.mpec.bounds.tightening import loosened
from bilevel.planning.pricing.builder import POSITIVE, Bounds
from bilevel.planning.pricing.reduced import ReducedModel
from kkt.algebra.polynomial import Poly, evaluate, scaled, single


class Tightener:
    """Writes what it proves into `known`, and drops limits from the islands' `sides`."""

    def __init__(
        self, model: ReducedModel, relaxation: Relaxation, known: Bounds, tick: Callable[[], None]
    ) -> None:
        self.model, self.relaxation, self._known, self._tick = model, relaxation, known, tick
        self._build, self._columns = model.build, model.build.program.columns

    def screen_lines(self) -> None:
        """Drop the line limits that cannot be reached."""

        def may_bind(slack: Poly) -> bool:
            self._tick()
            if self._build.range_of(slack)[0] > POSITIVE:
                return False
            point = self.relaxation.point
            if len(point) and evaluate(slack, point) <= POSITIVE:
                return True
            return not POSITIVE < self.relaxation.least(slack) < math.inf

        for one in self.model.islands:
            one.island.sides = [side for side in one.island.sides if may_bind(one.slack(side))]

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
        for column in multipliers:
            self._tick()
            with self.relaxation.supposing(
                column, [opposites[column]] if column in opposites else []
            ):
                most = -self.relaxation.least(scaled(single(column), -1.0))
            self._narrow(column, 0.0, loosened(most) if most > 0 else 0.0)

    def _tighten(self, chosen: list[int]) -> None:
        lower, upper = np.array(self._columns.lower)[chosen], np.array(self._columns.upper)[chosen]
        # A bound that some solution nearly touches is not worth a linear program of its own.
        margin = 0.02 * np.nan_to_num(upper - lower, posinf=0.0)
        is_done = dict.fromkeys((1.0, -1.0), upper - lower < POSITIVE)
        for sign, done in is_done.items():
            for at, column in enumerate(chosen):
                if done[at]:
                    continue
                self._tick()
                least = self.relaxation.least(scaled(single(column), sign))
                if math.isfinite(least):
                    is_done[1.0] |= self.relaxation.point[chosen] <= lower + margin
                    is_done[-1.0] |= self.relaxation.point[chosen] >= upper - margin
                    limit = -sign * loosened(-least)
                    self._narrow(column, *((limit, math.inf) if sign > 0 else (-math.inf, limit)))

    def _narrow(self, column: int, lower: float, upper: float) -> None:
        columns = self._columns
        lower, upper = max(lower, columns.lower[column]), min(upper, columns.upper[column])
        if lower <= upper:
            columns.lower[column], columns.upper[column] = lower, upper
            self._known[columns.names[column]] = lower, upper
            self.relaxation.set_bounds(column, lower, upper)
