"""The follower's balances and objective, and its outcome as expressions."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Constraint, Expression, Objective, quicksum

import kkt
from bilevel.opf.follower.circuits import Circuits
from bilevel.opf.follower.costs import cost_rule
from bilevel.opf.follower.devices import Devices
from bilevel.opf.follower.injections import net_injections
from bilevel.opf.follower.keys import is_number
from bilevel.opf.follower.terms import Terms
from bilevel.opf.horizon.inputs import HorizonInputs
from bilevel.opf.losses import loss_model
from bilevel.opf.losses.equations import Expr, Index
from kkt.tables import Table, name_sets


class OpfFollower:
    """The market's outcome as Pyomo expressions, in MW, $/h and $/MWh. Made by `add_opf`.

    What goes by bus or by row takes a name too. With periods it goes by that and the period, as in
    `price[bus, period]`, or `price[bus]` for all of them; and money is in $ over the horizon.

    Inside `block`, powers are in per unit and the objective is cost over the base power, so that
    its multipliers are in $/MWh times their period's weight.

    Attributes:
        block: the follower, for `solve(model, followers=[...])`.
        network: the case.
        periods: their labels.
        hours: by period, the hours for which it counts.
        dispatch: each generator's output, by row.
    """

    def __init__(
        self, block: Any, terms: Terms, losses: str, b_loss: str, is_compact: bool
    ) -> None:
        self.block, self.network = block, terms.network
        self._owner = block.model()  # A block does not keep its model alive.
        self.terms, self.model, self._index = terms, (losses, b_loss), terms.index
        horizon, self._base = self.network.horizon, self.network.base_mva
        self.periods, self._weights = list(horizon.labels), horizon.weights.tolist()
        self.hours = dict(zip(self.periods, self._weights, strict=True))
        self.named_prices: Any = None
        self.read_result: Callable[[], Any] | None = None
        physics = loss_model(self.network, losses, b_loss)
        self._is_linear = physics.is_linear
        name_sets(block, terms.index.sets(terms.full))
        self.devices = Devices(block, terms, physics.stationarity_label, keep_fixed=is_compact)
        net, at = net_injections(terms, self.devices), self._index.at
        block.injection = injection = Expression(list(net), rule=lambda _, n, t=0: net[at(n, t)])
        kkt.label(block, injection, symbol="P", meaning="net injection")
        self._injection = Table(
            {bus: term if is_number(term) else injection[bus] for bus, term in net.items()}
        ).following(lambda n, t=0: injection[at(n, t)])
        self.circuits = Circuits(
            block, terms, self._injection, b_loss, physics.is_linear, is_compact
        )
        self._loss_terms = physics.declare(self.circuits)
        lost, outflow = self._loss_terms.at_bus, self.circuits.along.outflow(self.circuits.flow)

        def balance(_: Any, n: int, t: int = 0) -> Expr:
            return injection[at(n, t)] - lost[at(n, t)] - outflow[at(n, t)] == 0

        block.balance = Constraint(list(net), rule=balance)
        kkt.label(
            block,
            block.balance,
            symbol="lambda",
            latex=r"\lambda",
            feasibility=physics.balance_label,
        )
        offered = cost_rule(terms, self.devices, terms.inputs)
        block.offered_cost = Objective(rule=lambda _: offered())
        self.dispatch = self._in_mw("generators", block.generation)

    def result(self) -> Any:
        """After a solve, the market as the leader gets it: an `OpfResult` or a `HorizonResult`."""
        assert self.read_result is not None
        return self.read_result()

    def _weight(self, key: Index) -> float:
        return self._weights[self._index.split(key)[1]]

    def _keys(self, table: str) -> list[Index]:
        rows = self.network.table(table).keys.tolist()
        return [self._index.at(row, period) for row in rows for period in self._index.periods]

    def _in_mw(self, table: str, values: Mapping[Index, Expr]) -> Any:
        found = {
            key: self._base * values[key] if key in values else 0.0 for key in self._keys(table)
        }
        return self._index.lookup(table, found)

    def _multiplier(self, name: str, key: Index) -> Expr:
        rows = self.devices.variable(name)
        return kkt.multiplier(self.block, rows[key]) if key in rows else 0.0

    def _per_mwh(self, table: str, name: str) -> Any:
        found = {key: self._multiplier(name, key) / self._weight(key) for key in self._keys(table)}
        return self._index.lookup(table, found)

    @cached_property
    def flow(self) -> Any:
        """Hδ on each existing branch, by row."""
        return self._in_mw("branches", self.circuits.flow)

    @cached_property
    def circuit_flow(self) -> list[Expr]:
        """The flow on each of `circuits`, in their order; with periods, a dictionary by period."""
        flows, at = self.circuits.flow, self._index.at
        found = [
            {
                label: self._base * flows.get(at(row, period), 0.0)
                for period, label in enumerate(self.periods)
            }
            for row in self.terms.full.branches.row[len(self.network.branches) :].tolist()
        ]
        return found if self.network.periods else [one[0] for one in found]

    @cached_property
    def losses(self) -> Expr:
        """The total loss of the AC network; with periods, a dictionary by period."""
        # Equal to the sum of the loss terms wherever the buses balance, and linear.
        buses, at = self.network.buses.number.tolist() * (not self._is_linear), self._index.at
        found = {
            label: self._base * quicksum(self._injection[at(bus, period)] for bus in buses)
            for period, label in enumerate(self.periods)
        }
        return found if self.network.periods else found[0]

    @cached_property
    def charge(self) -> Any:
        """What each storage unit takes from its bus."""
        return self._in_mw("storage", self.devices.variable("charge"))

    @cached_property
    def discharge(self) -> Any:
        return self._in_mw("storage", self.devices.variable("discharge"))

    @cached_property
    def level(self) -> Any:
        """MWh in each storage unit at the end of the period."""
        return self._in_mw("storage", self.devices.variable("level"))

    @cached_property
    def storage_value(self) -> Any:
        """What one more MWh in each storage unit would save."""
        found = {key: -self._multiplier("storage", key) for key in self._keys("storage")}
        return self._index.lookup("storage", found)

    @cached_property
    def dc_flow(self) -> Any:
        """What each DC line takes at its from bus."""
        return self._in_mw("dc_lines", self.devices.variable("dc_flow"))

    @cached_property
    def bid_demand(self) -> Any:
        """What each bid buys."""
        return self._in_mw("bids", self.devices.variable("bid"))

    @cached_property
    def shed(self) -> Any:
        """The demand that is not served, by bus."""
        return self._in_mw("buses", self.devices.variable("shed"))

    @cached_property
    def emissions(self) -> Expr:
        """Tonnes."""
        return self._base * self.devices.emission_rule()()

    @cached_property
    def emission_cap_price(self) -> Expr:
        """$ per tonne."""
        return self._multiplier("emitted_max", None)

    @cached_property
    def cost(self) -> Expr:
        """At the case's own costs and bids, whatever is offered, and without any charges.

        It counts storage, DC lines and shed load, less the worth of the bids that are served.
        """
        network, terms = self.network, self.terms
        own = HorizonInputs.of(network, terms.blocks)
        untaxed = replace(own, emission_price=0.0 * own.emission_price)
        running = cost_rule(terms, self.devices, untaxed)()
        standing = network.generators.cost_constant + terms.blocks.start_cost * (not terms.is_plain)
        costs, is_on = (
            terms.table("generators", one)
            for one in (standing + 0.0 * own.offers, terms.inputs.units_on)
        )
        constant = quicksum(
            self._weight(key) * cost * is_on[key] for key, cost in costs.items() if cost
        )
        return (
            self._base * running
            + constant
            + sum(self._weights) * float(network.dc_lines.cost_constant.sum())
        )

    @property
    def welfare(self) -> Expr:
        """All parties' surplus, which is minus `cost`."""
        return -self.cost

    @cached_property
    def balance_multiplier(self) -> Any:
        """λ by bus. Under nodal losses it is not the price."""
        return self._per_mwh("buses", "balance")

    @cached_property
    def _prices(self) -> dict[Index, Expr]:
        lam = {bus: kkt.multiplier(self.block, row) for bus, row in self.block.balance.items()}
        weighted = self._loss_terms.price(lam)
        prices = {bus: weighted[bus] / self._weight(bus) for bus in lam}
        if all(weighted[bus] is lam[bus] for bus in lam):
            return prices
        # Named, so that the engine knows a price inside the leader's expressions.
        self.named_prices = Expression(list(prices), initialize=prices)
        self.block.add_component(unique_component_name(self.block, "price"), self.named_prices)
        return dict(self.named_prices.items())

    @cached_property
    def price(self) -> Any:
        """The nodal price ∂cost/∂d, by bus."""
        return self._index.lookup("buses", self._prices)

    @cached_property
    def capacity_price(self) -> Any:
        """σ_U, what one more MW of capacity would save, by generator row."""
        return self._per_mwh("generators", "generation_max")

    def _rent(self, name: str, table: str, limits: Any) -> Expr:
        """What the upper limits of these variables earn."""
        rows, most = self.devices.variable(f"{name}_max"), self.terms.table(table, limits)
        return quicksum(
            self._multiplier(f"{name}_max", key) * most[key]
            for key in rows
            if not (is_number(most[key]) and not most[key])
        )

    @cached_property
    def consumer_payment(self) -> Expr:
        """Σ price·demand served, bids included, and shed load at its shedding price."""
        terms, inputs = self.terms, self.terms.inputs
        demand = terms.table("buses", inputs.demand)
        fixed = quicksum(self._weight(bus) * self._prices[bus] * demand[bus] for bus in demand)
        # By the bids' own conditions, price·quantity needs no product with the price.
        bids, slopes = (
            terms.table("bids", inputs.bid_prices),
            terms.table("bids", self.network.by_period("bids.slope")),
        )
        worth = quicksum(
            self._weight(key)
            * (bids[key] - slopes[key] * self._base * bought)
            * self._base
            * bought
            for key, bought in self.devices.variable("bid").items()
        )
        return (
            fixed
            + worth
            - self._rent("bid", "bids", inputs.bid_max)
            - self._rent("shed", "buses", inputs.sheddable)
        )

    @cached_property
    def charge_revenue(self) -> Expr:
        """Σ charge·g."""
        charges = self.terms.table("generators", self.terms.inputs.charges)
        return quicksum(
            self._weight(key) * charges[key] * (self._base * g)
            for key, g in self.block.generation.items()
        )

    @cached_property
    def congestion_rent(self) -> Expr:
        """Σ γ·flow, written with the limits, which the flows equal wherever γ is not 0."""
        return self._base * quicksum(
            self._multiplier(name, key) * (limit if name.endswith("max") else -limit)
            for name, limits in self.circuits.limits.items()
            for key, limit in limits.items()
        )
