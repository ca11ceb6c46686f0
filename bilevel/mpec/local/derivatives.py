"""Values and derivatives of many polynomials at a point.

The chain rule through defined columns is applied to numbers: written out, the third derivatives
of a follower's objective can have millions of terms.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bilevel.mpec.matrices import Matrix, assembled, diagonal, joined
from bilevel.mpec.model.problem import Vector
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, columns_in, evaluate, is_number, partials

_STEEPEST = 1e100
_SMALL = 80


class Stack:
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

    def __call__(self, point: Vector, absolute: bool = False) -> Vector:
        with np.errstate(all="ignore"):
            terms = self._coefficients * np.append(point, 1.0)[self._factors].prod(axis=1)
        sums = np.bincount(self._owners, np.abs(terms) if absolute else terms, self._count)
        return sums.astype(float)


def _finite(values: Vector) -> Vector:
    """An infinite slope is taken as none: steps are checked against the true values."""
    return np.clip(np.where(np.isfinite(values), values, 0.0), -_STEEPEST, _STEEPEST)


class Derivatives:
    """Of `polys`, by the plain columns `by`. Points must have their defined columns filled in."""

    def __init__(self, columns: Columns, polys: Sequence[Poly], by: Sequence[int]) -> None:
        needed = columns.needed_by(polys)
        defined = sorted(columns.depending_on(by, needed).difference(by))
        self._definitions = [columns.definitions[column] for column in defined]
        depths: dict[int, int] = {}
        for column, (_, argument, _) in zip(defined, self._definitions, strict=True):
            depths[column] = 1 + max(depths.get(k, 0) for k in columns_in(argument))
        self._depth = max(depths.values(), default=0)
        self._count, self._width = len(polys), len(by)
        self._place = {column: k for k, column in enumerate([*by, *defined])}
        self._is_small = max(len(polys) + len(defined), len(self._place)) <= _SMALL
        self._slopes = [
            (row, self._place[column], slope)
            for row, poly in enumerate([*polys, *(d.argument for d in self._definitions)])
            for column, slope in partials(poly).items()
            if column in self._place
        ]
        self._where = np.array([entry[:2] for entry in self._slopes], dtype=int).reshape(-1, 2).T
        self._first = Stack([entry[2] for entry in self._slopes])

    @cached_property
    def _second(self) -> tuple[np.ndarray, Stack]:
        entries = [
            (row, i, self._place[column], bend)
            for row, i, slope in self._slopes
            if not is_number(slope)
            for column, bend in partials(slope).items()
            if column in self._place
        ]
        places = np.array([entry[:3] for entry in entries], dtype=int).reshape(-1, 3)
        return places.T, Stack([entry[3] for entry in entries])

    def _partials(self, point: Vector) -> Matrix:
        """Of the polynomials and then the arguments, as if the defined columns were free."""
        shape = self._count + len(self._definitions), len(self._place)
        rows, columns = self._where
        return assembled(_finite(self._first(point)), rows, columns, shape, self._is_small)

    def _outer(self, point: Vector) -> tuple[Vector, Vector]:
        both = [d.derivatives_at(evaluate(d.argument, point)) for d in self._definitions]
        slopes, bends = _finite(np.array(both)).T
        return slopes, bends

    def _chain(self, arguments: Matrix, slopes: Vector) -> Matrix:
        """The derivatives of all the columns by the plain ones."""
        plain = diagonal(np.ones(self._width), arguments)
        inner = diagonal(slopes, arguments) @ arguments
        chain = joined([[plain], [inner[:, : self._width]]])
        for _ in range(self._depth - 1):
            chain = joined([[plain], [inner @ chain]])
        return chain

    @np.errstate(all="ignore")
    def jacobian(self, point: Vector) -> Matrix:
        matrix, count = self._partials(point), self._count
        if not self._definitions:
            return matrix
        return matrix[:count] @ self._chain(matrix[count:], self._outer(point)[0])

    @np.errstate(all="ignore")
    def hessian(self, point: Vector, weights: Vector) -> Matrix:
        """Of the weighted sum of the polynomials."""
        if not self._definitions:
            return self._bends(point, weights)
        matrix, (slopes, bends) = self._partials(point), self._outer(point)
        adjoints = np.zeros(len(slopes))
        for _ in range(self._depth):
            adjoints = (matrix.T @ np.append(weights, slopes * adjoints))[self._width :]
        chain = self._chain(matrix[self._count :], slopes)
        arguments = matrix[self._count :] @ chain
        direct = chain.T @ self._bends(point, np.append(weights, slopes * adjoints)) @ chain
        return direct + arguments.T @ diagonal(adjoints * bends, matrix) @ arguments

    def _bends(self, point: Vector, weights: Vector) -> Matrix:
        (rows, i, j), stack = self._second
        size = len(self._place)
        return assembled(_finite(stack(point)) * weights[rows], i, j, (size, size), self._is_small)
