"""The variables, limits and objective of the follower, and its outcome as expressions."""

from functools import cached_property
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Constraint, Expression, Objective, Var, quicksum

import kkt
from bilevel.grid.checks import curve_lines
from bilevel.grid.names import ByKey
from bilevel.opf.follower.circuits import Circuits
from bilevel.opf.follower.terms import Expr, Terms, is_finite, is_number
from bilevel.opf.losses import loss_model


class OpfFollower:
    """The market's outcome as Pyomo expressions, in MW, $/h and $/MWh. Made by `add_opf`.

    Inside `block`, powers are in per unit and the objective is cost over the base power, so that
    its multipliers are in $/MWh. What goes by bus or by row takes a name too.

    Attributes:
        block: the follower, for `solve(model, followers=[...])`.
        network: the case.
        dispatch: each generator's output, by row.
        flow: Hδ on each existing branch, by row.
        circuit_flow: the flow on each of `circuits`, in their order.
        losses: the total loss.
    """

    def __init__(
        self, block: Any, terms: Terms, losses: str, b_loss: str, is_compact: bool
    ) -> None:
        self.block, self.network = block, terms.network
        self._owner = block.model()  # A block does not keep its model alive.
        self.terms, self.model = terms, (losses, b_loss)
        physics, base = loss_model(self.network, losses, b_loss), self.network.base_mva
        self.named_prices: Any = None
        self._declare_generators(physics.stationarity_label, keep_fixed=is_compact)
        injection = self._declare_injections()
        self.circuits = Circuits(block, terms, injection, b_loss, physics.is_linear, is_compact)
        self._loss_terms = physics.declare(self.circuits)
        flow, lost = self.circuits.flow, self._loss_terms.at_bus
        outflow = self.circuits.outflow(lambda circuit: flow[circuit.key])
        block.balance = Constraint(
            list(injection),
            rule=lambda _, bus: block.injection[bus] - lost[bus] - outflow[bus] == 0,
        )
        kkt.label(
            block,
            block.balance,
            symbol="lambda",
            latex=r"\lambda",
            feasibility=physics.balance_label,
        )
        outputs = {row: base * g for row, g in block.generation.items()}
        self.dispatch = ByKey(outputs, self.network.generator_row)
        self.flow = ByKey({row: base * flow[row] for row in terms.ratings}, self.network.branch_row)
        self.circuit_flow: list[Expr] = [base * flow[one.key] for one in self.circuits.candidates]
        # Equal to the sum of the loss terms wherever the buses balance, and linear.
        self.losses: Expr = 0.0 if physics.is_linear else base * quicksum(injection.values())
        charged = [terms.charges[bus] for bus in self.network.generators.bus.tolist()]
        offered = self._cost(
            terms.quadratic_offers.values(),
            [offer + charge for offer, charge in zip(terms.offers.values(), charged, strict=True)],
        )
        block.offered_cost = Objective(expr=offered)

    def _declare_generators(self, label: str, keep_fixed: bool) -> None:
        block, units, base = self.block, self.network.generators, self.network.base_mva
        rows = units.row.tolist()
        least = dict(zip(rows, (units.p_min_mw / base).tolist(), strict=True))
        most = {row: capacity / base for row, capacity in self.terms.capacities.items()}
        block.generation = g = Var(rows, initialize=0.0)
        block.generation_min = Constraint(
            [row for row in rows if is_finite(least[row])], rule=lambda _, row: g[row] >= least[row]
        )
        block.generation_max = Constraint(
            [row for row in rows if is_finite(most[row])], rule=lambda _, row: g[row] <= most[row]
        )
        for row in rows:
            # Two opposite limits that both bind would leave their multipliers without a bound.
            if not keep_fixed and is_number(most[row]) and most[row] == least[row]:
                g[row].fix(least[row])
        kkt.label(block, g, symbol="g", latex="g", stationarity=label)
        for end, limit, feasibility, complementarity in (
            ("L", block.generation_min, "A.5", "A.9"),
            ("U", block.generation_max, "A.6", "A.10"),
        ):
            kkt.label(
                block,
                limit,
                symbol=f"sigma_{end}",
                latex=rf"\sigma_{end}",
                feasibility=feasibility,
                complementarity=complementarity,
                sign="A.13",
            )

        curves = {row: curve for row, curve in zip(rows, units.cost_curve, strict=True) if curve}
        block.curve_cost = Var(list(curves), initialize=0.0)
        segments = {
            (row, segment): block.curve_cost[row] >= float(slope) * g[row] + float(intercept) / base
            for row, curve in curves.items()
            for segment, (slope, intercept) in enumerate(zip(*curve_lines(curve)[:2], strict=True))
        }
        block.curve_segment = Constraint(list(segments), rule=segments)
        if curves:
            kkt.label(block, block.curve_cost, symbol="c", latex="c", stationarity=label)
            names = dict.fromkeys(("feasibility", "complementarity"), "cost curve")
            kkt.label(block, block.curve_segment, symbol="w", latex="w", sign="A.13", **names)

    def _declare_injections(self) -> dict[int, Expr]:
        """P = g − d by bus: a named expression, or a number where it is one."""
        block, network = self.block, self.network
        shunts = network.buses.shunt_mw.tolist()
        net = {
            bus: -(demand + shunt) / network.base_mva
            for (bus, demand), shunt in zip(self.terms.demand.items(), shunts, strict=True)
        }
        for bus, output in zip(
            network.generators.bus.tolist(), block.generation.values(), strict=True
        ):
            net[bus] = output + net[bus]
        block.injection = Expression(list(net), initialize=net)
        kkt.label(block, block.injection, symbol="P", latex="P")
        return {bus: term if is_number(term) else block.injection[bus] for bus, term in net.items()}

    def _cost(self, quadratic: Any, linear: Any) -> Expr:
        """The cost over the base power, without its constant."""
        outputs = zip(self.block.generation.values(), quadratic, linear, strict=True)
        base = self.network.base_mva
        return quicksum(a * base * g**2 + b * g for g, a, b in outputs) + quicksum(
            self.block.curve_cost.values()
        )

    @cached_property
    def cost(self) -> Expr:
        """The generation cost at the case's own costs: without charges, whatever is offered."""
        units = self.network.generators
        running = self._cost(units.cost_quadratic.tolist(), units.cost_linear.tolist())
        return self.network.base_mva * running + float(units.cost_constant.sum())

    @cached_property
    def balance_multiplier(self) -> ByKey[Expr]:
        """λ by bus. Under nodal losses it is not the price."""
        found = {bus: kkt.multiplier(self.block, row) for bus, row in self.block.balance.items()}
        return ByKey(found, self.network.bus_number)

    @cached_property
    def price(self) -> ByKey[Expr]:
        """The nodal price ∂cost/∂d, by bus."""
        prices = dict(self._loss_terms.price(self.balance_multiplier))
        if all(prices[bus] is lam for bus, lam in self.balance_multiplier.items()):
            return self.balance_multiplier
        # Named, so that the engine knows a price inside the leader's expressions.
        self.named_prices = Expression(list(prices), initialize=prices)
        self.block.add_component(unique_component_name(self.block, "price"), self.named_prices)
        return ByKey(dict(self.named_prices.items()), self.network.bus_number)

    @cached_property
    def capacity_price(self) -> ByKey[Expr]:
        """σ_U, what one more MW of capacity would save, by generator row."""
        limits = self.block.generation_max
        found = {
            row: kkt.multiplier(self.block, limits[row]) if row in limits else 0.0
            for row in self.dispatch
        }
        return ByKey(found, self.network.generator_row)

    @cached_property
    def consumer_payment(self) -> Expr:
        """Σ price·Pd."""
        return quicksum(self.price[bus] * demand for bus, demand in self.terms.demand.items())

    @cached_property
    def charge_revenue(self) -> Expr:
        """Σ charge·g."""
        buses = self.network.generators.bus.tolist()
        outputs = zip(buses, self.dispatch.values(), strict=True)
        return quicksum(self.terms.charges[bus] * output for bus, output in outputs)

    @cached_property
    def congestion_rent(self) -> Expr:
        """Σ γ·flow, written with the limits, which the flows equal wherever γ is not 0."""
        return self.network.base_mva * quicksum(
            kkt.multiplier(self.block, self.block.component(name)[key])
            * (limit if name.endswith("max") else -limit)
            for name, limits in self.circuits.limits.items()
            for key, limit in limits.items()
        )
