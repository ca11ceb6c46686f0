"""A horizon's solution as the values of the follower block's variables and multipliers."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np
from pyomo.core.base.var import VarData
from scipy import sparse

from bilevel.arrays import Bools, Floats, Ints
from bilevel.opf.direct.problem import angle_flow_limits
from bilevel.opf.follower.model import OpfFollower
from bilevel.opf.horizon.clearing import HorizonClearing
from bilevel.opf.horizon.completion import completed
from bilevel.opf.horizon.layout import POWERS
from bilevel.opf.horizon.problem import HorizonProblem
from bilevel.opf.response.link import Member, Place, by_family
from bilevel.solvers.qcqp.program import Solution

_TABLES = POWERS | {
    **dict.fromkeys(("ramp", "block_sum"), "generators"),
    **dict.fromkeys(("circuit_flow", "flow", "angle_min", "angle_max", "ohm"), "branches"),
    "storage": "storage",
}
_ROWS = {"price": "supply", "balance": "balance", "storage": "storage", "block_sum": "block_sum"}
_LIMITS = {
    f"{name}_{end}": (name, sign)
    for name in (*POWERS, "ramp", "flow", "emitted")
    for end, sign in (("min", 1.0), ("max", -1.0))
}
_ZERO = "zero"
"""The family of a multiplier whose row has no variable that can move."""


def table_of(family: str) -> str:
    """Whose elements index this component of the block."""
    return _TABLES.get(family) or _TABLES.get(
        family.removesuffix("_min").removesuffix("_max"), "buses"
    )


def placed(
    follower: OpfFollower, members: Iterable[Member], first: int = 0
) -> Iterator[tuple[Place, VarData]]:
    """With the periods counted from `first`."""
    terms, block = follower.terms, follower.block
    keys = {
        table: terms.full.table(table).keys.tolist() for table in set(_TABLES.values()) - {"blocks"}
    }
    positions = {table: dict(zip(own, count())) for table, own in keys.items()}
    positions["blocks"] = dict(zip(terms.blocks.keys(terms.network), count()))
    for family, key, variable in members:
        if key is None:
            yield Place(family, 0), variable
            continue
        (element, period), own = terms.index.split(key), positions[table_of(family)]
        limited = _LIMITS.get(family, ("",))[0]
        is_void = limited in POWERS and block.component(limited)[key].fixed
        yield (
            Place(_ZERO if is_void else family, (period - first) * len(own) + own[element]),
            variable,
        )


@dataclass(frozen=True, eq=False)
class BlockShape:
    """How the block states each period's branches and buses.

    Attributes:
        is_disjunctive: a switch frees the branch's flow variable from Ohm's law.
        has_angle_rows: its angle limits stand apart from its rating.
    """

    is_disjunctive: Bools
    has_angle_rows: Bools

    @classmethod
    def of(cls, follower: OpfFollower, periods: Iterable[int]) -> "BlockShape":
        index, limits = follower.terms.index, follower.circuits.limits
        keys = [
            [index.at(row, period) for row in follower.terms.full.branches.row.tolist()]
            for period in periods
        ]
        return cls(
            *(
                np.array([[key in members for key in own] for own in keys], dtype=bool)
                for members in (
                    follower.block.circuit_flow,
                    limits["angle_min"].keys() | limits["angle_max"].keys(),
                )
            )
        )

    def is_linear(self, place: Place) -> bool:
        """Whether `LinearValues` can give it."""
        family, at = place
        if family in ("flow_min", "flow_max"):
            return not self.has_angle_rows.flat[at]
        return family in (*POWERS, *_ROWS, *_LIMITS, "angle", "circuit_flow", _ZERO)


class LinearValues(NamedTuple):
    """Each value is `scale` times an `entry` of x, y or the reduced costs, by its `kind`.

    A limit's multiplier is the positive part of that.
    """

    kind: Ints
    entry: Ints
    scale: Floats

    @classmethod
    def of(
        cls, problem: HorizonProblem, shape: BlockShape, places: Sequence[Place]
    ) -> "LinearValues":
        found = cls(
            np.zeros(len(places), dtype=int),
            np.zeros(len(places), dtype=int),
            np.zeros(len(places)),
        )
        for family, (slots, positions) in by_family(places).items():
            if source := _source(problem, shape, family):
                kind, indexes, scale = source
                found.kind[slots], found.entry[slots] = kind, indexes.flat[positions]
                found.scale[slots] = np.broadcast_to(scale * (indexes >= 0), indexes.shape).flat[
                    positions
                ]
        return found

    def matrix(self, kind: int, width: int) -> sparse.csr_array:
        """What gives the values of this kind from their source, and zeros for the others."""
        (own,) = np.nonzero((self.kind == kind) & (self.scale != 0))
        return sparse.csr_array((self.scale[own], (own, self.entry[own])), (len(self.kind), width))

    def at(self, found: Solution) -> Floats:
        values = np.zeros(len(self.kind))
        for kind, source in enumerate((found.x, found.y, found.reduced_costs)):
            own = self.kind == kind
            values[own] = self.scale[own] * source[self.entry[own]]
        return np.where(self.kind == LIMIT, np.maximum(values, 0.0), values)


PRIMAL, DUAL, LIMIT = range(3)


def _source(
    problem: HorizonProblem, shape: BlockShape, family: str
) -> tuple[int, Ints, Floats | float] | None:
    layout, network = problem.layout, problem.network
    if family == "angle":
        return PRIMAL, layout.columns[family], layout.angle_units
    if family in (*POWERS, "circuit_flow"):
        name = family.removeprefix("circuit_")
        return PRIMAL, layout.columns[name], problem.unit(name) / network.base_mva
    if family in _ROWS:
        unit = problem.price_unit("supply") if family == "price" else _block_unit(problem, family)
        return DUAL, layout.rows[_ROWS[family]], unit
    if family not in _LIMITS:
        return None
    name, sign = _LIMITS[family]
    has_price = layout.branches_on | shape.is_disjunctive if name == "flow" else True
    return LIMIT, layout.columns[name], sign * _block_unit(problem, name) * has_price


def _block_unit(problem: HorizonProblem, family: str) -> Floats:
    """What takes a multiplier of the program to that of the block."""
    is_hourly = family not in ("level", "storage", "emitted")
    return problem.price_unit(family) * (
        problem.network.horizon.weights[:, None] if is_hourly else 1.0
    )


def block_values(cleared: HorizonClearing, shape: BlockShape, places: Sequence[Place]) -> Floats:
    values = LinearValues.of(cleared.problem, shape, places).at(cleared.solution)
    others = _of_the_network(cleared, shape)
    for family, (slots, positions) in by_family(places).items():
        if family in others:
            values[slots] = others[family].flat[positions]
    return values


def _of_the_network(cleared: HorizonClearing, shape: BlockShape) -> dict[str, Floats]:
    """The families that the program states in another way."""
    problem, layout, network = cleared.problem, cleared.problem.layout, cleared.problem.network
    lines, is_on = network.branches, layout.branches_on
    lam = cleared.price("balance") * network.horizon.weights[:, None]
    gamma = -cleared.solution.reduced_costs[layout.columns["flow"]] * _block_unit(problem, "flow")
    gamma *= is_on | shape.is_disjunctive
    rest = (
        lam[:, network.positions(lines.to_bus)] - lam[:, network.positions(lines.from_bus)] - gamma
    )
    found = {}
    for end, sign, by_angle in zip(
        ("min", "max"), (-1.0, 1.0), angle_flow_limits(lines), strict=True
    ):
        # The multiplier goes to the tighter of a branch's rating and its angle limit.
        is_angle = shape.has_angle_rows & (
            sign * by_angle * network.base_mva < problem.inputs.ratings
        )
        found[f"flow_{end}"] = np.maximum(sign * gamma, 0.0) * ~is_angle
        found[f"angle_{end}"] = np.maximum(sign * gamma, 0.0) * is_angle
        found[f"ohm_{end}"] = np.maximum(sign * rest, 0.0) * is_on
    injections = cleared.injection_mw / network.base_mva
    own = [
        one.follower_values(*pair)
        for one, *pair in zip(layout.physics, injections, lam, strict=True)
    ]
    return found | {family: np.array([one[family] for one in own]) for family in own[0]}


def as_loaded(near: HorizonClearing, places: Sequence[Place], values: Floats) -> HorizonClearing:
    """The point at which the block's members have these values. `near` has the fixed ones."""
    layout, families = near.problem.layout, by_family(places)

    def loaded(family: str, start: Floats, unit: Floats | float = 1.0) -> Floats:
        slots, positions = families.get(family, (slice(0), slice(0)))
        found = start / unit
        found.flat[positions] = values[slots]
        return found * unit

    def weighted(family: str, name: str, like: Ints) -> Floats:
        return loaded(
            family,
            np.zeros(like.shape),
            near.problem.price_unit(name) / _block_unit(near.problem, name),
        )

    def signed(family: str, name: str) -> Floats:
        upper, lower = (
            weighted(f"{family}_{end}", name, layout.columns[name]) for end in ("max", "min")
        )
        return upper - lower

    limits = {
        name: signed(name, name)
        for name in ("ramp", "flow", *["emitted"] * bool(near.problem.scales.emissions))
    }
    limits["flow"] += signed("angle", "flow")
    return completed(
        near,
        {name: loaded(name, near.mw(name), near.problem.network.base_mva) for name in POWERS},
        {
            name: weighted(name, name, layout.rows[name])
            for name in ("balance", "storage", "block_sum")
        },
        limits,
    )
