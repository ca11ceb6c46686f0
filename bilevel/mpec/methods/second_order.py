"""Cutting off KKT points at which the follower's objective bends down.

If no active row holds a variable, it can move both ways, so at an optimum the second derivative
by it is not negative. This removes a whole branch of local maxima, which a cut on the follower's
value would take away a piece at a time.
"""

from bilevel.mpec.model.problem import Follower, Vector, fitted
from bilevel.tolerances import POSITIVE
from kkt.algebra.polynomial import evaluate, largest_coefficient, scaled
from kkt.algebra.program import Program, Relation

_MOST_ROWS = 4
_MOST_VARIABLES = 30


def exclude_maximum(program: Program, follower: Follower, point: Vector) -> list[Program] | None:
    """Parts that hold every true solution of `program` but not this point, if it is one."""
    if follower.steep or len(follower.own) > _MOST_VARIABLES:
        return None
    program = program.copy()
    columns = program.columns
    for column in follower.own:
        rows = [limit for limit in follower.limits if column in columns.needed_by([limit.slack])]
        has_room = all(not k.equality and evaluate(k.slack, point) > POSITIVE for k in rows)
        if len(rows) > _MOST_ROWS or not has_room:
            continue
        slope = columns.gradient(follower.objective, {column}).get(column, {})
        bend = columns.gradient(slope, {column}).get(column, {})
        bend = scaled(bend, 1 / (largest_coefficient(bend) or 1.0))
        defined = columns.needed_by([bend]) & columns.definitions.keys()
        # Where a new function is undefined, the row would remove true solutions too.
        is_total = all(columns.definitions[k].is_total for k in defined)
        if is_total and evaluate(bend, fitted(point, columns)) < -POSITIVE:
            held = [limit.relation._replace(equality=True) for limit in rows]
            return [program.copy(row) for row in (Relation("bends up", bend), *held)]
    return None
