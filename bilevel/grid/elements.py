"""The immutable tables of a network's buses, generators and branches."""

# `column` returns a dataclass field, not a shared default.
# ruff: noqa: RUF009

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bilevel.arrays import Bools, Floats, Ints
from bilevel.errors import InputError
from bilevel.grid.checks import CostCurve, RowError, curve_fault, require, require_distinct
from bilevel.grid.element_table import (
    ElementTable,
    column,
    require_at_least_zero,
    require_finite,
)


@dataclass(frozen=True, eq=False, repr=False)
class Buses(ElementTable):
    """Buses. The DC demand is `demand_mw + shunt_mw`; `demand_mvar` to `v_max` serve AC comparison.

    `shedding_price` is the $/MWh at which `demand_mw` may go unserved; at infinity none may.
    """

    noun = "bus"
    number: Ints = column(dtype=np.int64)
    demand_mw: Floats = column(0.0)
    shunt_mw: Floats = column(0.0)
    is_reference: Bools = column(False, np.bool_)
    demand_mvar: Floats = column(0.0)
    shunt_mvar: Floats = column(0.0)
    base_kv: Floats = column(0.0)
    v_min: Floats = column(0.9)
    v_max: Floats = column(1.1)
    shedding_price: Floats = column(np.inf)
    longitude: Floats = column(np.nan)
    latitude: Floats = column(np.nan)
    area: Sequence[str] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_distinct(self.number)

    @staticmethod
    def check(columns: Any) -> None:
        require_finite("Buses", columns, "demand_mw", "shunt_mw")
        require_at_least_zero("Buses", columns, "shedding_price")


@dataclass(frozen=True, eq=False, repr=False)
class Generators(ElementTable):
    """Generators; a dispatchable load is one with negative output.

    The cost in $/h of g MW is `cost_quadratic`·g² + `cost_linear`·g + `cost_constant`, plus the
    convex piecewise-linear curve through the (MW, $/h) points of `cost_curve`, where that is not
    empty. The curve's segments are the unit's offer blocks, and its ends extend to the limits.

    Attributes:
        row: the unit's row in its source.
        ramp_up_mw, ramp_down_mw: the most by which the output may change in an hour.
        p_initial_mw: the output before the first period, if the ramp limits apply from it.
        emissions: tonnes per MWh.
        kind: the fuel or technology.
    """

    noun = "generator row"
    bus: Ints = column(dtype=np.int64)
    p_max_mw: Floats = column()
    p_min_mw: Floats = column(0.0)
    cost_quadratic: Floats = column(0.0)
    cost_linear: Floats = column(0.0)
    cost_constant: Floats = column(0.0)
    cost_curve: tuple[CostCurve, ...] = ()
    q_min_mvar: Floats = column(-np.inf)
    q_max_mvar: Floats = column(np.inf)
    row: Ints = column(0, np.int64)
    ramp_up_mw: Floats = column(np.inf)
    ramp_down_mw: Floats = column(np.inf)
    p_initial_mw: Floats = column(np.nan)
    emissions: Floats = column(0.0)
    kind: Sequence[str] = field(default=(), kw_only=True)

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
        for index, curve in enumerate(curves):
            if curve and (fault := curve_fault(curve)):
                raise RowError("Generators", index, fault)

    @staticmethod
    def check(columns: Any) -> None:
        table, low, high = "Generators", columns.p_min_mw, columns.p_max_mw
        require_finite(
            table, columns, "cost_quadratic", "cost_linear", "cost_constant", "emissions"
        )
        require(table, low <= high, "p_min_mw ({}) exceeds p_max_mw ({})", low, high)
        require(table, (low < np.inf) & (high > -np.inf), "the output is fixed at {} MW", low)
        quadratic = columns.cost_quadratic
        cause = "the cost is not convex: its quadratic coefficient is {}"
        require(table, quadratic >= 0, cause, quadratic)
        require_at_least_zero(table, columns, "ramp_up_mw", "ramp_down_mw")
        before = columns.p_initial_mw
        require(table, ~np.isinf(before), "p_initial_mw is {}", before)


@dataclass(frozen=True, eq=False, repr=False)
class Branches(ElementTable):
    """Lines and transformers; impedances in per unit. No limit is an infinite one."""

    noun = "branch row"
    from_bus: Ints = column(dtype=np.int64)
    to_bus: Ints = column(dtype=np.int64)
    x: Floats = column()
    r: Floats = column(0.0)
    rating_mw: Floats = column(np.inf)
    tap: Floats = column(1.0)
    shift_deg: Floats = column(0.0)
    angle_min_deg: Floats = column(-np.inf)
    angle_max_deg: Floats = column(np.inf)
    charging: Floats = column(0.0)
    row: Ints = column(0, np.int64)

    @staticmethod
    def check(columns: Any) -> None:
        table, start = "Branches", columns.from_bus
        require_finite(table, columns, "x", "r", "tap", "shift_deg")
        require(table, start != columns.to_bus, "both ends are at bus {}", start)
        require(table, columns.tap > 0, "the tap ratio is {}, but must be positive", columns.tap)
        cause = "the rating is {} MW, but must be positive (inf for no limit)"
        require(table, columns.rating_mw > 0, cause, columns.rating_mw)
        low, high = columns.angle_min_deg, columns.angle_max_deg
        has_room = (low <= high) & (low < np.inf) & (high > -np.inf)
        require(table, has_room, "no angle lies between the limits {} and {} degrees", low, high)
