"""The result of clearing several periods together."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import InputError, import_extra
from bilevel.grid.network import Network
from bilevel.grid.snapshot import snapshot
from bilevel.opf.devices import DEVICE_COLUMNS, DeviceOutcome, with_devices
from bilevel.opf.direct.clearing import NoClearing
from bilevel.opf.horizon.clearing import HorizonClearing
from bilevel.opf.horizon.outcome import outcome_of
from bilevel.opf.result import OpfResult, market_columns, no_answer
from bilevel.records import Record, Tabular, plain, records
from bilevel.status import Status

ELEMENTS: dict[str, str] = {
    name: table
    for table, names in {
        "buses": "lmp lmp_energy lmp_loss lmp_congestion balance_multiplier angle_deg "
        "loss_share_mw marginal_loss demand_mw",
        "generators": "dispatch_mw sigma_lower sigma_upper charges",
        "branches": "flow_mw sending_mw receiving_mw gamma_lower gamma_upper rating_mw",
    }.items()
    for name in names.split()
} | {name: table for table, columns in DEVICE_COLUMNS.items() for name in columns.values()}
"""For each array of a result, the table whose elements its columns follow."""


@dataclass(frozen=True, eq=False, repr=False)
class HorizonResult(DeviceOutcome, Tabular):
    """A market cleared over several periods. With no answer, `message` says why.

    It has the arrays of an `OpfResult`, each with a row for each period, and prices in $/MWh.
    `to_pandas("lmp")` gives any of them as a labelled table.

    Attributes:
        cost: $ over all periods, at the case's own costs: with shed load, less the worth of the
            bids that are served, and without charges and emission payments.
        period_costs, period_rents, period_emissions: the cost and the congestion rent in $/h, and
            the emissions in t/h.
        surpluses: each party's, in $/h by period. `welfare` has their totals.
    """

    network: Network
    status: Status
    optimality: str | None
    message: str
    losses: str
    b_loss: str
    cost: float
    congestion_rent: float
    period_costs: Floats
    period_rents: Floats
    period_emissions: Floats
    dispatch_mw: Floats
    demand_mw: Floats
    lmp: Floats
    lmp_energy: Floats
    lmp_loss: Floats
    lmp_congestion: Floats
    balance_multiplier: Floats
    sigma_lower: Floats
    sigma_upper: Floats
    charges: Floats
    angle_deg: Floats
    loss_share_mw: Floats
    marginal_loss: Floats
    flow_mw: Floats
    sending_mw: Floats
    receiving_mw: Floats
    rating_mw: Floats
    gamma_lower: Floats
    gamma_upper: Floats
    reference_buses: tuple[int, ...]
    residuals: Mapping[str, float]
    solve_seconds: float
    warnings: tuple[str, ...] = ()
    surpluses: Mapping[str, Floats] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        network: Network,
        losses: str,
        b_loss: str,
        cleared: HorizonClearing | NoClearing,
        started: float | None = None,
    ) -> "HorizonResult":
        """The result of `cleared`, timed from `started`."""
        values: Record = {"network": network, "losses": losses, "b_loss": b_loss}
        values |= (
            outcome_of(cleared)
            if isinstance(cleared, HorizonClearing)
            else no_answer(cls, network, cleared)
        )
        return cls(**values, solve_seconds=time.perf_counter() - started if started else 0.0)

    @classmethod
    def joined(cls, network: Network, parts: Sequence["HorizonResult"]) -> "HorizonResult":
        """The result for `network`, from those of its consecutive parts."""
        seconds = sum(one.solve_seconds for one in parts)
        for one in parts:
            if not one.status.has_answer:
                return replace(one, network=network, solve_seconds=seconds)
        weakest = max(parts, key=lambda one: one.status != Status.OPTIMAL)
        changes: Record = {
            name: np.concatenate([getattr(one, name) for one in parts])
            for name in (*ELEMENTS, "period_costs", "period_rents", "period_emissions")
        }
        for name in ("cost", "congestion_rent", "emissions"):
            changes[name] = sum(getattr(one, name) for one in parts)
        return replace(
            weakest,
            **changes,
            network=network,
            solve_seconds=seconds,
            residuals={key: max(one.residuals[key] for one in parts) for key in weakest.residuals},
            warnings=tuple(dict.fromkeys(text for one in parts for text in one.warnings)),
            surpluses={
                key: np.concatenate([one.surpluses[key] for one in parts])
                for key in weakest.surpluses
            },
        )

    def __repr__(self) -> str:
        count = len(self.periods)
        outcome = f"cost={self.cost:.2f}" if self.status.has_answer else repr(self.message)
        return f"HorizonResult({self.network.name!r}, {count} periods, {self.status}, {outcome})"

    @property
    def periods(self) -> Sequence[int | str]:
        """Their labels."""
        return self.network.horizon.labels

    @property
    def welfare(self) -> dict[str, float]:
        """Each party's surplus in $. They sum to minus `cost`."""
        weights = self.network.horizon.weights
        return {party: float(weights @ hourly) for party, hourly in self.surpluses.items()}

    @property
    def losses_mw(self) -> Floats:
        """The total loss of the AC network in each period."""
        return self.loss_share_mw.sum(axis=-1) if self.loss_share_mw.size else np.zeros(0)

    def period(self, period: object) -> OpfResult:
        """One period, by its label, with costs in $/h. Branches that are out carry no flow."""
        at = self.network.horizon.position(period)
        network, shared = snapshot(self.network, at, keep_outages=True), vars(self)
        values = {one.name: shared[one.name] for one in fields(OpfResult) if one.name in shared}
        if not self.status.has_answer:
            return replace(OpfResult(**values), network=network)
        values |= {
            name: shared[name][at] for name in ELEMENTS if name in values and shared[name].ndim == 2
        }
        values |= {
            "network": network.with_demand(self.demand_mw[at]),
            "cost": float(self.period_costs[at]),
            "congestion_rent": float(self.period_rents[at]),
            "emissions": float(self.period_emissions[at]),
            "surpluses": {party: float(hourly[at]) for party, hourly in self.surpluses.items()},
        }
        return OpfResult(**values)

    def _rows(self, columns: Record) -> list[Record]:
        """A row for each period and element."""
        shape = len(self.periods), len(next(iter(columns.values())))
        long = {name: np.broadcast_to(one, shape).ravel() for name, one in columns.items()}
        return records(period=[label for label in self.periods for _ in range(shape[1])], **long)

    def to_dict(self) -> Record:
        names = "status optimality message losses b_loss reference_buses cost congestion_rent"
        names += " emissions emission_cap_price welfare solve_seconds residuals"
        record = {
            "case": self.network.name,
            **plain({name: getattr(self, name) for name in names.split()}),
        }
        record["warnings"] = list(self.warnings)
        if not self.status.has_answer:
            return record | {name: [] for name in ("periods", "buses", "generators", "branches")}
        weights = self.network.horizon.weights
        record["losses_mw"] = float(np.average(self.losses_mw, weights=weights))
        tables = with_devices(
            market_columns(self, self.demand_mw, self.rating_mw), self.network, self
        )
        return record | {
            "periods": period_rows(self),
            **{name: self._rows(one) for name, one in tables.items()},
        }

    def to_pandas(self, table: str | None = None) -> Any:
        """An array such as "lmp", with periods down and elements across; or one of `tables()`.

        Elements go by name if each has its own, and otherwise by number.
        """
        if table not in ELEMENTS:
            return super().to_pandas(table)
        if not self.status.has_answer:
            raise InputError(f"there is no {table}: {self.message}")
        return labelled(self, table)


