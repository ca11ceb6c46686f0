"""From Pyomo expressions to polynomials."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from pyomo.common.numeric_types import native_types
from pyomo.core import expr as ex
from pyomo.core.base.var import VarData

from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, constant, difference, is_number, scaled, total
from kkt.deadline import check_deadline
from kkt.errors import FollowerError
from kkt.sides import INFINITE
from kkt.walk import Expr, apply, fold, leaf_value

# A variable's value is known no better than this share of it, so less is only rounding.
_RESOLUTION = 1e-15


class Measure(NamedTuple):
    """A variable is `origin + unit * column`."""

    origin: float = 0.0
    unit: float = 1.0

    def to_column(self, value: float) -> float:
        is_origin = abs(value - self.origin) <= _RESOLUTION * abs(self.origin)
        return 0.0 if is_origin else (value - self.origin) / self.unit

    def to_variable(self, value: float) -> float:
        return self.origin + self.unit * value


class Alias(NamedTuple):
    """A variable that is `factor` times another."""

    target: VarData
    factor: float


class Translator:
    """Gives each unknown variable a column. Everything else is taken at its current value.

    `measures` and `aliases` are by the id of a variable.
    """

    def __init__(
        self,
        columns: Columns,
        is_unknown: Callable[[VarData], bool] = lambda var: not var.fixed,
        measures: Mapping[int, Measure] | None = None,
        aliases: Mapping[int, Alias] | None = None,
    ) -> None:
        self.columns = columns
        self.variables: dict[int, VarData] = {}
        """The Pyomo variable of each column that has one."""
        self.measures: dict[int, Measure] = {}
        """By column."""
        self._is_unknown, self._given, self._aliases = is_unknown, measures or {}, aliases or {}
        self._column_of: dict[int, int] = {}
        self._memo: dict[int, tuple[Expr, Poly]] = {}

    def __call__(self, expr: Expr) -> Poly:
        return fold(expr, self._leaf, self._combine, self._memo)

    def knows(self, variable: VarData) -> bool:
        return id(variable) in self._column_of

    def column(self, variable: VarData) -> int:
        column = self._column_of.get(id(variable))
        if column is None:
            lower, upper = variable.bounds
            measure = self._given.get(id(variable), Measure())
            column = self._column_of[id(variable)] = self.columns.add(
                "",
                -math.inf
                if lower is None or lower <= -INFINITE
                else measure.to_column(float(lower)),
                math.inf if upper is None or upper >= INFINITE else measure.to_column(float(upper)),
                variable.is_integer(),
            )
            self.variables[column], self.measures[column] = variable, measure
        return column

    def _leaf(self, node: Expr) -> Poly:
        if node.__class__ in native_types:
            return constant(leaf_value(node))
        if node.is_variable_type() and self._is_unknown(node):
            if (alias := self._aliases.get(id(node))) is not None:
                return scaled(self._leaf(alias.target), alias.factor)
            column = self.column(node)
            origin, unit = self.measures[column]
            return {(column,): unit, (): origin} if origin else {(column,): unit}
        if node.is_potentially_variable() and not node.is_variable_type():
            raise FollowerError(f"'{node.name}' is not a numeric variable. Transform it first.")
        number = leaf_value(node)
        if math.isnan(number):
            raise FollowerError(f"'{node.name}' has no value.")
        return constant(number)

    def _combine(self, node: Expr, parts: list[Poly]) -> Poly:
        check_deadline()
        columns = self.columns
        if isinstance(node, ex.SumExpression):
            return self._without_residue(total(parts))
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

    def _without_residue(self, poly: Poly) -> Poly:
        """What origins leave of a constant that they cancel would pass for a fine detail."""
        if not self._given or () not in poly:
            return poly
        measures = ((c, self.measures.get(m[0])) for m, c in poly.items() if len(m) == 1)
        size = sum(abs(c * one.origin / one.unit) for c, one in measures if one)
        return poly if abs(poly[()]) > _RESOLUTION * size else {m: c for m, c in poly.items() if m}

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
