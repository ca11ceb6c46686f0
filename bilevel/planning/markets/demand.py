"""A study's bids, demand curves and shedding price, as parts of a scenario's network."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.grid.devices import Bids
from bilevel.grid.network import Network
from bilevel.grid.periods import Series
from bilevel.planning.responses import DemandCurve
from bilevel.planning.studies import Study


def with_column(network: Network, name: str, values: Floats) -> Network:
    """`network` with these values of "table.column", which have a row for each period."""
    if np.array_equal(network.by_period(name), values):
        return network
    table, _, column = name.partition(".")
    rows: Any = network.table(table)
    if network.periods is None:
        return replace(network, **{table: replace(rows, **{column: values[0]})})
    series = {**network.periods.series, name: Series(rows.keys, values)}
    return replace(network, periods=replace(network.periods, series=series))


def with_responses(network: Network, study: Study) -> Network:
    """With the study's bids, and its shedding price wherever the case has none."""
    if study.bids:
        names = vars(study.bids[0])
        network = _with_bids(network, {k: [getattr(one, k) for one in study.bids] for k in names})
    if study.load_shedding_price is not None:
        own = network.by_period("buses.shedding_price")
        prices = np.where(np.isfinite(own), own, study.load_shedding_price)
        network = with_column(network, "buses.shedding_price", prices)
    return network


def with_curves(
    network: Network, demand: Floats, curves: Sequence[DemandCurve]
) -> tuple[Network, Floats]:
    """Also the Pd that stays fixed. Each bus of a curve gets a bid for the rest of its own."""
    for curve in curves:
        at = network.positions(curve.buses)
        has_load = (demand[:, at] > 0).any(axis=0)
        # With no bid at all, the network might be plain, and get another kind of follower.
        at = at[has_load] if has_load.any() else at[:1]
        load, elasticity = curve.share * np.maximum(demand[:, at], 0.0), abs(curve.elasticity)
        buses = network.buses.number[at]
        network = _with_bids(
            network,
            {
                "bus": buses,
                "quantity_mw": 0.0,
                "price": curve.price * (1.0 + 1.0 / elasticity),
                "name": [f"demand at bus {bus}" for bus in buses],
            },
        )
        for name, values in (
            ("bids.quantity_mw", (1.0 + elasticity) * load),
            ("bids.slope", curve.price / (elasticity * np.where(load > 0, load, np.inf))),
        ):
            others = network.by_period(name)[:, : -len(at)]
            network = with_column(network, name, np.hstack([others, values]))
        demand = demand.copy()
        demand[:, at] -= load
    return network, demand


def _with_bids(network: Network, columns: dict[str, Any]) -> Network:
    rows = network.bids.row.max(initial=0) + np.arange(1, len(columns["bus"]) + 1)
    return replace(network, bids=network.bids.joined(Bids(**columns, row=rows)))
