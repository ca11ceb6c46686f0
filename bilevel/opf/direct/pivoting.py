"""Finishes where Newton's method cannot: at ties, at steps in the price, and at infeasibility."""

from bilevel.opf.direct.deadline import Deadline
from bilevel.opf.direct.homotopy import Halt, Homotopy, Tolerances
from bilevel.opf.direct.problem import DispatchProblem, Point, SearchResult
from bilevel.tolerances import MARKET_CONVERGED, MARKET_ROUNDING

FEW_PIVOTS = 12
"""More than these are slower than the interior-point steps of the full search."""
_PIVOTS_PER_BROKEN_LIMIT = 4
_LINEARISATIONS = 14
_BEFORE_ROUNDING = 5
"""After these, what is left of the error may be rounding, and the tolerances widen."""


def pivoting(
    problem: DispatchProblem, point: Point, pivots: int, clock: Deadline
) -> SearchResult | None:
    """Solve one linearisation after another. None if that takes more than `pivots`, or fails.

    A result that is neither converged nor infeasible has no solution near it, but no proof.
    """
    tolerances = Tolerances(MARKET_CONVERGED, MARKET_CONVERGED)
    convex, blocked, cycled = False, 0, 0
    for count in range(_LINEARISATIONS):
        path = Homotopy(problem, point, tolerances)
        broken = path.broken()
        if not broken and path.error() <= 1.0:
            return SearchResult(point, converged=True)
        if _PIVOTS_PER_BROKEN_LIMIT * broken > pivots:
            return None
        while (halt := path.follow(convex)) is None:
            if path.pivots > pivots or clock.over:
                return None
        pivots -= path.pivots - 1
        if halt is Halt.CYCLING and not convex and not problem.physics.is_linear:
            convex = True
            continue
        if halt is Halt.CYCLING or count >= _BEFORE_ROUNDING:
            tolerances.price = min(10.0 * tolerances.price, MARKET_ROUNDING)
            tolerances.power = max(tolerances.power, tolerances.price)
        arrival = path.arrival()
        blocked += halt is Halt.BLOCKED
        cycled += halt is Halt.CYCLING
        if arrival is None or cycled > 2:
            return None
        if blocked > 2:
            return SearchResult(arrival, converged=False)
        if halt is Halt.INFEASIBLE and path.ray:
            ray = problem.point(arrival.x, *path.ray, arrival.flow)
            return SearchResult(ray, converged=False, infeasible=True)
        point, convex = arrival, False
    return None
