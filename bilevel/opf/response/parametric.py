"""What the follower block offers to the engine: its direct solve, at any of the leader's values."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from weakref import WeakValueDictionary

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Block, Constraint, Expression, Objective, Var, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

import kkt
from bilevel.arrays import Floats
from bilevel.opf.direct.clearing import Clearing
from bilevel.opf.follower.model import OpfFollower
from bilevel.opf.follower.terms import Expr, is_number
from bilevel.opf.losses import LOSS_MODELS
from bilevel.opf.response.quantities import BlockLayout, Place
from bilevel.opf.response.responder import MarketResponder, Term, Topologies
from bilevel.opf.response.ties import DUAL, PRIMAL
from bilevel.opf.response.values import layout_of, members
from kkt.annotations import annotations_of
from kkt.families import is_store
from kkt.parametric import Dependence, ParametricFollower, Response

_TOPOLOGIES: WeakValueDictionary[object, Topologies] = WeakValueDictionary()


class ParametricMarket(ParametricFollower):
    """Calling it is the block's direct solve, at the leader's current values."""

    def __init__(self, follower: OpfFollower) -> None:
        self._follower = follower
        self._statement = list(_statement(follower.block))
        terms = follower.terms
        self.has_linear_rows = LOSS_MODELS[follower.model[0]].is_linear
        self._data: dict[str, list[Expr]] = {
            "demand_mw": list(terms.demand.values()),
            "charges": [terms.charges[bus] for bus in terms.network.generators.bus.tolist()],
            "offers": list(terms.offers.values()),
            "quadratic_offers": list(terms.quadratic_offers.values()),
            "capacities_mw": list(terms.capacities.values()),
            "ratings_mw": list(terms.ratings.values()),
            "circuits": [switch for _, switch in terms.circuits],
        }

    def __call__(self) -> kkt.DirectAnswer | None:
        if not self.is_intact():
            return None
        responder, none = self.now(), np.zeros(0)
        response = responder.respond(none) if responder else None
        found = response.solution(none, none) if isinstance(response, Response) else None
        if found is None or not isinstance(response, Response):
            return None
        values = ComponentMap(zip(self.variables(), found[0].tolist(), strict=True))
        return kkt.DirectAnswer(values, response.optimality)

    def now(self) -> MarketResponder | None:
        """The responder with no parameters, at the leader's current values."""
        now = np.array([value(term) for term in self.terms()], dtype=float)
        now[len(now) - self._switches :] = np.round(now[len(now) - self._switches :])
        none = np.zeros(0)
        return self.responder(Dependence(now, np.zeros((len(now), 0)), none, none > 0), [])

    def is_intact(self) -> bool:
        now = list(_statement(self._follower.block))
        return len(now) == len(self._statement) and all(
            one is other or (isinstance(one, tuple) and one == other)
            for one, other in zip(now, self._statement, strict=True)
        )

    def terms(self) -> Sequence[Expr]:
        return [term for data in self._data.values() for term in data if not is_number(term)]

    @property
    def _switches(self) -> int:
        """How many of the terms, at their end, switch a circuit."""
        return sum(not is_number(term) for term in self._data["circuits"])

    @cached_property
    def _members(self) -> tuple[list[Place], list[VarData]]:
        pairs = list(members(self._follower))
        return [place for place, _ in pairs], [variable for _, variable in pairs]

    def variables(self) -> Sequence[VarData]:
        return self._members[1]

    def expressions(self) -> Sequence[Expr]:
        prices = self._follower.named_prices
        return [] if prices is None else list(prices.values())

    @cached_property
    def _layout(self) -> BlockLayout:
        return layout_of(self._follower)

    @cached_property
    def _topologies(self) -> Topologies:
        follower = self._follower
        candidates = tuple(candidate for candidate, _ in follower.terms.circuits)
        # The entry keeps its network alive, so the id is not used again while it lasts.
        key = id(follower.network), candidates, follower.model
        return _TOPOLOGIES.setdefault(
            key, Topologies(follower.network, candidates, *follower.model)
        )

    def responder(self, terms: Dependence, outputs: Sequence[int]) -> MarketResponder | None:
        known, layout = self._members[0], self._layout
        places = [
            known[at] if at < len(known) else Place("price", at - len(known)) for at in outputs
        ]
        for family, at in places:
            is_shared = family in ("flow_min", "flow_max") and layout.has_angle_rows[at]
            # A balance with no variable in it has the multiplier 0, not a tie.
            is_idle = family in ("balance", "price") and layout.is_idle[at]
            if family not in (*PRIMAL, *DUAL) or is_shared or is_idle:
                return None
        if not _is_binary(terms, slice(len(terms.offset) - self._switches, None)):
            return None
        arrays, first = {}, 0
        for name, data in self._data.items():
            given = np.flatnonzero([not is_number(term) for term in data])
            base = np.array([term if is_number(term) else 0.0 for term in data], dtype=float)
            own = slice(first, first := first + len(given))
            base[given] = terms.offset[own]
            varies = terms.weights[own].any(axis=1)
            arrays[name] = Term(base, given[varies], terms.weights[own][varies])
        return MarketResponder(self._topologies, layout, arrays, terms.upper, (places, known))


def clearing_of(follower: OpfFollower) -> Clearing:
    """The market whose answer is loaded in the block, with its ties broken as they are there."""
    market = annotations_of(follower.block).uncopied.direct_solve
    responder = market.now() if isinstance(market, ParametricMarket) else None
    assert isinstance(market, ParametricMarket) and responder is not None
    return responder.clearing_with(np.array([one.value for one in market.variables()], dtype=float))


def _is_binary(terms: Dependence, chosen: slice) -> bool:
    offset, weights = terms.offset[chosen], terms.weights[chosen]
    ends: list[Floats] = [offset + side(weights, 0) @ terms.upper for side in (np.fmin, np.fmax)]
    is_whole = not (weights % 1).any() and not weights[:, ~terms.is_whole].any()
    return is_whole and bool(np.isin(ends, (0, 1)).all())


def _statement(block: BlockData) -> Iterator[object]:
    """What makes the block's problem: tuples to compare by value, and the rest by identity."""
    kinds = (Var, Constraint, Objective, Expression, Block)
    for component in block.component_objects(kinds, descend_into=False):
        if component.ctype is Expression and component.local_name not in (
            "injection",
            "half_marginal_loss",
        ):
            continue
        if component.ctype is Block:
            if not is_store(component):
                yield component
        elif component.ctype is Var:
            for one in component.values():
                yield one.domain
                yield one.lower is None, one.upper is None, one.value if one.fixed else None
        else:
            for one in component.values():
                # Pyomo wraps a constant anew each time that it is asked for.
                yield (value(one.expr),) if one.expr.is_constant() else one.expr
                yield getattr(one, "active", True), getattr(one, "sense", None)
