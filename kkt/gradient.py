"""Symbolic reverse-mode differentiation of a weighted sum of expressions.

Every node is visited once however often it is shared, so the work is linear in the size of the
model. A weight travels as a number times an optional expression, which keeps linear rows linear.
"""

import math
from collections.abc import Callable, Sequence

from pyomo.common.numeric_types import native_types
from pyomo.core import expr as ex
from pyomo.core.base.component import ComponentData
from pyomo.core.base.var import ScalarVar, VarData
from pyomo.core.expr.numeric_expr import (
    DivisionExpression,
    LinearExpression,
    MonomialTermExpression,
    NegationExpression,
    PowExpression,
    ProductExpression,
    SumExpression,
    UnaryFunctionExpression,
)

from kkt.deadline import check_deadline
from kkt.errors import FollowerError
from kkt.sides import INDEPENDENT, is_constant
from kkt.walk import Expr

_VARIABLES = frozenset({VarData, ScalarVar})
_LINEAR_TERMS = _VARIABLES | {int, float, MonomialTermExpression}

_SLOPES: dict[str, Callable[[Expr], Expr]] = {
    "exp": ex.exp,
    "log": lambda u: 1 / u,
    "log10": lambda u: (1 / math.log(10)) / u,
    "sqrt": lambda u: 0.5 / ex.sqrt(u),
    "sin": ex.cos,
    "cos": lambda u: -ex.sin(u),
    "tan": lambda u: 1 / ex.cos(u) ** 2,
    "asin": lambda u: 1 / ex.sqrt(1 - u**2),
    "acos": lambda u: -1 / ex.sqrt(1 - u**2),
    "atan": lambda u: 1 / (1 + u**2),
    "sinh": ex.cosh,
    "cosh": ex.sinh,
    "tanh": lambda u: 1 - ex.tanh(u) ** 2,
    "asinh": lambda u: 1 / ex.sqrt(u**2 + 1),
    "acosh": lambda u: 1 / ex.sqrt(u**2 - 1),
    "atanh": lambda u: 1 / (1 - u**2),
}
_UNDER_A_ROOT: dict[str, Callable[[Expr], Expr]] = {
    "sqrt": lambda u: u,
    "asin": lambda u: 1 - u**2,
    "acos": lambda u: 1 - u**2,
    "acosh": lambda u: u - 1,
}
_ARITHMETIC = (
    SumExpression,
    ProductExpression,
    NegationExpression,
    PowExpression,
    DivisionExpression,
)


