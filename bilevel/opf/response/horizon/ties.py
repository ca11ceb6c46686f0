"""A horizon's ties as moves of the quantities that a leader uses."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bilevel.arrays import Floats
from bilevel.opf.response.horizon.values import DUAL, LIMIT, PRIMAL, LinearValues
from bilevel.solvers.qcqp.faces import (
    Face,
    face,
    has_price,
    other_multipliers,
    other_points,
    reached,
    with_sides,
)
from bilevel.solvers.qcqp.null_space import TooManyDirectionsError
from bilevel.solvers.qcqp.program import Solution
from kkt.parametric import TieSet

_MOST_TIES, _MOST_ENTRIES = 500, 100_000


@dataclass(frozen=True)
class Ties:
    """The directions of `sets` in x and in y.

    Where a column's two limits coincide, one more dual direction raises both their multipliers.
    """

    sets: tuple[TieSet, TieSet]
    by_x: sparse.csr_array
    by_y: sparse.csr_array

    def moved(self, found: Solution, primal: Floats, dual: Floats) -> Solution:
        x = found.x + self.by_x @ primal if primal.any() else found.x
        y = found.y + self.by_y @ dual if dual.any() else found.y
        return with_sides(replace(found, x=x, y=y))


def ties_of(found: Solution, outputs: LinearValues) -> Ties | None:
    """None if those that move the outputs are too many to list."""
    size, nothing = len(outputs.kind), sparse.csr_array((0, 0))
    faces = [Face(sparse.csr_array((size, 0)), nothing, np.zeros(0))] * 2
    try:
        if (outputs.kind == PRIMAL).any():
            points = other_points(found)
            faces[0] = _with_moves(points, outputs.matrix(PRIMAL, len(found.x)) @ points.directions)
        if (outputs.kind != PRIMAL).any():
            faces[1] = _multipliers(found, outputs)
    except TooManyDirectionsError:
        return None
    if any(one.limits.shape[1] > _MOST_TIES or one.limits.nnz > _MOST_ENTRIES for one in faces):
        return None
    primal, dual = (
        TieSet(one.directions[:size].toarray(), one.limits.toarray(), one.room) for one in faces
    )
    return Ties((primal, dual), *(one.directions[size:] for one in faces))


def _with_moves(ties: Face, moves: sparse.sparray) -> Face:
    """Those that matter, with the outputs' moves above their directions."""
    both = face(sparse.vstack([moves, ties.directions]), ties.limits, ties.room)
    return both.moving(abs(moves).sum(axis=0) > 0)


def _multipliers(found: Solution, outputs: LinearValues) -> Face:
    ties, changes = other_multipliers(found)
    at_lower, at_upper = reached(found)
    is_limit = (outputs.kind == LIMIT) & (outputs.scale != 0)
    column, is_lower = outputs.entry * is_limit, outputs.scale > 0
    follows = np.where(is_lower, at_lower[column], at_upper[column] & ~at_lower[column])
    moves = outputs.matrix(DUAL, len(found.y)) @ ties.directions
    moves += sparse.diags_array(1.0 * follows) @ outputs.matrix(LIMIT, len(found.x)) @ changes
    is_pinned = is_limit & at_lower[column] & at_upper[column]
    pinned = np.unique(column[is_pinned])
    together = np.abs(outputs.scale * is_pinned)[:, None] * (column[:, None] == pinned)
    unit, reduced = sparse.eye_array(len(pinned)), found.reduced_costs[pinned]
    limits = sparse.block_array([[ties.limits, None], [-changes[pinned], -unit], [None, -unit]])
    room = np.concatenate([ties.room, np.maximum(reduced, 0.0), np.maximum(-reduced, 0.0)])
    directions = sparse.hstack([ties.directions, sparse.csr_array((len(found.y), len(pinned)))])
    return _with_moves(
        face(directions, limits, room), sparse.hstack([moves, sparse.csr_array(together)])
    )


def lie_on_a_curve(found: Solution, outputs: LinearValues) -> bool:
    """Where losses cost nothing, equally good dispatches may do so, and `Ties` omit those."""
    if not (outputs.kind == PRIMAL).any() or has_price(found).all():
        return False
    try:
        directions = other_points(found, may_curve=True).directions
    except TooManyDirectionsError:
        return True
    bent = directions[:, abs(directions[found.program.rows.is_curved]).sum(axis=0) > 0]
    return bool((outputs.matrix(PRIMAL, len(found.x)) @ bent).count_nonzero())
