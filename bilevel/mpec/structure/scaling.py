"""Sizes near 1 for the leader's own variables, rows and objective, whatever the user's units."""

import math
from statistics import median

from bilevel.tolerances import ABSOLUTE_GAP, SMALLEST_GAP
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, largest_coefficient, scaled
from kkt.algebra.program import Relation

_PASSES = 4


def auxiliary_units(
    rows: list[Poly], columns: Columns, free: set[int], sized: set[int]
) -> dict[int, float]:
    """The amount at which each free column weighs as much as the rest of a row, or its bound."""
    units = dict.fromkeys(sized | columns.integers, 1.0)
    bounds = {k: max(-columns.lower[k], columns.upper[k]) or 1.0 for k in free}
    for _ in range(_PASSES):
        guesses: dict[int, list[float]] = {}
        for poly in rows:
            known = [m for m in poly if all(column in units for column in m)]
            rest = max(
                (abs(poly[m]) * math.prod(map(units.__getitem__, m)) for m in known), default=0
            )
            for monomial, coefficient in poly.items():
                if rest and len(monomial) == 1 and monomial[0] in free and monomial[0] not in units:
                    guesses.setdefault(monomial[0], []).append(rest / abs(coefficient))
        units |= {k: min(median(sizes), bounds[k]) for k, sizes in guesses.items()}
    return {k: units.get(k, bounds[k] if bounds[k] < math.inf else 1.0) for k in free}


def scaled_row(row: Relation) -> Relation:
    return row._replace(poly=scaled(row.poly, 1 / _between_extremes(row.poly)))


def objective_size(objective: Poly) -> tuple[float, float]:
    """What to divide it by, and the gap that then counts as none."""
    size = _between_extremes(objective)
    smallest = min((abs(c) / size for monomial, c in objective.items() if monomial), default=1.0)
    return size, min(max(10 * ABSOLUTE_GAP * smallest, SMALLEST_GAP), ABSOLUTE_GAP)


def _between_extremes(poly: Poly) -> float:
    """So that a large penalty does not push the other terms below a solver's tolerance."""
    largest = largest_coefficient(poly) or abs(poly.get((), 0.0)) or 1.0
    smallest = min((abs(c) for monomial, c in poly.items() if monomial), default=largest)
    return max(math.sqrt(smallest * largest), 1e-4 * largest)
