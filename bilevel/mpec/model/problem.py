"""A leader and its followers as scaled polynomials in one set of columns."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyomo.core.base.component import ComponentData
from pyomo.core.base.var import VarData

from kkt import KktSystem
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, renumbered
from kkt.algebra.program import OrderedSet, Pair, Program, Relation
from kkt.algebra.translate import Measure
from kkt.nested import InnerMultiplier

Vector = NDArray[np.float64]


class Limit(NamedTuple):
    """A row that binds a follower. The user's slack is `scale` times this one."""

    name: str
    source: ComponentData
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

    @property
    def needs_multipliers(self) -> bool:
        """Whether each of its optima is sure to be a KKT point."""
        return self.has_affine_limits and not self.steep

    def columns_in(self, columns: Columns) -> set[int]:
        """All that its problem and its conditions use."""
        polys = [self.objective, *self.steep, *(limit.slack for limit in self.limits)]
        polys += [row.poly for row in self.stationarity]
        return columns.needed_by(polys).union(self.own, self.parameters, self.multipliers)

    def renumbered(self, place: dict[int, int]) -> "Follower":
        return replace(
            self,
            own=[place[column] for column in self.own],
            parameters={place[column] for column in self.parameters},
            objective=renumbered(self.objective, place),
            limits=[
                k._replace(slack=renumbered(k.slack, place), multiplier=place[k.multiplier])
                for k in self.limits
            ],
            stationarity=[r._replace(poly=renumbered(r.poly, place)) for r in self.stationarity],
            steep=[renumbered(base, place) for base in self.steep],
        )


@dataclass(frozen=True, eq=False)
class Problem:
    """The leader minimises `objective`; the user's objective is `scale` times that.

    Attributes:
        rows: the leader's constraints, and those of a follower that hold none of its variables.
        variables, measures: the Pyomo variable of a column, and how the two are related.
        dependent: multipliers that are zero whatever happens, or follow from another.
        smallest_step: what the objective's least term is worth over the model's finest detail.
    """

    columns: Columns
    objective: Poly
    scale: float
    rows: list[Relation]
    sets: list[OrderedSet]
    followers: list[Follower]
    variables: dict[int, VarData]
    measures: dict[int, Measure]
    dependent: list[InnerMultiplier] = field(default_factory=list)
    smallest_step: float = 1.0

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
        return not self.seen_by_others.isdisjoint(follower.multipliers)

    @cached_property
    def seen_by_others(self) -> set[int]:
        """The columns that the leader uses, or a follower takes as given."""
        used = self.columns.needed_by([self.objective, *(row.poly for row in self.rows)])
        return used.union(self.followers_parameters(), *(s.columns for s in self.sets))

    def current_point(self) -> Vector:
        """The variables' values, within their bounds; the middle of those where there is none."""
        lower, upper = np.array(self.columns.lower), np.array(self.columns.upper)
        point = np.zeros(len(self.columns))
        for column, variable in self.variables.items():
            if variable.value is not None and np.isfinite(variable.value):
                point[column] = self.measures[column].to_column(variable.value)
            elif np.isfinite(upper[column] - lower[column]):
                point[column] = (lower[column] + upper[column]) / 2
        return fitted(point, self.columns)

    def load(self, point: Vector) -> None:
        for column, variable in self.variables.items():
            value = self.measures[column].to_variable(float(point[column])) + 0.0
            if self.measures[column].origin:  # Adding it can round the value past a bound.
                lower, upper = variable.bounds
                value = value if lower is None else max(value, lower)
                value = value if upper is None else min(value, upper)
            whole = column in self.columns.integers
            variable.set_value(round(value) if whole else value, skip_validation=True)
        for variable, target, factor in self.dependent:
            value = 0.0 if target is None else factor * target.value + 0.0
            variable.set_value(None if np.isnan(value) else value, skip_validation=True)

    @contextmanager
    def loaded(self, point: Vector) -> Iterator[None]:
        """Lend the model these values, and give it its own back."""
        touched = *self.variables.values(), *(one.variable for one in self.dependent)
        before = [(v, v.value, v.stale) for v in touched]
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
