"""Reading a constraint or a variable's bounds as sides `smaller <= larger` and equalities."""

import math
import sys
from collections.abc import Callable, Mapping
from typing import NamedTuple

from pyomo.common.numeric_types import native_types
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression

from kkt.errors import FollowerError
from kkt.walk import Evaluator, Expr, variables_in

INFINITE = 1e20
"""A limit of this size is none, as for every solver."""
INDEPENDENT = sys.maxsize
"""The position of the first follower variable in an expression that has none."""


class Side(NamedTuple):
    name: str | None
    """Which end of a range or a variable, `lower` or `upper`; None for any other constraint."""
    smaller: Expr
    larger: Expr
    equality: bool = False


def is_constant(expr: Expr) -> bool:
    return expr.__class__ in native_types or not expr.is_potentially_variable()


def _is_absent(limit: Expr, infinity: float) -> bool:
    if limit is None or not is_constant(limit):
        return limit is None
    value = limit if limit.__class__ in native_types else Evaluator()(limit)
    return value >= INFINITE if infinity > 0 else value <= -INFINITE


def _range_sides(lower: Expr, body: Expr, upper: Expr) -> list[Side]:
    sides = []
    if not _is_absent(lower, -math.inf):
        sides.append(Side("lower", lower, body))
    if not _is_absent(upper, math.inf):
        sides.append(Side("upper", body, upper))
    return sides


def bound_sides(variable: VarData) -> list[Side]:
    """A variable's bounds, with its domain's, as expressions: mutable ones stay mutable."""
    return _range_sides(variable.lower, variable, variable.upper)


def constraint_sides(constraint: ConstraintData) -> list[Side]:
    relation = constraint.expr
    if isinstance(relation, EqualityExpression):
        return [Side(None, relation.arg(0), relation.arg(1), equality=True)]
    if isinstance(relation, InequalityExpression):
        smaller, larger = relation.args
        if _is_absent(smaller, -math.inf) or _is_absent(larger, math.inf):
            return []
        return [Side(None, smaller, larger)]
    if isinstance(relation, RangedExpression):
        lower, body, upper = relation.args
        if lower is upper and lower is not None:
            return [Side(None, lower, body, equality=True)]
        return _range_sides(lower, body, upper)
    if relation is None:
        return []
    raise FollowerError(f"Constraint '{constraint.name}' is not an equality or an inequality.")


def orient(
    side: Side,
    source: ConstraintData,
    first_variable: Callable[[Expr, ConstraintData], int],
    position: Mapping[int, int],
) -> tuple[Expr, Expr, bool]:
    """The two sides, an equality's body second, and whether either has a follower variable."""
    one, other = side.smaller, side.larger
    first, second = first_variable(one, source), first_variable(other, source)
    binds = first != INDEPENDENT or second != INDEPENDENT
    if not (side.equality and binds):
        return one, other, binds
    if first == second:
        left, right = variables_in(one).keys(), variables_in(other).keys()
        first = min((position.get(k, INDEPENDENT) for k in left - right), default=INDEPENDENT)
        second = min((position.get(k, INDEPENDENT) for k in right - left), default=INDEPENDENT)
    # With the same variables on both sides, the text decides: any rule will do that ignores order.
    swap = first < second if first != second else str(one) < str(other)
    return (other, one, True) if swap else (one, other, True)
