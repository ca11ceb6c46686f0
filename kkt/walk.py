"""Walking Pyomo expressions with no recursion, visiting a shared part once."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from pyomo.common.numeric_types import native_types
from pyomo.core.base.var import VarData

Expr = Any
"""A number, a Pyomo leaf or a Pyomo expression."""

T = TypeVar("T")


def is_leaf(node: Expr) -> bool:
    return node.__class__ in native_types or not node.is_expression_type()


def fold(
    root: Expr,
    leaf: Callable[[Expr], T],
    combine: Callable[[Expr, list[T]], T],
    memo: dict[int, tuple[Expr, T]],
    children: Callable[[Expr], Sequence[Expr]] = lambda node: node.args,
) -> T:
    """Reduce `root` from its leaves up. `memo` keeps each node alive, so its id is not reused."""
    if is_leaf(root):
        return leaf(root)
    if id(root) in memo:
        return memo[id(root)][1]
    stack: list[tuple[Expr, Any, list[T]]] = [(root, iter(children(root)), [])]
    while True:
        node, pending, done = stack[-1]
        for child in pending:
            if child.__class__ in native_types or not child.is_expression_type():
                done.append(leaf(child))
            elif id(child) in memo:
                done.append(memo[id(child)][1])
            else:
                stack.append((child, iter(children(child)), []))
                break
        else:
            result = combine(node, done)
            memo[id(node)] = (node, result)
            stack.pop()
            if not stack:
                return result
            stack[-1][2].append(result)


def variables_in(root: Expr) -> dict[int, VarData]:
    """The variables of an expression, fixed or not, by id."""
    found: dict[int, VarData] = {}

    def note(node: Expr) -> None:
        if node.__class__ not in native_types and node.is_variable_type():
            found[id(node)] = node

    fold(root, note, lambda node, parts: None, {})
    return found


def leaf_value(node: Expr) -> float:
    """The current value of a number, parameter or variable; NaN if it has none."""
    number = node if node.__class__ in native_types else node(exception=False)
    return math.nan if number is None else float(number)


def apply(node: Expr, arguments: list[float]) -> float:
    """The value of one operation; NaN outside its domain."""
    try:
        return float(node._apply_operation(arguments))
    except (ArithmeticError, ValueError, TypeError):
        return math.nan


class Evaluator:
    """Evaluates many expressions at one point. Make a new one when a value changes."""

    def __init__(self) -> None:
        self._memo: dict[int, tuple[Expr, float]] = {}

    def __call__(self, expr: Expr) -> float:
        return fold(expr, leaf_value, apply, self._memo)
