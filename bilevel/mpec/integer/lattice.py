"""What whole numbers allow: polynomials that move in steps, and products that are linear."""

import math
from fractions import Fraction
from functools import cache

from bilevel.tolerances import LARGEST_SAFE_M, LATTICE
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Monomial, Poly, collect, columns_in, degree, total
from kkt.algebra.program import Program, Relation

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


def linearised(program: Program) -> Program:
    """With a column for each product of a binary and a bounded factor, after McCormick.

    The envelope is exact wherever one factor is at a bound, as a binary always is.
    """
    columns, envelopes = program.columns.copy(), list[Relation]()

    @cache
    def linear(monomial: Monomial) -> Monomial:
        binary = next((k for k in monomial if is_two_valued(columns, k)), None)
        if len(monomial) < 2 or binary is None:
            return monomial
        at = monomial.index(binary)
        rest = linear(monomial[:at] + monomial[at + 1 :])
        if len(rest) > 1 or not max(map(abs, columns.range_of({rest: 1.0}))) <= LARGEST_SAFE_M:
            return monomial
        other = rest[0]
        column = columns.add("product", *columns.range_of({(binary, other): 1.0}))
        for one, a in ((1, columns.lower[binary]), (-1, columns.upper[binary])):
            for two, b in ((1, columns.lower[other]), (-1, columns.upper[other])):
                terms = ((column,), 1.0), ((binary,), -b), (rest, -a), ((), a * b)
                envelopes.append(Relation("product", collect((m, one * two * c) for m, c in terms)))
        return (column,)

    def restated(poly: Poly) -> Poly:
        if degree(poly) < 2:
            return poly
        return total({linear(m): c} for m, c in without_squares(poly, columns).items())

    objective = restated(program.objective)
    rows = [row._replace(poly=restated(row.poly)) for row in program.rows]
    return Program(columns, objective, rows + envelopes, program.pairs, program.sets)


def least_above(value: float, step: float) -> float:
    """The least multiple of `step` that is more than `value`."""
    return step * (math.floor(value / step) + 1)
