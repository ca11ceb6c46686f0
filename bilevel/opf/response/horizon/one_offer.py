"""The output and price of one offer, between two values of it at which the market was solved.

The argument is that of `response/monotone.py`. It needs only that the offer's column is in no row
but its bus's, so the rest of the market may have any devices.
"""

from collections.abc import Sequence

import numpy as np

from bilevel.opf.horizon.clearing import HorizonClearing
from bilevel.opf.response.horizon.values import DUAL, PRIMAL, LinearValues
from bilevel.opf.response.monotone import OfferEnd, pieces_between
from bilevel.solvers.qcqp.faces import other_multipliers, other_points
from bilevel.solvers.qcqp.null_space import TooManyDirectionsError
from bilevel.tolerances import ACTIVE
from kkt.parametric import Piece


def own_pieces(
    ends: Sequence[tuple[float, HorizonClearing]], outputs: LinearValues
) -> list[Piece] | None:
    """None unless the parameter prices one such column, and the outputs are its own."""
    program, other = (cleared.problem.program for _, cleared in ends)
    priced = np.flatnonzero((other.cost != program.cost) & ~program.is_pinned)
    if len(priced) != 1 or any(cleared.optimality == "local" for _, cleared in ends):
        return None
    column, by_column = int(priced[0]), program.rows.transposed
    entries = slice(*by_column.indptr[column : column + 2])
    if len(by_column.indices[entries]) != 1:
        return None
    row, weight = int(by_column.indices[entries][0]), float(by_column.data[entries][0])
    is_output = (outputs.kind == PRIMAL) & (outputs.entry == column)
    is_price = (outputs.kind == DUAL) & (outputs.entry == row)
    if not (is_output | is_price | (outputs.scale == 0)).all():
        return None

    def end(parameter: float, cleared: HorizonClearing) -> OfferEnd:
        found = cleared.solution
        return OfferEnd(
            parameter,
            found.program.cost[column],
            found.x[column],
            weight * found.y[row],
            lambda: _has_one_price(cleared, row),
        )

    shown = np.zeros((3, 1 + len(is_output)))
    shown[0, 0] = 1.0
    shown[1:, 1:] = outputs.scale * is_output, outputs.scale * is_price / weight
    limits = program.lower[column] + ACTIVE, program.upper[column] - ACTIVE
    slope = 2.0 * program.quadratic[column]
    return pieces_between([end(*one) for one in ends], slope, limits, shown)


def _has_one_price(cleared: HorizonClearing, row: int) -> bool:
    """Optima that differ in no curved column have the same multipliers."""
    found = cleared.solution
    if cleared.optimality not in ("convex", "lagrangian"):
        return False
    try:
        points = other_points(found, may_curve=True).directions
        multipliers = other_multipliers(found)[0].directions
    except TooManyDirectionsError:
        return False
    return not (points[found.program.rows.is_curved].nnz or multipliers[[row]].nnz)
