"""An expansion study in arrays, and the markets of a given plan."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bilevel.arrays import Floats
from bilevel.grid.network import Generators, Network
from bilevel.opf.direct.clearing import Clearing, NoClearing
from bilevel.opf.direct.inputs import MarketInputs
from bilevel.opf.direct.solver import DirectSolver
from bilevel.opf.fallback import clear_by
from bilevel.opf.ties import price_ties, tied_dispatch
from bilevel.planning.outcomes import Accounts
from bilevel.planning.studies import ExpansionStudy

Plan = tuple[int, ...]
"""The circuits built of each candidate."""


class Plans:
    def __init__(self, study: ExpansionStudy) -> None:
        self.study, self.hours = study, study.hours
        self.costs = np.array([candidate.cost for candidate in study.candidates], dtype=float)
        self.most: Plan = tuple(int(candidate.max_circuits) for candidate in study.candidates)
        self.nothing: Plan = (0,) * len(self.most)
        self.demands = np.array([scenario.demand(study.network) for scenario in study.scenarios])
        can_shed = study.load_shedding_price is not None
        self.shedding = np.flatnonzero((self.demands > 0).any(axis=0) & can_shed)
        self.network = self._with_shedding(study.network) if can_shed else study.network

    def _with_shedding(self, network: Network) -> Network:
        """Shed load is a generator at each load bus, whose capacity each scenario sets."""
        units = network.generators
        shedders = Generators(
            bus=network.buses.number[self.shedding],
            p_max_mw=np.zeros(len(self.shedding)),
            cost_linear=np.full(len(self.shedding), self.study.load_shedding_price),
            row=units.row.max(initial=0) + np.arange(1, len(self.shedding) + 1),
        )
        return replace(network, generators=units.joined(shedders))

    def capacities(self, scenario: int) -> Floats:
        """Pmax of every generator, shed load included."""
        sheddable = np.maximum(self.demands[scenario, self.shedding], 0.0)
        return np.concatenate([self.study.network.generators.p_max_mw, sheddable])

    def investment(self, plan: Plan) -> float:
        return float(self.costs @ plan)

    def is_affordable(self, plan: Plan) -> bool:
        budget = self.study.budget
        return budget is None or self.investment(plan) <= budget * (1.0 + 1e-12)

    def market(self, plan: Plan) -> DirectSolver:
        built = self.network.with_circuits(self.study.candidates, plan)
        return DirectSolver(built, self.study.losses, self.study.b_loss)

    def inputs(self, market: DirectSolver, scenario: int) -> MarketInputs:
        inputs = replace(market.inputs, demand_mw=self.demands[scenario])
        if not len(self.shedding):
            return inputs
        return replace(inputs, capacities_mw=self.capacities(scenario))

    def clear(
        self, market: DirectSolver, scenario: int, near: Clearing | None, method: str
    ) -> Clearing | NoClearing:
        return clear_by(method, market, self.inputs(market, scenario), near)

    def measure(self, cleared: Clearing) -> float:
        """The scenario's part of the objective in $/h."""
        if self.study.objective == "total_cost":
            return cleared.cost
        if self.study.objective == "consumer_payment":
            return Accounts.of(cleared, self.study).consumer_payment
        return float(self._price_weights(cleared) @ cleared.point.price)

    def with_ties_broken(self, cleared: Clearing) -> Clearing:
        """Among the market's equally good answers, the leader's best, or its worst."""
        if self.study.objective == "total_cost":
            return cleared
        ties, sign = price_ties(cleared), -1.0 if self.study.is_pessimistic else 1.0
        chosen = (ties and ties.least(sign * self._price_weights(cleared))) or cleared
        if self.study.objective == "merchant_profit":
            return tied_dispatch(chosen, sign * self._dispatch_weights(chosen))
        return chosen

    def _new(self, cleared: Clearing) -> slice:
        return slice(len(self.network.branches), len(cleared.network.branches))

    def _new_flows(self, cleared: Clearing) -> Floats:
        return cleared.point.flow.flows[self._new(cleared)] * self.network.base_mva

    def _circuit_buses(self, cleared: Clearing) -> Floats:
        """The new circuits' rows of the incidence matrix."""
        return cleared.problem.physics.topology.incidence[self._new(cleared)].toarray()

    def _price_weights(self, cleared: Clearing) -> Floats:
        """The measure's slope in each bus's price."""
        if self.study.objective == "merchant_profit":
            return self._new_flows(cleared) @ self._circuit_buses(cleared)
        served = cleared.demand_mw.copy()
        served[self.shedding] -= cleared.dispatch_mw[len(self.study.network.generators) :]
        return served

    def _dispatch_weights(self, cleared: Clearing) -> Floats:
        """The slope of minus the merchant's rent in each generator's output, at fixed prices."""
        point, physics = cleared.point, cleared.problem.physics
        pull = np.zeros_like(point.gamma)
        pull[self._new(cleared)] = self._circuit_buses(cleared) @ point.price
        slopes = -physics.multipliers(point.flow, np.zeros_like(point.mu), pull)[1]
        return slopes[cleared.network.positions(cleared.network.generators.bus)]

    def value_of(self, plan: Plan, measures: Sequence[float]) -> float:
        return self.investment(plan) + float(self.hours @ measures)