def period_rows(result: Any) -> list[Record]:
    """A row for each period of a result with arrays by period, in $/h, MW and $/MWh."""
    horizon = result.network.horizon
    return records(
        period=horizon.labels,
        hours=horizon.hours,
        weight=horizon.weights,
        cost=result.period_costs,
        demand_mw=result.demand_mw.sum(axis=1),
        losses_mw=result.losses_mw,
        congestion_rent=result.period_rents,
        emissions=result.period_emissions,
        lmp_min=np.fmin.reduce(result.lmp, axis=1),
        lmp_max=np.fmax.reduce(result.lmp, axis=1),
    )


def labelled(result: Any, name: str) -> Any:
    """The result's array of this name as a DataFrame."""
    pandas, values = import_extra("pandas", "pandas", "to_pandas"), getattr(result, name)
    index = pandas.Index(result.periods, name="period")
    if result.network.horizon.has_time_stamps:
        index = pandas.to_datetime(index, format="ISO8601")
    if ELEMENTS[name] == "offer_blocks":
        columns = pandas.MultiIndex.from_tuples(result.offer_blocks, names=["row", "block"])
    else:
        rows = result.network.table(ELEMENTS[name])
        is_named = len(set(rows.name) - {""}) == len(rows)
        columns = pandas.Index(rows.name if is_named else rows.keys, name=rows.noun)
    return pandas.DataFrame(values if values.size else 0.0, index, columns)
