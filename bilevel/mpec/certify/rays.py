"""Proving that an objective falls without limit."""

import math

from bilevel.mpec.local.polish import with_fixed_removed
from bilevel.mpec.model.problem import Vector, fitted
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Job
from bilevel.solvers.registry import HIGHS
from bilevel.tolerances import STATIONARY
from kkt.algebra.polynomial import (
    Poly,
    columns_in,
    constant,
    evaluate,
    largest_coefficient,
    partials,
    scaled,
    total,
)
from kkt.algebra.program import Program, Relation


def has_ray(piece: Program, point: Vector, held: set[int], clock: Clock) -> bool:
    return find_ray(piece, point, held, clock) is not None


def find_ray(piece: Program, point: Vector, held: set[int], clock: Clock) -> Poly | None:
    """A feasible half-line that leads down for ever from the feasible `point`, as its steps.

    The columns `held` do not move. Integers may, since some multiple of the direction is whole.
    """
    piece = piece.copy()
    point = fitted(point, piece.columns)
    columns = piece.columns
    plain = set(piece.used_columns()) - columns.definitions.keys()
    arguments = (columns.definitions[k].argument for k in set(piece.used_columns()) - plain)
    moving = set(piece.unbounded_among(plain)) - held - columns.needed_by(arguments)
    if moving.isdisjoint(columns_in(piece.objective)):
        return None
    for column in plain - moving:
        columns.fix(column, point[column])
    columns.integers.clear()
    piece = with_fixed_removed(piece)
    products = [m for poly in piece.polys() for m in poly if len(m) > 1]
    # Try with everything free, then with one or the other factor of each product at rest.
    choices = [set(), {m[0] for m in products}, {m[-1] for m in products}] if products else [set()]
    for resting in choices:
        direction = _steepest_direction(piece, point, moving - resting, clock)
        if direction and _leads_down(piece, point, direction):
            return direction
    return None


def _steepest_direction(
    piece: Program, point: Vector, moving: set[int], clock: Clock
) -> Poly | None:
    """The best direction in the cone of the linearised rows, as {(column,): step}."""

    def tangent(poly: Poly) -> Poly:
        slopes = partials({m: c for m, c in poly.items() if not moving.isdisjoint(m)})
        line: Poly = {(k,): evaluate(slopes[k], point) for k in moving.intersection(slopes)}
        return scaled(line, 1 / (largest_coefficient(line) or 1.0))

    columns = piece.columns.copy()
    for k in range(len(columns)):
        columns.lower[k] = -float(k in moving and columns.lower[k] == -math.inf)
        columns.upper[k] = float(k in moving and columns.upper[k] == math.inf)
    rows = [Relation(row.name, tangent(row.poly), row.equality) for row in piece.rows]
    cone = Program(columns, tangent(piece.objective), rows)
    for steps in HIGHS.solve(cone, Job(clock, clock.to_check, careful=True)).points:
        return {(k,): float(steps[k]) for k in moving if abs(steps[k]) > 1e-13}
    return None


def _leads_down(piece: Program, point: Vector, direction: Poly) -> bool:
    """Check the direction exactly, on the polynomials in the distance t along it."""
    columns = piece.columns.copy()
    t = columns.add("t")
    used = piece.used_columns()
    line = {k: total((constant(point[k]), {(t,): direction.get((k,), 0.0)})) for k in used}
    along = columns.composer(line)
    size_along = columns.composer({k: _absolute(poly) for k, poly in line.items()})

    def growth(poly: Poly) -> list[float]:
        """The coefficients of t, t², ..., without those that are only rounding."""
        sizes = size_along(_absolute(poly))
        return [c for m, c in sorted(along(poly).items()) if m and abs(c) > STATIONARY * sizes[m]]

    falls = growth(piece.objective)
    if not falls or falls[-1] > 0:
        return False
    return not any(row.equality or c < 0 for row in piece.rows for c in growth(row.poly))


def _absolute(poly: Poly) -> Poly:
    return {monomial: abs(coefficient) for monomial, coefficient in poly.items()}
