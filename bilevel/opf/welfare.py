"""Who gains what in a cleared market."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.grid.network import Network

PARTIES = (
    "fixed_demand",
    "bids",
    "generators",
    "storage",
    "dc_lines",
    "network",
    "charges",
    "emissions",
)


def surpluses(
    network: Network, found: Mapping[str, Any], costs: Mapping[str, Floats]
) -> dict[str, Floats]:
    """Each of `PARTIES`' surplus in $/h, by period. They sum to minus the market's cost.

    Fixed demand has no value of its own, so its surplus is minus what it pays and sheds. The
    network keeps what congestion and losses leave. `charges` and `emissions` are what generators
    pay on top of their costs, the rent of an emission cap included.

    Args:
        found: the fields of a result by period, with `demand_mw` and `emission_charges`.
        costs: by table, each element's cost in $/h by period.
    """
    price, output = np.nan_to_num(found["lmp"]), found["dispatch_mw"]

    def worth(buses: Any, name: str) -> Floats:
        if not np.size(found.get(name, ())):
            return np.zeros(len(price))
        return (price[:, network.positions(buses)] * found[name]).sum(axis=1)

    buses, storage, lines = network.buses.number, network.storage.bus, network.dc_lines
    income = {
        "fixed_demand": worth(buses, "shed_mw") - worth(buses, "demand_mw"),
        "bids": -worth(network.bids.bus, "bid_mw"),
        "generators": worth(network.generators.bus, "dispatch_mw"),
        "storage": worth(storage, "discharge_mw") - worth(storage, "charge_mw"),
        "dc_lines": worth(lines.to_bus, "dc_delivered_mw") - worth(lines.from_bus, "dc_flow_mw"),
    }
    income["network"] = -np.sum(list(income.values()), axis=0)
    for party, name in (("charges", "charges"), ("emissions", "emission_charges")):
        income[party] = (found[name] * output).sum(axis=1)
        income["generators"] = income["generators"] - income[party]
    for table, spent in costs.items():
        party = "fixed_demand" if table == "buses" else table
        income[party] = income[party] - spent.sum(axis=1)
    return income
