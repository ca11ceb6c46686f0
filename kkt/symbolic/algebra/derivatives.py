"""The derivative of an indexed formula by x[k], for every k at once."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

from kkt.symbolic.algebra.nodes import (
    MINUS_ONE,
    ONE,
    Add,
    Call,
    Compare,
    Const,
    Domain,
    Mul,
    Node,
    Ref,
    Sum,
    Symbol,
    add,
    minus,
    mul,
    negative,
    over,
    power,
    substitute,
    walk,
)


class Term(NamedTuple):
    """The sum of `body` over `domain`."""

    domain: Domain
    body: Node


def _of(name: str, argument: Node) -> Node:
    return Call(name, (argument,))


def _squared(node: Node) -> Node:
    return power(node, Const(2))


_SLOPES: dict[str, Callable[[Node], Node]] = {
    "exp": lambda u: _of("exp", u),
    "log": lambda u: over(ONE, u),
    "log10": lambda u: over(ONE, mul(_of("log", Const(10)), u)),
    "sqrt": lambda u: over(ONE, mul(Const(2), _of("sqrt", u))),
    "sin": lambda u: _of("cos", u),
    "cos": lambda u: negative(_of("sin", u)),
    "tan": lambda u: over(ONE, _squared(_of("cos", u))),
    "asin": lambda u: over(ONE, _of("sqrt", minus(ONE, _squared(u)))),
    "acos": lambda u: over(MINUS_ONE, _of("sqrt", minus(ONE, _squared(u)))),
    "atan": lambda u: over(ONE, add(ONE, _squared(u))),
    "sinh": lambda u: _of("cosh", u),
    "cosh": lambda u: _of("sinh", u),
    "tanh": lambda u: minus(ONE, _squared(_of("tanh", u))),
    "asinh": lambda u: over(ONE, _of("sqrt", add(_squared(u), ONE))),
    "acosh": lambda u: over(ONE, _of("sqrt", minus(_squared(u), ONE))),
    "atanh": lambda u: over(ONE, minus(ONE, _squared(u))),
}


def depends_on(node: Node, symbol: Symbol) -> bool:
    for ref in walk(node):
        if isinstance(ref, Ref):
            cases = ref.symbol.definition.cases if ref.symbol.definition else ()
            if ref.symbol is symbol or any(depends_on(body, symbol) for _, body in cases):
                return True
    return False


def derivative_terms(node: Node, by: Ref) -> Iterator[Term]:
    """Each place where the variable stands gives a term, on the condition that it is `by`."""
    if not depends_on(node, by.symbol):
        return
    if isinstance(node, Ref) and node.symbol.definition is None:
        same = (Compare("==", pair) for pair in zip(node.args, by.args, strict=True))
        yield Term(Domain().where(*same), ONE)
    elif isinstance(node, Ref) and node.symbol.definition:
        for domain, body in node.symbol.definition.cases:
            case = Sum(Domain((), domain.conditions), body)
            here = dict(zip(domain.indices, node.args, strict=True))
            yield from derivative_terms(substitute(case, here), by)
    elif isinstance(node, Sum):
        for domain, body in derivative_terms(node.body, by):
            yield Term(node.domain.times(domain), body)
    elif isinstance(node, Add | Mul | Call):
        for at, arg in enumerate(node.args):
            # A copy has indices of its own: Σx·Σx has the same sum outside and inside.
            for domain, body in derivative_terms(substitute(arg, {}), by):
                yield Term(domain, mul(body, _slope(node, at)))


def _slope(node: Add | Mul | Call, at: int) -> Node:
    """By one of its arguments."""
    if isinstance(node, Add):
        return ONE
    if isinstance(node, Mul):
        return mul(*node.args[:at], *node.args[at + 1 :])
    if node.name != "pow":
        # Any other function has only fixed members of the variable: `derive` refuses the rest.
        return _SLOPES.get(node.name, lambda _: Const(math.nan))(node.args[0])
    base, exponent = node.args
    if at == 1:
        return mul(node, _of("log", base))
    return mul(exponent, power(base, add(exponent, MINUS_ONE)))
