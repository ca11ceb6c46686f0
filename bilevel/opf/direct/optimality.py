"""What the Lagrangian proves: that a KKT point is the global optimum, or that there is none."""

from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from bilevel.arrays import Floats, Ints
from bilevel.grid.topology import summed
from bilevel.opf.direct.problem import DispatchProblem, Point
from bilevel.opf.losses.base import Room, is_semidefinite
from bilevel.tolerances import MARKET_CONVERGED, MARKET_INFEASIBLE

_MOST_OFFERS_TO_BOUND = 1500
"""Beyond this the eigenvalue bound is slow, and too loose to prove anything."""


def is_lagrangian_convex(problem: DispatchProblem, point: Point) -> bool:
    """Whether the Lagrangian is convex at the point's multipliers, which makes it global."""
    buses, _, curvature = _by_bus(problem, 2.0 * problem.offers.quadratic)
    lam = np.where(np.abs(point.lam) > MARKET_CONVERGED * problem.price_scale, point.lam, 0.0)
    return problem.physics.is_convex(lam, buses, curvature)


def lagrangian_floor(
    problem: DispatchProblem, point: Point, useful_above: float = -np.inf
) -> float:
    """A lower bound on the cost of every feasible dispatch, from the point's multipliers.

    The Lagrangian is bounded over the generators' limits only. An offer that a reduced cost r holds
    at a limit gains r·s ≥ r·s²/range from a move s, which can outweigh negative curvature.
    """
    offers = problem.offers
    if len(offers.bus) > _MOST_OFFERS_TO_BOUND and not problem.physics.is_linear:
        return -np.inf
    reduced = problem.reduced_cost(point)
    down, up = point.x - offers.lower, offers.upper - point.x
    # r·s = r·s_best + |r|·t, where t is the distance from the limit that r favours.
    first_order = np.where(reduced > 0, -reduced * down, reduced * up)
    is_held = np.where(reduced > 0, down, up) == 0
    spare = 2.0 * np.abs(reduced) * is_held / (down + up)
    buses, slot, curvature = _by_bus(problem, 2.0 * offers.quadratic + spare)
    flows = point.flow.flows
    room = Room(
        buses,
        curvature,
        summed(slot, down),
        summed(slot, up),
        np.maximum(problem.flow_upper - flows, flows - problem.flow_lower),
    )
    rows = np.flatnonzero(point.gamma)
    limit = np.where(point.gamma[rows] > 0, problem.flow_upper[rows], problem.flow_lower[rows])
    value = problem.cost(point.x) + point.mu @ point.flow.imbalance
    value += point.gamma[rows] @ (flows[rows] - limit)
    value += first_order.sum()
    if value <= useful_above:
        return -np.inf
    return float(value + problem.physics.curvature_floor(point.lam, room))


def proves_infeasible(problem: DispatchProblem, point: Point) -> bool:
    """Whether the point's multipliers weigh the limits into one that no dispatch can meet."""
    size = np.abs(point.mu).sum() + np.abs(point.gamma).sum()
    offers = problem.offers
    if size == 0:
        return False
    zero = np.zeros_like(problem.linear)
    costless = replace(problem, offers=replace(offers, quadratic=zero), linear=zero)
    scaled = costless.point(point.x, point.mu / size, point.gamma / size, point.flow)
    # The proof covers a limit that stands in for infinity only if it does not lean on it.
    reduced = costless.reduced_cost(scaled)
    if (
        np.where(reduced > 0, -offers.lower, offers.upper)[np.abs(reduced) > 1e-9] >= offers.far
    ).any():
        return False
    clear = MARKET_INFEASIBLE * problem.power_scale
    return lagrangian_floor(costless, scaled, useful_above=clear) > clear


def is_saddle(problem: DispatchProblem, point: Point) -> bool:
    """Whether the cost falls along some direction that keeps every binding limit."""
    offers = problem.offers
    if problem.physics.is_linear:
        return False
    free = np.flatnonzero((point.x > offers.lower) & (point.x < offers.upper))
    hessian = problem.hessian(point, free)
    if is_semidefinite(hessian):
        return False
    rows = np.flatnonzero(np.abs(point.gamma) > 0)
    along = null_space(problem.physics.jacobian(point.flow, rows, offers.bus[free]), rcond=1e-10)
    least = np.linalg.eigvalsh(along.T @ hessian @ along).min(initial=0.0)
    return bool(least < -1e-8 * problem.price_scale / problem.power_scale)


def _by_bus(problem: DispatchProblem, curvature: Floats) -> tuple[Ints, Ints, Floats]:
    """The buses with offers, each offer's place among them, and each bus's least curvature."""
    buses, slot = np.unique(problem.offers.bus, return_inverse=True)
    with np.errstate(divide="ignore", over="ignore"):
        return buses, slot, 1.0 / summed(slot, 1.0 / curvature)
