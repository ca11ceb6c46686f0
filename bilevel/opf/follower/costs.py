"""The market's cost over the base power, without its constant."""

from collections.abc import Callable

from pyomo.core import quicksum

from bilevel.opf.follower.devices import Devices
from bilevel.opf.follower.keys import Terms2d
from bilevel.opf.follower.terms import Terms
from bilevel.opf.horizon.inputs import HorizonInputs
from bilevel.opf.losses.equations import Expr
from kkt.tables import Table

_OWN_COSTS = (
    ("discharge", "dis", "storage.cost_linear", "storage.cost_quadratic"),
    ("charge", "ch", "storage.charge_cost", None),
    ("spill", "spill", "storage.spill_cost", None),
    ("level", "hold", "storage.holding_cost", None),
    ("dc_flow", "dc", "dc_lines.cost_linear", "dc_lines.cost_quadratic"),
    ("shed", "shed", "buses.shedding_price", None),
)
"""Each variable, the mark on its costs' symbols, and their columns."""


def cost_rule(terms: Terms, devices: Devices, prices: HorizonInputs) -> Callable[[], Expr]:
    """At these offers, bids, charges and emission price."""
    network, split, column = terms.network, terms.index.split, terms.network.by_period
    weights = Table(enumerate(network.horizon.weights.tolist()))
    weights.called("w", "the hours for which the period counts", neutral=1.0)

    def paid(name: str, linear: Table, squares: Table | None = None) -> Callable[[], Expr]:
        variables = devices.variable(name)
        return lambda: quicksum(
            weights[split(key)[1]]
            * ((0.0 if squares is None else squares[key] * x**2) + linear[key] * x)
            for key, x in variables.items()
        )

    def table(of: str, values: Terms2d, symbol: str, meaning: str) -> Table:
        return terms.table(of, values).called(symbol, meaning, neutral=0.0)

    base = network.base_mva
    offers = prices.offers + prices.charges + column("generators.emissions") * prices.emission_price
    linear = table("generators", offers, "b", "offer, with any charge and emission price")
    squares = table("generators", prices.quadratic_offers * base, "a", "quadratic offer")
    parts = [paid("generation", linear, squares)]
    if len(curves := devices.variable("curve_cost")):
        parts.append(lambda: quicksum(curves.values()))
    if len(devices.variable("block")):
        by_block = devices.by_block(prices.block_prices)
        parts.append(paid("block", by_block.called("b_block", "the price of an offer block")))
    for name, mark, linear_column, squares_column in _OWN_COSTS:
        if len(devices.variable(name)):
            of = linear_column.partition(".")[0]
            own = [table(of, column(linear_column), f"b_{mark}", linear_column)]
            if squares_column:
                own.append(table(of, base * column(squares_column), f"a_{mark}", squares_column))
            parts.append(paid(name, *own))
    if len(devices.variable("bid")):
        bids = table("bids", prices.bid_prices, "b_bid", "the price that is bid")
        slopes = -0.5 * base * column("bids.slope")
        worth = paid("bid", bids, table("bids", slopes, "a_bid", "minus half the bid's slope"))
        parts.append(lambda: -worth())
    return lambda: sum(part() for part in parts)
