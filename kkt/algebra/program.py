"""An optimisation problem in a form that belongs to no solver."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, degree, difference, single


class Relation(NamedTuple):
    """`poly >= 0`, or `poly == 0`."""

    name: str
    poly: Poly
    equality: bool = False


class Pair(NamedTuple):
    """A multiplier column and a slack, both at least zero, of which one must be zero."""

    name: str
    multiplier: int
    slack: Poly


class OrderedSet(NamedTuple):
    """Columns of which at most `level`, next to each other, are not zero."""

    columns: tuple[int, ...]
    level: int = 1


class Degree(IntEnum):
    LINEAR = 1
    QUADRATIC = 2
    NONLINEAR = 3


@dataclass
class Program:
    """Minimise `objective`. Pairs must be reformulated by a mode before a solver sees them."""

    columns: Columns
    objective: Poly
    rows: list[Relation] = field(default_factory=list)
    pairs: list[Pair] = field(default_factory=list)
    sets: list[OrderedSet] = field(default_factory=list)

    def copy(self, *more_rows: Relation) -> "Program":
        return Program(
            self.columns.copy(),
            self.objective,
            [*self.rows, *more_rows],
            [*self.pairs],
            [*self.sets],
        )

    def minimising(self, objective: Poly) -> "Program":
        return replace(self, objective=objective)

    def polys(self) -> Iterator[Poly]:
        yield self.objective
        for row in self.rows:
            yield row.poly

    def used_columns(self) -> list[int]:
        in_sets = (single(column) for members, _ in self.sets for column in members)
        return sorted(self.columns.needed_by([*self.polys(), *in_sets]))

    def degree(self) -> Degree:
        if not self.columns.definitions.keys().isdisjoint(self.used_columns()):
            return Degree.NONLINEAR
        return Degree(min(max(1, *map(degree, self.polys())), Degree.NONLINEAR))

    def nonlinear_columns(self) -> set[int]:
        """The plain columns that occur in a product or under a function."""
        defined = self.columns.definitions
        curved = (
            {m: c for m, c in poly.items() if len(m) > 1 or (m and m[0] in defined)}
            for poly in self.polys()
        )
        return self.columns.needed_by(curved) - defined.keys()

    def unbounded_among(self, columns: Iterable[int]) -> list[int]:
        lower, upper = self.columns.lower, self.columns.upper
        return [column for column in columns if math.isinf(upper[column] - lower[column])]

    def column_for(self, name: str, slack: Poly) -> int:
        """A new column, at least zero, that equals `slack`."""
        column = self.columns.add(name, 0.0)
        self.rows.append(Relation(name, difference(slack, single(column)), equality=True))
        return column

    def settle(self, pair: Pair, active: bool) -> None:
        """Decide a pair: its row holds with no slack, or else its multiplier is zero."""
        if active:
            self.rows.append(Relation(f"active {pair.name}", pair.slack, equality=True))
        else:
            self.columns.upper[pair.multiplier] = 0.0

    def confine(self, ordered: OrderedSet, first: int) -> None:
        """Decide an ordered set: all but its `level` members from the `first` on are zero."""
        columns, members = self.columns, ordered.columns
        for column in members[:first] + members[first + ordered.level :]:
            columns.lower[column] = max(columns.lower[column], 0.0)
            columns.upper[column] = min(columns.upper[column], 0.0)
