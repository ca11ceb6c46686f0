"""The other optimal points and multipliers of a solution, as directions and limits on them."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bilevel.arrays import Bools, Floats
from bilevel.solvers.qcqp.null_space import cleaned, null_space
from bilevel.solvers.qcqp.program import Rows, Solution
from bilevel.tolerances import ACTIVE, INDIFFERENT


class Face(NamedTuple):
    """`directions @ t` can be added wherever `limits @ t <= room`."""

    directions: sparse.csr_array
    limits: sparse.csr_array
    room: Floats

    def moving(self, watched: Bools) -> "Face":
        """Without the directions that no limit within reach joins to those that are `watched`."""
        if not watched.any():
            return Face(self.directions[:, :0], sparse.csr_array((0, 0)), np.zeros(0))
        can_bind = self._can_bind()
        limits, count = self.limits[can_bind], len(watched)
        graph = (
            sparse.block_array([[None, limits.T], [limits, None]])
            if limits.nnz
            else sparse.eye_array(count)
        )
        group = connected_components(graph, directed=False)[1]
        kept = np.isin(group, group[:count][watched])
        columns, rows = kept[:count], np.flatnonzero(kept[count:])
        return Face(
            self.directions[:, columns], limits[rows][:, columns], self.room[can_bind][rows]
        )

    def _can_bind(self) -> Bools:
        """The limits on single directions, and those that the box of these does not imply."""
        limits, lengths = self.limits, np.diff(self.limits.indptr)
        is_single, first = lengths == 1, limits.indptr[:-1][lengths == 1]
        reach = np.full((2, limits.shape[1]), np.inf)
        slopes = limits.data[first]
        np.minimum.at(
            reach,
            ((slopes > 0).astype(int), limits.indices[first]),
            self.room[is_single] / np.abs(slopes),
        )
        rises = np.abs(limits.data) * reach[(limits.data > 0).astype(int), limits.indices]
        most = np.bincount(np.repeat(np.arange(len(lengths)), lengths), rises, len(lengths))
        return np.where(is_single, most >= self.room * (1.0 - 1e-12), most > self.room)


@lru_cache(maxsize=4)
def _remembered(rows: Rows, columns: bytes, transposed: bool) -> sparse.csr_array:
    chosen = np.frombuffer(columns, dtype=bool)
    return _kernel(rows.matrix, chosen, transposed)


def _kernel(jacobian: sparse.csr_array, columns: Bools, transposed: bool) -> sparse.csr_array:
    if transposed:
        return null_space(jacobian[:, columns].T)
    return sparse.csr_array(
        sparse.eye_array(len(columns), format="csc")[:, columns] @ null_space(jacobian[:, columns])
    )


def kernel(found: Solution, columns: Bools, transposed: bool = False) -> sparse.csr_array:
    """The moves of these columns that change no row; or of y, that change no reduced cost there.

    Raises:
        TooManyDirectionsError: as do the functions below.
    """
    rows = found.program.rows
    if rows.is_linear:
        return _remembered(rows, columns.tobytes(), transposed)
    return _kernel(rows.jacobian(found.x), columns, transposed)


def reached(found: Solution) -> tuple[Bools, Bools]:
    """The columns at their lower bounds, and those at their upper ones."""
    return found.x <= found.program.lower + ACTIVE, found.x >= found.program.upper - ACTIVE


def with_sides(found: Solution) -> Solution:
    """With `side` as its x gives it, for a point that was moved or pieced together."""
    at_lower, at_upper = reached(found)
    return replace(found, side=1.0 * at_upper - at_lower)


def is_indifferent(found: Solution) -> Bools:
    return np.abs(found.reduced_costs) <= INDIFFERENT * found.price_unit


def has_price(found: Solution) -> Bools:
    """Per product, whether its row has a multiplier, so that changing it costs something."""
    return np.abs(found.y[found.program.rows.products.row]) > INDIFFERENT


def movable_columns(found: Solution, may_curve: bool = False) -> Bools:
    """Those that `other_points` may move."""
    program = found.program
    movable = is_indifferent(found) & ~program.is_pinned & (program.quadratic == 0)
    movable[program.rows.products.first[has_price(found) if may_curve else slice(None)]] = False
    return movable


def other_points(found: Solution, may_curve: bool = False) -> Face:
    """They cost the same and leave the products as they are.

    Args:
        may_curve: give the directions in which the Lagrangian has no curvature, whatever they do
            to the products. Where some do alter them, the optimal points are not a polyhedron.
    """
    program, directions = found.program, kernel(found, movable_columns(found, may_curve))
    room = np.concatenate([program.upper - found.x, found.x - program.lower])
    return face(directions, sparse.vstack([directions, -directions]), room)


def other_multipliers(found: Solution) -> tuple[Face, sparse.csr_array]:
    """They keep stationarity and their signs. Also gives what each does to the reduced costs."""
    at_lower, at_upper = reached(found)
    directions = kernel(found, ~(at_lower | at_upper), transposed=True)
    changes = cleaned(-(found.program.rows.jacobian(found.x).T @ directions))
    side = at_upper * 1.0 - at_lower
    return face(
        directions, sparse.diags_array(side) @ changes, -side * found.reduced_costs
    ), changes


def face(directions: sparse.sparray, limits: sparse.sparray, room: Floats) -> Face:
    """Without the limits that say nothing."""
    limits = cleaned(limits)
    matters = np.isfinite(room) & (np.diff(limits.indptr) > 0)
    return Face(sparse.csr_array(directions), limits[matters], np.maximum(room[matters], 0.0))
