"""From Pyomo expressions to polynomials."""

import math
from collections.abc import Callable
from typing import Any

from pyomo.common.numeric_types import native_types
from pyomo.core import expr as ex

from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, constant, difference, is_number, scaled, total
from kkt.errors import FollowerError
from kkt.walk import Expr, apply, fold, leaf_value


class Translator:
    """Gives each unknown variable a column. Everything else is taken at its current value."""

    def __init__(
        self, columns: Columns, is_unknown: Callable[[Any], bool] = lambda var: not var.fixed
    ) -> None:
        self.columns = columns
        self.variables: dict[int, Any] = {}
        """The Pyomo variable of each column that has one."""
        self.units: dict[int, float] = {}
        """What one unit of a column is worth in its variable, where that is not 1."""
        self._is_unknown = is_unknown
        self._column_of: dict[int, int] = {}
        self._memo: dict[int, tuple[Expr, Poly]] = {}

    def __call__(self, expr: Expr) -> Poly:
        return fold(expr, self._leaf, self._combine, self._memo)

    def knows(self, variable: Any) -> bool:
        return id(variable) in self._column_of

    def column(self, variable: Any) -> int:
        column = self._column_of.get(id(variable))
        if column is None:
            lower, upper = variable.bounds
            column = self._column_of[id(variable)] = self.columns.add(
                "",
                -math.inf if lower is None else float(lower),
                math.inf if upper is None else float(upper),
                variable.is_integer(),
            )
            self.variables[column] = variable
        return column

    def _leaf(self, node: Expr) -> Poly:
        if node.__class__ in native_types:
            return constant(leaf_value(node))
        if node.is_variable_type() and self._is_unknown(node):
            column = self.column(node)
            return {(column,): self.units.get(column, 1.0)}
        number = leaf_value(node)
        if math.isnan(number):
            raise FollowerError(f"'{node.name}' has no value.")
        return constant(number)

    def _combine(self, node: Expr, parts: list[Poly]) -> Poly:
        columns = self.columns
        if isinstance(node, ex.SumExpression):
            return total(parts)
        if isinstance(node, ex.ProductExpression):
            return columns.multiply(*parts)
        if node.is_named_expression_type():
            return parts[0]
        if isinstance(node, ex.NegationExpression):
            return scaled(parts[0], -1.0)
        if all(map(is_number, parts)):
            return constant(apply(node, [part.get((), 0.0) for part in parts]))
        if isinstance(node, ex.DivisionExpression):
            return self._quotient(*parts)
        if isinstance(node, ex.PowExpression):
            base, exponent = parts
            if is_number(exponent):
                return columns.power(base, exponent.get((), 0.0))
            return columns.apply("exp", columns.multiply(exponent, columns.apply("log", base)))
        if isinstance(node, ex.Expr_ifExpression) and is_number(parts[0]):
            return parts[1] if parts[0] else parts[2]
        if isinstance(node, ex.UnaryFunctionExpression):
            return self._function(node.getname(), parts[0])
        raise FollowerError(f"The expression {node} is of a kind that no solver here takes.")

    def _quotient(self, top: Poly, bottom: Poly) -> Poly:
        return self.columns.multiply(top, self.columns.power(bottom, -1))

    def _function(self, name: str, u: Poly) -> Poly:
        """Everything is written in the few functions that the solvers know."""
        columns, one = self.columns, constant(1.0)
        match name:
            case "exp" | "log" | "sin" | "cos" | "abs" | "asin" | "acos" | "atan":
                return columns.apply(name, u)
            case "sqrt":
                return columns.power(u, 0.5)
            case "log10":
                return scaled(columns.apply("log", u), 1 / math.log(10))
            case "tan":
                return self._quotient(columns.apply("sin", u), columns.apply("cos", u))
            case "sinh" | "cosh":
                falling = scaled(columns.apply("exp", scaled(u, -1)), 1 if name == "cosh" else -1)
                return scaled(total((columns.apply("exp", u), falling)), 0.5)
            case "tanh":
                bottom = total((columns.apply("exp", scaled(u, 2)), one))
                return difference(one, self._quotient(constant(2.0), bottom))
            case "asinh" | "acosh":
                inside = total((columns.power(u, 2), scaled(one, 1 if name == "asinh" else -1)))
                return columns.apply("log", total((u, columns.power(inside, 0.5))))
            case "atanh":
                logs = (
                    columns.apply("log", total((one, u))),
                    columns.apply("log", difference(one, u)),
                )
                return scaled(difference(*logs), 0.5)
        raise FollowerError(f"No solver here takes {name} of a variable.")
