"""Newton's method on the KKT conditions: it finishes most solves, and is most of a re-solve."""

import numpy as np

from bilevel.opf.direct.kkt_step import kkt_step
from bilevel.opf.direct.problem import DispatchProblem, Point
from bilevel.tolerances import MARKET_CONVERGED, MARKET_ROUNDING

_ITERATIONS = 16
_CHANGES = 4
_LONGEST_MOVE = 1e3


def newton(problem: DispatchProblem, point: Point) -> Point | None:
    """A KKT point near `point`, or None if the binding limits must change one at a time."""
    offers, islands = problem.offers, len(point.mu)
    power = problem.power_scale
    changes, last_error, last_sets = _CHANGES, np.inf, None
    for _ in range(_ITERATIONS):
        price = problem.price_unit(point)
        reduced = problem.reduced_cost(point) / price
        held = ((point.x <= offers.lower) & (reduced >= -MARKET_CONVERGED)) | (
            (point.x >= offers.upper) & (reduced <= MARKET_CONVERGED)
        )
        free = (~held).nonzero()[0]
        overload = problem.overload(point.flow)
        overload[np.abs(overload) <= MARKET_CONVERGED * power] = 0.0
        side = np.where(point.gamma != 0, point.gamma, overload)
        rows = side.nonzero()[0]
        limit = np.where(side[rows] > 0, problem.flow_upper[rows], problem.flow_lower[rows])
        misses = point.flow.imbalance / power, (point.flow.flows[rows] - limit) / power
        residual = np.concatenate([reduced[free], *misses])
        error = np.abs(residual).max()
        sets = free.tobytes(), rows.tobytes()
        has_stalled = sets == last_sets and error > 0.5 * last_error
        if error < (MARKET_ROUNDING if has_stalled else MARKET_CONVERGED):
            return point
        if last_sets is not None and sets != last_sets:
            changes -= 1
        if changes < 0 or (has_stalled and error > last_error):
            return None
        last_error, last_sets = error, sets

        step = kkt_step(problem, point, free, rows, residual, MARKET_CONVERGED)
        if step is None or step.unmet is not None:
            return None
        move, shift = step.change[: len(free)], price * step.change[len(free) :]
        if np.abs(move).max(initial=0) > _LONGEST_MOVE:
            return None
        x, gamma = point.x.copy(), point.gamma.copy()
        x[free] += power * move
        x = offers.within_limits(x)
        gamma[rows] += shift[islands:]
        gamma[np.sign(side) * gamma < 0] = 0.0
        flow = problem.power_flow(x, point.flow)
        if flow is None:
            return None
        point = problem.point(x, point.mu + shift[:islands], gamma, flow)
    return None
