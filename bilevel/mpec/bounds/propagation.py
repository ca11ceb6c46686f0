"""Bounds that follow from one row at a time."""

import math

from bilevel.tolerances import INTERVAL_MARGIN, POSITIVE
from kkt.algebra import intervals
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Monomial, Poly, scaled
from kkt.algebra.program import Program
from kkt.deadline import check_deadline

_USELESS = 1e12
_ROUNDS = 6


def narrow(columns: Columns, column: int, lower: float, upper: float) -> bool:
    """Tighten a column's bounds, never past each other. True if that was a real gain."""
    if column in columns.integers:
        lower = math.ceil(lower - POSITIVE) if math.isfinite(lower) else lower
        upper = math.floor(upper + POSITIVE) if math.isfinite(upper) else upper
    low, high = columns.lower[column], columns.upper[column]
    gained = False
    if low < lower <= high and abs(lower) < _USELESS:
        gained = lower - low > 1e-2 * min(high - low, 1 + abs(lower))
        columns.lower[column] = low = lower
    if low <= upper < high and abs(upper) < _USELESS:
        gained |= high - upper > 1e-2 * min(high - low, 1 + abs(upper))
        columns.upper[column] = upper
    return gained


def propagate(program: Program) -> None:
    """Tighten the program's own bounds."""
    columns = program.columns
    polys = [row.poly for row in program.rows]
    polys += [scaled(row.poly, -1.0) for row in program.rows if row.equality]
    for _ in range(_ROUNDS):
        for column, definition in columns.definitions.items():
            least, most = definition.range_over(columns.range_of(definition.argument))
            narrow(
                columns,
                column,
                least - INTERVAL_MARGIN * abs(least),
                most + INTERVAL_MARGIN * abs(most),
            )
        if not sum(_propagate_row(columns, poly) for poly in polys):
            return


def _propagate_row(columns: Columns, poly: Poly) -> bool:
    """In `poly >= 0`, each term is at least minus the most that the others can be."""
    tops = {}
    for monomial, coefficient in poly.items():
        least, most = intervals.monomial_range(monomial, columns.lower, columns.upper)
        tops[monomial] = coefficient * (most if coefficient > 0 else least)
    open_ended = [monomial for monomial, top in tops.items() if not math.isfinite(top)]
    if len(open_ended) > 1:
        return False
    finite = [top for top in tops.values() if math.isfinite(top)]
    total = math.fsum(finite) + INTERVAL_MARGIN * sum(map(abs, finite))
    gained = False
    check_deadline()
    for monomial in open_ended or poly:
        limit = -(total if open_ended else total - tops[monomial]) / poly[monomial]
        allowed = (limit, math.inf) if poly[monomial] > 0 else (-math.inf, limit)
        gained |= _narrow_factors(columns, monomial, allowed)
    return gained


def _narrow_factors(columns: Columns, monomial: Monomial, allowed: intervals.Interval) -> bool:
    if len(monomial) == 1:
        return narrow(columns, monomial[0], *allowed)
    if len(monomial) != 2:
        return False
    if monomial[0] == monomial[1]:
        root = math.sqrt(max(allowed[1], 0.0))
        return narrow(columns, monomial[0], -root, root)
    gained = False
    for column, other in (monomial, monomial[::-1]):
        factor = columns.lower[other], columns.upper[other]
        if factor[0] > 0 or factor[1] < 0:
            gained |= narrow(
                columns, column, *intervals.times(allowed, intervals.power(factor, -1))
            )
    return gained
