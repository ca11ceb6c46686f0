"""From one tie that harms the leader, a rule that finds its like at other decisions.

The rule moves any KKT point along the same ties, until the same limits stop it, as a pivot of the
simplex method does. Wherever the moved point is still a KKT point, the leader must reckon with it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from bilevel.arrays import Floats
from bilevel.mpec.model.problem import Vector, fitted
from bilevel.mpec.parametric.faces import kernel
from bilevel.mpec.pessimistic.game import Game
from bilevel.tolerances import FEASIBLE, NEGLIGIBLE
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import (
    Poly,
    collect,
    columns_in,
    difference,
    evaluate,
    is_number,
    largest_coefficient,
    scaled,
    single,
    total,
)

_ZERO = 10 * FEASIBLE


class Pivot(NamedTuple):
    """The moved point is an optimum of the followers unless one of the `escapes` is above zero.

    Attributes:
        objective, rows: the leader's objective there, and those of its inequalities that change.
    """

    objective: Poly
    rows: list[Poly]
    escapes: list[Poly]


def pivot(game: Game, columns: Columns, point: Vector, worse: Vector, is_ray: bool) -> Pivot:
    """`worse` ties with `point`. Functions of the moved point are appended to `columns`.

    If the step `is_ray`, the rule is to take that step.
    """
    conditions, stakes = game.conditions, game.stakes
    moved = [k for k in sorted(stakes.theirs) if abs(worse[k] - point[k]) > FEASIBLE / 10]
    moving = conditions.columns.depending_on(moved)

    def moves(poly: Poly) -> bool:
        return not moving.isdisjoint(columns_in(poly))

    equalities = [row.poly for row in conditions.rows if row.equality and moves(row.poly)]
    limits = [row.poly for row in conditions.rows if not row.equality and moves(row.poly)]
    limits += _bounds(conditions.columns, moved)
    if is_ray:
        rule = {k: {(k,): 1.0, (): float(worse[k] - point[k])} for k in moved}
    else:
        rule = _rule(conditions.columns, moved, equalities, limits, point, worse)
    for column in sorted(moving & conditions.columns.definitions.keys()):
        argument = columns.definitions[column].argument
        if not _cleaned(difference(columns.composer(rule)(argument), argument), argument):
            rule[column] = single(column)  # Or rounding would make it another function.
    compose = columns.composer(rule)

    def after(poly: Poly) -> Poly:
        return _cleaned(compose(poly), poly)

    def change(poly: Poly) -> Poly:
        return _cleaned(difference(compose(poly), poly), poly)

    escapes = []
    for pair in conditions.pairs:
        members = [single(pair.multiplier), pair.slack]
        if any(map(change, filter(moves, members))):
            # The member that is zero at the worse tie has to stay so.
            escapes.append(min(map(after, members), key=lambda one: _size(one, columns, point)))
    escapes += [scaled(after(poly), -1.0) for poly in limits if change(poly)]
    escapes += [scaled(change(poly), sign) for poly in equalities for sign in (1.0, -1.0)]
    escapes += map(change, game.costs)
    distinct = {_key(poly): poly for poly in escapes if columns.range_of(poly)[1] > FEASIBLE}
    rows = [after(row.poly) for row in stakes.exposed_rows if change(row.poly)]
    slopes = [change(poly) for poly in limits]
    is_endless = is_ray and all(is_number(one) and one.get((), 0.0) >= 0 for one in slopes)
    if is_endless and not any(map(change, [*equalities, *game.costs])):
        # The step can be taken any number of times, so what is affine along it must not fall.
        gains = [scaled(stakes.program.objective, -1.0), *(one.poly for one in stakes.exposed_rows)]
        rises = [rise for rise in map(change, gains) if rise and not change(rise)]
        rows += [scaled(rise, 1 / max(map(abs, rise.values()))) for rise in rises]
    return Pivot(after(stakes.program.objective), rows, list(distinct.values()))


def _rule(
    columns: Columns,
    moved: list[int],
    equalities: list[Poly],
    limits: list[Poly],
    point: Vector,
    worse: Vector,
) -> dict[int, Poly]:
    """Each moved column as an affine function. What no limit stops takes its value in `worse`."""
    columns = columns.copy()
    reached = [poly for poly in limits if abs(evaluate(poly, worse)) <= _ZERO]
    kept = equalities + [poly for poly in reached if evaluate(poly, point) <= _ZERO]
    stops = [_tangent(poly, columns, worse) for poly in reached if evaluate(poly, point) > _ZERO]
    ways = kernel(_slopes([_tangent(poly, columns, worse) for poly in kept], moved))
    step = (worse - point)[moved]
    if np.abs(step - ways @ (ways.T @ step)).max(initial=0.0) > _ZERO * (1 + np.abs(step).sum()):
        ways = np.eye(len(moved))  # The two are not joined by a line of ties.
    stops = [stops[at] for at in _independent(_slopes(stops, moved) @ ways)]
    for way in (ways @ kernel(_slopes(stops, moved) @ ways)).T:
        terms = {(k,): c for k, c in zip(moved, way.tolist(), strict=True)}
        stops.append(terms | {(): -float(way @ worse[moved])})
    weights = -ways @ np.linalg.inv(_slopes(stops, moved) @ ways)
    return {
        column: _cleaned(total([single(column), *map(scaled, stops, row)]), single(column))
        for column, row in zip(moved, weights.tolist(), strict=True)
    }


def _bounds(columns: Columns, chosen: list[int]) -> Iterator[Poly]:
    for column in chosen:
        for sign, bound in ((1.0, columns.lower[column]), (-1.0, columns.upper[column])):
            if math.isfinite(bound):
                yield collect([((column,), sign), ((), -sign * bound)])


def _tangent(poly: Poly, columns: Columns, point: Vector) -> Poly:
    gradient = columns.gradient(poly, columns.needed_by([poly]) - columns.definitions.keys())
    point = fitted(point, columns)
    slopes: Poly = {(k,): evaluate(slope, point) for k, slope in gradient.items()}
    slopes = {monomial: c for monomial, c in slopes.items() if math.isfinite(c)}
    return collect([*slopes.items(), ((), evaluate(poly, point) - evaluate(slopes, point))])


def _slopes(polys: list[Poly], moved: list[int]) -> Floats:
    rows = [[poly.get((k,), 0.0) for k in moved] for poly in polys]
    matrix = np.reshape(rows, (len(polys), len(moved)))
    return np.where(np.abs(matrix) > NEGLIGIBLE, matrix, 0.0)


def _independent(matrix: Floats) -> list[int]:
    """As many rows as its rank."""
    if not matrix.size:
        return []
    _, triangle, order = qr(matrix.T, mode="economic", pivoting=True)
    return order[: int((np.abs(triangle.diagonal()) > _ZERO).sum())].tolist()


def _cleaned(poly: Poly, original: Poly) -> Poly:
    """Without what rounding left of terms that cancel."""
    noise = NEGLIGIBLE * largest_coefficient(original)
    return {monomial: c for monomial, c in poly.items() if abs(c) > noise}


def _size(poly: Poly, columns: Columns, point: Vector) -> tuple[float, int]:
    """Of two that are zero at the point, the simpler is the smaller."""
    return max(abs(evaluate(poly, fitted(point, columns))), _ZERO), len(poly)


def _key(poly: Poly) -> object:
    size = max(map(abs, poly.values()))
    return frozenset((monomial, round(c / size, 11)) for monomial, c in poly.items())
