"""Every optimal answer of a linear form with one parameter, as a list of pieces.

While the active set stays the same, the answer moves along a line. Where it changes, the ties
make a piece of their own: a step in a price, or a jump in a quantity.
"""

import math

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.parametric.faces import ActiveSet, KktPoint, equations, kernel, ties_at
from bilevel.mpec.parametric.solving import FormSolver, least_parameter_sum
from bilevel.solvers.clock import Clock
from bilevel.solvers.linear import minimise_within
from bilevel.tolerances import ACTIVE, RANK
from kkt.parametric import Piece, ReducedForm, TieSet

_PLACES = (0.5137, 0.2719, 0.7853, 0.0913, 0.9377)
"""Where a gap is sampled: shares of its width at which round data put no change of active set."""
_MOST_PIECES = 2000


def trace(
    form: ReducedForm, upper: float, features: Floats, clock: Clock, with_ties: bool = True
) -> list[Piece] | None:
    """Pieces that hold all optimal answers for 0 <= p <= upper; None if that cannot be shown.

    Only the combinations of outputs in the rows of `features` are followed through ties. Without
    ties, the pieces hold one optimal answer for each p.
    """
    first, last = 0.0, upper
    if form.room_by.any():
        box = np.zeros(1), np.full(1, upper)
        first = least_parameter_sum(form, np.ones(1), *box)
        if first == math.inf:
            return []
        last = -least_parameter_sum(form, -np.ones(1), *box)
    segments = _segments(form, first, last, clock) if last - first > ACTIVE else None
    if not segments or not math.isfinite(last - first):
        return None
    pieces: list[Piece] = []
    for start, end in segments:
        middle = KktPoint(
            form,
            0.5 * (start.parameters + end.parameters),
            0.5 * (start.values + end.values),
            0.5 * (start.multipliers + end.multipliers),
        )
        # The active set, and so the directions of the ties, are the same all along a segment.
        inside = _tied(middle, features)
        ends = [_tied(one, features) for one in ((start, end) if with_ties else ())]
        if inside is None or len(inside.edges) or len(inside.rays) or not clock.to_search:
            return None
        for piece in ends:
            if piece is None:
                return None
            is_wide = len(piece.edges) or len(piece.rays)
            if is_wide and not any(_is_same(piece, other, features) for other in pieces[-2:]):
                pieces.append(piece)
        pieces.append(Piece.between(_place(start), _place(end)))
    return pieces


def _place(point: KktPoint) -> Floats:
    return np.concatenate([point.parameters, point.form.outputs @ point.state])


def _segments(
    form: ReducedForm, first: float, last: float, clock: Clock
) -> list[tuple[KktPoint, KktPoint]] | None:
    """Cover the interval: solve inside a gap, and follow that active set as far as it holds."""
    solver, gaps = FormSolver(form), [(first, last)]
    found: list[tuple[KktPoint, KktPoint]] = []
    while gaps:
        left, right = gaps.pop()
        if right - left <= ACTIVE:
            continue
        if not clock.to_search or len(found) > _MOST_PIECES:
            return None
        for share in _PLACES:
            solved = solver.solve(np.array([left + share * (right - left)]))
            ends = solved and _ends(*solved, left, right)
            if ends:
                found.append(ends)
                gaps += [(left, ends[0].parameters[0]), (ends[1].parameters[0], right)]
                break
        else:
            return None
    return sorted(found, key=lambda ends: ends[0].parameters[0])


def _ends(
    point: KktPoint, active: ActiveSet, left: float, right: float
) -> tuple[KktPoint, KktPoint] | None:
    """The points of this active set with the least and the greatest parameter in a gap."""
    basis = kernel(equations(point.form, active))
    if np.abs(basis[0]).max(initial=0.0) < RANK:
        return None
    margins, here = point.margins(active), point.parameters[0]
    limited = np.isfinite(margins)
    falls = [
        margins[limited] - point.moved(active, way).margins(active)[limited] for way in basis.T
    ]
    limits = np.vstack([np.array(falls).T, basis[0], -basis[0]])
    limits[np.abs(limits) < 0.01 * RANK] = 0.0
    room = np.maximum(np.append(margins[limited], [right - here, here - left]), 0.0)
    ends = []
    for sign in (1.0, -1.0):
        step = minimise_within(sign * basis[0], limits, room).point
        if step is None:
            return None
        ends.append(point.moved(active, basis @ step))
    is_long = ends[1].parameters[0] - ends[0].parameters[0] > min(ACTIVE, 0.1 * (right - left))
    return (ends[0], ends[1]) if is_long else None


def _tied(point: KktPoint, features: Floats) -> Piece | None:
    """A box around the features of all optimal answers at this point's parameter."""
    origin, edges, rays = _place(point), [], []
    for ties in ties_at(point):
        moves = point.form.outputs @ ties.moves
        spans = _spans(TieSet(features @ moves, ties.limits, ties.room))
        if spans is None:
            return None
        for way, least, most in spans:
            edge = np.append(0.0, moves @ way)
            start = least if least > -math.inf else 0.0
            origin = origin + start * edge
            length = (most if most < math.inf else 0.0) - start
            edges += [length * edge] * bool(length > ACTIVE)
            rays += [sign * edge for sign, end in ((-1, least), (1, most)) if math.isinf(end)]
    size = len(origin)
    return Piece(origin, np.reshape(edges, (-1, size)), np.reshape(rays, (-1, size)))


def _spans(ties: TieSet) -> list[tuple[Floats, float, float]] | None:
    """The principal directions in which the features move, and how far they go in each."""
    if not ties.moves.size:
        return []
    _, sizes, ways = np.linalg.svd(ties.moves, full_matrices=False)
    spans = []
    for way in ways[sizes > ACTIVE]:
        least, most = (minimise_within(sign * way, ties.limits, ties.room) for sign in (1.0, -1.0))
        if math.inf in (least.value, most.value):
            return None
        spans.append((way, least.value, -most.value))
    return spans


def _is_same(one: Piece, other: Piece, features: Floats) -> bool:
    """Whether two pieces are the same segment of ties."""
    if len(one.edges) != 1 or len(other.edges) != 1 or len(one.rays) or len(other.rays):
        return False
    ours, theirs = (
        np.array([[end[0], *features @ end[1:]] for end in (it.origin, it.origin + it.edges[0])])
        for it in (one, other)
    )
    return any(np.abs(ours - ends).max() <= 10 * ACTIVE for ends in (theirs, theirs[::-1]))
