"""The matrix [[H + D, Jᵀ], [J, 0]] of Newton's method, factorised many times in one pattern."""

from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import splu

from bilevel.arrays import Bools, Floats
from bilevel.solvers.qcqp.program import Rows

_DAMPING = 1e-11
"""On both diagonals. It keeps the matrix regular under ties and dependent rows."""
_DAMPINGS = (1e-7, 1e-9), (1e-6, 1e-8), (1e-5, 1e-7)
_CROSS_TERM_DAMPINGS = (1e-5, 1e-9), (1e-5, 2e-8), (1e-4, 5e-7)
"""What LDLᵀ needs on top, on columns and rows, since it does not pivot. It takes the first that
rounding does not spoil."""


class SingularError(ArithmeticError):
    """A factorisation met a zero pivot."""


class NewtonSystem:
    """Factors of a more strongly damped matrix precondition the solves.

    Attributes:
        pivots: use LU with pivoting, which is several times slower.
    """

    def __init__(self, rows: Rows) -> None:
        self.rows, self.pivots = rows, False
        columns, size = rows.columns, rows.columns + rows.count
        entries, (row, first, second, _) = rows.matrix.tocoo(), rows.products
        self._entries, diagonal = entries.data, np.arange(size)
        above = np.concatenate([diagonal, entries.col, first, second, np.minimum(first, second)])
        beside = [diagonal, columns + entries.row, columns + row, columns + row]
        places = (
            np.concatenate([*beside, np.maximum(first, second)]).astype(np.int64) * size + above
        )
        distinct, self._slots = np.unique(places, return_inverse=True)
        self._beside, self._above = np.divmod(distinct, size)
        starts = np.searchsorted(self._beside, np.arange(size + 1))
        self._upper = sparse.csc_matrix(
            (np.zeros(len(distinct)), self._above, starts), (size, size)
        )
        self._lower = self._upper.T
        self._diagonal = self._slots[:size]
        self._signs = np.append(np.ones(columns), -np.ones(rows.count))
        self._has_cross_terms = bool((first != second).any())
        self._ldl: Any = None
        self._lu: Any = None

    def __reduce__(self) -> tuple[type, tuple[Rows]]:
        return NewtonSystem, (self.rows,)

    def factorise(self, x: Floats, y: Floats, diagonal: Floats, is_free: Bools) -> None:
        """At this point, over the free columns. The others do not move."""
        rows, (row, first, second, weight) = self.rows, self.rows.products
        hessian = -weight * y[row] * (1.0 + (first == second))
        values = (
            diagonal,
            np.zeros(rows.count),
            self._entries,
            weight * x[second],
            weight * x[first],
        )
        data = np.bincount(self._slots, np.concatenate([*values, hessian]))
        self._is_kept = np.append(is_free, np.ones(rows.count, dtype=bool))
        data *= self._is_kept[self._above] & self._is_kept[self._beside]
        data[self._diagonal] += _DAMPING * self._signs + ~self._is_kept
        self._upper.data[:] = data
        self._on_diagonal = data[self._diagonal]
        self._dampings = iter(_CROSS_TERM_DAMPINGS if self._has_cross_terms else _DAMPINGS)
        if not self._factorise_next():
            raise SingularError

    def _factorise_next(self) -> bool:
        """With the next damping that meets no zero pivot."""
        for on_columns, on_rows in self._dampings:
            extra = np.where(self._signs > 0, on_columns, -on_rows) * (not self.pivots)
            self._upper.data[self._diagonal] = self._on_diagonal + extra
            self._counted_twice = self._on_diagonal + 2.0 * extra
            try:
                if self.pivots:
                    self._dampings = iter(())
                    whole = self._upper + sparse.triu(self._upper, 1).T
                    self._lu = splu(sparse.csc_array(whole), diag_pivot_thresh=0.1)
                elif self._ldl is None:
                    self._ldl = qdldl.Solver(self._upper, upper=True)
                else:
                    self._ldl.update(self._upper, upper=True)
            except (RuntimeError, ValueError):
                self._ldl = None
            else:
                return True
        return False

    @property
    def is_convex(self) -> bool:
        """Whether H + D curves upwards along the rows, as far as the factors show."""
        if self.rows.is_linear or self.pivots:
            return True
        return int(np.count_nonzero(self._ldl.factors()[1] < 0)) <= self.rows.count

    def _times(self, vector: Floats) -> Floats:
        return self._upper @ vector + self._lower @ vector - self._counted_twice * vector

    def solve(
        self, reduced: Floats, missed: Floats, refinements: int, tolerance: float
    ) -> tuple[Floats, Floats, float]:
        """The changes of x and y that remove these reduced costs and misses, and what they leave.

        Where the equations contradict each other, the changes are long, and point along a ray on
        which none of them changes.
        """
        right = -np.concatenate([reduced, missed]) * self._is_kept
        size = np.abs(right).max(initial=0.0)
        step, left = self._refined(right, refinements, tolerance)
        while refinements and not left <= max(0.5 * size, tolerance) and self._factorise_next():
            step, left = self._refined(right, refinements, tolerance)
        left += _DAMPING * float(np.abs(step).max(initial=0.0))
        return step[: self.rows.columns], -step[self.rows.columns :], left

    def _refined(self, right: Floats, count: int, tolerance: float) -> tuple[Floats, float]:
        """The generalised conjugate residual method. Gives the step and its largest residual."""
        factors = self._lu if self.pivots else self._ldl
        if factors is None:
            raise SingularError
        step = factors.solve(right)
        if not count:
            return step, 0.0
        residual = right - self._times(step)
        if not np.abs(residual).max(initial=0.0) <= 30.0 * np.abs(right).max(initial=0.0):
            return step, np.inf
        ways: list[tuple[Floats, Floats]] = []
        while (left := np.abs(residual).max(initial=0.0)) > tolerance and len(ways) < count:
            way = factors.solve(residual)
            effect = self._times(way)
            for old_way, old_effect in ways:
                share = effect @ old_effect
                way -= share * old_way
                effect -= share * old_effect
            if not 0 < (size := np.sqrt(effect @ effect)) < np.inf:
                break
            ways.append((way / size, effect / size))
            share = residual @ ways[-1][1]
            step, residual = step + share * ways[-1][0], residual - share * ways[-1][1]
        return step, float(left)
