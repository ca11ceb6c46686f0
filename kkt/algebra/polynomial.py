"""Sparse polynomials: {(): 3, (0,): 2, (0, 1): -1} is 3 + 2·x₀ − x₀·x₁. Never changed in place."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from kkt.deadline import check_deadline

Monomial = tuple[int, ...]
Poly = dict[Monomial, float]
Point = Sequence[float] | Mapping[int, float] | Any

# What is left when terms cancel is rounding error, and a solver would take it for a coefficient.
_CANCELLED = 1e-14


def constant(number: float) -> Poly:
    return {(): number} if number else {}


def single(column: int) -> Poly:
    return {(column,): 1.0}


def collect(terms: Iterable[tuple[Monomial, float]]) -> Poly:
    result: Poly = {}
    for monomial, coefficient in terms:
        before = result.get(monomial)
        if before is None:
            if coefficient:
                result[monomial] = coefficient
        elif abs(before + coefficient) <= _CANCELLED * abs(before) < math.inf:
            del result[monomial]
        else:
            result[monomial] = before + coefficient
    return result


def total(parts: Iterable[Poly]) -> Poly:
    return collect(term for part in parts for term in part.items())


def scaled(poly: Poly, factor: float) -> Poly:
    return {monomial: c * factor for monomial, c in poly.items()} if factor else {}


def difference(left: Poly, right: Poly) -> Poly:
    return total((left, scaled(right, -1.0)))


def product(left: Poly, right: Poly) -> Poly:
    return collect(_cross_terms(left, right))


def _cross_terms(left: Poly, right: Poly) -> Iterator[tuple[Monomial, float]]:
    for m, c in left.items():
        check_deadline()
        for n, d in right.items():
            yield tuple(sorted(m + n)) if m and n else m or n, c * d


def renumbered(poly: Poly, place: Mapping[int, int]) -> Poly:
    """`place` must keep the columns in order."""
    return {tuple(place[column] for column in m): c for m, c in poly.items()}


def degree(poly: Poly) -> int:
    return max(map(len, poly), default=0)


def is_number(poly: Poly) -> bool:
    return not any(poly)


def columns_in(poly: Poly) -> set[int]:
    return {column for monomial in poly for column in monomial}


def largest_coefficient(poly: Poly) -> float:
    """The constant term does not count."""
    return max((abs(c) for monomial, c in poly.items() if monomial), default=0.0)


def term_values(poly: Poly, point: Point) -> list[float]:
    values = []
    for monomial, value in poly.items():
        for column in monomial:
            value *= point[column]
        values.append(value)
    return values


def evaluate(poly: Poly, point: Point) -> float:
    return float(sum(term_values(poly, point)))


def partials(poly: Poly) -> dict[int, Poly]:
    """The derivative by each column that occurs."""
    check_deadline()
    terms: dict[int, list[tuple[Monomial, float]]] = {}
    for monomial, coefficient in poly.items():
        for k, column in enumerate(monomial):
            terms.setdefault(column, []).append((monomial[:k] + monomial[k + 1 :], coefficient))
    return {column: collect(parts) for column, parts in terms.items()}
