"""Sequential quadratic programming with an ℓ1 merit function.

A branch enters the problem when it is first overloaded, and an offer while it is near the margin,
so the dense work stays small on a large network.
"""

from collections import deque

import numpy as np

from bilevel.arrays import Bools, Floats
from bilevel.opf.direct.deadline import Deadline
from bilevel.opf.direct.newton import newton
from bilevel.opf.direct.optimality import is_saddle, proves_infeasible
from bilevel.opf.direct.pivoting import FEW_PIVOTS, pivoting
from bilevel.opf.direct.problem import DispatchProblem, Point, SearchResult
from bilevel.opf.direct.start import sparse_dispatch
from bilevel.opf.direct.step import Step, quadratic_step

_ITERATIONS = 150
_SHRINKING_ITERATIONS = 25
"""After these the working set only grows, so that it cannot cycle."""
_FEW_OFFERS = 60
_MANY_BRANCHES = 300
"""With more than these overloaded, one sparse solve with every limit is a quicker way on."""
_FIRST_PENALTY, _LAST_PENALTY = 30.0, 3e6
_FEASIBLE = 1e-7
_MANY_PIVOTS = 300
_MOST_FAILURES = 6
"""Steps that end nothing, once the cost has stopped moving or the penalty is at its highest."""


def sqp(problem: DispatchProblem, point: Point, clock: Deadline) -> SearchResult:
    """Search for a local optimum from `point`."""
    offers, scale = problem.offers, problem.price_scale
    watched = point.gamma != 0
    working = np.zeros(len(offers.bus), dtype=bool)
    penalty, damping = _FIRST_PENALTY * scale, 1e-9
    recent: deque[Point] = deque(maxlen=4)
    step: Step | None = None
    dead_ends = failures = 0
    saddle, last_shortfall, has_restarted = None, np.inf, watched.sum() > _MANY_BRANCHES
    for iteration in range(_ITERATIONS):
        if clock.over:
            return SearchResult(point, converged=False)
        if not has_restarted and watched.sum() > _MANY_BRANCHES:
            has_restarted = True
            if (restart := sparse_dispatch(problem, point, clock)) is not None:
                point, step, watched = restart, None, _nearly_binding(problem, restart)
                working[:] = False
                recent.clear()
        new_rows = _watch_overloads(problem, point, watched)
        working, new_offers = _working_set(
            problem, point, working, may_shrink=iteration < _SHRINKING_ITERATIONS
        )
        if step is not None and step.shortfall > _FEASIBLE:
            # The proof is dear on a large network, so it waits until the penalty has failed.
            is_due = len(offers.bus) <= _FEW_OFFERS or penalty > 100 * _FIRST_PENALTY * scale
            if is_due and not new_offers and proves_infeasible(problem, point):
                return SearchResult(point, converged=False, infeasible=True)
            if is_due and not new_offers and not new_rows and not dead_ends:
                found = pivoting(problem, point, FEW_PIVOTS, clock)
                if found and found.converged and not is_saddle(problem, found.point):
                    return found
                if found and found.infeasible:
                    return SearchResult(point, converged=False, infeasible=True)
                dead_ends += found is not None and not found.converged
            failures += penalty >= _LAST_PENALTY * scale
            if not new_offers and penalty < _LAST_PENALTY * scale:
                penalty *= 10.0
            elif (
                not new_offers
                and not new_rows
                and (dead_ends or step.shortfall > 0.999 * last_shortfall)
            ):
                break
        elif step is not None and new_rows + new_offers <= 1:
            has_settled = _has_settled(problem, recent[-1], point)
            found = finish(problem, point, _MANY_PIVOTS if has_settled else FEW_PIVOTS, clock)
            if found and not found.is_verdict:
                dead_ends += 1
            elif found and (found.infeasible or not is_saddle(problem, found.point)):
                return found
            else:
                saddle = found or saddle
            # A large problem may still be creeping towards its answer.
            failures += has_settled and len(offers.bus) <= _FEW_OFFERS
        if dead_ends > 1 or failures > _MOST_FAILURES:
            break
        last_shortfall = step.shortfall if step else np.inf

        step = quadratic_step(
            problem, point, np.flatnonzero(working), np.flatnonzero(watched), penalty, damping
        )
        if step is None:
            damping = max(100.0 * damping, 1e-4)
            continue
        recent.append(point)
        point, length = _line_search(problem, recent, step, watched)
        damping = max(0.1 * damping, 1e-9) if length == 1 else max(10.0 * damping, 1e-5)
    if saddle is not None:
        return saddle
    return SearchResult(point, converged=False, infeasible=proves_infeasible(problem, point))


