"""The network: immutable tables of the buses, generators and branches that are in service."""

# `_column` returns a dataclass field, not a shared default.
# ruff: noqa: RUF009

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bilevel.arrays import Bools, Floats, Ints
from bilevel.errors import InputError
from bilevel.grid import checks

CostCurve = tuple[tuple[float, float], ...]


def _column(default: float | None = None, dtype: type = np.float64) -> Any:
    metadata = {"dtype": dtype}
    if default is None:
        return field(metadata=metadata)
    return field(default=default, metadata=metadata)


@cache
def _array_columns(table: Any) -> tuple[tuple[str, type], ...]:
    return tuple((one.name, one.metadata["dtype"]) for one in fields(table) if one.metadata)


def _as_numbers(table: str, name: str, given: ArrayLike, dtype: type) -> NDArray[Any]:
    """`given` as an array that `dtype` holds without loss."""
    try:
        values = np.asarray(given)
        if values.dtype == object:  # as in a pandas column of mixed origin
            values = np.array(values.tolist())
        if values.dtype.kind in "biu":
            return values
        values = values.astype(np.float64, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise InputError(f"{table}.{name} must hold real numbers") from None
    flat = values.ravel()
    if dtype is np.int64:
        checks.require(table, checks.is_whole(flat), name + " is {}, not a whole number", flat)
    elif np.count_nonzero(is_nan := np.isnan(flat)):
        raise checks.RowError(table, int(is_nan.argmax()), f"{name} is not a number (NaN)")
    return values


@dataclass(frozen=True, eq=False)
class _Table:
    """Read-only columns of one length. A single number fills its column."""

    _key: ClassVar[str]

    def __post_init__(self) -> None:
        kind: type = type(self)
        table, size = kind.__name__, None
        for name, dtype in _array_columns(kind):
            given = _as_numbers(table, name, getattr(self, name), dtype)
            if size is None:  # the first column is the key, and sets the length
                size = given.size
            if given.shape not in ((), (size,)):
                raise InputError(f"{table}.{name} has {given.size} values for {size} rows")
            values: NDArray[Any] = np.empty(size, dtype)
            values[:] = np.arange(1, size + 1) if name == "row" and given.shape == () else given
            values.setflags(write=False)
            object.__setattr__(self, name, values)

    def __len__(self) -> int:
        return len(getattr(self, self._key))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self)} rows)"

    def joined(self, other: Self) -> Self:
        """This table with the rows of `other` below it."""
        columns = {}
        for column in fields(self):
            ours, theirs = getattr(self, column.name), getattr(other, column.name)
            is_array = "dtype" in column.metadata
            columns[column.name] = np.concatenate([ours, theirs]) if is_array else ours + theirs
        return type(self)(**columns)


@dataclass(frozen=True, eq=False, repr=False)
class Buses(_Table):
    """Buses. The DC demand is `demand_mw + shunt_mw`; the last five columns serve AC comparison."""

    _key = "number"
    number: Ints = _column(dtype=np.int64)
    demand_mw: Floats = _column(0.0)
    shunt_mw: Floats = _column(0.0)
    is_reference: Bools = _column(False, np.bool_)
    demand_mvar: Floats = _column(0.0)
    shunt_mvar: Floats = _column(0.0)
    base_kv: Floats = _column(0.0)
    v_min: Floats = _column(0.9)
    v_max: Floats = _column(1.1)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.check_buses(self)


@dataclass(frozen=True, eq=False, repr=False)
class Generators(_Table):
    """Generators; a dispatchable load is one with negative output.

    The cost in $/h of g MW is `cost_quadratic`·g² + `cost_linear`·g + `cost_constant`, plus the
    convex piecewise-linear curve through the (MW, $/h) points of `cost_curve`, where that is not
    empty. The curve's end segments extend to the limits. `row` is the unit's row in its source.
    """

    _key = "bus"
    bus: Ints = _column(dtype=np.int64)
    p_max_mw: Floats = _column()
    p_min_mw: Floats = _column(0.0)
    cost_quadratic: Floats = _column(0.0)
    cost_linear: Floats = _column(0.0)
    cost_constant: Floats = _column(0.0)
    cost_curve: tuple[CostCurve, ...] = ()
    q_min_mvar: Floats = _column(-np.inf)
    q_max_mvar: Floats = _column(np.inf)
    row: Ints = _column(0, np.int64)

    def __post_init__(self) -> None:
        super().__post_init__()
        try:
            curves = tuple(tuple([(float(p), float(c)) for p, c in one]) for one in self.cost_curve)
        except (TypeError, ValueError):
            raise InputError(
                "Generators.cost_curve must hold one sequence of (MW, $/h) points per generator"
            ) from None
        if curves and len(curves) != len(self):
            raise InputError(f"Generators.cost_curve has {len(curves)} curves for {len(self)} rows")
        object.__setattr__(self, "cost_curve", curves or ((),) * len(self))
        checks.check_generators(self)