class Gradient:
    """Call `first_variable` and `add` for each expression, then `derivatives` once."""

    def __init__(self, variables: Sequence[VarData]) -> None:
        self.position = {id(variable): k for k, variable in enumerate(variables)}
        self.roots: list[tuple[ComponentData, Expr, Expr]] = []
        """The component, base and exponent of each root and power whose slope can be infinite."""
        self._first: dict[int, int] = dict(self.position)
        self._order: list[Expr] = []
        self._weights: dict[int, list[tuple[float, Expr]]] = {}
        self._terms: list[list[Expr]] = [[] for _ in variables]

    def first_variable(self, root: Expr, owner: ComponentData) -> int:
        """The position of the first variable in `root`. Refuses what cannot be differentiated."""
        first = self._first
        if root.__class__ in native_types:
            return INDEPENDENT
        if id(root) in first or not root.is_expression_type():
            return first.get(id(root), INDEPENDENT)
        stack = [(root, False)]
        while stack:
            node, ready = stack.pop()
            if id(node) in first:
                continue
            kind = node.__class__
            least = INDEPENDENT
            if kind is LinearExpression:
                for term in node.args:
                    if term.__class__ is MonomialTermExpression:
                        term = term.arg(1)
                    found = first.get(id(term), INDEPENDENT)
                    if found < least:
                        least = found
            elif ready:
                least = min([first.get(id(child), INDEPENDENT) for child in node.args])
                if least != INDEPENDENT:
                    self._check_smooth(node, owner)
            else:
                stack.append((node, True))
                for child in node.args:
                    if child.__class__ not in native_types and child.is_expression_type():
                        stack.append((child, False))
                continue
            first[id(node)] = least
            if least != INDEPENDENT:
                self._order.append(node)
        return first[id(root)]

    def _check_smooth(self, node: Expr, owner: ComponentData) -> None:
        if isinstance(node, PowExpression):
            exponent = node.arg(1)
            if self._depends(node.arg(0)) and exponent.__class__ is not int:
                self.roots.append((owner, node.arg(0), exponent))
        elif isinstance(node, UnaryFunctionExpression) and node.getname() in _SLOPES:
            if node.getname() in _UNDER_A_ROOT:
                self.roots.append((owner, _UNDER_A_ROOT[node.getname()](node.arg(0)), 0.5))
        elif not (isinstance(node, _ARITHMETIC) or node.is_named_expression_type()):
            what = node.getname() if node.is_numeric_type() else "a condition (Expr_if)"
            raise FollowerError(
                f"'{owner.name}' applies {what} to a follower variable. KKT conditions need a "
                "smooth follower: rewrite it with extra variables and constraints."
            )

    def _depends(self, node: Expr) -> bool:
        return self._first.get(id(node), INDEPENDENT) != INDEPENDENT

    def add(self, node: Expr, number: float, factor: Expr = None) -> None:
        """Add `number * factor * node` to the sum, with `factor` held constant."""
        key = id(node)
        position = self.position.get(key)
        if position is not None:
            self._terms[position].append(_term(number, factor))
        elif self._first.get(key, INDEPENDENT) != INDEPENDENT:
            self._weights.setdefault(key, []).append((number, factor))

    def derivatives(self) -> list[Expr]:
        """The derivative of the sum by each variable."""
        for node in reversed(self._order):
            check_deadline()
            weights = self._weights.pop(id(node), None)
            if weights is None:
                continue
            if len(weights) == 1:
                number, factor = weights[0]
            else:
                number, factor = 1, _sum([_term(*weight) for weight in weights])
            if node.__class__ is LinearExpression:
                self._push_linear(node, number, factor)
            else:
                self._push(node, number, factor)
        return [_sum(terms[::-1]) for terms in self._terms]

    def _push_linear(self, node: Expr, number: float, factor: Expr) -> None:
        positions, terms = self.position, self._terms
        for term in node.args:
            coefficient = 1
            if term.__class__ is MonomialTermExpression:
                coefficient, term = term.args
            position = positions.get(id(term))
            if position is None:
                continue
            if coefficient.__class__ not in native_types:
                terms[position].append(_term(number, _times(coefficient, factor)))
            elif coefficient:
                terms[position].append(_term(number * coefficient, factor))

    def _push(self, node: Expr, number: float, factor: Expr) -> None:
        def chain(child: Expr, scale: float, slope: Expr) -> None:
            if slope.__class__ in native_types:
                self.add(child, number * scale * slope, factor)
            else:
                self.add(child, number * scale, _times(slope, factor))

        if isinstance(node, SumExpression) or node.is_named_expression_type():
            for child in node.args:
                self.add(child, number, factor)
        elif isinstance(node, NegationExpression):
            self.add(node.arg(0), -number, factor)
        elif isinstance(node, UnaryFunctionExpression):
            chain(node.arg(0), 1, _SLOPES[node.getname()](node.arg(0)))
        else:
            left, right = node.args
            if self._depends(left):
                chain(left, *_left_slope(node, left, right))
            if self._depends(right):
                chain(right, *_right_slope(node, left, right))


def _left_slope(node: Expr, left: Expr, right: Expr) -> tuple[float, Expr]:
    if isinstance(node, ProductExpression):
        return 1, right
    if isinstance(node, DivisionExpression):
        return 1, 1 / right
    if right.__class__ in native_types:
        return right, left if right == 2 else left ** (right - 1)
    return 1, right * left ** (right - 1)


def _right_slope(node: Expr, left: Expr, right: Expr) -> tuple[float, Expr]:
    if isinstance(node, ProductExpression):
        return 1, left
    if isinstance(node, DivisionExpression):
        return -1, left / right**2
    return 1, node * ex.log(left)


def _times(slope: Expr, factor: Expr) -> Expr:
    return slope if factor is None else slope * factor


def _term(number: float, factor: Expr) -> Expr:
    if factor is None:
        return number
    if number == 1:
        return factor
    if factor.__class__ in _VARIABLES:
        return MonomialTermExpression((number, factor))
    return number * factor


def _sum(terms: list[Expr]) -> Expr:
    if len(terms) < 2:
        return terms[0] if terms else 0
    for term in terms:
        if term.__class__ not in _LINEAR_TERMS and not is_constant(term):
            return SumExpression(terms)
    return LinearExpression(terms)