def finish(
    problem: DispatchProblem, point: Point, pivots: int, clock: Deadline
) -> SearchResult | None:
    """A KKT point or a proof of infeasibility, if either is within `pivots` of `point`."""
    found = newton(problem, point)
    return SearchResult(found, converged=True) if found else pivoting(problem, point, pivots, clock)


def _nearly_binding(problem: DispatchProblem, point: Point) -> Bools:
    flows = point.flow.flows
    room = np.minimum(problem.flow_upper - flows, flows - problem.flow_lower)
    return (point.gamma != 0) | (room < 0.01 * np.abs(flows))


def _has_settled(problem: DispatchProblem, before: Point, after: Point) -> bool:
    return abs(problem.cost(after.x) - problem.cost(before.x)) <= 1e-7 * problem.cost_scale(after.x)


def _watch_overloads(problem: DispatchProblem, point: Point, watched: Bools) -> int:
    """Add the worst overloads to `watched`; relieving those usually relieves the rest."""
    excess = np.abs(problem.overload(point.flow)) / problem.power_scale
    new = np.flatnonzero((excess > 1e-9) & ~watched)
    relative = excess[new] / (1e-9 * problem.power_scale + np.abs(point.flow.flows[new]))
    new = new[np.argsort(-relative)[: max(40, watched.sum() // 2)]]
    watched[new] = True
    return len(new)


def _working_set(
    problem: DispatchProblem, point: Point, previous: Bools, may_shrink: bool
) -> tuple[Bools, int]:
    """The offers that may move in the next step, and how many of them newly want to."""
    offers = problem.offers
    if len(offers.bus) <= _FEW_OFFERS:
        return np.ones_like(previous), 0
    reduced = problem.reduced_cost(point) / problem.price_scale
    is_inside = (point.x > offers.lower) & (point.x < offers.upper)
    # How firmly each offer is held at its limit; negative if it wants to leave.
    hold = np.where(is_inside, 0.0, np.where(point.x <= offers.lower, reduced, -reduced))
    working = is_inside | (previous & (hold < 0.02 if may_shrink else True))
    eager = np.flatnonzero((hold < -1e-9) & ~previous)
    gain = hold[eager] * np.sqrt((offers.upper - offers.lower)[eager])
    working[eager[np.argsort(gain)[: max(_FEW_OFFERS, working.sum())]]] = True
    near = np.flatnonzero(~working & (hold >= -1e-9))
    working[near[np.argsort(hold[near])[: _FEW_OFFERS // 3]]] = True
    return working, len(eager)


def _line_search(
    problem: DispatchProblem, recent: deque[Point], step: Step, watched: Bools
) -> tuple[Point, float]:
    """Shorten the step until its merit beats the worst of the recent points.

    Comparing with several points lets through the full steps near a solution that a strictly
    falling merit would refuse.
    """
    start = recent[-1]
    floor = 0.1 * problem.price_scale
    weights = 1.5 * np.abs(np.concatenate([step.mu, step.gamma[watched]])) + floor

    def merit(x: Floats, imbalance: Floats, overload: Floats) -> float:
        return problem.cost(x) + weights @ np.abs(np.concatenate([imbalance, overload[watched]]))

    worst = max(merit(old.x, old.flow.imbalance, problem.overload(old.flow)) for old in recent)
    worst += 1e-9 * abs(worst) + 1e-8 * problem.power_scale * weights.sum()
    for length in 0.5 ** np.arange(12):
        x = step.x if length == 1 else start.x + length * (step.x - start.x)
        flow = problem.power_flow(x, start.flow)
        if flow is not None and merit(x, flow.imbalance, problem.overload(flow)) <= worst:
            return problem.point(x, step.mu, step.gamma, flow), float(length)
    return problem.point(start.x, step.mu, step.gamma, start.flow), 0.0
