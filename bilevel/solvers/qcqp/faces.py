"""The other optimal points and multipliers of a solution, as directions and limits on them."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from bilevel.arrays import Bools, Floats
from bilevel.solvers.qcqp.program import Solution
from bilevel.tolerances import ACTIVE, INDIFFERENT, RANK

_PROBES = 8


class Face(NamedTuple):
    """`directions @ t` can be added wherever `limits @ t <= room`."""

    directions: Floats
    limits: Floats
    room: Floats

    def moving(self, watched: Any) -> "Face":
        """Without the directions that no limit joins to those that are `watched`."""
        touches = sparse.csr_array(self.limits != 0).astype(float)
        group = connected_components(touches.T @ touches, directed=False)[1]
        kept = np.isin(group, group[watched])
        matters = self.limits[:, kept].any(axis=1)
        return Face(
            self.directions[:, kept], self.limits[np.ix_(matters, kept)], self.room[matters]
        )


def null_space(matrix: sparse.sparray) -> Floats:
    """A basis in which each direction has a 1 of its own, so that a local tie stays local."""
    rows, size = matrix.shape
    if not (size and matrix.nnz):
        return np.eye(size)
    # Solving with this matrix keeps what has singular values below RANK, and damps the rest.
    near, far = RANK * sparse.eye_array(size), -RANK * sparse.eye_array(rows)
    factors = splu(sparse.block_array([[near, matrix.T], [matrix, far]], format="csc"))
    random, found, count = np.random.default_rng(0), np.zeros((size, 0)), _PROBES
    while True:
        probes = random.standard_normal((size, count))
        for _ in range(2):
            probes = factors.solve(np.vstack([RANK * probes, np.zeros((rows, count))]))[:size]
        found = np.hstack([found, probes])
        basis, triangle, _ = qr(found, mode="economic", pivoting=True)
        rank = int((np.abs(triangle.diagonal()) > 1e-4).sum())
        if rank <= found.shape[1] - 3:
            break
        count = found.shape[1]
    basis = basis[:, :rank]
    if rank:
        own = qr(basis.T, mode="r", pivoting=True)[1][:rank]
        basis = np.linalg.solve(basis[own].T, basis.T).T
    return _cleaned(basis)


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
    basis = null_space(rows.jacobian(found.x)[:, movable])
    directions = np.zeros((rows.columns, basis.shape[1]))
    directions[movable] = basis
    room = np.concatenate([(program.upper - found.x)[movable], (found.x - program.lower)[movable]])
    return _face(directions, np.vstack([basis, -basis]), room)


def other_multipliers(found: Solution) -> tuple[Face, Floats]:
    """They keep stationarity and their signs. Also gives what each does to the reduced costs."""
    at_lower, at_upper = reached(found)
    pull = sparse.csr_array(found.program.rows.jacobian(found.x).T)
    directions = null_space(pull[~(at_lower | at_upper)])
    changes = _cleaned(-(pull @ directions))
    side = at_upper * 1.0 - at_lower
    held = side != 0
    room = -(side * found.reduced_costs)[held]
    return _face(directions, side[held, None] * changes[held], room), changes


def _face(directions: Floats, limits: Floats, room: Floats) -> Face:
    matters = np.isfinite(room) & limits.any(axis=1)
    return Face(directions, limits[matters], np.maximum(room[matters], 0.0))
