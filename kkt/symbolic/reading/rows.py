"""One Pyomo expression as a formula with constant subscripts, and its value at a point."""

import random
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import Expression
from pyomo.core import expr as ex

from kkt.symbolic.algebra import nodes
from kkt.symbolic.algebra.nodes import Call, Const, Kind, Node, Symbol
from kkt.symbolic.algebra.values import FUNCTIONS, call
from kkt.symbolic.reading.components import Components, NoFormulaError
from kkt.walk import Expr, fold, leaf_value

_AGREEMENT = 1e-9
"""Relative. The two sides are the same arithmetic in another order, so only rounding parts them."""


class Transcriber:
    """`is_named` says whether a named Expression has a formula. If not, it is written out."""

    def __init__(self, components: Components, is_named: Any) -> None:
        self._components, self._is_named = components, is_named
        self.multipliers: dict[int, Node] = {}

    def __call__(self, expr: Expr) -> Node:
        return fold(expr, self._leaf, self._combine, {}, self._children)

    def _keeps_name(self, node: Expr) -> bool:
        if getattr(node, "ctype", None) is not Expression:
            return False
        return self._is_named(self._components.address(node)[0].symbol)

    def _children(self, node: Expr) -> Any:
        is_opaque = isinstance(node, ex.Expr_ifExpression | ex.ExternalFunctionExpression)
        return () if is_opaque or self._keeps_name(node) else node.args

    def _leaf(self, node: Expr) -> Node:
        if node.__class__ in native_types:
            return Const(node if isinstance(node, int) else float(node))
        if id(node) in self.multipliers:
            return self.multipliers[id(node)]
        try:
            family, key = self._components.address(node)
        except (AttributeError, NoFormulaError):  # A constant, or a unit.
            if node.is_potentially_variable():
                return Symbol(node.name, Kind.LEADER, lambda _: node)()
            return Const(leaf_value(node))
        return family.symbol(*map(Const, key))

    def _combine(self, node: Expr, parts: list[Node]) -> Node:
        if node.is_named_expression_type():
            return parts[0] if parts else self._leaf(node)
        if isinstance(node, ex.SumExpression):
            return nodes.add(*parts)
        if isinstance(node, ex.NegationExpression):
            return nodes.negative(*parts)
        if isinstance(node, ex.ProductExpression):
            # Not `mul`: x[1]·x[1] must stay like x[1]·x[2].
            (left, some), (right, more) = map(nodes.split, parts)
            return nodes.product(left * right, some + more)
        if isinstance(node, ex.DivisionExpression):
            if isinstance(parts[1], Const):
                return nodes.mul(parts[0], Const(1 / parts[1].value))
            return nodes.over(*parts)
        if isinstance(node, ex.PowExpression):
            return nodes.power(*parts)
        if parts and node.getname() in FUNCTIONS:
            return Call(node.getname(), tuple(parts))
        # Such as Expr_if, which holds none of the follower's variables.
        return Symbol(node.getname(), Kind.PARAMETER, lambda _: node, str(node))()


class RandomPoint:
    """A value for every variable, without touching the model.

    The values are complex, so that no root or logarithm is undefined, and so that a vast constant
    cannot hide a term: it has no imaginary part.
    """

    def __init__(self) -> None:
        self._random = random.Random(0)
        self._values: dict[int, complex] = {}
        self._memo: dict[int, Any] = {}

    def __call__(self, expr: Expr) -> Any:
        return fold(expr, self._leaf, self._combine, self._memo)

    def _leaf(self, node: Expr) -> Any:
        if node.__class__ in native_types:
            return node
        if not node.is_variable_type():
            found = node(exception=False)
            if found is not None:
                return found
        if id(node) not in self._values:
            draw = self._random.uniform
            self._values[id(node)] = complex(draw(0.3, 0.9), draw(0.1, 0.3))
        return self._values[id(node)]

    def _combine(self, node: Expr, parts: list[Any]) -> Any:
        if isinstance(node, ex.UnaryFunctionExpression):
            return call(node.getname(), parts)
        if isinstance(node, ex.RelationalExpression | ex.ExternalFunctionExpression):
            parts = [getattr(part, "real", part) for part in parts]
        return node._apply_operation(parts)


def agree(one: complex, other: complex, size: complex = 0) -> bool:
    """`size` is that of the terms, where they may cancel."""
    return all(
        abs(a - b) <= _AGREEMENT * max(abs(a), abs(b), abs(c), 1e-3 * min(abs(one), 1.0), 1e-6)
        for a, b, c in ((one.real, other.real, size.real), (one.imag, other.imag, size.imag))
    )
