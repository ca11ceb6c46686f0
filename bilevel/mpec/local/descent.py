"""A local minimum by sequential quadratic programming, with an l1 penalty and a trust region."""

from collections.abc import Callable

import numpy as np
import piqp
from scipy import sparse

from bilevel.mpec.local.calculus import Calculus
from bilevel.mpec.matrices import Matrix, as_dense, assembled, diagonal, is_dense, joined
from bilevel.mpec.model.problem import Vector
from bilevel.tolerances import FEASIBLE
from kkt.deadline import check_deadline

_LARGEST_PENALTY = 1e8
_LARGEST_DENSE = 150


def descend(
    calculus: Calculus,
    start: Vector,
    may_go_on: Callable[[], bool],
    steps: int = 40,
    precision: float = 1e-11,
) -> Vector:
    """Where the descent stops. That need not be feasible."""
    point = calculus.fit(start)
    if not calculus.free or calculus.violation(point) == np.inf:
        return point
    multipliers = np.zeros(len(calculus.equalities))
    penalty = 10 * max(1.0, np.abs(calculus.slopes(point)[0]).max())
    radius = 1.0
    for _ in range(steps):
        if not may_go_on():
            break
        model = _Model(calculus, point, multipliers, radius, precision)
        step, prices = model.solve(model.rows, penalty)
        # Raise the penalty while that buys feasibility.
        while step is not None and penalty < _LARGEST_PENALTY and may_go_on():
            left = model.shortfall(step)
            if left <= max(FEASIBLE, precision):
                break
            firmer, firmer_prices = model.solve(model.rows, 10 * penalty)
            if firmer is None or model.shortfall(firmer) > 0.9 * left:
                break
            step, prices, penalty = firmer, firmer_prices, 10 * penalty
        if step is None:
            break
        merit = _merit(calculus, point, penalty)
        promised = merit - model.merit(step, penalty)
        if promised <= precision * (1 + abs(merit)):
            if calculus.violation(point) <= max(FEASIBLE, precision) or penalty >= _LARGEST_PENALTY:
                break
            penalty *= 10
            continue
        trial = calculus.moved(point, step)
        if merit - _merit(calculus, trial, penalty) < 0.5 * promised and may_go_on():
            # A second solve, allowing for the rows' curvature, saves a good step from rejection.
            bent = calculus.values(trial)[1] - model.jacobian @ step
            corrected = model.solve(bent, penalty)[0] if np.isfinite(bent).all() else None
            if corrected is not None:
                trial = calculus.moved(point, corrected)
        gained = merit - _merit(calculus, trial, penalty)
        length = np.abs(step / model.scales).max()
        if gained > 0.1 * promised:
            point, multipliers = trial, prices
            radius = min(max(radius, 3 * length), 10.0) if gained > 0.5 * promised else radius
        elif (radius := length / 4) < 1e-9:
            break
    return point


def _merit(calculus: Calculus, point: Vector, penalty: float) -> float:
    objective, rows = calculus.values(point)
    merit = objective + penalty * calculus.shortfalls(rows).sum()
    return float(merit) if np.isfinite(merit) else np.inf


def _convexified(hessian: Matrix) -> Matrix:
    curved = np.unique(hessian.nonzero()[0])
    if len(curved) > _LARGEST_DENSE:
        own = hessian.diagonal()
        others = abs(hessian).sum(axis=1) - np.abs(own)
        return hessian + diagonal(np.maximum(others - own, 0.0), hessian)
    values, vectors = np.linalg.eigh(as_dense(hessian[curved][:, curved]))
    if not len(curved) or values[0] >= 0:
        return hessian
    block = (vectors * np.maximum(values, 0.0)) @ vectors.T
    rows, columns = np.repeat(curved, len(curved)), np.tile(curved, len(curved))
    return assembled(block.ravel(), rows, columns, hessian.shape, is_dense(hessian))


class _Model:
    """The quadratic program of one step. Elastic columns keep it feasible."""

    def __init__(
        self, calculus: Calculus, point: Vector, prices: Vector, radius: float, precision: float
    ) -> None:
        self._calculus, self._precision = calculus, precision
        self._objective, self.rows = calculus.values(point)
        self._gradient, self.jacobian = calculus.slopes(point)
        self._hessian = _convexified(calculus.hessian(point, prices))
        here = point[calculus.free]
        self.scales = 1 + np.abs(here)
        equal = calculus.equalities
        ease = diagonal(np.ones(len(equal)), self.jacobian)
        self._elastic = len(equal) + int(equal.sum())
        matrix = joined([[self.jacobian, ease, -ease[:, equal]]])
        if is_dense(matrix):
            bends = np.pad(self._hessian, (0, self._elastic))
        else:
            bends = sparse.block_diag([self._hessian, sparse.csc_array((self._elastic,) * 2)])
        self._matrices = [
            sparse.csc_matrix(part) for part in (bends, matrix[equal], matrix[~equal])
        ]
        reach = radius * self.scales
        self._lower = np.append(np.maximum(calculus.lower - here, -reach), np.zeros(self._elastic))
        self._upper = np.append(np.minimum(calculus.upper - here, reach), [np.inf] * self._elastic)

    def solve(self, rows: Vector, penalty: float) -> tuple[Vector | None, Vector]:
        equal = self._calculus.equalities
        hessian, equalities, inequalities = self._matrices
        check_deadline()
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = max(self._precision / 10, 1e-10)
        solver.settings.eps_duality_gap_abs = max(self._precision, 1e-10)
        solver.settings.eps_rel = 1e-11
        solver.settings.max_iter = 80
        cost = np.append(self._gradient, np.full(self._elastic, penalty))
        limits = -rows[~equal], np.full((~equal).sum(), np.inf)
        solver.setup(
            hessian, cost, equalities, -rows[equal], inequalities, *limits, self._lower, self._upper
        )
        solver.solve()
        prices = np.zeros(len(equal))
        prices[equal], prices[~equal] = -solver.result.y, solver.result.z_l
        step = np.clip(solver.result.x, self._lower, self._upper)[: len(self._gradient)]
        usable = np.isfinite(step).all() and np.isfinite(prices).all()
        return step if usable else None, prices

    def shortfall(self, step: Vector) -> float:
        return float(self._calculus.shortfalls(self.rows + self.jacobian @ step).sum())

    def merit(self, step: Vector, penalty: float) -> float:
        change = self._gradient @ step + step @ (self._hessian @ step) / 2
        return float(self._objective + change + penalty * self.shortfall(step))
