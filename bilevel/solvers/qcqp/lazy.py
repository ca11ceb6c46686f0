"""Leaving out limits until a solution comes near them. Few rows that join periods ever bind, and
all of them together make the factors dense.
"""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import binary_dilation

from bilevel.arrays import Bools, Ints
from bilevel.solvers.qcqp.interior import rough_point
from bilevel.solvers.qcqp.newton_system import NewtonSystem
from bilevel.solvers.qcqp.program import Products, Qcqp, Rows, Solution, read
from bilevel.solvers.qcqp.solver import solve, solve_by_interior

_NEAR = 0.6
"""A limit is added once less than this share of it is left."""
_ROUGH_ROUNDS = 6


@np.errstate(all="ignore")
def solve_lazily(
    program: Qcqp, rows: Ints, columns: Ints, found: Solution | None, is_over: Callable[[], bool]
) -> Solution | None:
    """Each of `rows` gives its value to one of `columns`, which has the coefficient −1 and no cost.

    Neighbours down these two families tend to bind together. `found` solves a similar program.
    """
    is_watched = np.zeros(rows.shape, dtype=bool)
    lower, upper = read(program.lower, columns), read(program.upper, columns)
    margin = _NEAR * np.minimum(np.abs(lower), np.abs(upper))
    rough_rounds = 0 if found else _ROUGH_ROUNDS
    while True:
        if found:
            value = read(found.x, columns)
            is_near = (value < lower + margin) | (value > upper - margin)
            is_watched |= binary_dilation(is_near, np.ones((3, 1), dtype=bool))
        part = _Part(program, rows[(rows >= 0) & ~is_watched], columns[(rows >= 0) & ~is_watched])
        system, point = NewtonSystem(part.program.rows), found and part.restricted(found)
        for method in (rough_point, solve_by_interior) if rough_rounds > 0 else (solve,):
            point = method(part.program, system, point, is_over)
            if point is None:
                return None
            found = part.extended(point)
            value = read(found.x, columns)
            if (~is_watched & ((value < lower) | (value > upper))).any():
                break
        else:
            return found
        rough_rounds -= 1


class _Part:
    """The program without some of its lazy rows and their columns."""

    def __init__(self, whole: Qcqp, rows: Ints, columns: Ints) -> None:
        self._whole, self._rows, self._columns = whole, rows, columns
        self._has_row: Bools = ~np.isin(np.arange(whole.rows.count), rows)
        self._has_column: Bools = ~np.isin(np.arange(whole.rows.columns), columns)
        row, first, second, weight = whole.rows.products
        new_row, new_column = np.cumsum(self._has_row) - 1, np.cumsum(self._has_column) - 1
        products = Products(new_row[row], new_column[first], new_column[second], weight)
        kept = Rows(whole.rows.matrix[self._has_row][:, self._has_column], products)
        by_column = (
            one[self._has_column] for one in (whole.lower, whole.upper, whole.cost, whole.quadratic)
        )
        self.program = Qcqp(kept, whole.right[self._has_row], *by_column)

    def restricted(self, found: Solution) -> Solution:
        return Solution(
            self.program,
            found.x[self._has_column],
            found.y[self._has_row],
            found.side[self._has_column],
        )

    def extended(self, found: Solution) -> Solution:
        whole = self._whole
        x, side, y = (
            np.zeros(size) for size in (whole.rows.columns, whole.rows.columns, whole.rows.count)
        )
        x[self._has_column], side[self._has_column], y[self._has_row] = found.x, found.side, found.y
        x[self._columns] = (whole.rows.at(x) - whole.right)[self._rows]
        return Solution(whole, x, y, side)
