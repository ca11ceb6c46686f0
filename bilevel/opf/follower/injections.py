"""What the devices at each bus inject, less its demand."""

from collections.abc import Callable, Mapping
from typing import Any

from bilevel.arrays import Ints
from bilevel.opf.follower.devices import Devices
from bilevel.opf.follower.terms import Terms
from bilevel.opf.horizon.inputs import fixed_draw
from bilevel.opf.losses.equations import Expr, Index
from kkt.tables import Table


def net_injections(terms: Terms, devices: Devices) -> Table:
    network, at, variable = terms.network, terms.index.at, devices.variable
    numbers, lines = network.buses.number.tolist(), network.dc_lines
    demand = terms.table("buses", (terms.inputs.demand + fixed_draw(network)) / network.base_mva)
    demand.called("d", "demand, with shunts and the fixed losses of DC lines")

    def by_bus(table: str, buses: Ints, symbol: str, meaning: str, end: str = "") -> Table:
        places = terms.column(table, buses).called(end or "n", f"its {end} bus".replace("  ", " "))
        return places.grouped(numbers, symbol[0].lower()).called(symbol, meaning)

    units = by_bus("generators", network.generators.bus, "I", "generators at the bus")
    stores = by_bus("storage", network.storage.bus, "S", "storage units at the bus")
    bids = by_bus("bids", network.bids.bus, "R", "bids at the bus")
    sending = by_bus("dc_lines", lines.from_bus, "J_out", "DC lines from the bus", "from")
    receiving = by_bus("dc_lines", lines.to_bus, "J_in", "DC lines to the bus", "to")
    share = terms.table("dc_lines", 1.0 - network.by_period("dc_lines.loss_share"))
    share.called("eta_dc", "the share of a DC line's flow that arrives", neutral=1.0)
    g, charge, discharge, dc_flow, bid, shed = map(
        variable, ("generation", "charge", "discharge", "dc_flow", "bid", "shed")
    )

    unserved = dict(shed.items())

    def total(amounts: Mapping[Index, Expr], elements: Any, t: int) -> Expr:
        return sum(amounts[at(element, t)] for element in elements)

    def stored(n: int, t: int) -> Expr:
        return sum(discharge[at(s, t)] - charge[at(s, t)] for s in stores[n])

    def carried(n: int, t: int) -> Expr:
        arriving = sum(share[at(j, t)] * dc_flow[at(j, t)] for j in receiving[n])
        return arriving - total(dc_flow, sending[n], t)

    parts: list[tuple[Any, Callable[[int, int], Expr]]] = [
        (g, lambda n, t: total(g, units[n], t)),
        (charge, stored),
        (dc_flow, carried),
        (bid, lambda n, t: -total(bid, bids[n], t)),
        (shed, lambda n, t: unserved.get(at(n, t), 0.0)),
    ]
    present = [part for variables, part in parts if len(variables)]
    return Table.by_rule(
        demand, lambda n, t=0: sum(part(n, t) for part in present) - demand[at(n, t)]
    )
