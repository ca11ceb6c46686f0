"""The other optimal points and multipliers of a solution, as directions and limits on them."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from bilevel.arrays import Bools, Floats
from bilevel.solvers.qcqp.program import Rows, Solution
from bilevel.tolerances import ACTIVE, INDIFFERENT, RANK

_SPARE_PROBES = 2
_FIRM = 1e-4
"""An entry this large is no rounding."""


class Face(NamedTuple):
    """`directions @ t` can be added wherever `limits @ t <= room`."""

    directions: Floats
    limits: Floats
    room: Floats

    def moving(self, watched: Any) -> "Face":
        """Without the directions that no limit joins to those that are `watched`."""
        if not watched.any():
            return Face(self.directions[:, :0], np.zeros((0, 0)), np.zeros(0))
        touches = sparse.csr_array(self.limits != 0).astype(float)
        group = connected_components(touches.T @ touches, directed=False)[1]
        kept = np.isin(group, group[watched])
        matters = self.limits[:, kept].any(axis=1)
        return Face(
            self.directions[:, kept], self.limits[np.ix_(matters, kept)], self.room[matters]
        )


def null_space(matrix: sparse.sparray) -> Floats:
    """A basis in which each direction has a 1 of its own, so that a local tie stays local."""
    matrix = sparse.csr_array(matrix)
    is_open = _not_forced(matrix)
    is_used = is_open & (np.bincount(matrix.indices, minlength=len(is_open)) > 0)
    core = matrix[:, is_used]
    found = _probed(core[np.diff(core.indptr) > 0]) if is_used.any() else np.zeros((0, 0))
    (alone,) = np.nonzero(is_open & ~is_used)
    basis = np.zeros((len(is_open), found.shape[1] + len(alone)))
    basis[is_used, : found.shape[1]] = found
    basis[alone, found.shape[1] + np.arange(len(alone))] = 1.0
    return basis


def _not_forced(matrix: sparse.csr_array) -> Bools:
    """A column that is alone in a row is zero, and may leave another alone."""
    counts = abs(matrix).sign()
    firm = (abs(matrix) > _FIRM).astype(float).T.tocsr()
    is_open = np.ones(matrix.shape[1], dtype=bool)
    while (forced := is_open & (firm @ (counts @ is_open == 1) > 0)).any():
        is_open &= ~forced
    return is_open


def _probed(matrix: sparse.csr_array) -> Floats:
    """Random vectors are projected on the null space until they add nothing to it."""
    rows, size = matrix.shape
    entries, diagonal = matrix.tocoo(), np.arange(size + rows)
    # Solving with this matrix keeps what has singular values below RANK, and damps the rest.
    values = np.concatenate([entries.data, entries.data, np.where(diagonal < size, RANK, -RANK)])
    ends = size + entries.row, entries.col
    places = np.concatenate([*ends, diagonal]), np.concatenate([*ends[::-1], diagonal])
    factors = splu(sparse.csc_array((values, places)), relax=1, panel_size=1)
    random, found = np.random.default_rng(0), np.zeros((size, 0))
    count = max(size - rows, 0) + 2 * _SPARE_PROBES
    while True:
        probes = random.standard_normal((size, count))
        for _ in range(2):
            probes = factors.solve(np.vstack([RANK * probes, np.zeros((rows, count))]))[:size]
        found = np.hstack([found, probes])
        basis, triangle, _ = qr(found, mode="economic", pivoting=True)
        rank = int((np.abs(triangle.diagonal()) > 1e-4).sum())
        if rank <= found.shape[1] - _SPARE_PROBES:
            break
        count = found.shape[1]
    basis = basis[:, :rank]
    if rank:
        own = qr(basis.T, mode="r", pivoting=True)[1][:rank]
        basis = np.linalg.solve(basis[own].T, basis.T).T
    return _cleaned(basis)


@lru_cache(maxsize=4)
def _remembered(rows: Rows, columns: bytes, transposed: bool) -> Floats:
    chosen = np.frombuffer(columns, dtype=bool)
    return null_space(rows.transposed[chosen] if transposed else rows.matrix[:, chosen])


def kernel(found: Solution, columns: Bools, transposed: bool = False) -> Floats:
    """The null space of the Jacobian over these columns, or of its transpose. It is shared."""
    rows = found.program.rows
    if rows.is_linear:
        return _remembered(rows, columns.tobytes(), transposed)
    jacobian = rows.jacobian(found.x)[:, columns]
    return null_space(jacobian.T if transposed else jacobian)


def _cleaned(values: Floats) -> Floats:
    return np.where(np.abs(values) < 10.0 * RANK, 0.0, values)


def reached(found: Solution) -> tuple[Bools, Bools]:
    """The columns at their lower bounds, and those at their upper ones."""
    return found.x <= found.program.lower + ACTIVE, found.x >= found.program.upper - ACTIVE


def is_indifferent(found: Solution) -> Bools:
    return np.abs(found.reduced_costs) <= INDIFFERENT * found.price_unit


def other_points(found: Solution, may_curve: bool = False) -> Face:
    """They cost the same and leave the products as they are.

    Args:
        may_curve: give the directions in which the Lagrangian has no curvature, whatever they do
            to the products. Where some do alter them, the optimal points are not a polyhedron.
    """
    program, rows = found.program, found.program.rows
    movable = is_indifferent(found) & ~program.is_pinned & (program.quadratic == 0)
    row, first, _, _ = rows.products
    has_price = np.abs(found.y[row]) > INDIFFERENT if may_curve else slice(None)
    movable[first[has_price]] = False
    basis = kernel(found, movable)
    directions = np.zeros((rows.columns, basis.shape[1]))
    directions[movable] = basis
    room = np.concatenate([(program.upper - found.x)[movable], (found.x - program.lower)[movable]])
    return _face(directions, np.vstack([basis, -basis]), room)


def other_multipliers(found: Solution) -> tuple[Face, Floats]:
    """They keep stationarity and their signs. Also gives what each does to the reduced costs."""
    at_lower, at_upper = reached(found)
    directions = kernel(found, ~(at_lower | at_upper), transposed=True)
    changes = _cleaned(-(found.program.rows.jacobian(found.x).T @ directions))
    side = at_upper * 1.0 - at_lower
    held = side != 0
    room = -(side * found.reduced_costs)[held]
    return _face(directions, side[held, None] * changes[held], room), changes


def _face(directions: Floats, limits: Floats, room: Floats) -> Face:
    matters = np.isfinite(room) & limits.any(axis=1)
    return Face(directions, limits[matters], np.maximum(room[matters], 0.0))
