"""What the follower block offers to the engine, whichever direct solve stands behind it."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Block, Constraint, Expression, Objective, Var, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

import kkt
from bilevel.arrays import Floats, Ints
from bilevel.errors import InputError
from bilevel.opf.follower.keys import is_number
from bilevel.opf.follower.model import OpfFollower
from bilevel.opf.losses import LOSS_MODELS
from bilevel.opf.losses.equations import Expr, Index
from kkt.families import is_store
from kkt.multipliers import multiplier_at, store_of
from kkt.parametric import Dependence, ParametricFollower, Response
from kkt.sides import constraint_sides


class Place(NamedTuple):
    """A component of the block, and a position among its elements, period after period."""

    family: str
    position: int


@dataclass(frozen=True)
class Term:
    """One array of the market's data: `base`, and at `places` also `weights @ parameters`."""

    base: Floats
    places: Ints
    weights: Floats

    def at(self, parameters: Floats) -> Floats:
        if not len(self.places):
            return self.base
        values = self.base.copy()
        values[self.places] += self.weights @ parameters
        return values

    def most(self, upper: Floats) -> Floats:
        return replace(self, weights=np.maximum(self.weights, 0.0)).at(upper)


def by_family(places: Sequence[Place]) -> dict[str, tuple[Ints, Ints]]:
    """For each family, where its values go, and which of them."""
    found: dict[str, list[tuple[int, int]]] = {}
    for index, (family, position) in enumerate(places):
        found.setdefault(family, []).append((index, position))
    return {
        family: (np.array(pairs)[:, 0], np.array(pairs)[:, 1]) for family, pairs in found.items()
    }


Member = tuple[str, Index, VarData]
"""An unfixed variable of the block or a row's multiplier, with its family and its index."""


def block_members(block: BlockData) -> Iterator[Member]:
    store = store_of(block)
    for component in block.component_objects((Var, Constraint), descend_into=False):
        family = component.local_name
        for key, member in component.items():
            if component.ctype is Constraint:
                for side in constraint_sides(member):
                    yield family, key, multiplier_at(store, family, key, side)
            elif not member.fixed:
                yield family, key, member


class Share(NamedTuple):
    """One period of a block whose periods nothing joins."""

    period: int
    members: Sequence[Member]


class MarketLink(ParametricFollower):
    """Calling it is the block's direct solve, at the leader's current values."""

    def __init__(
        self,
        follower: OpfFollower,
        data: Mapping[str, list[Expr]],
        switches: str,
        share: Share | None,
    ) -> None:
        """`switches` names the last of `data`, which says which branches are in service."""
        self._follower, self._data, self._share = follower, data, share
        self._switches = sum(not is_number(term) for term in data[switches])
        self.has_linear_rows = LOSS_MODELS[follower.model[0]].is_linear
        self.omissions = follower.network.left_out
        if share is None:
            self._statement = list(_statement(follower.block))
            follower.read_result = self.result

    @abstractmethod
    def _placed(self, members: Iterable[Member]) -> Iterator[tuple[Place, VarData]]: ...

    @abstractmethod
    def _responder(self, arrays: dict[str, Term], upper: Floats, outputs: list[Place]) -> Any: ...

    @abstractmethod
    def _result_of(self, cleared: Any) -> Any: ...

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

    def now(self) -> Any:
        """The responder with no parameters, at the leader's current values."""
        now = np.array([value(term) for term in self.terms()], dtype=float)
        now[len(now) - self._switches :] = np.round(now[len(now) - self._switches :])
        none = np.zeros(0)
        return self.responder(Dependence(now, np.zeros((len(now), 0)), none, none > 0), [])

    def clearing(self) -> Any:
        """The market whose answer is loaded in the block, with its ties broken as there."""
        values = np.array([one.value for one in self.variables()], dtype=float)
        if np.isnan(values).any():
            raise InputError(
                f"'{self._follower.block.name}' holds no answer: solve the model first"
            )
        return self.now().clearing_with(values)

    def result(self) -> Any:
        return self._result_of(self.clearing())

    def is_intact(self) -> bool:
        now = list(_statement(self._follower.block))
        return len(now) == len(self._statement) and all(
            one is other or (isinstance(one, tuple) and one == other)
            for one, other in zip(now, self._statement, strict=True)
        )

    def terms(self) -> Sequence[Expr]:
        return [term for data in self._data.values() for term in data if not is_number(term)]

    @cached_property
    def _members(self) -> tuple[list[Place], list[VarData]]:
        pairs = list(
            self._placed(
                self._share.members if self._share else block_members(self._follower.block)
            )
        )
        return [place for place, _ in pairs], [variable for _, variable in pairs]

    def variables(self) -> Sequence[VarData]:
        return self._members[1]

    def expressions(self) -> Sequence[Expr]:
        prices = self._follower.named_prices
        found = [] if prices is None else list(prices.values())
        return found[self._share.period :: len(self._follower.periods)] if self._share else found

    def _price_place(self, at: int) -> Place:
        return Place("price", at)

    def responder(self, terms: Dependence, outputs: Sequence[int]) -> Any:
        known = self._members[0]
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
        places = [
            known[at] if at < len(known) else self._price_place(at - len(known)) for at in outputs
        ]
        return self._responder(arrays, terms.upper, places)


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