@dataclass(frozen=True, eq=False, repr=False)
class Branches(_Table):
    """Lines and transformers; impedances in per unit. No limit is an infinite one."""

    _key = "from_bus"
    from_bus: Ints = _column(dtype=np.int64)
    to_bus: Ints = _column(dtype=np.int64)
    x: Floats = _column()
    r: Floats = _column(0.0)
    rating_mw: Floats = _column(np.inf)
    tap: Floats = _column(1.0)
    shift_deg: Floats = _column(0.0)
    angle_min_deg: Floats = _column(-np.inf)
    angle_max_deg: Floats = _column(np.inf)
    charging: Floats = _column(0.0)
    row: Ints = _column(0, np.int64)

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.check_branches(self)


@dataclass(frozen=True)
class Candidate:
    """A circuit that could be built up to `max_circuits` times, at `cost` dollars each."""

    from_bus: int
    to_bus: int
    x: float
    r: float = 0.0
    rating_mw: float = np.inf
    cost: float = 0.0
    max_circuits: int = 1
    tap: float = 1.0
    shift_deg: float = 0.0
    angle_min_deg: float = -np.inf
    angle_max_deg: float = np.inf


@dataclass(frozen=True, eq=False)
class Network:
    """A power network in MW, $/h and degrees, with buses known by their numbers in the file.

    Attributes:
        candidates: circuits that the file offers for expansion.
        cost_problem: why the costs are unusable, if so. A power flow still works; an OPF raises it.
        warnings: what the reader left out or approximated, as sentences.
    """

    buses: Buses
    generators: Generators
    branches: Branches
    base_mva: float = 100.0
    name: str = "network"
    candidates: tuple[Candidate, ...] = ()
    cost_problem: str | None = None
    warnings: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        checks.check_network(self)

    @cached_property
    def _bus_order(self) -> Ints:
        return np.argsort(self.buses.number, kind="stable")

    def positions(self, numbers: ArrayLike) -> Ints:
        """The rows of `buses` that hold these bus numbers."""
        wanted = np.asarray(numbers, dtype=np.int64)
        order = self._bus_order
        slots = np.searchsorted(self.buses.number, wanted, sorter=order)
        found = order[np.minimum(slots, len(order) - 1)]
        missing = wanted[self.buses.number[found] != wanted]
        if missing.size:
            raise InputError(f"{self.name} has no bus {missing.flat[0]} in service")
        return found

    def with_demand(self, demand_mw: ArrayLike) -> "Network":
        """A copy with this Pd at each bus."""
        return replace(self, buses=replace(self.buses, demand_mw=np.asarray(demand_mw)))

    def with_reference(self, bus: int) -> "Network":
        """A copy in which `bus` is the reference of its island."""
        from bilevel.grid.topology import island_labels

        position = self.positions([bus])[0]
        island = island_labels(self)
        is_reference = self.buses.is_reference & (island != island[position])
        is_reference[position] = True
        return replace(self, buses=replace(self.buses, is_reference=is_reference))

    def with_circuits(self, candidates: Sequence[Candidate], counts: Iterable[int]) -> "Network":
        """A copy with `counts[k]` circuits of `candidates[k]` built, after the other branches."""
        built = [one for one, count in zip(candidates, counts, strict=True) for _ in range(count)]
        # The table is made in one go, because planning calls this for every plan.
        added: dict[str, Any] = {
            name: [getattr(one, name, 0.0) for one in built] for name, _ in _array_columns(Branches)
        }
        added["row"] = self.branches.row.max(initial=0) + np.arange(1, len(built) + 1)
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(self.branches, name), values])
            for name, values in added.items()
        }
        return replace(self, branches=Branches(**columns))
