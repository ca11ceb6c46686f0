"""The linearised KKT system at one set of binding limits, which ties can make singular."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from bilevel.arrays import Floats, Ints
from bilevel.opf.direct.problem import DispatchProblem, Point

_DAMPING = 1e-11
"""Keeps the system regular under tied offers and dependent limits."""


@dataclass(frozen=True)
class KktStep:
    """A change in the free offers, then in μ and the binding γ, in `power_scale` and `price_unit`.

    Attributes:
        unmet: the part of each equation that the change leaves; None if all are within tolerance.
        is_ray: the equations contradict each other. Then `change` is a direction that alters none
            of them: a dearer offer gives way to a cheaper one, or prices move along a step.
    """

    change: Floats
    unmet: Floats | None = None
    is_ray: bool = False


def kkt_step(
    problem: DispatchProblem,
    point: Point,
    free: Ints,
    rows: Ints,
    residual: Floats,
    tolerance: Floats | float,
    convex: bool = False,
) -> KktStep | None:
    """Remove `residual`: the reduced costs of `free`, the imbalances, and the misses of `rows`."""
    jacobian = problem.physics.jacobian(point.flow, rows, problem.offers.bus[free])
    size, total = len(free), len(residual)
    matrix = np.zeros((total, total), order="F")
    hessian = problem.hessian(point, free, convex)
    matrix[:size, :size] = hessian * (problem.power_scale / problem.price_unit(point))
    matrix[size:, :size] = jacobian
    matrix[:size, size:] = jacobian.T
    damping = np.full(total, _DAMPING)
    damping[size:] = -_DAMPING
    matrix.flat[:: total + 1] += damping
    right = -residual
    if (np.abs(residual) <= 0.25 * tolerance)[:size].all():
        right[:size] = 0.0  # Where the cost is nearly flat, the last digits would take long steps.
    factors, pivots, change, failed = lapack.dgesv(matrix, right, overwrite_a=True)
    length = np.abs(change).max()
    if failed or not length < np.inf:
        return None
    # What the damping absorbed. Solving for it again leaves only the singular directions.
    unmet = damping * change
    singular = lapack.dgetrs(factors, pivots, unmet)[0]
    reach = np.abs(singular).max()
    if reach < 1e-4 * length:
        return KktStep(change + singular)
    if (np.abs(unmet) <= 0.25 * tolerance).all():
        return KktStep(change - singular)
    if reach > 0.5 * length:
        return KktStep(singular / reach, damping * singular, is_ray=True)
    return KktStep(change, unmet)
