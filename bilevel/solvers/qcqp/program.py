"""The program, its points, and a builder that keeps its columns and rows in named families.

    minimise Σ quadratic·x² + cost·x
    s.t.     matrix·x + Σ weight·x_i·x_j = right,   lower ≤ x ≤ upper

An inequality is a bound on a column of its own. The data must be scaled to sizes near 1.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bilevel.arrays import Bools, Floats, Ints


class Products(NamedTuple):
    """Terms weight·x[first]·x[second] of the rows. The `first` columns determine the `second`."""

    row: Ints
    first: Ints
    second: Ints
    weight: Floats


class Rows:
    """The left sides, which re-solves share."""

    def __init__(self, matrix: sparse.csr_array, products: Products | None = None) -> None:
        none = np.zeros(0, dtype=np.int64)
        self.matrix, self.products = matrix, products or Products(none, none, none, np.zeros(0))
        self.transposed = matrix.T.tocsr()
        self.count, self.columns = matrix.shape
        self.is_linear = not len(self.products.row)

    def at(self, x: Floats) -> Floats:
        if self.is_linear:
            return self.matrix @ x
        row, first, second, weight = self.products
        return self.matrix @ x + np.bincount(row, weight * x[first] * x[second], self.count)

    def pull(self, x: Floats, y: Floats) -> Floats:
        """Jᵀy, where J is the Jacobian at x."""
        if self.is_linear:
            return self.transposed @ y
        return self.transposed @ y + self.curvature(y, x)

    def curvature(self, y: Floats, step: Floats) -> Floats:
        """The Hessian of yᵀ·rows, times `step`."""
        row, first, second, weight = self.products
        weight = weight * y[row]
        onto_first = np.bincount(first, weight * step[second], self.columns)
        return np.asarray(
            onto_first + np.bincount(second, weight * step[first], self.columns), float
        )

    def jacobian(self, x: Floats) -> sparse.csr_array:
        if self.is_linear:
            return self.matrix
        row, first, second, weight = self.products
        values = np.concatenate([weight * x[second], weight * x[first]])
        places = np.tile(row, 2), np.concatenate([first, second])
        return self.matrix + sparse.csr_array((values, places), shape=self.matrix.shape)

    @cached_property
    def is_curved(self) -> Bools:
        """Per column, whether it is the first of some product."""
        return np.bincount(self.products.first, minlength=self.columns) > 0


@dataclass(frozen=True, eq=False)
class Qcqp:
    rows: Rows
    right: Floats
    lower: Floats
    upper: Floats
    cost: Floats
    quadratic: Floats

    def value(self, x: Floats) -> float:
        return float((self.quadratic * x + self.cost) @ x)

    def reduced_costs(self, x: Floats, y: Floats) -> Floats:
        """The multiplier of each lower bound less that of the upper one."""
        return self.cost + 2.0 * self.quadratic * x - self.rows.pull(x, y)

    @cached_property
    def is_pinned(self) -> Bools:
        return self.lower >= self.upper


@dataclass(frozen=True, eq=False)
class Solution:
    """`y` is the slope of the optimal value in `right`.

    `side` is −1 for a column that is held at its lower bound, 1 at its upper, and otherwise 0.
    """

    program: Qcqp
    x: Floats
    y: Floats
    side: Floats

    @cached_property
    def reduced_costs(self) -> Floats:
        return self.program.reduced_costs(self.x, self.y)

    @property
    def price_unit(self) -> float:
        """1, or more where multipliers soar and rounding follows them."""
        return max(1.0, 0.01 * float(np.abs(self.y).max(initial=0.0)))

    def errors(self, near: float = 0.0) -> tuple[Floats, Floats, Floats]:
        """By how much the rows, the bounds and stationarity are missed, whatever `side` says.

        A column within `near` of a bound has reached it.
        """
        program, x, reduced = self.program, self.x, self.reduced_costs
        is_held = np.where(reduced > 0, x - program.lower, program.upper - x) <= near
        outside = np.maximum(np.maximum(program.lower - x, x - program.upper), 0.0)
        return np.abs(program.rows.at(x) - program.right), outside, np.abs(reduced) * ~is_held


class Builder:
    """A family is an array of column or row numbers, with −1 where it has no member."""

    def __init__(self) -> None:
        self.column_count = self.row_count = 0
        self._entries: list[list[np.ndarray]] = [[np.zeros(0, int), np.zeros(0, int), np.zeros(0)]]
        self._products: list[list[np.ndarray]] = []

    def columns(self, present: Bools) -> Ints:
        family, self.column_count = _numbered(present, self.column_count)
        return family

    def rows(self, present: Bools) -> Ints:
        family, self.row_count = _numbered(present, self.row_count)
        return family

    def add(self, rows: ArrayLike, columns: ArrayLike, weights: ArrayLike) -> None:
        """The arguments are broadcast together. Terms with a missing member are left out."""
        self._entries.append(_present(rows, columns, weights))

    def add_matrix(self, rows: Ints, columns: Ints, matrix: sparse.sparray) -> None:
        """matrix·columns in `rows`, once for each row of the two families."""
        entries = sparse.coo_array(matrix)
        self.add(rows[..., entries.row], columns[..., entries.col], entries.data)

    def add_products(self, rows: Ints, first: Ints, second: Ints, weights: ArrayLike) -> None:
        self._products.append(_present(rows, first, second, weights))

    def finish(self) -> Rows:
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        shape = self.row_count, self.column_count
        products = [*map(np.concatenate, zip(*self._products, strict=True))]
        matrix = sparse.csr_array((values, (rows, columns)), shape=shape)
        return Rows(matrix, Products(*products) if products else None)


def _numbered(present: Bools, first: int) -> tuple[Ints, int]:
    family, count = np.full(present.shape, -1), int(present.sum())
    family[present] = np.arange(first, first + count)
    return family, first + count


def _present(*arrays: ArrayLike) -> list[np.ndarray]:
    *members, weights = np.broadcast_arrays(*arrays)
    kept = np.logical_and.reduce([weights != 0, *(one >= 0 for one in members)])
    return [one[kept] for one in (*members, weights)]


def read(values: ArrayLike, family: Ints) -> Floats:
    """The values of a family's members, with 0 where it has none."""
    return np.append(values, 0.0)[family]
