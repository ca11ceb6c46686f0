"""One quadratic programme over a working set of offers and of branches."""

from dataclasses import dataclass

import numpy as np
import piqp

from bilevel.arrays import Floats, Ints
from bilevel.opf.direct.problem import DispatchProblem, Point
from bilevel.opf.losses.base import is_semidefinite


@dataclass(frozen=True)
class Step:
    """Where the linearised problem leads; `shortfall` is the scaled violation left."""

    x: Floats
    mu: Floats
    gamma: Floats
    shortfall: float


def quadratic_step(
    problem: DispatchProblem,
    point: Point,
    working: Ints,
    rows: Ints,
    penalty: float,
    damping: float,
) -> Step | None:
    """Linearise at `point`. A violated limit may stay so at `penalty`, so a step always exists."""
    offers, scale, islands = problem.offers, problem.price_scale, len(point.mu)
    power = problem.power_scale
    jacobian = problem.physics.jacobian(point.flow, rows, offers.bus[working])
    violation = np.concatenate([point.flow.imbalance, problem.overload(point.flow)[rows]])
    elastic = np.flatnonzero(violation)
    size, total = len(working), len(working) + len(elastic)

    hessian = np.zeros((total, total), order="F")
    hessian[:size, :size] = _convex_hessian(problem, point, working) * (power / scale)
    hessian[np.arange(size), np.arange(size)] += damping
    gradient = np.full(total, penalty / scale)
    gradient[:size] = problem.marginal_cost(point.x)[working] / scale
    matrix = np.zeros((len(jacobian), total))
    matrix[:, :size] = jacobian
    matrix[elastic, np.arange(size, total)] = -np.sign(violation[elastic])
    lower, upper = np.zeros(total), np.full(total, np.inf)
    lower[:size] = (offers.lower - point.x)[working] / power
    upper[:size] = (offers.upper - point.x)[working] / power
    flows = point.flow.flows[rows]
    row_lower = (problem.flow_lower[rows] - flows) / power
    row_upper = (problem.flow_upper[rows] - flows) / power
    if not total:
        return Step(point.x, point.mu, np.zeros_like(point.gamma), 0.0)

    solver = piqp.DenseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_duality_gap_abs = 1e-9
    settings.eps_rel = settings.eps_duality_gap_rel = 1e-11
    settings.max_iter = 80
    solver.setup(
        hessian,
        gradient,
        np.asfortranarray(matrix[:islands]),
        -point.flow.imbalance / power,
        np.asfortranarray(matrix[islands:]),
        row_lower,
        row_upper,
        lower,
        upper,
    )
    solver.solve()
    found = solver.result
    if not max(found.info.primal_res, found.info.dual_res) < 1e-3:
        return None

    # An interior point never quite reaches a limit: one binds where its multiplier beats its gap.
    move = found.x
    taken = np.clip(
        point.x[working] + power * move[:size], offers.lower[working], offers.upper[working]
    )
    pull = (found.z_bl - found.z_bu)[:size]
    taken = np.where(pull > (move - lower)[:size], offers.lower[working], taken)
    taken = np.where(-pull > (upper - move)[:size], offers.upper[working], taken)
    x = point.x.copy()
    x[working] = taken
    change, push = matrix[islands:] @ move, found.z_u - found.z_l
    binds = np.abs(push) > np.where(push > 0, row_upper - change, change - row_lower)
    gamma = np.zeros_like(point.gamma)
    gamma[rows] = scale * push * binds
    return Step(x, scale * found.y, gamma, float(move[size:].sum()))


def _convex_hessian(problem: DispatchProblem, point: Point, working: Ints) -> Floats:
    hessian = problem.hessian(point, working, convex=True)
    if (problem.physics.conductance >= 0).all() or is_semidefinite(hessian):
        return hessian
    values, vectors = np.linalg.eigh(hessian)
    return (vectors * np.abs(values)) @ vectors.T
