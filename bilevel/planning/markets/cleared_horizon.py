"""The answer of a scenario whose market has periods or devices."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.opf.horizon.clearing import HorizonClearing, checked
from bilevel.opf.horizon.result import ELEMENTS, HorizonResult
from bilevel.opf.result import OpfResult
from bilevel.planning.markets.accounts import Accounts
from bilevel.planning.markets.cleared import Cleared
from bilevel.planning.markets.demand import with_column
from bilevel.planning.markets.ties import Ties
from bilevel.solvers.qcqp.faces import Face, other_multipliers, other_points, reached


class ClearedHorizon(Cleared):
    def __init__(
        self, clearing: HorizonClearing, model: tuple[str, str], existing: int, surcharge: Floats
    ) -> None:
        """Branches after the first `existing` are candidates, which may not have been built."""
        self.clearing, self._model, self._existing = clearing, model, existing
        self.network = network = clearing.problem.network
        inputs, weights = clearing.problem.inputs, network.horizon.weights
        self.shares, self.surcharge = weights / weights.sum(), surcharge
        self.price, self.limit_prices = clearing.price(), clearing.limit_price("flow")
        self.charges, self.demand = inputs.charges, inputs.demand
        self.levies = inputs.emission_price * network.by_period("generators.emissions")
        self.dispatch, self.shed, self.flows = map(clearing.mw, ("generation", "shed", "flow"))
        self.bought = self._by_bus(clearing.mw("bid"))

    def _by_bus(self, by_bid: Floats) -> Floats:
        network = self.network
        summed = np.zeros((len(by_bid), len(network.buses), *by_bid.shape[2:]))
        np.add.at(summed.swapaxes(0, 1), network.positions(network.bids.bus), by_bid.swapaxes(0, 1))
        return summed

    @property
    def is_global(self) -> bool:
        return self.clearing.optimality != "local"

    @cached_property
    def _outcome(self) -> HorizonResult:
        return HorizonResult.of(self.network, *self._model, self.clearing)

    @property
    def warnings(self) -> tuple[str, ...]:
        return self._outcome.warnings[len(self.network.warnings) :]

    @property
    def accounts(self) -> Accounts:
        found, from_loads = self._outcome, self.demand_charges
        cost = {table: self.mean(hourly) for table, hourly in self.clearing.costs.items()}
        earned = {party: float(self.shares @ hourly) for party, hourly in found.surpluses.items()}
        return Accounts(
            consumer_payment=from_loads - earned["fixed_demand"] - earned["bids"] - cost["bids"],
            generator_profit=earned["generators"],
            network_income=from_loads + earned["charges"] + earned["network"] + earned["dc_lines"],
            generation_cost=cost["generators"] + cost["storage"] + cost["dc_lines"],
            shedding_cost=cost["buses"],
            charge_revenue=self.generator_charges + from_loads,
            congestion_rent=float(self.shares @ found.period_rents),
            losses_mw=float(self.shares @ found.losses_mw),
            shed_mw=self.mean(self.shed),
            storage_profit=earned["storage"],
            emission_payment=earned["emissions"],
            bid_value=0.0 - cost["bids"],
            bid_mw=self.mean(self.bought),
            emissions=float(self.shares @ found.period_emissions),
        )

    def result(self) -> OpfResult | HorizonResult:
        """On the network as the market saw it: as built, and with the bids net of their charge."""
        problem = self.clearing.problem
        network = with_column(self.network, "buses.demand_mw", self.demand)
        network = with_column(network, "bids.price", problem.inputs.bid_prices)
        as_seen = replace(self.clearing, problem=replace(problem, network=network))
        found, lines = HorizonResult.of(network, *self._model, as_seen), network.branches
        exists = (problem.inputs.branches_on[0] > 0.5) | (np.arange(len(lines)) < self._existing)
        if not exists.all():
            kept: dict[str, Any] = {
                name: getattr(found, name)[:, exists]
                for name, table in ELEMENTS.items()
                if table == "branches"
            }
            built = replace(lines.only(exists), row=lines.row[: exists.sum()])
            found = replace(found, network=replace(network, branches=built), **kept)
        return found if network.periods else found.period(0)

    def price_ties(self) -> Ties["ClearedHorizon"] | None:
        clearing, (face, _) = self.clearing, other_multipliers(self.clearing.solution)
        rows = clearing.problem.layout.rows["supply"]
        moves = face.directions[rows] * clearing.problem.price_unit("supply")[..., None]
        return self._ties(face, moves.reshape(rows.size, face.directions.shape[1]), "y")

    @property
    def has_other_powers(self) -> bool:
        return bool(other_points(self.clearing.solution, may_curve=True).directions.size)

    def power_ties(self) -> Ties["ClearedHorizon"] | None:
        face, columns = other_points(self.clearing.solution), self.clearing.problem.layout.columns
        count = face.directions.shape[1]
        # A family has −1 where it has no member.
        steps = np.vstack([face.directions, np.zeros(count)])
        units, bids, shed, flows = (
            steps[columns[family]] * self.clearing.problem.unit(family)
            for family in ("generation", "bid", "shed", "flow")
        )
        parts = units, self._by_bus(bids), shed, flows
        return self._ties(face, np.vstack([np.concatenate(part) for part in parts]), "x")

    def _ties(self, face: Face, moves: Floats, vector: str) -> Ties["ClearedHorizon"] | None:
        if not moves.any():
            return None
        both = Face(np.vstack([moves, face.directions]), face.limits, face.room)
        directions, limits, room = both.moving(moves.any(axis=0))

        def moved(amounts: Floats) -> "ClearedHorizon":
            start = self.clearing.solution
            change: dict[str, Any] = {
                vector: getattr(start, vector) + directions[len(moves) :] @ amounts
            }
            at_lower, at_upper = reached(there := replace(start, **change))
            found = checked(self.clearing.problem, replace(there, side=1.0 * at_upper - at_lower))
            if not isinstance(found, HorizonClearing):
                return self
            proven = replace(found, proven=self.clearing.optimality)
            return ClearedHorizon(proven, self._model, self._existing, self.surcharge)

        return Ties(directions[: len(moves)], limits, room, moved)
