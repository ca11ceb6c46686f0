"""The Lagrangian test: a KKT point is a global optimum if the Lagrangian is least there."""

import math

import numpy as np
from scipy.linalg import null_space

from bilevel.mpec.model.problem import Follower, Problem, Vector
from bilevel.solvers.highs import matrix_of
from bilevel.tolerances import ROUNDING
from kkt.algebra.polynomial import constant, is_number, product, scaled, total
from kkt.convexity import Curvature

_LARGEST_DENSE = 2000


def lagrangian_is_convex(problem: Problem, follower: Follower, point: Vector) -> bool:
    """Convex in the follower's variables, at least along its linear equalities.

    An active linear row with 0 <= s <= S adds curvature: μ·s is at least μ·s²/S, so that much can
    be put back and the Lagrangian still lies below the objective wherever the follower may go.
    """
    columns = problem.columns.copy()
    at_decision = columns.composer({k: constant(point[k]) for k in follower.parameters})
    parts, equalities = [at_decision(follower.objective)], []
    for limit in follower.limits:
        price = point[limit.multiplier]
        if limit.affine and limit.equality:
            equalities.append(at_decision(limit.slack))
        elif price and not limit.affine:
            parts.append(scaled(at_decision(limit.slack), -price))
        elif price and len(slack := at_decision(limit.slack)) <= 2:
            widest = columns.range_of(slack)[1]
            if 0 < widest < math.inf:
                # Just under the full amount, so that no other point ties with this one unseen.
                parts.append(scaled(product(slack, slack), 0.99 * price / widest))
    lagrangian = total(parts)
    curvature = Curvature(columns, follower.own)
    if curvature.is_convex(lagrangian):
        return True
    entries = curvature.hessian(lagrangian)
    size = len(follower.own)
    if (
        entries is None
        or not equalities
        or size > _LARGEST_DENSE
        or not all(map(is_number, entries.values()))
    ):
        return False
    place = {column: k for k, column in enumerate(follower.own)}
    hessian = np.zeros((size, size))
    for (i, j), entry in entries.items():
        hessian[place[i], place[j]] = entry.get((), 0.0)
    along = null_space(matrix_of(equalities, len(columns))[0][:, follower.own].toarray())
    least = np.linalg.eigvalsh(along.T @ hessian @ along).min(initial=0.0)
    return bool(least >= -10 * ROUNDING * np.abs(hessian).max())
