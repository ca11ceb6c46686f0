"""The tables of what else takes part in a market: storage, DC lines and demand bids."""

# `column` returns a dataclass field, not a shared default.
# ruff: noqa: RUF009

from dataclasses import dataclass
from typing import Any

import numpy as np

from bilevel.arrays import Bools, Floats, Ints
from bilevel.grid.checks import require
from bilevel.grid.element_table import ElementTable, column, require_at_least_zero, require_finite


@dataclass(frozen=True, eq=False, repr=False)
class Storage(ElementTable):
    """Batteries and reservoirs that the market operates. Powers are measured at the bus.

    Over a period of h hours, with the first period's loss left out unless the unit is cyclic:

        level = (1 − standing_loss)^h·level before
                + h·(charge_efficiency·charge − discharge/discharge_efficiency + inflow − spill)

    Attributes:
        standing_loss: the share of the level that is lost in an hour.
        inflow_mw: what flows in by itself. Any of it may be spilled.
        initial_mwh: the level before the first period, unless the unit `is_cyclic`: then that is
            the level after the last.
        final_mwh: the least level after the last period.
        cost_linear, cost_quadratic: $/MWh and $/MW²h on the discharge.
        charge_cost, spill_cost: $/MWh.
        holding_cost: $/h for each MWh of the level.
    """

    noun = "storage row"
    bus: Ints = column(dtype=np.int64)
    energy_mwh: Floats = column()
    discharge_mw: Floats = column()
    charge_mw: Floats = column()
    discharge_efficiency: Floats = column(1.0)
    charge_efficiency: Floats = column(1.0)
    standing_loss: Floats = column(0.0)
    inflow_mw: Floats = column(0.0)
    initial_mwh: Floats = column(0.0)
    is_cyclic: Bools = column(False, np.bool_)
    final_mwh: Floats = column(-np.inf)
    energy_min_mwh: Floats = column(0.0)
    cost_linear: Floats = column(0.0)
    cost_quadratic: Floats = column(0.0)
    charge_cost: Floats = column(0.0)
    spill_cost: Floats = column(0.0)
    holding_cost: Floats = column(0.0)
    row: Ints = column(0, np.int64)

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("initial_mwh", "final_mwh"):
            level = getattr(self, name)
            fits = (level <= self.energy_mwh) | (self.is_cyclic & (name == "initial_mwh"))
            cause = name + " ({}) is above the capacity, energy_mwh ({})"
            require("Storage", fits, cause, level, self.energy_mwh)

    @staticmethod
    def check(columns: Any) -> None:
        table, low, high = "Storage", columns.energy_min_mwh, columns.energy_mwh
        costs = "cost_linear", "cost_quadratic", "charge_cost", "spill_cost", "holding_cost"
        require_finite(table, columns, "inflow_mw", "initial_mwh", "energy_min_mwh", *costs)
        require_at_least_zero(table, columns, "discharge_mw", "charge_mw", "cost_quadratic")
        require(table, low <= high, "energy_min_mwh ({}) exceeds energy_mwh ({})", low, high)
        into, out = columns.charge_efficiency, columns.discharge_efficiency
        cause = "_efficiency is {}, but must be a share, from 0 to 1"
        require(table, (into >= 0) & (into <= 1), "charge" + cause, into)
        require(table, (out > 0) & (out <= 1), "discharge" + cause + ", and not 0", out)
        loss = columns.standing_loss
        cause = "standing_loss is {}, but must be a share, from 0 to 1"
        require(table, (loss >= 0) & (loss <= 1), cause, loss)


@dataclass(frozen=True, eq=False, repr=False)
class DcLines(ElementTable):
    """Lines whose flow the market chooses.

    A line takes p MW at `from_bus` and delivers p − `loss_mw` − `loss_share`·p at `to_bus`, as in
    MATPOWER and PyPSA. So a lossy line gains power when p is negative. Its cost in $/h is
    `cost_quadratic`·p² + `cost_linear`·p + `cost_constant`.
    """

    noun = "DC line row"
    from_bus: Ints = column(dtype=np.int64)
    to_bus: Ints = column(dtype=np.int64)
    p_max_mw: Floats = column()
    p_min_mw: Floats = column(0.0)
    loss_share: Floats = column(0.0)
    loss_mw: Floats = column(0.0)
    cost_linear: Floats = column(0.0)
    cost_quadratic: Floats = column(0.0)
    cost_constant: Floats = column(0.0)
    row: Ints = column(0, np.int64)

    @staticmethod
    def check(columns: Any) -> None:
        table, low, high = "DcLines", columns.p_min_mw, columns.p_max_mw
        costs = "cost_linear", "cost_quadratic", "cost_constant"
        require_finite(table, columns, "loss_share", "loss_mw", *costs)
        require_at_least_zero(table, columns, "cost_quadratic")
        require(table, low <= high, "p_min_mw ({}) exceeds p_max_mw ({})", low, high)
        require(table, (low < np.inf) & (high > -np.inf), "the flow is fixed at {} MW", low)
        cause = "loss_share is {}, but cannot be above 1"
        require(table, columns.loss_share <= 1, cause, columns.loss_share)


@dataclass(frozen=True, eq=False, repr=False)
class Bids(ElementTable):
    """Demand that responds to the price, on top of the buses' fixed demand.

    A bid buys up to `quantity_mw`, and its d-th MW is worth `price` − `slope`·d $/MWh. So a block
    has no slope, a stepped bid is several rows at one bus, and a linear demand curve is one row.
    """

    noun = "bid row"
    bus: Ints = column(dtype=np.int64)
    quantity_mw: Floats = column()
    price: Floats = column()
    slope: Floats = column(0.0)
    row: Ints = column(0, np.int64)

    @staticmethod
    def check(columns: Any) -> None:
        require_finite("Bids", columns, "price", "slope")
        require_at_least_zero("Bids", columns, "quantity_mw", "slope")


NO_STORAGE = Storage(*[np.zeros(0)] * 4)  # type: ignore[arg-type]
NO_DC_LINES = DcLines(*[np.zeros(0)] * 3)  # type: ignore[arg-type]
NO_BIDS = Bids(*[np.zeros(0)] * 3)  # type: ignore[arg-type]
