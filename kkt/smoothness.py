"""Roots and fractional powers, which are smooth only while their base stays above zero."""

from collections.abc import Sequence

from pyomo.core.base.component import ComponentData
from pyomo.core.expr import PowExpression, SumExpression

from kkt.algebra.columns import Columns
from kkt.algebra.translate import Translator
from kkt.errors import FollowerError
from kkt.walk import Expr


def steep_points(
    roots: Sequence[tuple[ComponentData, Expr, Expr]],
) -> list[tuple[ComponentData, Expr]]:
    """The component and base of each root whose slope may be infinite within the bounds.

    The root of a sum of squares that can vanish is a norm or an absolute value, and is refused.
    """
    steep = []
    columns = Columns()
    translate = Translator(columns)
    for owner, base, exponent in roots:
        try:
            least, most = columns.range_of(translate(exponent))
            inside = translate(base)
        except FollowerError:  # A parameter has no value yet, so nothing is known.
            steep.append((owner, base))
            continue
        lowest = columns.range_of(inside)[0]
        whole = least == most and least.is_integer()
        if whole or most <= 0 or lowest > 0 or (least >= 1 and lowest == 0):
            continue
        if most <= 0.5 and _is_vanishing_sum_of_squares(base, translate):
            raise FollowerError(
                f"'{owner.name}' takes the root of {base}, which has a kink where that is zero. "
                "KKT conditions need a smooth follower: square both sides, or bound it from zero."
            )
        steep.append((owner, base))
    return steep


def _is_vanishing_sum_of_squares(expr: Expr, translate: Translator) -> bool:
    for term in expr.args if isinstance(expr, SumExpression) else [expr]:
        if not isinstance(term, PowExpression) or translate(term.arg(1)) != {(): 2.0}:
            return False
        least, most = translate.columns.range_of(translate(term.arg(0)))
        if not least < 0 < most:
            return False
    return True
