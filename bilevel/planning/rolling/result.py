"""The result of a horizon that was cleared in windows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from bilevel.arrays import Floats
from bilevel.grid.network import Network
from bilevel.opf.horizon.result import ELEMENTS, labelled, period_rows
from bilevel.records import Record, Tabular, plain
from bilevel.status import Status

BY_ELEMENT = (
    *("lmp", "dispatch_mw", "flow_mw", "shed_mw", "charge_mw", "discharge_mw", "level_mwh"),
    *("dc_flow_mw", "bid_mw"),
)
BY_PERIOD = ("period_costs", "period_rents", "period_emissions", "losses_mw")


@dataclass(frozen=True, eq=False, repr=False)
class RollingResult(Tabular):
    """The main arrays of a `HorizonResult`, which are NaN in a window that has no answer.

    `to_pandas("lmp")` gives any of them as a labelled table.

    Attributes:
        status: `optimal` only if nothing joins the windows and each is optimal; else `feasible`.
            If a window has no answer, neither has the whole, and its totals are NaN.
        windows: a row for each, with its first period, `status`, `cost` and `message`.
    """

    network: Network
    status: Status
    message: str
    losses: str
    b_loss: str
    window: int
    overlap: int
    windows: tuple[Record, ...]
    lmp: Floats
    dispatch_mw: Floats
    flow_mw: Floats
    shed_mw: Floats
    charge_mw: Floats
    discharge_mw: Floats
    level_mwh: Floats
    dc_flow_mw: Floats
    bid_mw: Floats
    period_costs: Floats
    period_rents: Floats
    period_emissions: Floats
    losses_mw: Floats
    solve_seconds: float
    warnings: tuple[str, ...]

    @property
    def periods(self) -> Sequence[int | str]:
        """Their labels."""
        return self.network.horizon.labels

    @property
    def demand_mw(self) -> Floats:
        return self.network.by_period("buses.demand_mw")

    @property
    def cost(self) -> float:
        """$ over all periods."""
        return float(self.network.horizon.weights @ self.period_costs)

    @property
    def congestion_rent(self) -> float:
        return float(self.network.horizon.weights @ self.period_rents)

    @property
    def emissions(self) -> float:
        return float(self.network.horizon.emission_weights @ self.period_emissions)

    def __repr__(self) -> str:
        outcome = f"cost={self.cost:.2f}" if self.status.has_answer else repr(self.message)
        size = f"{len(self.periods)} periods in {len(self.windows)} windows"
        return f"RollingResult({self.network.name!r}, {size}, {self.status}, {outcome})"

    def to_dict(self) -> Record:
        names = "status message losses b_loss window overlap cost congestion_rent emissions"
        names += " solve_seconds warnings windows"
        record = {"case": self.network.name} | {name: getattr(self, name) for name in names.split()}
        return plain(record) | {"periods": period_rows(self)}

    def to_pandas(self, table: str | None = None) -> Any:
        """An array such as "lmp", with periods down and elements across; or one of `tables()`."""
        return labelled(self, table) if table in BY_ELEMENT else super().to_pandas(table)


def width_of(network: Network, array: str) -> int:
    return len(network.table(ELEMENTS[array]))
