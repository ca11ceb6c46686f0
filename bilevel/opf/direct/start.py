"""Starting points for the search."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from bilevel.arrays import Floats
from bilevel.grid.topology import summed
from bilevel.opf.direct.deadline import Deadline
from bilevel.opf.direct.problem import DispatchProblem, Point
from bilevel.solvers.qcqp.newton_system import NewtonSystem
from bilevel.solvers.qcqp.program import Qcqp, Rows
from bilevel.solvers.qcqp.solver import solve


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


def warm_start(problem: DispatchProblem, before: DispatchProblem, old: Point) -> Point | None:
    """The answer `old` of a similar problem, as a point of this one where the same limits bind."""
    offers, grid, old_grid = problem.offers, problem.physics.topology, before.physics.topology
    if len(before.offers.fixed) != len(offers.fixed) or old_grid.size != grid.size:
        return None
    x, gamma, near = old.x, old.gamma, old.flow
    if offers is not before.offers:
        if np.array_equal(offers.generator, before.offers.generator):
            is_full = x >= before.offers.upper
            x = offers.within_limits(
                np.where(is_full & (offers.upper < offers.far), offers.upper, x)
            )
        else:
            x = offers.taken_for(before.offers.dispatch(x))
    if problem.physics is not before.physics:
        near = replace(near, workspace=None)
        rows = gamma[: len(problem.flow_lower)].nonzero()[0]
        is_same = grid.from_position[rows] == old_grid.from_position[rows]
        rows = rows[is_same & (grid.to_position[rows] == old_grid.to_position[rows])]
        gamma = np.zeros(len(problem.flow_lower))
        gamma[rows] = old.gamma[rows]
    if problem.flow_upper is not before.flow_upper:
        limit = np.where(gamma > 0, problem.flow_upper, problem.flow_lower)
        gamma = np.where(np.isinf(limit), 0.0, gamma)
    if (
        problem.physics is before.physics
        and gamma is old.gamma
        and x is old.x
        and (problem.fixed_injection == before.fixed_injection).all()
    ):
        return old
    flow = problem.power_flow(x, near)
    return problem.point(x, old.lam[grid.references], gamma, flow) if flow else None


def sparse_dispatch(problem: DispatchProblem, near: Point, clock: Deadline) -> Point | None:
    """The lossless optimum with every line limit, over offers, flows and angles together."""
    offers, grid = problem.offers, problem.physics.topology
    count, lines = len(offers.bus), len(grid.susceptance)
    angles = np.setdiff1d(np.arange(grid.size), grid.references)
    to_bus = sparse.csc_array((np.ones(count), (offers.bus, np.arange(count))), (grid.size, count))
    stiffness = np.median(np.abs(grid.susceptance)) / 100.0
    equations = sparse.block_array(
        [
            [-to_bus, grid.incidence_t, None],
            [None, sparse.diags_array(stiffness / grid.susceptance), -grid.across[:, angles]],
        ]
    )
    # In units of the two scales, so that the solver's tolerances mean the same in every case.
    power, price = problem.power_scale, problem.price_scale
    rest, free = np.zeros(lines + len(angles)), np.full(len(angles), np.inf)
    lower = np.concatenate([offers.lower, problem.flow_lower, -free]) / power
    upper = np.concatenate([offers.upper, problem.flow_upper, free]) / power
    program = Qcqp(
        Rows(sparse.csr_array(equations)),
        np.concatenate([problem.fixed_injection, -grid.shift * stiffness]) / power,
        lower,
        upper,
        np.concatenate([problem.linear, rest]) / price,
        np.concatenate([offers.quadratic, rest]) * (power / price),
    )
    found = solve(program, NewtonSystem(program.rows), is_over=lambda: clock.over)
    if found is None:
        return None
    side = found.side[:count]
    x = offers.within_limits(power * found.x[:count])
    x = np.where(side < 0, offers.lower, np.where(side > 0, offers.upper, x))
    push = -found.reduced_costs * (found.side != 0)
    mu, gamma = -price * found.y[grid.references], price * push[count : count + lines]
    flow = problem.power_flow(x, near.flow)
    return problem.point(x, mu, gamma, flow) if flow else None
