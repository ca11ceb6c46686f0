"""The immutable tables of a network's buses, generators and branches. Each checks itself.

Planning builds networks by the thousand, so each check is one array operation.
"""

# `_column` returns a dataclass field, not a shared default.
# ruff: noqa: RUF009

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bilevel.arrays import Bools, Floats, Ints
from bilevel.errors import InputError
from bilevel.grid.checks import (
    CostCurve,
    RowError,
    curve_fault,
    is_whole,
    require,
    require_distinct,
)


def _column(default: float | None = None, dtype: type = np.float64) -> Any:
    metadata = {"dtype": dtype}
    if default is None:
        return field(metadata=metadata)
    return field(default=default, metadata=metadata)


@cache
def array_columns(table: Any) -> tuple[tuple[str, type], ...]:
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
        require(table, is_whole(flat), name + " is {}, not a whole number", flat)
    elif np.count_nonzero(is_nan := np.isnan(flat)):
        raise RowError(table, int(is_nan.argmax()), f"{name} is not a number (NaN)")
    return values


class _Names(tuple[str, ...]):
    """Names that have been checked, so that a copy of their table need not do it again."""


def _as_names(table: str, given: Any, size: int) -> _Names:
    if not isinstance(given, _Names):
        if isinstance(given, str) or not hasattr(given, "__len__"):
            raise InputError(f"{table}.name must hold one name per row")
        texts = ["" if one is None or one != one else str(one).strip() for one in given]
        given = _Names(texts if any(texts) else ())
    if given and len(given) != size:
        raise InputError(f"{table}.name has {len(given)} names for {size} rows")
    return given


@dataclass(frozen=True, eq=False)
class _Table:
    """Read-only columns of one length. A single number fills its column.

    `name` has each row's name in the source, "" for none; it is empty if no row has one.
    """

    _key: ClassVar[str]
    name: Sequence[str] = field(default=_Names(), kw_only=True)

    def __post_init__(self) -> None:
        kind: type = type(self)
        table, size = kind.__name__, None
        for name, dtype in array_columns(kind):
            given = _as_numbers(table, name, getattr(self, name), dtype)
            if size is None:  # the first column is the key, and sets the length
                size = given.size
            if given.shape not in ((), (size,)):
                raise InputError(f"{table}.{name} has {given.size} values for {size} rows")
            values: NDArray[Any] = np.empty(size, dtype)
            values[:] = np.arange(1, size + 1) if name == "row" and given.shape == () else given
            values.setflags(write=False)
            object.__setattr__(self, name, values)
        object.__setattr__(self, "name", _as_names(table, self.name, len(self)))

    def __len__(self) -> int:
        return len(getattr(self, self._key))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({len(self)} rows)"

    def name_column(self) -> dict[str, Sequence[str]]:
        """The column `name` for a table of results, if the source has names."""
        return {"name": self.name} if self.name else {}

    def joined(self, other: Self) -> Self:
        """This table with the rows of `other` below it."""
        columns: dict[str, Any] = {}
        for column in fields(self):
            ours, theirs = getattr(self, column.name), getattr(other, column.name)
            is_array = "dtype" in column.metadata
            columns[column.name] = np.concatenate([ours, theirs]) if is_array else ours + theirs
        if self.name or other.name:
            columns["name"] = [
                name for one in (self, other) for name in one.name or [""] * len(one)
            ]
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
        _check_buses(self)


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
        _check_generators(self)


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
        _check_branches(self)


def _check_buses(buses: Buses) -> None:
    _require_finite(buses, "demand_mw", "shunt_mw")
    require_distinct(buses.number)


def _check_generators(generators: Generators) -> None:
    table, low, high = "Generators", generators.p_min_mw, generators.p_max_mw
    _require_finite(generators, "cost_quadratic", "cost_linear", "cost_constant")
    require(table, low <= high, "p_min_mw ({}) exceeds p_max_mw ({})", low, high)
    require(table, (low < np.inf) & (high > -np.inf), "the output is fixed at {} MW", low)
    quadratic = generators.cost_quadratic
    cause = "the cost is not convex: its quadratic coefficient is {}"
    require(table, quadratic >= 0, cause, quadratic)
    for index, curve in enumerate(generators.cost_curve):
        if curve and (fault := curve_fault(curve)):
            raise RowError(table, index, fault)


def _check_branches(branches: Branches) -> None:
    table, start = "Branches", branches.from_bus
    _require_finite(branches, "x", "r", "tap", "shift_deg")
    require(table, start != branches.to_bus, "both ends are at bus {}", start)
    cause = (
        "x = 0 between buses {} and {}, and a DC flow divides by x; "
        "give a small reactance or merge the two buses"
    )
    require(table, branches.x != 0, cause, start, branches.to_bus)
    require(table, branches.tap > 0, "the tap ratio is {}, but must be positive", branches.tap)
    cause = "the rating is {} MW, but must be positive (inf for no limit)"
    require(table, branches.rating_mw > 0, cause, branches.rating_mw)
    low, high = branches.angle_min_deg, branches.angle_max_deg
    has_room = (low <= high) & (low < np.inf) & (high > -np.inf)
    require(table, has_room, "no angle lies between the limits {} and {} degrees", low, high)


def _require_finite(table: object, *names: str) -> None:
    for name in names:
        values = getattr(table, name)
        require(type(table).__name__, np.isfinite(values), name + " is {}", values)
