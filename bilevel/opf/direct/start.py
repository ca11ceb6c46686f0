"""Starting points for the search."""

import numpy as np
import piqp
from scipy import sparse

from bilevel.arrays import Floats
from bilevel.grid.topology import summed
from bilevel.opf.direct.problem import DispatchProblem, Point


def economic_dispatch(problem: DispatchProblem) -> tuple[Floats, Floats]:
    """The offers taken, and each island's marginal cost, with no losses and no line limits."""
    offers, island = problem.offers, problem.physics.topology.island
    needed = -summed(island, problem.fixed_injection)
    x, mu = np.zeros(len(offers.bus)), np.zeros(len(needed))
    offer_island = island[offers.bus]
    for label in np.unique(offer_island):
        here = offer_island == label
        lower, upper, linear = offers.lower[here], offers.upper[here], problem.linear[here]
        # A slight slope makes supply continuous in the price, and shares load among ties.
        slope = np.maximum(
            2.0 * offers.quadratic[here], 1e-6 * problem.price_scale / (upper - lower)
        )
        kinks = np.concatenate([linear + slope * lower, linear + slope * upper])
        order = np.argsort(kinks)
        rate = np.maximum(np.cumsum(np.concatenate([1.0 / slope, -1.0 / slope])[order]), 0.0)
        supply = lower.sum() + np.concatenate([[0.0], np.cumsum(rate[:-1] * np.diff(kinks[order]))])
        mu[label] = np.interp(needed[label], supply, kinks[order])
        x[here] = np.clip((mu[label] - linear) / slope, lower, upper)
    return x, mu


def sparse_dispatch(problem: DispatchProblem, near: Point) -> Point | None:
    """The lossless optimum with every line limit, over offers, flows and angles together."""
    offers, grid = problem.offers, problem.physics.topology
    count, lines = len(offers.bus), len(grid.susceptance)
    angles = np.setdiff1d(np.arange(grid.size), grid.references)
    to_bus = sparse.csc_array((np.ones(count), (offers.bus, np.arange(count))), (grid.size, count))
    equations = sparse.block_array(
        [
            [-to_bus, grid.incidence_t, None],
            [None, sparse.diags_array(1.0 / grid.susceptance), -grid.incidence[:, angles]],
        ]
    )
    rest, free = np.zeros(lines + len(angles)), np.full(len(angles), np.inf)
    solver = piqp.SparseSolver()
    solver.setup(
        sparse.csc_matrix(sparse.diags_array(np.concatenate([2.0 * offers.quadratic, rest]))),
        np.concatenate([problem.linear, rest]),
        sparse.csc_matrix(equations),
        np.concatenate([problem.fixed_injection, -grid.shift]),
        x_l=np.concatenate([offers.lower, problem.flow_lower, -free]),
        x_u=np.concatenate([offers.upper, problem.flow_upper, free]),
    )
    solver.settings.max_iter = 100
    if solver.solve() != piqp.PIQP_SOLVED:
        return None
    found = solver.result
    push = found.z_bu - found.z_bl
    x = np.clip(found.x[:count], offers.lower, offers.upper)
    x = np.where(-push[:count] > x - offers.lower, offers.lower, x)
    x = np.where(push[:count] > offers.upper - x, offers.upper, x)
    flows, gamma = found.x[count : count + lines], push[count : count + lines]
    gamma *= np.abs(gamma) > np.where(
        gamma > 0, problem.flow_upper - flows, flows - problem.flow_lower
    )
    flow = problem.power_flow(x, near.flow)
    return problem.point(x, found.y[grid.references], gamma, flow) if flow else None
