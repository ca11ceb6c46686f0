"""Where to measure each variable from, so that a shift does not drown its changes in rounding."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from statistics import median_low

from kkt.algebra.intervals import Interval
from kkt.algebra.polynomial import Poly, evaluate

_FAR = 8.0
"""A box this many widths from zero is shifted, whatever the rows say."""
_CANCELS = 1 / 64


def choose_origins(
    boxes: dict[int, Interval], factors: Sequence[Poly], rows: Sequence[Poly]
) -> dict[int, float]:
    """The origins that are not zero, for the columns of `boxes`.

    `factors` are the linear parts of products and functions, such as x − 100 in (x − 100)², and
    `rows` the linear constraints. An origin is taken if it cancels most of their constants.
    """
    forms = [*factors, *rows]
    holding: dict[int, list[Poly]] = defaultdict(list)
    for form in forms:
        for (column,) in filter(None, form):
            holding[column].append(form)
    roots: dict[int, Counter[float]] = defaultdict(Counter)
    for form in factors:
        if len(monomials := list(filter(None, form))) == 1:
            roots[monomials[0][0]][-form.get((), 0.0) / form[monomials[0]]] += 1
    guesses = {column: 0.0 for column in holding if column not in boxes}
    for column, box in boxes.items():
        if (landmark := _landmark(box, roots[column])) is not None:
            guesses[column] = landmark
    for form in forms * 2:  # A free column lies where a form with no other free column puts it.
        if len(free := [m for m in form if m and m[0] not in guesses]) == 1:
            rest = {m: c for m, c in form.items() if m != free[0]}
            guesses[free[0][0]] = -evaluate(rest, guesses) / form[free[0]]
    point = defaultdict(float, guesses)
    left = {id(form): abs(evaluate(form, point)) for form in forms}

    def helps(column: int, origin: float) -> bool:
        lower, upper = boxes[column]
        if not holding[column]:
            return not lower <= 0 <= upper
        shares = [left[id(form)] / abs(form[column,] * origin) for form in holding[column]]
        return _is_far(lower, upper) or median_low(shares) < _CANCELS

    return {k: origin for k, origin in guesses.items() if origin and helps(k, origin)}


def _is_far(lower: float, upper: float) -> bool:
    return max(lower, -upper) > _FAR * (upper - lower) >= 0


def _landmark(box: Interval, roots: Counter[float]) -> float | None:
    """The root that the user wrote most often, or else a bound."""
    lower, upper = box
    for root, _ in roots.most_common():
        if not _is_far(lower - root, upper - root):
            return root
    ends = [end for end in box if math.isfinite(end)]
    if len(ends) == 2:
        return min(max(0.0, lower), upper)
    return ends[0] if ends else None
