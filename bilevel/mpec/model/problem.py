"""A leader and its followers as scaled polynomials in one set of columns."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kkt import KktSystem
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly
from kkt.algebra.program import OrderedSet, Pair, Program, Relation

Vector = NDArray[np.float64]


class Limit(NamedTuple):
    """A row that binds a follower. The user's slack is `scale` times this one."""

    name: str
    source: Any
    slack: Poly
    equality: bool
    multiplier: int
    scale: float
    affine: bool

    @property
    def relation(self) -> Relation:
        return Relation(self.name, self.slack, self.equality)


@dataclass(frozen=True, eq=False)
class Follower:
    """A follower that minimises `objective` over the columns `own`.

    Attributes:
        objective: without the terms it cannot change. The user's is `scale` times this.
        parameters: the other plain columns that its problem depends on.
        steep: expressions at whose zeros its derivatives are infinite.
    """

    system: KktSystem
    own: list[int]
    parameters: set[int]
    objective: Poly
    scale: float
    limits: list[Limit]
    stationarity: list[Relation]
    steep: list[Poly]
    convex: bool

    @property
    def name(self) -> str:
        return self.system.follower.name

    @property
    def multipliers(self) -> list[int]:
        return [limit.multiplier for limit in self.limits]

    @property
    def pairs(self) -> list[Pair]:
        return [Pair(k.name, k.multiplier, k.slack) for k in self.limits if not k.equality]

    @property
    def has_affine_limits(self) -> bool:
        return all(limit.affine for limit in self.limits)


@dataclass(frozen=True, eq=False)
class Problem:
    """The leader minimises `objective`; the user's objective is `scale` times that.

    Attributes:
        rows: the leader's constraints, and those of a follower that hold none of its variables.
        variables: the Pyomo variable of a column; its value is the column's times its unit.
        idle: multipliers that are zero whatever happens.
    """

    columns: Columns
    objective: Poly
    scale: float
    rows: list[Relation]
    sets: list[OrderedSet]
    followers: list[Follower]
    variables: dict[int, Any]
    units: dict[int, float]
    idle: list[Any]

    def without_optimality(self) -> Program:
        """The leader's problem over all that the followers may do, optimal or not."""
        limits = [limit.relation for follower in self.followers for limit in follower.limits]
        return Program(self.columns, self.objective, self.rows, [], self.sets).copy(*limits)

    def with_kkt_of(self, followers: Sequence[Follower]) -> Program:
        program = self.without_optimality()
        for follower in followers:
            program.rows += follower.stationarity
            program.pairs += follower.pairs
        return program

    def followers_columns(self) -> set[int]:
        return {column for f in self.followers for column in (*f.own, *f.multipliers)}

    def followers_parameters(self) -> set[int]:
        return set().union(*(follower.parameters for follower in self.followers))

    def uses_multipliers_of(self, follower: Follower) -> bool:
        """Then an answer without multipliers is no answer: something would be undefined."""
        used = self.columns.needed_by([self.objective, *(row.poly for row in self.rows)])
        used.update(*(f.parameters for f in self.followers), *(s.columns for s in self.sets))
        return not used.isdisjoint(follower.multipliers)

    def current_point(self) -> Vector:
        """The variables' values, within their bounds; the middle of those where there is none."""
        lower, upper = np.array(self.columns.lower), np.array(self.columns.upper)
        point = np.zeros(len(self.columns))
        for column, variable in self.variables.items():
            if variable.value is not None and np.isfinite(variable.value):
                point[column] = variable.value / self.units.get(column, 1.0)
            elif np.isfinite(upper[column] - lower[column]):
                point[column] = (lower[column] + upper[column]) / 2
        return fitted(point, self.columns)

    def load(self, point: Vector) -> None:
        for column, variable in self.variables.items():
            value = float(point[column]) * self.units.get(column, 1.0) + 0.0
            whole = column in self.columns.integers
            variable.set_value(round(value) if whole else value, skip_validation=True)
        for variable in self.idle:
            variable.set_value(0.0)

    @contextmanager
    def loaded(self, point: Vector) -> Iterator[None]:
        """Lend the model these values, and give it its own back."""
        before = [(v, v.value, v.stale) for v in (*self.variables.values(), *self.idle)]
        try:
            self.load(point)
            yield
        finally:
            for variable, value, _ in before:
                variable.set_value(value, skip_validation=True)
            for variable, _, stale in before:
                variable.stale = stale


def fitted(point: Vector, columns: Columns) -> Vector:
    """A point for these columns: of their length, within their bounds, whole where it must be."""
    result = np.zeros(len(columns))
    shared = min(len(point), len(result))
    result[:shared] = point[:shared]
    whole = list(columns.integers)
    result[whole] = np.round(result[whole])
    result = np.clip(result, columns.lower, columns.upper)
    columns.complete(result)
    return result
