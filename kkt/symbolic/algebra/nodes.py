"""The nodes of an indexed formula, and constructors that keep it tidy."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import StrEnum
from functools import cache
from typing import Any, NamedTuple

Key = tuple[Any, ...]
"""The values of some indices."""


class Kind(StrEnum):
    SET = "set"
    PARAMETER = "parameter"
    LEADER = "leader's variable"
    VARIABLE = "variable"
    EXPRESSION = "expression"
    MULTIPLIER = "multiplier"
    AUXILIARY = "auxiliary"
    OPERATOR = "operator"
    """Notation that needs no explaining, such as |T|."""


@dataclass(eq=False)
class Symbol:
    """A name, and the data behind it.

    Attributes:
        lookup: from the values of the subscripts to a number, a label, a collection or a Pyomo
            object. It raises LookupError where there is none.
        inverse: for a map of one index, such as `prev`, the map that undoes it.
        side: `lower` or `upper`, if it belongs to one end of a range.
        letter: for a set, the index that runs over it, whatever a rule calls that.
        is_chosen: its name stands even if another symbol has it, as in I and I[n].
    """

    name: str
    kind: Kind
    lookup: Callable[[Key], Any]
    meaning: str = ""
    latex: str | None = None
    definition: Definition | None = None
    inverse: Symbol | None = None
    side: str | None = None
    letter: str | None = None
    is_chosen: bool = False

    def __call__(self, *args: Node) -> Ref:
        return Ref(self, args)

    def __repr__(self) -> str:
        return f"<{self.kind} {self.name}>"


@dataclass(frozen=True, slots=True)
class Const:
    """A number, or a member of a set."""

    value: Any


@dataclass(frozen=True, slots=True, eq=False)
class Index:
    """Each is distinct, whatever its letter, until `with_letters` names them for the reader."""

    letter: str


_shown = cache(Index)


@dataclass(frozen=True, slots=True)
class Ref:
    symbol: Symbol
    args: tuple[Node, ...] = ()


@dataclass(frozen=True, slots=True)
class Add:
    args: tuple[Node, ...]


@dataclass(frozen=True, slots=True)
class Mul:
    args: tuple[Node, ...]


@dataclass(frozen=True, slots=True)
class Call:
    """A function. `pow`, `mod` and `floordiv` stand for Python's operators."""

    name: str
    args: tuple[Node, ...]


@dataclass(frozen=True, slots=True)
class Compare:
    operator: str
    args: tuple[Node, Node]


@dataclass(frozen=True, slots=True)
class Member:
    items: tuple[Node, ...]
    of: Ref
    negated: bool = False


Condition = Compare | Member


class Domain(NamedTuple):
    """The values of `indices` that meet every condition."""

    indices: tuple[Index, ...] = ()
    conditions: tuple[Condition, ...] = ()

    def where(self, *conditions: Condition) -> Domain:
        return Domain(self.indices, tuple(dict.fromkeys(self.conditions + conditions)))

    def times(self, inner: Domain) -> Domain:
        return Domain(self.indices + inner.indices, self.conditions).where(*inner.conditions)


@dataclass(frozen=True, slots=True)
class Sum:
    """With no index, it is the body where the conditions hold and zero elsewhere."""

    domain: Domain
    body: Node


Node = Const | Index | Ref | Add | Mul | Call | Sum | Compare | Member


class Definition(NamedTuple):
    """A named expression, case by case. Every case has the same indices."""

    cases: tuple[tuple[Domain, Node], ...]


ZERO, ONE, MINUS_ONE = Const(0), Const(1), Const(-1)
_OPPOSITES = {"==": "!=", "!=": "==", "<": ">=", ">=": "<", ">": "<=", "<=": ">"}


def is_number(node: Node) -> bool:
    return isinstance(node, Const) and isinstance(node.value, int | float)


def terms_of(node: Node) -> tuple[Node, ...]:
    return node.args if isinstance(node, Add) else () if node == ZERO else (node,)


def split(node: Node) -> tuple[float, tuple[Node, ...]]:
    """A term's number and its other factors."""
    factors = node.args if isinstance(node, Mul) else (node,)
    first = factors[0]
    return (first.value, factors[1:]) if isinstance(first, Const) else (1, factors)


def add(*parts: Node) -> Node:
    numbers: dict[tuple[Node, ...], float] = {}
    for part in parts:
        for number, factors in map(split, terms_of(part)):
            numbers[factors] = numbers.get(factors, 0) + number
    terms = tuple(product(number, factors) for factors, number in numbers.items() if number)
    return Add(terms) if len(terms) > 1 else terms[0] if terms else ZERO


def product(number: float, factors: tuple[Node, ...]) -> Node:
    """The reverse of `split`."""
    if not number or not factors:
        return Const(number)
    if number == 1:
        return Mul(factors) if len(factors) > 1 else factors[0]
    if number == -1 and len(factors) == 1 and isinstance(factors[0], Add):
        return add(*map(negative, factors[0].args))
    return Mul((Const(number), *factors))


