"""Every optimal answer of a convex follower with one parameter, as a list of pieces.

While the active set stays the same, the answer moves along a line. Where it changes, the ties
make a piece of their own: a step in a price, or a jump in a quantity.
"""

import math
from collections.abc import Callable

import numpy as np

from bilevel.arrays import Floats
from bilevel.solvers.clock import Clock
from bilevel.solvers.linear import minimise_within
from bilevel.tolerances import ACTIVE
from kkt.parametric import Piece, Stop, TieSet, Tracer

Functions = Callable[[Floats], Floats]
"""For rows of (p, outputs), rows of all that the leader takes from them. At most quadratic."""

_PLACES = (0.5137, 0.2719, 0.7853, 0.0913, 0.9377)
"""Where a gap is sampled: shares of its width at which round data put no change of active set."""
_MOST_PIECES = 5000
_MOST_TIES = 400
_SAME = 1e-11
"""Parameters this close differ by rounding."""


def trace(
    tracer: Tracer, upper: float, functions: Functions, clock: Clock, with_ties: bool = True
) -> list[Piece] | None:
    """Pieces that hold all optimal answers for 0 <= p <= upper; None if that cannot be shown.

    Ties are followed only as far as they change `functions`. Without ties, the pieces hold one
    optimal answer for each p.
    """
    first, last = tracer.span(upper)
    if first == math.inf:
        return []
    if not ACTIVE < last - first < math.inf:
        return None
    pieces: list[Piece] = []
    examined: list[float] = []
    gaps = [(first, last)]
    while gaps:
        left, right = gaps.pop()
        if right - left <= ACTIVE:
            continue
        stretches = (
            tracer.stretch(left + share * (right - left), left, right) for share in _PLACES
        )
        found = next(filter(None, stretches), None) if clock.to_search else None
        if found is None or len(pieces) > _MOST_PIECES:
            return None
        start, middle, end = found
        # The directions of the ties are the same all along a segment.
        inside = _tied(middle, functions, end.place - middle.place)
        if inside is None or len(inside.edges) or len(inside.rays):
            return None
        for stop in (start, end) if with_ties else ():
            # Two segments that meet have the same ties there.
            if not np.isclose(stop.place[0], examined, rtol=0.0, atol=_SAME).any():
                examined.append(stop.place[0])
                if (piece := _tied(stop, functions, 0.0 * stop.place)) is None:
                    return None
                pieces += [piece] * bool(len(piece.edges) or len(piece.rays))
        pieces.append(Piece.between(start.place, end.place))
        gaps += [(left, start.place[0]), (end.place[0], right)]
    return sorted(pieces, key=lambda piece: (piece.origin[0], piece.edges[:, 0].sum()))


def _tied(stop: Stop, functions: Functions, along: Floats) -> Piece | None:
    """A box that has the functions' values at all optimal answers for this stop's parameter."""
    origin, edges, rays, sets = stop.place, [], [], stop.ties()
    if sets is None:
        return None
    ways = [np.hstack([np.zeros((one.moves.shape[1], 1)), one.moves.T]) for one in sets]
    if sum(one.any(axis=1).sum() for one in ways) > _MOST_TIES:
        return None
    # A quadratic's slope is affine, so a tie that has none at these points has none among them.
    steps = np.vstack([0.0 * along, along, *(one[one.any(axis=1)] for one in ways)])
    slopes = _slopes(functions, stop.place + steps) if len(steps) > 2 else None
    for ties, own in zip(sets, ways, strict=True):
        spans = [] if slopes is None else _spans(ties._replace(moves=slopes @ own.T))
        if spans is None:
            return None
        for way, least, most in spans:
            edge = way @ own
            start = least if least > -math.inf else 0.0
            origin = origin + start * edge
            length = (most if most < math.inf else 0.0) - start
            edges += [length * edge] * bool(length > ACTIVE)
            rays += [sign * edge for sign, end in ((-1, least), (1, most)) if math.isinf(end)]
    size = len(origin)
    return Piece(origin, np.reshape(edges, (-1, size)), np.reshape(rays, (-1, size)))


def _slopes(functions: Functions, places: Floats) -> Floats:
    """Each function's gradient at each place, as rows that are at most 1 long."""
    size = places.shape[1]
    ahead, behind = (
        functions((places[:, None] + way * np.eye(size)).reshape(-1, size)) for way in (1, -1)
    )
    slopes = (ahead - behind).reshape(len(places), size, -1)
    slopes[:, 0] = 0.0
    longest = np.linalg.norm(slopes, axis=1).max(axis=0)
    return (slopes / np.where(longest > 0, longest, 1.0)).transpose(0, 2, 1).reshape(-1, size)


def _spans(ties: TieSet) -> list[tuple[Floats, float, float]] | None:
    """The principal directions in which the functions move, and how far they go in each."""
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
