"""What the leader has at stake in the followers' ties."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import combinations

from bilevel.mpec.certify.prober import Prober
from bilevel.mpec.model.problem import Vector
from bilevel.solvers.clock import Clock
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, columns_in, evaluate, scaled
from kkt.algebra.program import OrderedSet, Program, Relation


@dataclass(frozen=True)
class Stakes:
    """The leader's program, without the variables that only name a follower's quantity.

    Such a variable, as in payment == price * demand, moves with a tie. All others stay as they are.

    Attributes:
        theirs: the followers' plain columns.
        moving: those, and all that are functions of them.
        defined: each variable that was left out, in the columns that remain.
    """

    program: Program
    theirs: set[int]
    moving: set[int]
    defined: dict[int, Poly]

    @classmethod
    def of(cls, leader: Program, theirs: set[int], decisions: set[int]) -> "Stakes":
        """`decisions` are what the followers take as given. May append to the leader's columns."""
        columns, rows = leader.columns, list(leader.rows)
        held = decisions | columns.integers
        moving, defined = columns.depending_on(theirs), dict[int, Poly]()
        while found := _definitions(rows, columns, moving | held, moving):
            for row, column in found:
                rest = {monomial: c for monomial, c in row.poly.items() if monomial != (column,)}
                value = columns.composer(defined)(scaled(rest, -1 / row.poly[column,]))
                compose = columns.composer({column: value})
                defined = {k: compose(poly) for k, poly in defined.items()} | {column: value}
                rows.remove(row)
                rows += _limits_of(column, columns)
            moving = columns.depending_on(moving | defined.keys())
        sets = [one for one in leader.sets if moving.isdisjoint(one.columns)]
        rows += [row for one in leader.sets if one not in sets for row in _as_rows(one)]
        compose = columns.composer(defined)
        rows = [row._replace(poly=compose(row.poly)) for row in rows]
        program = Program(columns, compose(leader.objective), rows, [], sets)
        return cls(program, theirs, columns.depending_on(theirs), defined)

    def is_exposed(self, poly: Poly) -> bool:
        return not self.moving.isdisjoint(columns_in(poly))

    @property
    def exposed_rows(self) -> list[Relation]:
        """The rows that a tie can touch, as inequalities."""
        return [
            Relation(row.name, scaled(row.poly, sign))
            for row in self.program.rows
            if self.is_exposed(row.poly)
            for sign in ((1.0, -1.0) if row.equality else (1.0,))
        ]

    def adversary(self, ties: Program, point: Vector, clock: Clock, seconds: float) -> Prober:
        """A search of the followers' optimal set, with the leader's variables as in `point`.

        `ties` may have further columns, which are free to move.
        """
        ties, own = ties.copy(), self.program.columns
        for column in set(range(len(own))) - own.definitions.keys() - self.theirs:
            ties.columns.fix(column, point[column])
        ties.columns.integers.clear()
        return Prober(ties, point, clock, min(seconds, clock.to_check))

    def completed(self, point: Vector) -> Vector:
        """With the variables that were left out."""
        point = point.copy()
        self.program.columns.complete(point)
        for column, poly in self.defined.items():
            point[column] = evaluate(poly, point)
        self.program.columns.complete(point)
        return point


def _definitions(
    rows: list[Relation], columns: Columns, taken: set[int], moving: set[int]
) -> list[tuple[Relation, int]]:
    """Equalities in the followers' columns, each with a variable for which it can be solved.

    Where a row has several, as in profit == income − investment, it defines the one with the fewest
    bounds, and of those the one in the fewest rows. With no single such one it defines none.
    """
    choices = [
        (row, _alone_in(row.poly, columns) - taken)
        for row in rows
        if row.equality and not moving.isdisjoint(columns_in(row.poly))
    ]
    if plain := {min(free): row for row, free in reversed(choices) if len(free) == 1}:
        return [(row, column) for column, row in plain.items()]
    uses = Counter(column for row in rows for column in columns_in(row.poly))

    def ties_down(column: int) -> tuple[int, int]:
        return len(_limits_of(column, columns)), uses[column]

    for row, free in choices:
        ranked = sorted(free, key=ties_down)
        if ranked and ties_down(ranked[0]) < ties_down(ranked[1]):
            return [(row, ranked[0])]
    return []


def _alone_in(poly: Poly, columns: Columns) -> set[int]:
    """The plain columns that are in no product or function."""
    alone = {m[0] for m in poly if len(m) == 1} - columns.definitions.keys()
    curved = {m: c for m, c in poly.items() if len(m) > 1 or alone.isdisjoint(m)}
    return alone - columns.needed_by([curved])


def _limits_of(column: int, columns: Columns) -> list[Relation]:
    return [
        Relation(columns.names[column], {(column,): sign, (): -sign * bound})
        for sign, bound in ((1.0, columns.lower[column]), (-1.0, columns.upper[column]))
        if math.isfinite(bound)
    ]


def _as_rows(ordered: OrderedSet) -> list[Relation]:
    """Of two members that are too far apart, one is zero."""
    return [
        Relation("ordered set", {tuple(sorted((one, other))): 1.0}, equality=True)
        for (first, one), (second, other) in combinations(enumerate(ordered.columns), 2)
        if second - first >= ordered.level
    ]
