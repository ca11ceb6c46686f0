"""Interval arithmetic on pairs (least, most)."""

import math
from collections.abc import Sequence
from itertools import groupby

from kkt.algebra.polynomial import Monomial, Poly

Interval = tuple[float, float]
EVERYTHING: Interval = (-math.inf, math.inf)


def times(a: Interval, b: Interval) -> Interval:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)


def _raised(base: float, exponent: float) -> float:
    try:
        return float(base) ** exponent
    except (OverflowError, ZeroDivisionError):
        return math.inf


def power(base: Interval, exponent: float) -> Interval:
    """The range of base**exponent where it is defined."""
    least, most = base
    ends = []
    if most > 0 or (most == 0 and exponent > 0):
        ends += [_raised(max(least, 0.0), exponent), _raised(most, exponent)]
    if least < 0 and exponent == int(exponent):
        sign = -1.0 if exponent % 2 else 1.0
        ends += [sign * _raised(max(-most, 0.0), exponent), sign * _raised(-least, exponent)]
    return (min(ends), max(ends)) if ends else EVERYTHING


def monomial_range(monomial: Monomial, lower: Sequence[float], upper: Sequence[float]) -> Interval:
    if len(monomial) == 1:
        return lower[monomial[0]], upper[monomial[0]]
    result = (1.0, 1.0)
    for column, repeats in groupby(monomial):
        count = len(list(repeats))
        factor = (lower[column], upper[column])
        result = times(result, factor if count == 1 else power(factor, count))
    return result


def poly_range(poly: Poly, lower: Sequence[float], upper: Sequence[float]) -> Interval:
    least = most = 0.0
    for monomial, coefficient in poly.items():
        low, high = monomial_range(monomial, lower, upper)
        least += coefficient * (low if coefficient > 0 else high)
        most += coefficient * (high if coefficient > 0 else low)
    return (-math.inf if math.isnan(least) else least, math.inf if math.isnan(most) else most)
