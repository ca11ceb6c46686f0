"""The proof that a lossless market's cost has no lower limit."""

import numpy as np

from bilevel.arrays import Floats
from bilevel.opf.direct.problem import DispatchProblem, Point
from bilevel.tolerances import MARKET_CONVERGED, MARKET_KKT_PRICE


def proves_unbounded(problem: DispatchProblem, point: Point, least: Floats, most: Floats) -> bool:
    """Whether the cost falls along a ray from the feasible `point` that meets no limit.

    `least` and `most` are the generators' true limits, for which the offers' may only stand in.
    """
    from scipy.optimize import linprog  # slow to import, and rarely needed

    offers, islands = problem.offers, len(point.mu)
    if not problem.physics.is_linear:
        return False
    is_flat = offers.quadratic == 0
    may_fall = is_flat & (offers.lower <= -offers.far) & np.isinf(least[offers.generator])
    may_rise = is_flat & (offers.upper >= offers.far) & np.isinf(most[offers.generator])
    moving = np.flatnonzero(may_fall | may_rise)
    if not len(moving):
        return False
    has_lower, has_upper = np.isfinite(problem.flow_lower), np.isfinite(problem.flow_upper)
    rows = np.flatnonzero(has_lower | has_upper)
    slopes = problem.physics.jacobian(point.flow, rows, offers.bus[moving])
    balances, flows = slopes[:islands], slopes[islands:]
    limits = np.vstack([flows[has_upper[rows]], -flows[has_lower[rows]], balances, -balances])
    found = linprog(
        problem.linear[moving] / problem.price_scale,
        limits,
        np.zeros(len(limits)),
        bounds=np.column_stack([-1.0 * may_fall, may_rise])[moving],
    )
    return bool(
        found.success
        and found.fun < -MARKET_KKT_PRICE
        and (limits @ found.x).max() <= MARKET_CONVERGED * np.abs(found.x).max()
    )
