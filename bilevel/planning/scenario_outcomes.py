"""Each scenario's market before the leader's decision and after it, and the tables of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.opf.direct.clearing import NoClearing
from bilevel.planning.markets.accounts import Accounts, parties
from bilevel.planning.markets.base import Markets
from bilevel.planning.markets.cleared import Cleared
from bilevel.planning.scenarios import scenario_names
from bilevel.planning.studies import Study
from bilevel.records import Record, records

_CHANGES = {
    "prices": ("buses", {"lmp": "lmp"}),
    "generators": ("generators", {"p_mw": "dispatch_mw"}),
    "storage": ("storage", {name: name for name in ("charge_mw", "discharge_mw", "level_mwh")}),
    "dc_lines": ("dc_lines", {"flow_mw": "dc_flow_mw"}),
    "bids": ("bids", {"p_mw": "bid_mw"}),
}
"""By table: whose elements it lists, and the arrays of a market that it shows before and after."""


@dataclass(frozen=True, eq=False)
class ScenarioOutcome:
    """`before` and `after` are each an `OpfResult`, or a `HorizonResult` if the case has periods.

    They are the market as it cleared: the bids in `after` are net of any charge on demand.
    """

    name: str
    hours: float
    before: Any
    after: Any
    accounts_before: Accounts | None
    accounts_after: Accounts

    @property
    def gains(self) -> dict[str, float] | None:
        """Each party's gain in $/h; None if the market did not clear before."""
        before = self.accounts_before
        return None if before is None else self.accounts_after.gains_over(before)


def outcomes_of(
    today: Markets, before: Sequence[Cleared | NoClearing], after: Sequence[Cleared]
) -> tuple[ScenarioOutcome, ...]:
    scenarios = today.study.scenarios
    return tuple(
        ScenarioOutcome(
            name,
            scenarios[at].hours,
            today.result(at, old),
            new.result(),
            old.accounts if isinstance(old, Cleared) else None,
            new.accounts,
        )
        for at, (name, old, new) in enumerate(
            zip(scenario_names(scenarios), before, after, strict=True)
        )
    )


def outcome_tables(study: Study, outcomes: Sequence[ScenarioOutcome]) -> Record:
    tables = {"scenarios": [_scenario_row(study, one) for one in outcomes]}
    if study.network.periods:
        tables["periods"] = [row for one in outcomes for row in _period_rows(one)]
    for name in _CHANGES:
        rows = [row for one in outcomes for row in _element_rows(study, one, name)]
        if rows or name in ("prices", "generators"):
            tables[name] = rows
    return tables


def _scenario_row(study: Study, one: ScenarioOutcome) -> Record:
    gains = one.gains
    return {
        "scenario": one.name,
        "hours": float(one.hours),
        **{f"{party}_gain": gains and gains[party] for party in parties(study)},
        **one.accounts_after.record(study),
    }


def _period_rows(one: ScenarioOutcome) -> list[Record]:
    horizon, demand = one.after.network.horizon, one.after.demand_mw
    columns: Record = {"demand_mw": demand.sum(axis=1)}
    for when, market in (("before", one.before), ("after", one.after)):
        bought, shed, prices = (
            _values(market, name, like.shape)
            for name, like in (("bid_mw", one.after.bid_mw), ("shed_mw", demand), ("lmp", demand))
        )
        at_bids = prices[:, one.after.network.positions(one.after.network.bids.bus)]
        served = (demand - shed).sum(axis=1) + bought.sum(axis=1)
        paid = np.nansum(prices * (demand - shed), axis=1) + np.nansum(at_bids * bought, axis=1)
        columns[f"served_mw_{when}"] = served
        columns[f"mean_lmp_{when}"] = paid / np.where(served > 0, served, np.nan)
    return records(
        scenario=[one.name] * len(horizon),
        period=horizon.labels,
        hours=one.hours * horizon.weights / horizon.weights.sum(),
        **columns,
    )


def _element_rows(study: Study, one: ScenarioOutcome, name: str) -> list[Record]:
    (table, arrays), network = _CHANGES[name], one.after.network
    # The market may have more generators than the case, which stand for shed load.
    elements: Any = (study.network if table == "generators" else network).table(table)
    shape = len(network.horizon), len(elements)
    columns = {"bus" if table == "buses" else "row": elements.keys, **elements.name_column()}
    columns |= {end: own for end, own in vars(elements).items() if end.endswith("bus")}
    if table == "buses":
        columns["demand_mw"] = network.by_period("buses.demand_mw")
        arrays = arrays | ({"shed_mw": "shed_mw"} if _can_shed(study) else {})
    for column, source in arrays.items():
        columns[f"{column}_before"] = _values(one.before, source, shape)
        columns[f"{column}_after"] = _values(one.after, source, shape)
    periods = [label for label in network.horizon.labels for _ in range(len(elements))]
    return records(
        scenario=[one.name] * len(periods),
        **{"period": periods} if network.periods else {},
        **{column: np.broadcast_to(values, shape).ravel() for column, values in columns.items()},
    )


def _can_shed(study: Study) -> bool:
    if study.is_plain or study.load_shedding_price is not None:
        return not study.is_plain
    return bool(np.isfinite(study.network.by_period("buses.shedding_price")).any())


def _values(market: Any, name: str, shape: tuple[int, ...]) -> Floats:
    """An array of a market by period and element, which is NaN if the market has no answer."""
    if not market.status.has_answer:
        return np.full(shape, np.nan)
    return np.atleast_2d(getattr(market, name))[:, : shape[1]]
