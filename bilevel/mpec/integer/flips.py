"""A cut as one linear row, where the followers see only binary variables.

A *flip* is 1 where a binary differs from its value at the decision in hand, and otherwise 0.
"""

from collections import defaultdict

from bilevel.mpec.integer.lattice import without_squares
from bilevel.mpec.integer.master import Cut
from bilevel.mpec.integer.policies import substituted
from bilevel.mpec.integer.responses import Decision
from bilevel.tolerances import FEASIBLE, LARGEST_SAFE_M
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, collect, columns_in, constant, degree, scaled, total


class Flips:
    def __init__(self, decision: Decision, columns: Columns) -> None:
        self._columns, self._decision = columns, decision
        self._signs = {
            k: 1.0 if value == columns.lower[k] else -1.0
            for k, value in decision.items()
            if columns.lower[k] < columns.upper[k]
        }

    def no_good(self) -> Poly:
        """At least zero at every other decision."""
        return total([*map(self._flip, self._signs), constant(-1.0)])

    def row_for(self, cut: Cut) -> Poly | None:
        """At least zero wherever the cut holds, and as tight as the cut at this decision."""
        slack, harmful = cut.consequence, set[int]()
        polys = [*cut.conditions, {m: c for m, c in slack.items() if len(m) > 1}]
        if not all(columns_in(poly) <= self._decision.keys() for poly in polys):
            return None
        if not self._columns.definitions.keys().isdisjoint(columns_in(slack)):
            return None
        if degree(slack) > 1:
            start, slopes = self._floor(scaled(polys[-1], -1.0))
            linear = {m: c for m, c in slack.items() if len(m) < 2}
            ceiling = [scaled(self._flip(k), -slope) for k, slope in slopes.items()]
            slack = total([linear, constant(-start), *ceiling])
        for condition in cut.conditions:
            room, slopes = self._floor(condition)
            if room < -FEASIBLE:
                return None
            for k in sorted(slopes.keys() - harmful, key=slopes.__getitem__, reverse=True):
                room += min(slopes[k], 0.0)
                if room < -FEASIBLE:
                    harmful.add(k)
        size = max(-self._columns.range_of(slack)[0], 0.0) if harmful else 0.0
        if size > LARGEST_SAFE_M:
            return None
        return total([slack, *(scaled(self._flip(k), size) for k in sorted(harmful))])

    def _flip(self, column: int) -> Poly:
        sign = self._signs[column]
        return collect([((column,), sign), ((), -sign * self._decision[column])])

    def _floor(self, poly: Poly) -> tuple[float, dict[int, float]]:
        """A constant and a slope for each flip, which together are at most `poly`."""
        in_flips = {
            k: collect([((), self._decision[k]), ((k,), self._signs.get(k, 0.0))])
            for k in columns_in(poly)
        }
        poly = substituted(without_squares(poly, self._columns), in_flips, Columns())
        slopes: dict[int, float] = defaultdict(float)
        for monomial, coefficient in poly.items():
            # A product of flips lies between zero and any one of them.
            if len(monomial) == 1 or (monomial and coefficient < 0):
                slopes[monomial[0]] += coefficient
        return poly.get((), 0.0), slopes
