"""Filling in the data: the value of a formula, and the members of a domain."""

import cmath
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from typing import Any

from pyomo.core.pyomoobject import PyomoObject

from kkt.families import as_index
from kkt.symbolic.algebra.nodes import (
    Add,
    Call,
    Compare,
    Condition,
    Const,
    Domain,
    Index,
    Key,
    Member,
    Mul,
    Node,
    Ref,
    Sum,
    free_indices,
)

Binding = dict[Index, Any]
"""A value for each index."""
Point = Callable[[Any], Any]
"""The value of a Pyomo variable, parameter or expression."""

_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
SMOOTH = ("exp", "log", "log10", "sqrt", *_TRIGONOMETRIC, *(f"a{n}" for n in _TRIGONOMETRIC))
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "pow": operator.pow,
    "mod": operator.mod,
    "floordiv": operator.floordiv,
    "abs": abs,
    "min": lambda *values: min(values, key=lambda number: number.real),
    "max": lambda *values: max(values, key=lambda number: number.real),
    "floor": lambda number: math.floor(number.real),
    "ceil": lambda number: math.ceil(number.real),
    "isfinite": cmath.isfinite,
    "isinf": cmath.isinf,
    "isnan": cmath.isnan,
}
FUNCTIONS = frozenset(SMOOTH) | _OPERATIONS.keys()
_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}


class UnboundError(Exception):
    """No condition says what an index ranges over."""


def is_pyomo_number(thing: Any) -> bool:
    return isinstance(thing, PyomoObject) and thing.is_numeric_type()


def current(thing: Any) -> Any:
    return thing(exception=False)


def call(name: str, arguments: Sequence[Any]) -> Any:
    if name not in SMOOTH:
        return _OPERATIONS[name](*arguments)
    result = getattr(cmath, name)(*arguments)
    return result if result.imag else result.real


def entry(ref: Ref, binding: Binding) -> Any:
    """What the model holds there, as it is."""
    return ref.symbol.lookup(tuple([value(arg, binding) for arg in ref.args]))


def value(node: Node, binding: Binding, point: Point = current) -> Any:
    match node:
        case Index():
            return binding[node]
        case Const():
            return node.value
        case Ref():
            found = entry(node, binding)
            return point(found) if is_pyomo_number(found) else found
        case Add():
            return sum([value(arg, binding, point) for arg in node.args])
        case Mul():
            return math.prod([value(arg, binding, point) for arg in node.args])
        case Call():
            return call(node.name, [value(arg, binding, point) for arg in node.args])
        case Sum():
            return sum([value(node.body, each, point) for each in members(node.domain, binding)])
    return holds(node, binding)


def holds(condition: Condition, binding: Binding) -> bool:
    """A condition on an entry that is not there is false."""
    try:
        if isinstance(condition, Compare):
            left, right = condition.args
            compare = _COMPARISONS[condition.operator]
            return bool(compare(value(left, binding), value(right, binding)))
        key = tuple([value(item, binding) for item in condition.items])
        return (as_index(key) in entry(condition.of, binding)) != (condition.negated)
    except (LookupError, TypeError):
        return False


def flat(*parts: Any) -> Key:
    """Nested tuples as one, as Pyomo reads an index."""
    found: list[Any] = []
    for part in parts:
        found += flat(*part) if isinstance(part, tuple) else (part,)
    return tuple(found)


def keys_of(domain: Domain) -> list[Key]:
    return [tuple([each[index] for index in domain.indices]) for each in members(domain, {})]


def members(domain: Domain, outer: Binding) -> Iterator[Binding]:
    """`outer`, with each choice of the domain's indices."""
    found: Iterable[Binding] = [outer]
    for step in _plan(domain):
        found = step(found)
    return iter(found)


