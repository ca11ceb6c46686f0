"""The link between the block of a plain market and the direct solve of one hour."""

from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
from pyomo.core.base.var import VarData

from bilevel.arrays import Floats
from bilevel.grid.network import Candidate
from bilevel.opf.direct.clearing import Clearing
from bilevel.opf.follower.keys import numbers_or
from bilevel.opf.follower.model import OpfFollower
from bilevel.opf.response.link import MarketLink, Member, Place, Share, Term
from bilevel.opf.response.quantities import BlockLayout
from bilevel.opf.response.responder import MarketResponder, Topologies
from bilevel.opf.response.ties import DUAL, PRIMAL
from bilevel.opf.response.values import layout_of, placed
from bilevel.opf.result import OpfResult

_TOPOLOGIES: WeakValueDictionary[object, Topologies] = WeakValueDictionary()


class ParametricMarket(MarketLink):
    """For a plain market, or for a `share` of a horizon that is one."""

    def __init__(self, follower: OpfFollower, share: Share | None = None) -> None:
        self._period = at = share.period if share else 0
        inputs, self._grid = follower.terms.inputs, follower.circuits.grids[at]
        count = len(self._grid.existing.branches)
        data = {
            "demand_mw": inputs.demand[at],
            "charges": inputs.charges[at],
            "offers": inputs.offers[at],
            "quadratic_offers": inputs.quadratic_offers[at],
            "capacities_mw": inputs.p_max[at],
            "ratings_mw": inputs.ratings[at, self._grid.places[:count]],
            "circuits": inputs.branches_on[at, self._grid.places[count:]],
        }
        super().__init__(
            follower, {name: one.tolist() for name, one in data.items()}, "circuits", share
        )

    def _placed(self, members: Iterable[Member]) -> Iterator[tuple[Place, VarData]]:
        return placed(self._follower, members, self._period)

    @cached_property
    def _layout(self) -> BlockLayout:
        return layout_of(self._follower, self._period)

    @cached_property
    def _topologies(self) -> Topologies:
        """An existing branch that the leader switches is one more candidate."""
        follower, grid = self._follower, self._grid
        lines = vars(grid.network.branches) | {
            "rating_mw": numbers_or(
                follower.terms.inputs.ratings[self._period, grid.places], np.inf
            )
        }
        names = [one.name for one in fields(Candidate) if one.name in lines]
        candidates = tuple(
            Candidate(**{name: lines[name][at].item() for name in names})
            for at in range(len(grid.existing.branches), len(grid.places))
        )
        # The entry keeps its case alive, so the id is not used again while it lasts.
        key = id(follower.network), follower.terms.candidates, grid.places.tobytes(), candidates
        model = *follower.model, follower.terms.latitude.couplers
        existing = replace(grid.existing, periods=None) if grid.existing.periods else grid.existing
        fresh = Topologies(follower.network, existing, candidates, model)
        return _TOPOLOGIES.setdefault((*key, follower.model), fresh)

    def _responder(
        self, arrays: dict[str, Term], upper: Floats, outputs: list[Place]
    ) -> MarketResponder | None:
        layout = self._layout
        for family, at in outputs:
            is_shared = family in ("flow_min", "flow_max") and layout.has_angle_rows[at]
            # A balance with no variable in it has the multiplier 0, not a tie.
            is_idle = family in ("balance", "price") and layout.is_idle[at]
            if family not in (*PRIMAL, *DUAL) or is_shared or is_idle:
                return None
        return MarketResponder(self._topologies, layout, arrays, upper, (outputs, self._members[0]))

    def _result_of(self, cleared: Clearing) -> OpfResult:
        return OpfResult.of(cleared.network, *self._follower.model, cleared)
