"""A horizon's ties as moves of the quantities that a leader uses."""

from dataclasses import dataclass, replace

import numpy as np

from bilevel.arrays import Floats
from bilevel.opf.response.horizon.values import LIMIT, PRIMAL, LinearValues
from bilevel.solvers.qcqp.faces import Face, other_multipliers, other_points, reached
from bilevel.solvers.qcqp.program import Solution
from bilevel.tolerances import INDIFFERENT
from kkt.parametric import TieSet


@dataclass(frozen=True)
class Ties:
    """The directions of `sets` in x and in y.

    Where a column's two limits coincide, one more dual direction raises both their multipliers.
    """

    sets: tuple[TieSet, TieSet]
    by_x: Floats
    by_y: Floats

    def moved(self, found: Solution, primal: Floats, dual: Floats) -> Solution:
        x = found.x + self.by_x @ primal if primal.any() else found.x
        y = found.y + self.by_y @ dual if dual.any() else found.y
        there = replace(found, x=x, y=y)
        at_lower, at_upper = reached(there)
        return replace(there, side=1.0 * at_upper - at_lower)


def ties_of(found: Solution, outputs: LinearValues) -> Ties:
    size = len(outputs.kind)
    none = Face(np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0))
    points = multipliers = none
    if (outputs.kind == PRIMAL).any():
        points = other_points(found)
        points = points.moving(outputs.picked(points.directions).any(axis=0))
    primal = TieSet(outputs.picked(points.directions), points.limits, points.room)
    dual = TieSet.single(size)
    if (outputs.kind != PRIMAL).any():
        multipliers = _multipliers(found, outputs)
        dual = TieSet(multipliers.directions[:size], multipliers.limits, multipliers.room)
    return Ties((primal, dual), points.directions, multipliers.directions[size:])


def _multipliers(found: Solution, outputs: LinearValues) -> Face:
    """Its directions have the outputs' moves above those of y."""
    face, changes = other_multipliers(found)
    at_lower, at_upper = reached(found)
    is_limit = (outputs.kind == LIMIT) & (outputs.scale != 0)
    column, is_lower = outputs.entry * is_limit, outputs.scale > 0
    moves = outputs.picked(None, face.directions, changes)
    moves[
        is_limit & ~np.where(is_lower, at_lower[column], at_upper[column] & ~at_lower[column])
    ] = 0.0
    is_pinned = is_limit & at_lower[column] & at_upper[column]
    pinned = np.unique(column[is_pinned])
    together = np.abs(outputs.scale * is_pinned)[:, None] * (column[:, None] == pinned)
    unit, reduced = np.eye(len(pinned)), found.reduced_costs[pinned]
    limits = np.block(
        [
            [face.limits, np.zeros((len(face.limits), len(pinned)))],
            [-changes[pinned], -unit],
            [0.0 * changes[pinned], -unit],
        ]
    )
    room = np.concatenate([face.room, np.maximum(reduced, 0.0), np.maximum(-reduced, 0.0)])
    directions = np.block(
        [[moves, together], [face.directions, np.zeros((len(found.y), len(pinned)))]]
    )
    return Face(directions, limits, room).moving(directions[: len(moves)].any(axis=0))


def are_complete(found: Solution, outputs: LinearValues) -> bool:
    """Where losses cost nothing, equally good dispatches may lie on a curve, which `Ties` omit."""
    rows = found.program.rows
    if rows.is_linear or not (outputs.kind == PRIMAL).any():
        return True
    if (np.abs(found.y[rows.products.row]) > INDIFFERENT).all():
        return True
    directions = other_points(found, may_curve=True).directions
    return not outputs.picked(directions[:, directions[rows.is_curved].any(axis=0)]).any()
