"""What a horizon's market can do without being solved there, even though it is not convex."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from bilevel.opf.horizon.clearing import HorizonClearing
from bilevel.opf.horizon.inputs import HorizonInputs
from bilevel.opf.horizon.solver import HorizonSolver
from bilevel.opf.response.horizon.values import PRIMAL, LinearValues
from bilevel.solvers.qcqp.solver import solve
from bilevel.tolerances import MARKET_SAVING
from kkt.parametric import Piece


def priced_pieces(
    ends: Sequence[tuple[float, HorizonClearing]], outputs: LinearValues
) -> list[Piece] | None:
    """Between two global optima whose costs differ by one parameter.

    Each is at least as cheap as any other answer at its own costs, so the sum of what the
    parameter prices lies between theirs. Nothing is known of the outputs but that sum.
    """
    (first, low), (last, high) = ends
    if "local" in (low.optimality, high.optimality):
        return None
    program = low.problem.program
    priced = (high.problem.program.cost - program.cost) * ~program.is_pinned
    is_shown = (outputs.kind == PRIMAL) & (outputs.scale != 0)
    if not priced.any() or not np.isin(np.flatnonzero(priced), outputs.entry[is_shown]).all():
        return None
    weights = np.zeros(len(is_shown))
    weights[is_shown] = priced[outputs.entry[is_shown]] / outputs.scale[is_shown]
    weights /= np.linalg.norm(weights)
    origin = outputs.at(low.solution)
    fall = weights * (weights @ (outputs.at(high.solution) - origin))
    edges = np.array([np.append(last - first, 0.0 * fall), np.append(0.0, fall)])
    # What cannot move is no ray: the leader may pay for it.
    moves = ~(is_shown & program.is_pinned[outputs.entry * is_shown])
    others = np.zeros((moves.sum() - 1, 1 + len(moves)))
    others[:, 1:][:, moves] = null_space(weights[None, moves]).T
    return [Piece(np.append(first, origin), edges, np.vstack([others, -others]))]


def least_value(solver: HorizonSolver, inputs: HorizonInputs) -> float:
    """The block's objective with no limit on any flow, and any losses of a positive sum."""
    problem = solver.pose(inputs, is_relaxed=True)
    lower, upper = problem.program.lower.copy(), problem.program.upper.copy()
    flows = problem.layout.columns["flow"]
    lower[flows], upper[flows] = -np.inf, np.inf
    found = solve(replace(problem.program, lower=lower, upper=upper), problem.layout.system)
    if found is None:
        return -math.inf
    value = HorizonClearing(problem, found).offered_cost / problem.network.base_mva
    return value - MARKET_SAVING * abs(value)
