"""Scenarios of a market with periods, storage, DC lines or responsive demand."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pyomo.core import quicksum

from bilevel.arrays import Floats
from bilevel.grid.network import Candidate, Network
from bilevel.opf import embedding
from bilevel.opf.direct.clearing import NoClearing
from bilevel.opf.fallback import clear_horizon
from bilevel.opf.horizon.clearing import HorizonClearing
from bilevel.opf.horizon.result import HorizonResult
from bilevel.opf.horizon.solver import MOST_ELEMENT_PERIODS, HorizonSolver, check_size
from bilevel.opf.horizon.tidying import tidied
from bilevel.opf.result import OpfResult
from bilevel.planning.markets.base import ByBus, Circuits, Follower, Markets, by_period
from bilevel.planning.markets.cleared import Cleared
from bilevel.planning.markets.cleared_horizon import ClearedHorizon
from bilevel.planning.markets.demand import with_column, with_curves, with_responses
from bilevel.planning.studies import Study

_ADVICE = "Give each scenario a `day`, or fewer `periods`."


class HorizonMarkets(Markets):
    def __init__(self, study: Study, built: tuple[Sequence[Candidate], Sequence[int]] | None):
        super().__init__(study, built)
        self._runs: dict[Any, Network] = {}
        self._last: tuple[Network, HorizonSolver] | None = None

    def _run(self, scenario: int) -> tuple[Network, Floats]:
        """A network that scenarios share if they differ only in Pd, and this one's Pd."""
        study, one = self.study, self.study.scenarios[scenario]
        if one.periods not in self._runs:
            network = with_responses(study.network.select_periods(one.periods), study)
            check_size(network, MOST_ELEMENT_PERIODS, _ADVICE)
            self._runs[one.periods] = (
                network.with_circuits(*self._built) if self._built else network
            )
        network = self._runs[one.periods]
        return with_curves(network, one.demand_over(network), study.demand_curves)

    def _network(self, scenario: int) -> Network:
        network, demand = self._run(scenario)
        return with_column(network, "buses.demand_mw", demand)

    def _clear(
        self, scenario: int, near: Any, method: str, charges: Floats | None, surcharge: Floats
    ) -> HorizonClearing | NoClearing:
        network, demand = self._run(scenario)
        if self._last is None or self._last[0] is not network:
            self._last, near = (network, HorizonSolver(network, *self._model)), None
        solver, charges = self._last[1], self._no_charges if charges is None else charges
        own = solver.inputs
        inputs = replace(
            own.with_demand(network, demand),
            charges=own.charges + charges[network.positions(network.generators.bus)],
            bid_prices=own.bid_prices - surcharge[network.positions(network.bids.bus)],
        )
        found = clear_horizon(method, solver, inputs, near and near.clearing)
        if near and isinstance(found, HorizonClearing) and found.optimality == "local":
            cold = solver.clear(inputs)
            if isinstance(cold, HorizonClearing) and cold.is_as_cheap_as(found):
                found = cold
        return tidied(found) if isinstance(found, HorizonClearing) else found

    def _no_answer(self, scenario: int, found: NoClearing) -> OpfResult | HorizonResult:
        network = self._network(scenario)
        return (HorizonResult if network.periods else OpfResult).of(network, *self._model, found)

    def adopt(self, clearing: HorizonClearing, surcharge: Floats | None = None) -> Cleared:
        surcharge = self._no_charges if surcharge is None else surcharge
        return ClearedHorizon(clearing, self._model, len(self.study.network.branches), surcharge)

    def declare(
        self,
        block: Any,
        scenario: int,
        *,
        charges: ByBus | None = None,
        surcharges: ByBus | None = None,
        circuits: Circuits = (),
    ) -> Follower:
        network, surcharges = self._network(scenario), surcharges or {}
        check_size(network, embedding.MOST_ELEMENT_PERIODS, _ADVICE)
        bids = list(zip(network.bids.row.tolist(), network.bids.bus.tolist(), strict=True))
        lowered = {}
        for (row, bus), prices in zip(
            bids, network.by_period("bids.price").T.tolist(), strict=True
        ):
            if bus in surcharges:
                net = [price - surcharges[bus] for price in prices]
                lowered[row] = net if network.periods else net[0]
        terms: dict[str, Any] = {"charges": charges, "bids": lowered, "circuits": circuits}
        market = embedding.add_opf(block, network, *self._model, **terms)
        shares = network.horizon.weights / network.horizon.weights.sum()

        def mean(outcome: Any) -> Any:
            pairs = zip(shares.tolist(), by_period(outcome), strict=True)
            return quicksum(share * mw for share, mw in pairs)

        fixed = shares @ network.by_period("buses.demand_mw")
        served = {
            bus: demand - mean(market.shed[bus])
            for bus, demand in zip(network.buses.number.tolist(), fixed.tolist(), strict=True)
        }
        for row, bus in bids:
            served[bus] += mean(market.bid_demand[row])
        return Follower(market, served)