def mul(*parts: Node) -> Node:
    number: float = 1
    exponents: dict[Node, float] = {}
    for scale, factors in map(split, parts):
        number *= scale
        for base, exponent in map(as_power, factors):
            exponents[base] = exponents.get(base, 0) + exponent
    for base, exponent in exponents.items():
        # x/0.9 stays as it was written, but 2·x/2 is x.
        if isinstance(base, Const) and float(number * base.value**exponent).is_integer():
            number, exponents[base] = number * base.value**exponent, 0
    kept = (power(base, Const(exponent)) for base, exponent in exponents.items() if exponent)
    return product(number, tuple(kept))


def as_power(node: Node) -> tuple[Node, float]:
    if isinstance(node, Call) and node.name == "pow" and isinstance(node.args[1], Const):
        return node.args[0], node.args[1].value
    return node, 1


def power(base: Node, exponent: Node) -> Node:
    if exponent in (ZERO, ONE) or base == ONE:
        return base if exponent == ONE else ONE
    if isinstance(exponent, Const) and float(exponent.value).is_integer():
        if isinstance(base, Const) and exponent.value > 0:
            return Const(base.value**exponent.value)
        if isinstance(base, Mul) and exponent.value < 0:
            return mul(*(power(factor, exponent) for factor in base.args))
        base, inner = as_power(base)
        exponent = Const(inner * exponent.value)
    return base if exponent == ONE else Call("pow", (base, exponent))


def negative(node: Node) -> Node:
    return mul(MINUS_ONE, node)


def minus(left: Node, right: Node) -> Node:
    return add(left, negative(right))


def over(left: Node, right: Node) -> Node:
    return mul(left, power(right, MINUS_ONE))


def summed(domain: Domain, body: Node) -> Node:
    if body == ZERO or domain == Domain():
        return body
    number, factors = split(body)
    if len(factors) == 1 and isinstance(factors[0], Sum):
        domain, factors = domain.times(factors[0].domain), (factors[0].body,)
    inside = product(abs(number), factors)
    return product(-1 if number < 0 else 1, (Sum(domain, inside),))


def compared(operator: str, left: Node, right: Node) -> Compare:
    """With what is constant on the right, and alone there: t + 1 ≠ 4 is t ≠ 3."""
    if not free_indices(left) and free_indices(right):
        return compared(operator.translate(str.maketrans("<>", "><")), right, left)
    if isinstance(left, Add) and is_number(right):
        shift = next(filter(is_number, left.args), ZERO)
        if all(isinstance(each.value, int) for each in (shift, right) if isinstance(each, Const)):
            left, right = minus(left, shift), minus(right, shift)
    return Compare(operator, (left, right))


def opposite(condition: Condition) -> Condition:
    if isinstance(condition, Member):
        return Member(condition.items, condition.of, not condition.negated)
    return Compare(_OPPOSITES[condition.operator], condition.args)


def children(node: Node) -> tuple[Node, ...]:
    if isinstance(node, Sum):
        return (*node.domain.conditions, node.body)
    if isinstance(node, Member):
        return (*node.items, node.of)
    return () if isinstance(node, Const | Index) else node.args


def walk(*roots: Node) -> Iterator[Node]:
    for root in roots:
        yield root
        yield from walk(*children(root))


def free_indices(*nodes: Node) -> set[Index]:
    found: set[Index] = set()
    for node in nodes:
        inner = {node} if isinstance(node, Index) else free_indices(*children(node))
        found |= inner - set(node.domain.indices) if isinstance(node, Sum) else inner
    return found


def rebuilt(node: Node, change: Callable[[Any], Any]) -> Any:
    """`node`, with `change` applied to each of its children."""
    if isinstance(node, Const | Index):
        return node
    parts = tuple(map(change, children(node)))
    match node:
        case Add():
            return add(*parts)
        case Mul():
            return mul(*parts)
        case Call(name):
            return power(*parts) if name == "pow" else Call(name, parts)
        case Ref(symbol):
            return Ref(symbol, parts)
        case Compare(operator):
            return compared(operator, *parts)
        case Member():
            return Member(parts[:-1], parts[-1], node.negated)
    return summed(Domain(node.domain.indices).where(*parts[:-1]), parts[-1])


def substitute(node: Node, values: Mapping[Index, Node]) -> Any:
    """The sums inside get new indices, so that none captures an index of `values`."""
    if isinstance(node, Index):
        return values.get(node, node)
    if isinstance(node, Sum):
        fresh = tuple(Index(index.letter) for index in node.domain.indices)
        values = {**values, **dict(zip(node.domain.indices, fresh, strict=True))}
        node = Sum(Domain(fresh, node.domain.conditions), node.body)
    return rebuilt(node, lambda child: substitute(child, values))


def with_letters(node: Node, named: Mapping[Index, Index]) -> Any:
    """`node` with its indices as the reader sees them: a prime tells two of one letter apart."""
    if isinstance(node, Index):
        return named.get(node, node)
    if isinstance(node, Sum):
        named = lettered(node.domain.indices, named)
        indices = tuple(named[index] for index in node.domain.indices)
        node = Sum(Domain(indices, node.domain.conditions), node.body)
    return rebuilt(node, lambda child: with_letters(child, named))


def lettered(indices: Iterable[Index], named: Mapping[Index, Index]) -> dict[Index, Index]:
    named = dict(named)
    for index in indices:
        letter = index.letter.rstrip("'")
        while _shown(letter) in named.values():
            letter += "'"
        named[index] = _shown(letter)
    return named
