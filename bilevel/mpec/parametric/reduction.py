"""From a sparse convex quadratic program to its reduced form.

Free variables that equalities determine are eliminated, rows on one variable become its bounds,
rows out of reach are dropped, and what is left is scaled to sizes near 1.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.linalg import qr

from bilevel.arrays import Bools, Floats, Ints
from bilevel.tolerances import POSITIVE, RANK, WIDEST_SPREAD
from kkt.parametric import ReducedForm

_MOST_ELIMINATED, _MOST_ENTRIES = 1500, 4_000_000
"""The form is dense."""
_ROUNDING = 1e-11


class NotReducibleError(Exception):
    """The program is too large for a dense form, or too badly scaled for its tolerances."""


@dataclass(frozen=True)
class QuadraticProgram:
    """Minimise Σ quadratic·y² + (cost·(1, p))·y, where slack = room·(1, p) + rows·y."""

    quadratic: Floats
    cost: Floats
    rows: sparse.csr_array
    room: Floats
    is_equality: Bools


class Reduction:
    """The form's arrays, and the way back to the program's variables and multipliers."""

    def __init__(self, program: QuadraticProgram, upper: Floats) -> None:
        """The parameters lie between 0 and `upper`."""
        self._program, self._upper = program, upper
        self._find_bounds()
        self._eliminate()
        self._drop_slack_rows()
        self._scale()

    def _find_bounds(self) -> None:
        program, size = self._program, len(self._program.quadratic)
        self._bounds = np.array([np.full(size, -np.inf), np.full(size, np.inf)])
        self._hull = self._bounds.copy()
        self._bound_rows = np.full((2, size), -1)
        for row in np.flatnonzero((np.diff(program.rows.indptr) == 1) & ~program.is_equality):
            place = program.rows.indptr[row]
            column, slope = program.rows.indices[place], program.rows.data[place]
            side, sign = (0, 1.0) if slope > 0 else (1, -1.0)
            widest = program.room[row, 0] + np.maximum(program.room[row, 1:], 0.0) @ self._upper
            limit = -widest / slope
            self._hull[side, column] = sign * max(sign * limit, sign * self._hull[side, column])
            if not program.room[row, 1:].any() and sign * limit > sign * self._bounds[side, column]:
                self._bounds[side, column], self._bound_rows[side, column] = limit, row
        if (self._bounds[0] > self._bounds[1]).any():
            raise NotReducibleError

    def _eliminate(self) -> None:
        program = self._program
        equalities = np.flatnonzero(program.is_equality)
        is_free = np.isinf(self._hull).all(axis=0) & (program.quadratic == 0)
        free = np.flatnonzero(is_free & (abs(program.rows[equalities]).sum(axis=0) > 0))
        size = program.rows.shape[0] * (len(is_free) - min(len(free), len(equalities)))
        if (
            max(len(free), len(equalities) * bool(len(free))) > _MOST_ELIMINATED
            or size > _MOST_ENTRIES
        ):
            raise NotReducibleError
        block = program.rows[equalities][:, free].toarray()
        rows, columns, self._inverse = _pivots(block.tobytes(), block.shape)
        self._pivot_rows, self._gone = equalities[rows], free[columns]
        self._kept = np.setdiff1d(np.arange(len(is_free)), self._gone)
        others = np.setdiff1d(
            np.arange(len(program.room)), [*self._pivot_rows, *self._bound_rows.flat]
        )
        self._rows = others[np.argsort(~program.is_equality[others], kind="stable")]

        def dense(rows: Ints) -> Floats:
            """The slacks' coefficients in (1, p, the kept variables)."""
            return np.hstack([program.room[rows], program.rows[rows][:, self._kept].toarray()])

        pivots = dense(self._pivot_rows)
        sizes = np.abs(self._inverse).max(axis=1, initial=0.0)[:, None] * np.abs(pivots).sum(axis=0)
        self._solved = _cleaned(-self._inverse @ pivots, 1e-3 * sizes)
        through, own = program.rows[self._rows][:, self._gone], dense(self._rows)
        self._slacks = _cleaned(own + through @ self._solved, abs(through) @ np.abs(self._solved))
        moved = self._solved[:, program.room.shape[1] :].T
        self._cost = _cleaned(
            program.cost[self._kept] + moved @ program.cost[self._gone],
            np.abs(program.cost[self._kept]),
        )

    def _drop_slack_rows(self) -> None:
        lower = np.concatenate([[1.0], np.zeros(len(self._upper)), self._hull[0, self._kept]])
        upper = np.concatenate([[1.0], self._upper, self._hull[1, self._kept]])
        ends = np.where(self._slacks > 0, lower, np.where(self._slacks < 0, upper, 0.0))
        terms = self._slacks * ends
        is_slack = terms.sum(axis=1) > POSITIVE * np.abs(terms).sum(axis=1)
        is_void = ~self._slacks.any(axis=1) & ~self._program.is_equality[self._rows]
        keep = self._program.is_equality[self._rows] | ~(is_slack | is_void)
        self._rows, self._slacks = self._rows[keep], self._slacks[keep]

    def _scale(self) -> None:
        """A variable's unit is its range, or the amount at which it counts in a row if less."""
        count, (lower, upper) = 1 + len(self._upper), self._bounds[:, self._kept]
        quadratic, reach = self._program.quadratic[self._kept], np.append(1.0, self._upper)
        self._anchor = np.clip(0.0, lower, upper)
        room, rows = self._slacks[:, :count].copy(), -self._slacks[:, count:]
        room[:, 0] = _cleaned(room[:, 0] - rows @ self._anchor, np.abs(room[:, 0]))
        cost = self._cost.copy()
        cost[:, 0] += 2.0 * quadratic * self._anchor

        widths = np.diff(self._hull[:, self._kept], axis=0)[0]
        with np.errstate(divide="ignore", invalid="ignore"):
            counts_at = (np.abs(room) @ reach)[:, None] / np.abs(rows)
            turns_at = np.abs(cost) @ reach / quadratic
        candidates = [widths, [_typical(column, np.inf) for column in counts_at.T]]
        units = np.min([np.where(np.greater(one, 0), one, np.inf) for one in candidates], axis=0)
        known = (np.abs(rows) * np.where(np.isfinite(units), units, 0.0)).max(axis=1, initial=0.0)
        for column in np.flatnonzero(np.isinf(units)):
            is_in = rows[:, column] != 0
            units[column] = _typical(known[is_in] / np.abs(rows[is_in, column]), turns_at[column])
        self._units = units = np.where(
            (units > 0) & np.isfinite(units), units, _typical(units, 1.0)
        )
        rows = rows * units
        sizes = np.abs(rows).max(axis=1, initial=0.0)
        self._row_units = np.where(sizes > 0, sizes, np.maximum(np.abs(room) @ reach, 1e-300))
        self._row_units[~self._slacks.any(axis=1)] = 1.0
        worth = np.abs(cost) @ reach * units + quadratic * units**2
        self._money = _typical(worth, 1.0)

        self._bounds = (np.array([lower, upper]) - self._anchor) / units
        self._matrix, self._room = (part / self._row_units[:, None] for part in (rows, room))
        self._slope = cost * units[:, None] / self._money
        self._quadratic = quadratic * units**2 / self._money
        finite = self._bounds[np.isfinite(self._bounds)]
        spread = np.concatenate([finite, self._room.ravel(), worth / self._money])
        self.has_faint_costs = bool(((worth > 0) & (worth < self._money / WIDEST_SPREAD)).any())
        if np.abs(spread).max(initial=0.0) > WIDEST_SPREAD or not len(units):
            raise NotReducibleError

    def form(self, outputs: sparse.csr_array) -> ReducedForm:
        equalities = int(self._program.is_equality[self._rows].sum())
        return ReducedForm(
            self._bounds[0],
            self._bounds[1],
            self._quadratic,
            self._slope[:, 0],
            self._slope[:, 1:],
            self._matrix,
            self._room[:, 0],
            self._room[:, 1:],
            equalities,
            self._opposites(equalities),
            outputs,
        )

    def _opposites(self, first: int) -> Ints:
        """Rows whose slacks sum to more than zero cannot bind together."""
        opposite = np.full(len(self._matrix), -1)
        keys = np.round(self._matrix, 11) + 0.0
        known = {keys[row].tobytes(): row for row in range(first, len(keys))}
        for row in range(first, len(keys)):
            other = known.get((0.0 - keys[row]).tobytes(), row)
            both = self._room[row] + self._room[other]
            if other != row and both[0] + np.minimum(both[1:], 0.0) @ self._upper > POSITIVE:
                opposite[row] = other
        return opposite

    def variables(self, chosen: Ints) -> Floats:
        """These variables of the program, over the form's state."""
        count, size = 1 + len(self._upper), len(self._kept)
        found = np.zeros((len(chosen), count + size))
        for index, row in enumerate(found):
            if len(at := np.flatnonzero(self._gone == chosen[index])):
                row[:] = self._solved[at[0]]
            else:
                row[count + np.searchsorted(self._kept, chosen[index])] = 1.0
        found[:, 0] += found[:, count:] @ self._anchor
        found[:, count:] *= self._units
        return np.hstack([found, np.zeros((len(chosen), len(self._rows) + 2 * size))])

    def multipliers(self, chosen: Ints) -> Floats:
        """The multipliers of these rows, over the form's state."""
        program, count, size = self._program, 1 + len(self._upper), len(self._kept)
        found = np.zeros((len(chosen), count + 3 * size + len(self._rows)))
        by_parameter, _, by_row, by_bound = np.hsplit(
            found, np.cumsum([count, size, len(self._rows)])
        )
        through = program.rows[self._rows][:, self._gone]
        bound_rows = self._bound_rows[:, self._kept].ravel()
        for index, row in enumerate(chosen):
            by_row[index] = self._rows == row
            for at in np.flatnonzero(bound_rows == row):
                slope = abs(program.rows.data[program.rows.indptr[row]])
                by_bound[index, at] = self._money / (slope * self._units[at % size])
            for at in np.flatnonzero(self._pivot_rows == row):
                # From the stationarity of the eliminated variables.
                column = self._inverse[:, at]
                by_parameter[index] = column @ program.cost[self._gone]
                by_row[index] = -_cleaned(through @ column, abs(through) @ np.abs(column))
        by_row *= self._money / self._row_units
        return found


def _cleaned(values: Floats, sizes: Floats) -> Floats:
    """Without what is only the rounding of sums whose terms have these sizes."""
    return np.where(np.abs(values) <= _ROUNDING * sizes, 0.0, values)


def _typical(values: Floats, default: float) -> float:
    usable = values[(values > 0) & np.isfinite(values)]
    return float(np.median(usable)) if len(usable) else default


@lru_cache(maxsize=2)
def _pivots(data: bytes, shape: tuple[int, int]) -> tuple[Ints, Ints, Floats]:
    """A largest regular square in a matrix, and its inverse. Followers often share the matrix."""
    matrix = np.frombuffer(data).reshape(shape)
    if not matrix.size:
        return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros((0, 0))
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=1, keepdims=True), 1e-300)
    scaled /= np.abs(scaled).max(axis=0)
    triangle, order = qr(scaled, mode="r", pivoting=True)
    columns = order[: (np.abs(triangle.diagonal()) > 100 * RANK).sum()]
    rows = qr(scaled[:, columns].T, mode="r", pivoting=True)[1][: len(columns)]
    return rows, columns, np.linalg.inv(matrix[np.ix_(rows, columns)])
