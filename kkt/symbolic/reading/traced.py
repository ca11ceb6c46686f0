"""What a rule computes with, in place of indices, data and Pyomo components."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any, Protocol

from kkt.symbolic.algebra import nodes
from kkt.symbolic.algebra.nodes import (
    Call,
    Compare,
    Const,
    Kind,
    Member,
    Node,
    Ref,
    free_indices,
    summed,
    terms_of,
    walk,
)
from kkt.symbolic.algebra.values import value
from kkt.symbolic.reading.components import NoFormulaError
from kkt.symbolic.reading.scopes import Scope, Scopes

_VARYING = (Kind.VARIABLE, Kind.LEADER, Kind.EXPRESSION)


class Reader(Protocol):
    """What gives a meaning to `[]`, `.`, `for` and `in`."""

    scopes: Scopes

    def item(self, of: Traced, key: Any) -> Any: ...
    def attribute(self, of: Traced, name: str) -> Any: ...
    def elements(self, of: Traced) -> Iterator[Any]: ...
    def contains(self, of: Traced, element: Any) -> bool: ...
    def truth(self, of: Traced) -> bool: ...


def _operator(combine: Callable[[Node, Node], Node], reflected: bool = False) -> Any:
    def method(self: Traced, other: Any) -> Traced:
        pair = (other, self) if reflected else (self, other)
        return apply(self.reader_, combine, *pair)

    return method


def _comparison(operator: str) -> Any:
    return _operator(lambda left, right: Compare(operator, (left, right)))


def _named(name: str) -> Callable[[Node, Node], Node]:
    return lambda left, right: Call(name, (left, right))


class Traced:
    """A formula that behaves like the thing it stands for.

    Its own attributes end in `_`, since any other name may be a field of the user's data.

    Attributes:
        scope_: where it was made.
        loops_: finished loops whose index it holds, having been taken from a list made there.
        is_total_: whether it may have been added up in a loop, as by `total += x[g]`.
    """

    __slots__ = ("is_total_", "loops_", "node_", "reader_", "scope_")
    __array_ufunc__ = None  # So that a NumPy number leaves a product to us.

    def __init__(self, reader: Reader, node: Node, loops: tuple[Scope, ...] = ()) -> None:
        self.reader_, self.node_, self.loops_ = reader, node, loops
        self.scope_, self.is_total_ = reader.scopes.current, False

    __add__, __radd__ = _operator(nodes.add), _operator(nodes.add, True)
    __sub__, __rsub__ = _operator(nodes.minus), _operator(nodes.minus, True)
    __mul__, __rmul__ = _operator(nodes.mul), _operator(nodes.mul, True)
    __truediv__, __rtruediv__ = _operator(nodes.over), _operator(nodes.over, True)
    __pow__, __rpow__ = _operator(nodes.power), _operator(nodes.power, True)
    __mod__, __rmod__ = _operator(_named("mod")), _operator(_named("mod"), True)
    __floordiv__ = _operator(_named("floordiv"))
    __eq__, __ne__ = _comparison("=="), _comparison("!=")
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__ = _comparison(">"), _comparison(">=")

    def __neg__(self) -> Traced:
        return apply(self.reader_, nodes.negative, self)

    def __pos__(self) -> Traced:
        return self

    def __abs__(self) -> Traced:
        return apply(self.reader_, lambda node: Call("abs", (node,)), self)

    def __bool__(self) -> bool:
        return self.reader_.truth(self)

    def __getitem__(self, key: Any) -> Any:
        return self.reader_.item(self, key)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self.reader_.attribute(self, name)

    def __iter__(self) -> Iterator[Any]:
        return self.reader_.elements(self)

    def __contains__(self, element: Any) -> bool:
        return self.reader_.contains(self, element)

    def __index__(self) -> int:
        return concrete(self)

    def __hash__(self) -> int:
        return hash(concrete(self))

    def __str__(self) -> str:
        return str(concrete(self))


def concrete(thing: Any) -> Any:
    """The value of what depends on no index."""
    if not isinstance(thing, Traced):
        return thing
    if free_indices(thing.node_) or varies(thing.node_):
        raise NoFormulaError("its rule needs the value of an index")
    return value(thing.node_, {})


def varies(node: Node) -> bool:
    return any(isinstance(ref, Ref) and ref.symbol.kind in _VARYING for ref in walk(node))


def finished(scope: Scope | None) -> tuple[Scope, ...]:
    """`scope` and those around it that have ended, the outermost first."""
    return () if scope is None or scope.is_open else (*finished(scope.parent), scope)


def operand(thing: Any) -> tuple[Node, tuple[Scope, ...]]:
    """The formula of anything that a rule computes with, and the finished loops that it is in."""
    if not isinstance(thing, Traced):
        if isinstance(thing, Real):
            return Const(thing if isinstance(thing, int) else float(thing)), ()
        if thing is None or isinstance(thing, str):
            return Const(thing), ()
        raise NoFormulaError(f"its rule computes with a {type(thing).__name__}")
    loops = finished(thing.scope_)
    if not thing.is_total_:
        used = free_indices(thing.node_)
        is_inside = any(used & set(loop.domain.indices) for loop in loops)
        return thing.node_, _each_once(thing.loops_ + (loops if is_inside else ()))
    return added_up(thing.node_, loops), thing.loops_


def added_up(node: Node, loops: tuple[Scope, ...]) -> Node:
    """The terms that hold a loop's index were added in each round of it."""
    for loop in reversed(loops):
        own = set(loop.domain.indices)
        inside = [term for term in terms_of(node) if free_indices(term) & own]
        outside = (term for term in terms_of(node) if term not in inside)
        node = nodes.add(*outside, summed(loop.domain, nodes.add(*inside)))
    return node


def operands(*things: Any) -> tuple[tuple[Node, ...], tuple[Scope, ...]]:
    pairs = [operand(thing) for thing in things]
    return tuple(node for node, _ in pairs), _each_once(sum((loops for _, loops in pairs), ()))


def _each_once(loops: tuple[Scope, ...]) -> tuple[Scope, ...]:
    return tuple(dict.fromkeys(loops))


def apply(reader: Reader, combine: Callable[..., Node], *things: Any) -> Traced:
    parts, loops = operands(*things)
    if combine not in (nodes.add, nodes.minus, nodes.mul) or not any(map(_is_test, parts)):
        result = Traced(reader, combine(*parts), loops)
    else:  # As in `(bus[g] == b) * p[g]`.
        numbers = (summed(nodes.Domain((), (p,)), nodes.ONE) if _is_test(p) else p for p in parts)  # type: ignore[arg-type]
        result = Traced(reader, combine(*numbers), loops)
    result.is_total_ = combine in (nodes.add, nodes.minus)
    return result


def _is_test(node: Node) -> bool:
    return isinstance(node, Compare | Member)
