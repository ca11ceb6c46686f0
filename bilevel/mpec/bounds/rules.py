"""What a linear program over a relaxation proves, with margins for the solver's tolerances."""

import math
from collections.abc import Sequence

from bilevel.mpec.bounds.relaxation import Relaxation
from bilevel.tolerances import LP_MARGIN, POSITIVE
from kkt.algebra.polynomial import Poly, evaluate, scaled, single


def loosened(upper: float, margin: float = LP_MARGIN) -> float:
    return upper + margin * (1 + abs(upper)) if math.isfinite(upper) else upper


def ceiling(relaxation: Relaxation, linear: Poly) -> float:
    """No point takes it higher: +inf if no limit was found, −inf if the relaxation is empty."""
    return loosened(-relaxation.least(scaled(linear, -1.0)))


def is_out_of_reach(relaxation: Relaxation, slack: Poly) -> bool:
    """Whether the limit is slack at every point, so that its multiplier is zero."""
    if len(relaxation.point) and evaluate(slack, relaxation.point) <= POSITIVE:
        return False
    return POSITIVE * (1 + abs(slack.get((), 0.0))) < relaxation.least(slack) < math.inf


def largest_multiplier(relaxation: Relaxation, column: int, opposites: Sequence[int]) -> float:
    """It is positive only where its limit binds, and so the opposite ones do not.

    −inf if the limit cannot bind.
    """
    with relaxation.supposing(column, opposites):
        most = -relaxation.least({(column,): -1.0}, checked=False)
    if most > -math.inf:
        return loosened(most)
    # A least slack is far quicker to find than a proof that a linear program is infeasible.
    with relaxation.supposing(None, opposites):
        if is_out_of_reach(relaxation, relaxation.slack(column)):
            return -math.inf
    with relaxation.supposing(column, opposites):
        return ceiling(relaxation, single(column))
