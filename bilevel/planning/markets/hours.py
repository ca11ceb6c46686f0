"""Scenarios of the paper's market: one hour of generators against fixed demand."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.core import quicksum

from bilevel.arrays import Floats, Ints
from bilevel.grid.network import Candidate, Generators, Network
from bilevel.opf.direct.clearing import Clearing, NoClearing
from bilevel.opf.direct.solver import DirectSolver
from bilevel.opf.embedding import add_opf
from bilevel.opf.fallback import clear_by
from bilevel.opf.result import OpfResult
from bilevel.opf.thorough import cheaper, is_small
from bilevel.opf.ties import dispatch_ties, price_ties
from bilevel.planning.markets.accounts import Accounts
from bilevel.planning.markets.base import ByBus, Circuits, Follower, Markets
from bilevel.planning.markets.cleared import Cleared
from bilevel.planning.markets.ties import Ties
from bilevel.planning.studies import Study
from bilevel.tolerances import RANK


class HourMarkets(Markets):
    """Shed load is a generator at each load bus, so that the market stays the paper's."""

    def __init__(self, study: Study, built: tuple[Sequence[Candidate], Sequence[int]] | None):
        super().__init__(study, built)
        self._demands = np.array([one.demand(study.network) for one in study.scenarios])
        can_shed = study.load_shedding_price is not None
        self._shedding = np.flatnonzero((self._demands > 0).any(axis=0) & can_shed)
        network = self._with_shedding(study.network) if can_shed else study.network
        self._network = network.with_circuits(*built) if built else network

    def _with_shedding(self, network: Network) -> Network:
        units = network.generators
        shedders = Generators(
            bus=network.buses.number[self._shedding],
            p_max_mw=np.zeros(len(self._shedding)),
            cost_linear=np.full(len(self._shedding), self.study.load_shedding_price),
            row=units.row.max(initial=0) + np.arange(1, len(self._shedding) + 1),
        )
        return replace(network, generators=units.joined(shedders))

    def _capacities(self, scenario: int) -> Floats:
        sheddable = np.maximum(self._demands[scenario, self._shedding], 0.0)
        return np.concatenate([self.study.network.generators.p_max_mw, sheddable])

    @cached_property
    def _solver(self) -> DirectSolver:
        return DirectSolver(self._network, *self._model)

    def _clear(
        self, scenario: int, near: Any, method: str, charges: Floats | None, surcharge: Floats
    ) -> Clearing | NoClearing:
        solver, network = self._solver, self._network
        changes = {"demand_mw": self._demands[scenario]}
        if len(self._shedding):
            changes["capacities_mw"] = self._capacities(scenario)
        if charges is not None:
            changes["charges"] = charges[network.positions(network.generators.bus)]
        inputs = replace(solver.inputs, **changes)
        found = clear_by(method, solver, inputs, near and near.clearing)
        # Under charges, a chain of warm starts can follow a local optimum that is not the best.
        is_doubtful = near and charges is not None and is_small(network)
        if isinstance(found, Clearing) and is_doubtful and found.best_optimality == "local":
            return cheaper(found, solver.clear(inputs))
        return found

    def _no_answer(self, scenario: int, found: NoClearing) -> OpfResult:
        return OpfResult.of(self.study.network, *self._model, found)

    def adopt(self, clearing: Clearing, surcharge: Floats | None = None) -> Cleared:
        surcharge = self._no_charges if surcharge is None else surcharge
        return ClearedHour(clearing, self._model, self._shedding, surcharge)

    def declare(
        self,
        block: Any,
        scenario: int,
        *,
        charges: ByBus | None = None,
        surcharges: ByBus | None = None,
        circuits: Circuits = (),
    ) -> Follower:
        network = self._network
        buses, rows = network.buses.number.tolist(), network.generators.row.tolist()
        demand = dict(zip(buses, self._demands[scenario].tolist(), strict=True))
        most = dict(zip(rows, self._capacities(scenario).tolist(), strict=True))
        terms: dict[str, Any] = {"charges": charges, "circuits": circuits}
        market = add_opf(block, network, *self._model, demand=demand, capacities=most, **terms)
        # Load that is shed pays the shedding price, however far the nodal price is above it.
        shedders = rows[len(self.study.network.generators) :]
        return Follower(
            market,
            demand,
            lambda: quicksum(market.capacity_price[row] * most[row] for row in shedders),
        )


