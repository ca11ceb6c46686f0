"""Values and derivatives of a Program at a point, as arrays."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bilevel.mpec.model.problem import Vector, fitted
from kkt.algebra.polynomial import Poly, is_number
from kkt.algebra.program import Program

FEASIBLE = 1e-8
"""The violation below which a point counts as feasible."""


class _Stack:
    """Many polynomials, evaluated together."""

    def __init__(self, polys: Sequence[Poly]) -> None:
        monomials = [monomial for poly in polys for monomial in poly]
        width = max(map(len, monomials), default=0)
        # Column −1 is the number 1, which pads short monomials.
        padded = [monomial + (-1,) * (width - len(monomial)) for monomial in monomials]
        self._factors = np.array(padded, dtype=int).reshape(len(padded), width)
        self._coefficients = np.array([c for poly in polys for c in poly.values()], dtype=float)
        self._owners = np.repeat(np.arange(len(polys)), [len(poly) for poly in polys])
        self._count = len(polys)

    def __call__(self, point: Vector, absolute: bool = False) -> Any:
        with np.errstate(all="ignore"):
            terms = self._coefficients * np.append(point, 1.0)[self._factors].prod(axis=1)
        sums = np.bincount(self._owners, np.abs(terms) if absolute else terms, self._count)
        return sums.astype(float)


class Calculus:
    """Derivatives are by the `free` columns. Integers, pairs and sets must be decided already."""

    def __init__(self, program: Program) -> None:
        self._columns = columns = program.columns.copy()
        self._size = len(columns)
        self._polys = list(program.polys())
        self._values = _Stack(self._polys)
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
        return float((self.shortfalls(rows) / (1 + 1e-3 * sizes)).max(initial=0.0))

    @cached_property
    def _slopes(self) -> list[tuple[int, int, Poly]]:
        by, place = set(self.free), {column: k for k, column in enumerate(self.free)}
        return [
            (row, place[column], slope)
            for row, poly in enumerate(self._polys)
            for column, slope in self._columns.gradient(poly, by).items()
        ]

    @cached_property
    def _first(self) -> tuple[Any, _Stack]:
        places = np.array([entry[:2] for entry in self._slopes], dtype=int).reshape(-1, 2)
        return places.T, _Stack([entry[2] for entry in self._slopes])

    @cached_property
    def _second(self) -> tuple[Any, _Stack]:
        by, place = set(self.free), {column: k for k, column in enumerate(self.free)}
        entries = [
            (row, i, place[column], bend)
            for row, i, slope in self._slopes
            if not is_number(slope)
            for column, bend in self._columns.gradient(slope, by).items()
        ]
        places = np.array([entry[:3] for entry in entries], dtype=int).reshape(-1, 3)
        return places.T, _Stack([entry[3] for entry in entries])

    def _evaluated(self, stack: _Stack, point: Vector) -> Vector:
        """An infinite slope is taken as none: steps are checked against the true values."""
        values = stack(fitted(point, self._columns))
        return np.clip(np.where(np.isfinite(values), values, 0.0), -1e12, 1e12)

    def slopes(self, point: Vector) -> tuple[Vector, Any]:
        """The objective's gradient and the rows' Jacobian."""
        (rows, columns), stack = self._first
        shape = len(self._polys), len(self.free)
        matrix = sparse.csr_array((self._evaluated(stack, point), (rows, columns)), shape=shape)
        return matrix[[0]].toarray()[0], matrix[1:]

    def hessian(self, point: Vector, multipliers: Vector) -> Any:
        """Of objective − multipliers · rows."""
        (rows, i, j), stack = self._second
        values = self._evaluated(stack, point) * np.append(1.0, -multipliers)[rows]
        return sparse.csc_array((values, (i, j)), shape=(len(self.free),) * 2)
