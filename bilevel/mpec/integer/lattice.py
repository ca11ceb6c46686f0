"""What whole numbers allow: polynomials that move in steps, and squares that are linear."""

import math
from fractions import Fraction

from bilevel.tolerances import LATTICE
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import (
    Poly,
    collect,
    columns_in,
)

_MOST_STEPS = 10**5


def is_two_valued(columns: Columns, column: int) -> bool:
    """A binary variable, which scaling may have shifted."""
    return column in columns.integers and columns.upper[column] - columns.lower[column] == 1


def step_of(poly: Poly, columns: Columns) -> float | None:
    """The number of which every coefficient is a small multiple, if all columns are integer."""
    sizes = {abs(c) for monomial, c in poly.items() if monomial}
    if not sizes or not columns.integers.issuperset(columns_in(poly)):
        return None
    least, parts = min(sizes), 1
    for size in sizes:
        parts *= Fraction(parts * size / least).limit_denominator(_MOST_STEPS // parts).denominator
    step = least / parts
    is_whole = all(abs(size / step - round(size / step)) <= LATTICE for size in sizes)
    return step if is_whole and max(sizes) <= _MOST_STEPS * step else None


def without_squares(poly: Poly, columns: Columns) -> Poly:
    """A column with the two values a and b has x² = (a + b)·x − a·b."""
    terms, waiting = [], list(poly.items())
    while waiting:
        monomial, c = waiting.pop()
        repeated = (k for k in monomial if monomial.count(k) > 1 and is_two_valued(columns, k))
        if (column := next(repeated, None)) is None:
            terms.append((monomial, c))
            continue
        at, low, high = monomial.index(column), columns.lower[column], columns.upper[column]
        waiting.append((monomial[:at] + monomial[at + 1 :], c * (low + high)))
        waiting.append((monomial[:at] + monomial[at + 2 :], -c * low * high))
    return collect(reversed(terms))


def least_above(value: float, step: float) -> float:
    """The least multiple of `step` that is more than `value`."""
    return step * (math.floor(value / step) + 1)