class _Join:
    """The members of a set that fit what is known, from a table that is made once.

    That is (i, j) ∈ A for a given i, or g ∈ G and bus[g] = b for a given b. Each of `pairs` is a
    formula in the member, and what it must equal.
    """

    def __init__(
        self, member: Member, new: frozenset[Index], pairs: list[tuple[Node, Node]]
    ) -> None:
        items = tuple(item if item in new else Index("") for item in member.items)
        pairs = pairs + [
            pair for pair in zip(items, member.items, strict=True) if pair[0] not in new
        ]
        self._given = [given for _, given in pairs]
        self._choices: dict[Key, list[Binding]] = {}
        for choice in _chosen(Member(items, member.of), frozenset(free_indices(*items)), {}):
            with suppress(LookupError):
                key = tuple([value(own, choice) for own, _ in pairs])
                self._choices.setdefault(key, []).append({index: choice[index] for index in new})

    def __call__(self, found: Iterable[Binding]) -> Iterator[Binding]:
        for binding in found:
            with suppress(LookupError):
                key = tuple([value(given, binding) for given in self._given])
                yield from (binding | each for each in self._choices[key])


def _extended(
    found: Iterable[Binding], condition: Condition, unknown: frozenset[Index]
) -> Iterator[Binding]:
    if not unknown:
        yield from (binding for binding in found if holds(condition, binding))
    elif isinstance(condition, Compare):
        (index,) = unknown
        other = condition.args[condition.args[0] == index]
        for binding in found:
            with suppress(LookupError):
                yield binding | {index: value(other, binding)}
    else:
        for binding in found:
            yield from _chosen(condition, unknown, binding)


def _chosen(member: Member, unknown: frozenset[Index], binding: Binding) -> Iterator[Binding]:
    """The members of a set that agree with what is known, as in (i, j) ∈ A for a given i."""
    items = member.items
    places = {
        item: at for at, item in enumerate(items) if isinstance(item, Index) and item in unknown
    }
    checked = [(at, item) for at, item in enumerate(items) if at not in places.values()]
    try:
        choices = entry(member.of, binding)
    except LookupError:
        return
    if len(items) == len(places) == 1:  # By far the commonest.
        (index,) = places
        yield from [{**binding, index: choice} for choice in choices]
        return
    for choice in choices:
        parts = choice if len(items) > 1 else (choice,)
        extended = binding | {index: parts[at] for index, at in places.items()}
        if not checked or all(value(item, extended) == parts[at] for at, item in checked):
            yield extended


@lru_cache(maxsize=256)
def _plan(domain: Domain) -> list[Callable[[Iterable[Binding]], Iterator[Binding]]]:
    """The conditions in a cheap order. Each gives values to some indices, or tests them."""
    unknown, left = set(domain.indices), list(domain.conditions)
    steps: list[Callable[[Iterable[Binding]], Iterator[Binding]]] = []
    while (
        left and _cost(cheapest := min(left, key=lambda c: _cost(c, unknown)), unknown) < math.inf
    ):
        left.remove(cheapest)
        new = frozenset(free_indices(cheapest) & unknown)
        if isinstance(cheapest, Member) and _can_join(cheapest, new):
            tests = dict(_equations(left, new, unknown))
            left = [each for each in left if each not in tests]
            steps.append(_Join(cheapest, new, list(tests.values())))
        else:
            steps.append(partial(_extended, condition=cheapest, unknown=new))
        unknown -= new
    if unknown:
        raise UnboundError
    return steps


def _can_join(member: Member, new: frozenset[Index]) -> bool:
    others = (item for item in member.items if item not in new)
    return bool(new) and not member.of.args and not free_indices(*others) & new


def _equations(
    conditions: list[Condition], new: frozenset[Index], unknown: set[Index]
) -> Iterator[tuple[Condition, tuple[Node, Node]]]:
    """Those with the `new` indices alone on one side, and only known ones on the other."""
    for test in conditions:
        if isinstance(test, Compare) and test.operator == "==":
            for own, given in (test.args, test.args[::-1]):
                if set() < free_indices(own) <= new and not free_indices(given) & unknown:
                    yield test, (own, given)


def _cost(condition: Condition, unknown: set[Index]) -> float:
    needed = free_indices(condition) & unknown
    if not needed:
        return 0
    if isinstance(condition, Compare):
        for one, other in (condition.args, condition.args[::-1]):
            if condition.operator == "==" and one in unknown and not free_indices(other) & unknown:
                return 1
        return math.inf
    if condition.negated or free_indices(condition.of) & unknown:
        return math.inf
    return (2 if condition.of.args else 3) if needed <= set(condition.items) else math.inf


def is_member(condition: Condition) -> bool:
    return isinstance(condition, Member) and not condition.negated


def forget_plans() -> None:
    """They hold symbols, and so the model."""
    _plan.cache_clear()
