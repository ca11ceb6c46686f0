"""The link between the block of a market with periods or devices, and its direct solve."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property

import numpy as np
from pyomo.core import Constraint
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import identify_variables

from bilevel.arrays import Floats
from bilevel.opf.follower.keys import is_number, numbers_or
from bilevel.opf.follower.model import OpfFollower
from bilevel.opf.follower.terms import Terms
from bilevel.opf.horizon.clearing import HorizonClearing
from bilevel.opf.horizon.inputs import joins_periods
from bilevel.opf.horizon.result import HorizonResult
from bilevel.opf.horizon.solver import HorizonSolver
from bilevel.opf.response.horizon.responder import HorizonResponder
from bilevel.opf.response.horizon.values import BlockShape, placed
from bilevel.opf.response.link import MarketLink, Member, Place, Share, Term, block_members
from bilevel.opf.response.parametric import ParametricMarket
from bilevel.opf.result import OpfResult
from kkt.parametric import ParametricFollower

_FEW_PERIODS = 48
"""With more, a solve of each is so much slower than one of all that a proof is out of reach."""


class ParametricHorizon(MarketLink):
    def __init__(self, follower: OpfFollower, share: Share | None = None) -> None:
        self._periods = (
            range(share.period, share.period + 1) if share else follower.terms.index.periods
        )
        self._chosen = slice(self._periods.start, self._periods.stop)
        inputs = vars(follower.terms.inputs)
        data = {
            name: (one[self._chosen] if len(one) > 1 else one).ravel().tolist()
            for name, one in inputs.items()
        }
        data["branches_on"] = data.pop("branches_on")
        super().__init__(follower, data, "branches_on", share)

    def parts(self) -> Sequence[tuple[ParametricFollower, Sequence[ConstraintData]]]:
        """The periods, if nothing joins them and a leader gains by seeing them apart."""
        follower, index = self._follower, self._follower.terms.index
        if self._share or not _are_apart(follower.terms, not self.has_linear_rows):
            return ()
        members: list[list[Member]] = [[] for _ in index.periods]
        rows: list[list[ConstraintData]] = [[] for _ in index.periods]
        for member in block_members(follower.block):
            members[index.split(member[1])[1]].append(member)
        for family in follower.block.component_objects(Constraint, descend_into=False):
            for key, row in family.items():
                rows[index.split(key)[1]].append(row)
        kinds = (
            ParametricMarket if _is_plain(follower.terms, at) else ParametricHorizon
            for at in index.periods
        )
        return [(kind(follower, Share(at, members[at])), rows[at]) for at, kind in enumerate(kinds)]

    def _placed(self, members: Iterable[Member]) -> Iterator[tuple[Place, VarData]]:
        return placed(self._follower, members, self._periods.start)

    def _price_place(self, at: int) -> Place:
        """The block's prices go bus by bus."""
        bus, period = divmod(at, len(self._periods))
        return Place("price", period * len(self._follower.network.buses) + bus)

    @cached_property
    def _solver(self) -> HorizonSolver:
        terms = self._follower.terms
        network = terms.full.select_periods(self._chosen if self._share else None)
        blocks = terms.blocks._replace(prices=terms.blocks.prices[self._chosen])
        return HorizonSolver(network, *self._follower.model, terms.latitude, blocks)

    @cached_property
    def _shape(self) -> BlockShape:
        return BlockShape.of(self._follower, self._periods)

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
        for place, period in enumerate(self._periods):
            grid = follower.circuits.grids[period]
            joined = np.append(grid.topology.from_position, grid.topology.to_position)
            for at in np.setdiff1d(np.arange(len(buses)), joined).tolist():
                row = follower.block.balance[index.at(buses[at], period)]
                if own.isdisjoint(map(id, identify_variables(row.body))):
                    found.add(place * len(buses) + at)
        return found

    def _result_of(self, cleared: HorizonClearing) -> HorizonResult | OpfResult:
        result = HorizonResult.of(cleared.problem.network, *self._follower.model, cleared)
        return result if result.network.periods else result.period(0)


def _are_apart(terms: Terms, has_losses: bool) -> bool:
    """With losses, the bounds on what offers can earn hold only for a period alone."""
    if joins_periods(terms.network, terms.ramps, terms.latitude.has_cap):
        return False
    given = {name: one for name, one in vars(terms.inputs).items() if one.dtype == object}
    if has_losses and given.keys() == {"offers"} and 1 < len(terms.index.periods) <= _FEW_PERIODS:
        return True
    seen = {
        frozenset(
            id(variable)
            for one in given.values()
            for term in one[at]
            if not is_number(term)
            for variable in identify_variables(term)
        )
        for at in terms.index.periods
    }
    return len(seen) > 1


def _is_plain(terms: Terms, period: int) -> bool:
    """Whether the direct solve of one hour can take this period, with its stronger proofs."""
    network, inputs = terms.network, terms.inputs
    has_devices = len(network.dc_lines) or len(network.bids) or len(terms.blocks.unit)
    return bool(
        not has_devices
        and network.horizon.weights[period] == 1
        and np.isinf(network.by_period("buses.shedding_price")[period]).all()
        and not numbers_or(inputs.emission_price[period], 1.0).any()
        and (numbers_or(inputs.p_min[period], np.nan) == network.generators.p_min_mw).all()
    )
