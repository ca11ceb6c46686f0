"""The link between the block of a market with periods or devices, and its direct solve."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables

from bilevel.arrays import Floats
from bilevel.opf.follower.model import OpfFollower
from bilevel.opf.horizon.clearing import HorizonClearing
from bilevel.opf.horizon.result import HorizonResult
from bilevel.opf.horizon.solver import HorizonSolver
from bilevel.opf.response.horizon.responder import HorizonResponder
from bilevel.opf.response.horizon.values import BlockShape, members
from bilevel.opf.response.link import MarketLink, Place, Term
from bilevel.opf.result import OpfResult


class ParametricHorizon(MarketLink):
    def __init__(self, follower: OpfFollower) -> None:
        data = {name: one.ravel().tolist() for name, one in vars(follower.terms.inputs).items()}
        data["branches_on"] = data.pop("branches_on")
        super().__init__(follower, data, "branches_on")

    def _find_members(self) -> Iterator[tuple[Place, VarData]]:
        return members(self._follower)

    def _price_place(self, at: int) -> Place:
        """The block's prices go bus by bus."""
        bus, period = divmod(at, len(self._follower.periods))
        return Place("price", period * len(self._follower.network.buses) + bus)

    @cached_property
    def _solver(self) -> HorizonSolver:
        terms = self._follower.terms
        return HorizonSolver(terms.full, *self._follower.model, terms.latitude)

    @cached_property
    def _shape(self) -> BlockShape:
        return BlockShape.of(self._follower)

    def _responder(
        self, arrays: dict[str, Term], upper: Floats, outputs: list[Place]
    ) -> HorizonResponder | None:
        if not all(map(self._shape.is_linear, outputs)):
            return None
        outputs = [Place("zero", 0) if self._is_idle(place) else place for place in outputs]
        return HorizonResponder(
            self._solver, self._shape, arrays, upper, (outputs, self._members[0])
        )

    def _is_idle(self, place: Place) -> bool:
        """A balance with no variable in it has the multiplier 0, not a tie."""
        return place.family in ("balance", "price") and place.position in self._idle_buses

    @cached_property
    def _idle_buses(self) -> set[int]:
        follower, found = self._follower, set()
        own = set(map(id, self.variables()))
        index, buses = follower.terms.index, follower.network.buses.number.tolist()
        for period, grid in enumerate(follower.circuits.grids):
            joined = np.append(grid.topology.from_position, grid.topology.to_position)
            for at in np.setdiff1d(np.arange(len(buses)), joined).tolist():
                row = follower.block.balance[index.at(buses[at], period)]
                if own.isdisjoint(map(id, identify_variables(row.body))):
                    found.add(period * len(buses) + at)
        return found

    def _result_of(self, cleared: HorizonClearing) -> HorizonResult | OpfResult:
        result = HorizonResult.of(cleared.problem.network, *self._follower.model, cleared)
        return result if result.network.periods else result.period(0)
