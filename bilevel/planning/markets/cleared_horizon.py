"""The answer of a scenario whose market has periods or devices."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bilevel.arrays import Floats
from bilevel.opf.horizon.clearing import HorizonClearing, checked
from bilevel.opf.horizon.result import ELEMENTS, HorizonResult
from bilevel.opf.result import OpfResult
from bilevel.planning.markets.accounts import Accounts
from bilevel.planning.markets.cleared import Cleared
from bilevel.planning.markets.demand import with_column
from bilevel.planning.markets.ties import Ties
from bilevel.solvers.qcqp.faces import has_price, movable_columns, other_multipliers, with_sides
from bilevel.solvers.qcqp.null_space import TooManyDirectionsError
from bilevel.solvers.qcqp.program import Solution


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
        buses = network.positions(network.bids.bus)
        self._at_bus = sparse.eye_array(len(network.buses), format="csc")[:, buses]
        self.bought = clearing.mw("bid") @ self._at_bus.T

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
        problem, start = self.clearing.problem, self.clearing.solution
        rows = problem.layout.rows["supply"]
        try:
            face = other_multipliers(start)[0]
        except TooManyDirectionsError:
            return None
        face = face.moving(abs(face.directions[rows.ravel()]).sum(axis=0) > 0)
        if not face.directions.shape[1]:
            return None
        units = np.broadcast_to(problem.price_unit("supply"), rows.shape).reshape(-1, 1)
        moves = units * face.directions[rows.ravel()].toarray()

        def moved(amounts: Floats) -> "ClearedHorizon":
            return self._at(replace(start, y=start.y + face.directions @ amounts))

        return Ties(moves, face.limits.toarray(), face.room, moved)

    @property
    def has_other_powers(self) -> bool:
        """Where losses cost nothing, as in an hour whose price is 0, it is taken that they can."""
        return not has_price(self.clearing.solution).all() or super().has_other_powers

    def power_ties(self) -> Ties["ClearedHorizon"] | None:
        """Moves of the columns that cost nothing, and leave the losses as they are."""
        start = self.clearing.solution
        program, x = start.program, start.x
        free = np.flatnonzero(movable_columns(start))
        if not len(free):
            return None
        # The last row is for the members that a family does not have, which it numbers −1.
        steps = sparse.eye_array(len(x) + 1, format="csr")[:, free]
        room = np.maximum(np.append((program.upper - x)[free], (x - program.lower)[free]), 0.0)
        limits = sparse.vstack([steps[free], -steps[free]], "csr")[room < np.inf]
        problem, parts = self.clearing.problem, []
        for family in ("generation", "bid", "shed", "flow"):
            moves = problem.unit(family) * steps[problem.layout.columns[family].ravel()]
            by_period = sparse.eye_array(len(self.shares))
            parts.append(sparse.kron(by_period, self._at_bus) @ moves if family == "bid" else moves)
        return Ties(
            sparse.vstack(parts, "csr"),
            limits,
            room[room < np.inf],
            lambda amounts: self._at(replace(start, x=x + steps[:-1] @ amounts)),
            program.rows.jacobian(x)[:, free],
        )

    def _at(self, point: Solution) -> "ClearedHorizon":
        """The same market at an equally good point, if that passes the KKT check."""
        found = checked(self.clearing.problem, with_sides(point))
        if not isinstance(found, HorizonClearing):
            return self
        proven = replace(found, proven=self.clearing.optimality)
        return ClearedHorizon(proven, self._model, self._existing, self.surcharge)