class ClearedHour(Cleared):
    shares, levies = np.ones(1), 0.0

    def __init__(
        self, clearing: Clearing, model: tuple[str, str], shedding: Ints, surcharge: Floats
    ) -> None:
        """The last generators stand for the load that is shed at the buses `shedding`."""
        self.clearing, self._model, self._shedding = clearing, model, shedding
        self.network, self.surcharge, point = clearing.network, surcharge, clearing.point
        self._own = own = len(self.network.generators) - len(shedding)
        self.price, self.limit_prices = point.price[None], point.gamma[None]
        self.charges, self.dispatch = clearing.charges[None, :own], clearing.dispatch_mw[None, :own]
        self.demand = clearing.demand_mw[None]
        self.shed, self.bought = np.zeros((2, *self.demand.shape))
        self.shed[0, shedding] = clearing.dispatch_mw[own:]
        self.flows = point.flow.flows[None] * self.network.base_mva

    def _at(self, clearing: Clearing) -> "ClearedHour":
        return ClearedHour(clearing, self._model, self._shedding, self.surcharge)

    @property
    def is_global(self) -> bool:
        return self.clearing.optimality != "local"

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.clearing.warnings

    @property
    def accounts(self) -> Accounts:
        clearing, own, from_loads = self.clearing, self._own, self.demand_charges
        shed, profits = clearing.dispatch_mw[own:], clearing.generator_profits
        shedding_cost = float(self.network.generators.cost_linear[own:] @ shed)
        payment = clearing.consumer_payment + from_loads - float(profits[own:].sum())
        profit = float(profits[:own].sum())
        return Accounts(
            consumer_payment=payment,
            generator_profit=profit,
            network_income=payment - profit - clearing.cost,
            generation_cost=clearing.cost - shedding_cost,
            shedding_cost=shedding_cost,
            charge_revenue=self.generator_charges + from_loads,
            congestion_rent=clearing.congestion_rent,
            losses_mw=float(clearing.point.flow.bus_losses.sum()) * self.network.base_mva,
            shed_mw=float(shed.sum()),
            emissions=float(self.network.generators.emissions @ clearing.dispatch_mw),
        )

    def result(self) -> OpfResult:
        return OpfResult.of(self.network, *self._model, self.clearing)

    def price_ties(self) -> Ties["ClearedHour"] | None:
        ties, unit = price_ties(self.clearing), self.clearing.problem.price_scale
        if ties is None:
            return None
        moves = np.where(np.abs(ties.prices) < RANK, 0.0, ties.prices) * unit
        return Ties(moves, ties.limits, ties.room / unit, lambda t: self._at(ties.moved(unit * t)))

    def power_ties(self) -> Ties["ClearedHour"] | None:
        ties = dispatch_ties(self.clearing)
        if ties is None:
            return None
        point, problem, network = self.clearing.point, self.clearing.problem, self.network
        offers, count = problem.offers, ties.directions.shape[1]
        units = np.zeros((len(network.generators), count))
        np.add.at(units, offers.generator, ties.directions)
        bought, shed = np.zeros((2, len(network.buses), count))
        shed[self._shedding] = units[self._own :]
        is_moved, lines = ties.directions.any(axis=1), np.arange(len(network.branches))
        slopes = problem.physics.jacobian(point.flow, lines, offers.bus[is_moved])
        flows = slopes[len(point.mu) :] @ ties.directions[is_moved]
        moves = np.vstack([units[: self._own], bought, shed, flows])
        moves[np.abs(moves) < RANK] = 0.0
        moves *= network.base_mva
        return Ties(moves, ties.limits, ties.room, lambda t: self._at(ties.moved(t)))
