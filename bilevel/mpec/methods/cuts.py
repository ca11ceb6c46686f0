"""Cutting off a KKT point that is not the follower's optimum.

If the follower can answer x with ŷ(x), it never does worse than that: f(x, y) <= f(x, ŷ(x)). So
at every x either this holds, or ŷ(x) breaks one of the follower's rows.
"""

from collections.abc import Iterator

import numpy as np

from bilevel.mpec.bounds.relaxation import Relaxation
from bilevel.mpec.certify.confirmation import Refuted
from bilevel.mpec.methods.branching import split_integer
from bilevel.mpec.methods.second_order import exclude_maximum
from bilevel.mpec.model.problem import fitted
from bilevel.tolerances import FEASIBLE, ROUNDING
from kkt.algebra.polynomial import (
    Poly,
    collect,
    constant,
    degree,
    difference,
    evaluate,
    scaled,
    term_values,
    total,
)
from kkt.algebra.program import Program, Relation

_MOST_PARTS = 30
_SLACK = 1e-6
_VISIBLE, _MOST_MAGNIFIED = 1e-4, 1e6


def exclude(program: Program, refuted: Refuted) -> list[Program] | None:
    """Parts that hold every true solution of `program` but not this point, if any are known."""
    if (parts := exclude_maximum(program, refuted.follower, refuted.point)) is not None:
        return parts
    for answer in _answers(program, refuted):
        if (parts := _parts(program.copy(), refuted, answer)) is not None:
            return parts
    columns = program.columns
    for column in sorted(refuted.follower.parameters & columns.integers):
        if columns.lower[column] < columns.upper[column]:
            return split_integer(program, column, round(refuted.point[column]))
    return _halves(program.copy(), refuted, next(_answers(program, refuted)))


def _answers(program: Program, refuted: Refuted) -> Iterator[dict[int, Poly]]:
    """Candidates for ŷ(x): constant, or moving so as to stay on the rows that are active."""
    follower, better = refuted.follower, refuted.better
    yield {column: constant(better[column]) for column in follower.own}
    order = [*follower.own, *sorted(follower.parameters)]
    columns = program.columns.copy()
    active = [k for k in follower.limits if k.equality or evaluate(k.slack, better) <= _SLACK]
    gradients = [columns.gradient(limit.slack, set(order)) for limit in active]
    point = fitted(better, columns)
    slopes = np.array([[evaluate(g.get(k, {}), point) for k in order] for g in gradients])
    if not active or not np.isfinite(slopes).all():
        return
    # Where more rows meet than there are variables, one of them has to be let go.
    spare = [k for k, limit in enumerate(active) if not limit.equality]
    for dropped in [[], *([k] for k in spare[:_MOST_PARTS])]:
        by_own, by_parameter = np.hsplit(np.delete(slopes, dropped, axis=0), [len(follower.own)])
        moves = -np.linalg.pinv(by_own) @ by_parameter
        yield {
            column: collect(
                [((), better[column])]
                + [
                    term
                    for k, move in zip(order[len(follower.own) :], row, strict=True)
                    if abs(move) > 1e-12
                    for term in (((k,), move), ((), -move * better[k]))
                ]
            )
            for column, row in zip(follower.own, moves.tolist(), strict=True)
        }


def _rows_at(program: Program, refuted: Refuted, answer: dict[int, Poly]) -> tuple[list[Poly], ...]:
    """The slacks of ŷ(x) that can be negative: those with room at this point, and those without."""
    columns = program.columns
    answered = columns.composer(answer)
    roomy, tight = [], []
    for limit in refuted.follower.limits:
        slack = {m: c for m, c in answered(limit.slack).items() if not m or abs(c) > 1e-12}
        for side in (slack, scaled(slack, -1.0)) if limit.equality else (slack,):
            if columns.range_of(side)[0] >= -FEASIBLE:
                continue
            if evaluate(side, fitted(refuted.point, columns)) > _SLACK:
                roomy.append(side)
            elif _can_be_negative(program, side):
                tight.append(side)
    return roomy, tight


def _can_be_negative(program: Program, poly: Poly) -> bool:
    return Relaxation(program.minimising(poly)).least_objective() < -FEASIBLE


def _parts(program: Program, refuted: Refuted, answer: dict[int, Poly]) -> list[Program] | None:
    objective, columns = refuted.follower.objective, program.columns
    used = set(program.used_columns())
    roomy, tight = _rows_at(program, refuted, answer)
    ceiling = columns.composer(answer)(objective)
    # A function of ŷ(x) need not be defined at every x, and the cut would then remove those too.
    new = (columns.needed_by([ceiling, *roomy]) - used) & columns.definitions.keys()
    if tight or len(roomy) > _MOST_PARTS or not all(columns.definitions[k].is_total for k in new):
        return None
    size = sum(map(abs, term_values(objective, refuted.point)))
    room = total((difference(ceiling, objective), constant(ROUNDING * size)))
    # The follower may gain too little for a solver's tolerance to notice the cut.
    depth = evaluate(objective, refuted.point) - evaluate(objective, refuted.better)
    room = scaled(room, _VISIBLE / min(max(depth, _VISIBLE / _MOST_MAGNIFIED), _VISIBLE))
    if not all(map(np.isfinite, room.values())):
        return None
    beyond = [Relation("better answer infeasible", scaled(slack, -1.0)) for slack in roomy]
    return [program.copy(row) for row in (Relation("value function", room), *beyond)]


def _halves(program: Program, refuted: Refuted, answer: dict[int, Poly]) -> list[Program] | None:
    """Where the follower's answer turns a corner, split there: each side has its own ŷ(x)."""
    if any(limit.equality for limit in refuted.follower.limits if not limit.affine):
        return None
    for slack in _rows_at(program, refuted, answer)[1]:
        opposite = scaled(slack, -1.0)
        if degree(slack) == 1 and _can_be_negative(program, opposite):
            return [program.copy(Relation("corner", side)) for side in (slack, opposite)]
    return None
