"""Values and derivatives of a Program at a point, as arrays."""

from functools import cached_property

import numpy as np

from bilevel.mpec.local.derivatives import Derivatives, Stack
from bilevel.mpec.matrices import Matrix, as_dense, entries
from bilevel.mpec.model.problem import Vector, fitted
from bilevel.tolerances import TERM_SHARE
from kkt.algebra.program import Program

_STEEPEST = 1e12
"""The most that the solvers of a step can take."""


class Calculus:
    """Derivatives are by the `free` columns. Integers, pairs and sets must be decided already."""

    def __init__(self, program: Program) -> None:
        self._columns = columns = program.columns.copy()
        self._size = len(columns)
        self._polys = list(program.polys())
        self._values = Stack(self._polys)
        self.equalities = np.array([row.equality for row in program.rows], dtype=bool)
        self.free = [
            column
            for column in program.used_columns()
            if column not in columns.definitions and columns.lower[column] < columns.upper[column]
        ]
        self.lower = np.array(columns.lower)[self.free]
        self.upper = np.array(columns.upper)[self.free]

    def fit(self, point: Vector) -> Vector:
        return fitted(point, self._columns)[: self._size]

    def moved(self, point: Vector, step: Vector) -> Vector:
        result = point.copy()
        result[self.free] += step
        return self.fit(result)

    def values(self, point: Vector) -> tuple[float, Vector]:
        """The objective and the rows."""
        values = self._values(point)
        return float(values[0]), values[1:]

    def shortfalls(self, rows: Vector) -> Vector:
        short = np.where(self.equalities, np.abs(rows), np.maximum(-rows, 0.0))
        return np.where(np.isfinite(rows), short, np.inf)

    def violation(self, point: Vector) -> float:
        """The worst shortfall, with some allowance for rounding in rows of large terms."""
        objective, rows = self.values(point)
        if not (np.isfinite(objective) and np.isfinite(rows).all()):
            return np.inf
        sizes = self._values(point, absolute=True)[1:]
        return float((self.shortfalls(rows) / (1 + TERM_SHARE * sizes)).max(initial=0.0))

    @cached_property
    def _derivatives(self) -> Derivatives:
        return Derivatives(self._columns, self._polys, self.free)

    def slopes(self, point: Vector) -> tuple[Vector, Matrix]:
        """The objective's gradient and the rows' Jacobian."""
        matrix = _tamed(self._derivatives.jacobian(self.fit(point)))
        return as_dense(matrix[[0]])[0], matrix[1:]

    def hessian(self, point: Vector, multipliers: Vector) -> Matrix:
        """Of objective − multipliers · rows."""
        return _tamed(self._derivatives.hessian(self.fit(point), np.append(1.0, -multipliers)))


def _tamed(matrix: Matrix) -> Matrix:
    values = entries(matrix)
    values[...] = np.clip(np.where(np.isnan(values), 0.0, values), -_STEEPEST, _STEEPEST)
    return matrix
