"""Splitting the leader's program where nothing joins its followers."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from bilevel.mpec.structure.parameters import Parameter
from bilevel.mpec.structure.subproblem import Reaction, Subproblem
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, collect, columns_in
from kkt.algebra.program import OrderedSet, Program


@dataclass(frozen=True, eq=False)
class Part:
    """`place` leads from the columns of the whole to its own; `followers` count the whole's."""

    problem: Subproblem
    place: dict[int, int]
    followers: list[int]


def separate(
    program: Program,
    reactions: list[Reaction],
    starts: list[dict[int, float]],
    known: list[Parameter],
) -> list[Part]:
    """The objective's constant is in no part. What no follower touches joins the first."""
    columns = program.columns
    used = set(program.used_columns()).union(*(one.parameters + one.outputs for one in reactions))
    names = [("follower", index) for index in range(len(reactions))]
    groups = DisjointSet([*names, *used])

    def join(first: object, others: Iterable[object]) -> None:
        for other in others:
            groups.merge(first, other)

    links: list[Iterable[int]] = [*program.objective, *(members for members, _ in program.sets)]
    links += [columns_in(row.poly) for row in program.rows]
    links += [{k, *columns_in(one.argument)} for k, one in columns.definitions.items() if k in used]
    for first, *others in filter(None, map(list, links)):
        join(first, others)
    for name, reaction in zip(names, reactions, strict=True):
        join(name, reaction.parameters + reaction.outputs)
    roots = {groups[name] for name in names}
    join(names[0], [column for column in used if groups[column] not in roots])

    builders = {groups[name]: _PartBuilder() for name in names}
    for column in sorted(used):
        builders[groups[column]].add_column(columns, column)

    def builder_of(members: Iterable[int]) -> "_PartBuilder":
        return builders[groups[next(iter(members), names[0])]]

    for monomial, coefficient in program.objective.items():
        if monomial:
            builder = builder_of(monomial)
            builder.program.objective |= builder.moved({monomial: coefficient})
    for row in program.rows:
        builder = builder_of(columns_in(row.poly))
        builder.program.rows.append(row._replace(poly=builder.moved(row.poly)))
    for members, level in program.sets:
        builder = builder_of(members)
        builder.program.sets.append(OrderedSet(tuple(builder.place[k] for k in members), level))
    for index, name in enumerate(names):
        builders[groups[name]].followers.append(index)
    by_column = {one.column: one for one in known}
    return [builder.part(reactions, starts, by_column) for builder in builders.values()]


class _PartBuilder:
    def __init__(self) -> None:
        self.program = Program(Columns(), {})
        self.place: dict[int, int] = {}
        self.followers: list[int] = []

    def add_column(self, whole: Columns, column: int) -> None:
        columns = self.program.columns
        if definition := whole.definitions.get(column):
            function, argument, exponent = definition
            ((self.place[column],),) = columns.apply(function, self.moved(argument), exponent)
        else:
            self.place[column] = columns.add(
                whole.names[column],
                whole.lower[column],
                whole.upper[column],
                column in whole.integers,
            )

    def moved(self, poly: Poly) -> Poly:
        return collect((tuple(self.place[k] for k in monomial), c) for monomial, c in poly.items())

    def part(
        self, reactions: list[Reaction], starts: list[dict[int, float]], known: dict[int, Parameter]
    ) -> Part:
        place, own = self.place, [reactions[index] for index in self.followers]
        followers = [
            replace(
                one,
                parameters=[place[k] for k in one.parameters],
                outputs=[place[k] for k in one.outputs],
                objective=one.objective and self.moved(one.objective),
            )
            for one in own
        ]
        parameters = sorted({column for one in own for column in one.parameters})
        points = [np.array([start[column] for column in parameters]) for start in starts]
        offsets = np.array([known[column].offset for column in parameters])
        units = np.array([known[column].unit for column in parameters])
        return Part(
            Subproblem(self.program, followers, points, offsets, units), place, self.followers
        )
