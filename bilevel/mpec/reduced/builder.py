"""Builds one program after another, each starting from the bounds that the last ones proved."""

import math
from collections.abc import Iterable

import numpy as np

from bilevel.tolerances import POSITIVE
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, collect, constant, difference, product, single
from kkt.algebra.program import Pair, Program, Relation

Bounds = dict[str, tuple[float, float]]
_TANGENTS = (0.08, 0.2, 0.38, 0.65)
"""Shares of a range from 0 at which a square gets tangents: dense near the incumbent."""


def combination(coefficients: Iterable[float], polys: Iterable[Poly]) -> Poly:
    """Σ coefficient·poly, without the coefficients that are only rounding."""
    return collect(
        (monomial, float(factor) * size)
        for factor, poly in zip(coefficients, polys, strict=True)
        if abs(factor) > 1e-12
        for monomial, size in poly.items()
    )


class Builder:
    """A program whose columns are known by name in `known`.

    Attributes:
        implied: rows that hold anyway, but strengthen the linear relaxation.
        keys: the few columns whose bounds matter most.
        others: the rest of the columns that stand in products.
        opposites: for a multiplier, that of the other limit on the same quantity.
    """

    def __init__(self, known: Bounds, columns: Columns) -> None:
        """`columns` are the leader's, which come first."""
        self._known, self._squared = known, set[int]()
        self.program = Program(columns.copy(), {})
        own = self.program.columns
        for column in range(len(own)):
            own.names[column] = name = f"leader {column}"
            own.lower[column], own.upper[column] = known.get(name, self.range_of(single(column)))
        self.implied: list[Relation] = []
        self.keys: list[int] = []
        self.others: list[int] = []
        self.opposites: dict[int, int] = {}

    def column(
        self,
        name: str,
        lower: float = -math.inf,
        upper: float = math.inf,
        among: list[int] | None = None,
    ) -> Poly:
        least, most = self._known.get(name, (lower, upper))
        lower, upper = float(max(lower, least)), float(min(upper, most))
        column = self.program.columns.add(name, min(lower, upper), max(lower, upper))
        if among is not None:
            among.append(column)
        return single(column)

    def define(self, name: str, poly: Poly, among: list[int] | None = None) -> Poly:
        """A column that equals `poly`, unless that is a constant."""
        if not any(poly):
            return poly
        least, most = self.range_of(poly)
        column = self.column(name, least - 1e-9, most + 1e-9, among)
        self.require(difference(poly, column), equality=True)
        return column

    def square(self, column: Poly, shares: Iterable[float] = _TANGENTS) -> Poly:
        """The square of a column, with tangents to hold it up in the relaxation."""
        ((index,),) = column
        least, most = self.range_of(column)
        centre = min(max(0.0, least), most)
        spread = centre + np.outer([least - centre, most - centre], list(shares))
        for at in {centre, *spread.ravel().tolist()} if index not in self._squared else ():
            if at == 0 or 1e-4 < abs(at) < 1e4:
                gap = difference(column, constant(at))
                self.imply(product(gap, gap))
        self._squared.add(index)
        return product(column, column)

    def require(self, poly: Poly, equality: bool = False) -> None:
        self.program.rows.append(Relation("row", poly, equality))

    def imply(self, poly: Poly, equality: bool = False) -> None:
        self.implied.append(Relation("cut", poly, equality))

    def range_of(self, poly: Poly) -> tuple[float, float]:
        return self.program.columns.range_of(poly)

    def multiplier(self, name: str, slack: Poly, opposite: Poly | None = None) -> Poly:
        """The multiplier of `slack >= 0`; nothing if it is proven to be zero."""
        most = self._known.get(name, (0.0, math.inf))[1]
        least_slack, most_slack = self.range_of(slack)
        if most <= 0 or least_slack > POSITIVE:
            return {}
        price = self.column(name, 0.0)
        column = len(self.program.columns) - 1
        if most_slack <= 0:
            return price
        self.program.pairs.append(Pair(name, column, slack))
        for (other,) in opposite or ():
            self.opposites |= {column: other, other: column}
        if POSITIVE < most < math.inf and POSITIVE < most_slack < math.inf:
            # One of the two is zero, so together they use at most one whole range.
            self.imply(
                combination([most_slack, -most_slack / most, -1], [constant(1), price, slack])
            )
        return price
