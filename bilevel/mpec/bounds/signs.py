"""What follows from the signs of the terms in a stationarity row, however small they are.

This is what a solver cannot see where a follower is flat.
"""

import math
from collections.abc import Iterator

from bilevel.mpec.model.problem import Problem
from bilevel.tolerances import SIGN_MARGIN
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Monomial, Poly, columns_in, scaled
from kkt.algebra.program import Pair, Program, Relation

_FEW_PAIRS = 6


def settled_by_signs(problem: Problem, part: Program) -> Program | None:
    """The part with the pairs active whose multiplier alone can balance a row. None if empty."""
    columns, result = _widened(problem, part.columns), part.copy()
    needed: set[int] = set()
    for row in _stationarity(problem, part):
        for poly in (row.poly, scaled(row.poly, -1.0)):
            least = {m: columns.range_of({m: c})[0] for m, c in poly.items()}
            for power, base in _odd_powers(columns, poly):
                if all(value >= 0 for monomial, value in least.items() if monomial != power):
                    limit = Relation("sign of a slope", scaled(base, -1.0))
                    result.rows += [] if limit in result.rows else [limit]
            falling = [monomial for monomial, value in least.items() if value == -math.inf]
            rest = [value for value in least.values() if value > -math.inf]
            if len(falling) < 2 and sum(rest) > SIGN_MARGIN * sum(map(abs, rest)):
                if not falling:
                    return None
                needed.update(falling[0])  # That term is not zero, so none of its factors is.
    for pair in part.pairs:
        if pair.multiplier in needed:
            result.settle(pair, active=True)
    result.pairs = [pair for pair in part.pairs if pair.multiplier not in needed]
    return result


def pair_beside_a_power(problem: Problem, part: Program) -> Pair | None:
    """A pair that keeps the sign of u from being known in a row u³ + multipliers = 0.

    Within a tolerance of 1e-6 on that row, u is free by 1e-2.
    """
    prices = _multipliers(problem)
    pairs = {pair.multiplier: pair for pair in part.pairs}
    for row in _stationarity(problem, part) if len(pairs) <= _FEW_PAIRS else ():
        slope = {monomial: c for monomial, c in row.poly.items() if prices.isdisjoint(monomial)}
        if len(slope) == 1 and any(_odd_powers(part.columns, slope)):
            for column in sorted(columns_in(row.poly) & pairs.keys()):
                return pairs[column]
    return None


def _stationarity(problem: Problem, part: Program) -> list[Relation]:
    stated = set(map(id, part.rows))
    return [row for one in problem.followers for row in one.stationarity if id(row) in stated]


def _multipliers(problem: Problem) -> set[int]:
    return {column for follower in problem.followers for column in follower.multipliers}


def _odd_powers(columns: Columns, poly: Poly) -> Iterator[tuple[Monomial, Poly]]:
    """The terms c·u³, c·u⁵ and so on, each with u or −u, whichever has the term's sign."""
    for monomial, coefficient in poly.items():
        power = columns.definitions.get(monomial[0]) if len(monomial) == 1 else None
        if power and power.exponent > 1 and power.exponent % 2 == 1:
            yield monomial, scaled(power.argument, math.copysign(1.0, coefficient))


def _widened(problem: Problem, columns: Columns) -> Columns:
    """A tie that rounding has put just outside a bound is still a tie."""
    columns = columns.copy()
    prices = _multipliers(problem)
    for column in range(len(problem.columns)):
        if (definition := columns.definitions.get(column)) is not None:
            span = definition.range_over(columns.range_of(definition.argument))
            columns.lower[column], columns.upper[column] = span
        elif column not in prices and column not in columns.integers:
            columns.lower[column] -= SIGN_MARGIN * (1 + abs(columns.lower[column]))
            columns.upper[column] += SIGN_MARGIN * (1 + abs(columns.upper[column]))
    return columns
