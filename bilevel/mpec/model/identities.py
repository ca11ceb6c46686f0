"""Rewriting a leader's products, such as price × quantity, by what holds at every KKT point."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from highspy import HighsModelStatus
from scipy import sparse

from bilevel.mpec.model.problem import Follower, Problem
from bilevel.solvers.highs import load_lp, set_options
from bilevel.tolerances import IDENTITY
from kkt.algebra.polynomial import (
    Monomial,
    Poly,
    degree,
    largest_coefficient,
    product,
    scaled,
    single,
    total,
)
from kkt.algebra.program import Program
from kkt.convexity import Curvature

_MOST_ROWS = 20


def kkt_program(problem: Problem, followers: Sequence[Follower]) -> Program:
    """The leader's problem under these followers' KKT conditions, as simple as they make it."""
    program = problem.with_kkt_of(followers)
    rewriter = _Rewriter(program, followers)
    program.objective = rewriter.simplest(program.objective)
    curved = [k for k, row in enumerate(problem.rows) if degree(row.poly) > 1]
    for k in curved[:_MOST_ROWS]:
        row = program.rows[k]
        simpler = rewriter.simplest(scaled(row.poly, -1.0), linear_only=row.equality)
        program.rows[k] = row._replace(poly=scaled(simpler, -1.0))
    return program


def curvature_in_all(program: Program) -> Curvature:
    columns = program.columns.copy()
    return Curvature(columns, set(range(len(columns))) - columns.definitions.keys())


class _Rewriter:
    def __init__(self, program: Program, followers: Sequence[Follower]) -> None:
        self._followers = followers
        self._curvature = curvature_in_all(program)
        self._own = {column for follower in followers for column in follower.own}
        self._defined = program.columns.definitions.keys()

    def simplest(self, poly: Poly, linear_only: bool = False) -> Poly:
        """An equal polynomial that is linear, or else convex; `poly` if there is none."""
        if degree(poly) < 2:
            return poly
        zeros = self._zeros
        if (linear := self._cancelled(poly, zeros, keep_squares=False)) is not None:
            return linear
        if linear_only or self._curvature.is_convex(poly):
            return poly
        quadratic = self._cancelled(poly, zeros, keep_squares=True)
        return quadratic if quadratic and self._curvature.is_convex(quadratic) else poly

    @cached_property
    def _zeros(self) -> list[Poly]:
        zeros = []
        for follower in self._followers:
            for column, row in zip(follower.own, follower.stationarity, strict=True):
                zeros.append(product(single(column), row.poly))
            zeros += [product(single(k.multiplier), k.slack) for k in follower.limits]
        return zeros

    def _cancelled(self, poly: Poly, zeros: list[Poly], keep_squares: bool) -> Poly | None:
        """`poly` plus the combination of `zeros` that removes its unwanted terms."""

        def unwanted(monomial: Monomial) -> bool:
            if keep_squares and len(monomial) == 2 and self._own.issuperset(monomial):
                return False
            return len(monomial) > 1 or not self._defined.isdisjoint(monomial)

        place: dict[Monomial, int] = {}
        entries = [
            (coefficient, place.setdefault(monomial, len(place)), k)
            for k, zero in enumerate(zeros)
            for monomial, coefficient in zero.items()
            if unwanted(monomial)
        ]
        if not entries or any(unwanted(m) and m not in place for m in poly):
            return None
        values, rows, columns = zip(*entries, strict=True)
        matrix = sparse.csc_array((values, (rows, columns)), shape=(len(place), len(zeros)))
        target = [-poly.get(monomial, 0.0) for monomial in place]
        count = 2 * len(zeros)
        limits = np.zeros(count), np.full(count, np.inf)
        fit = load_lp(np.ones(count), sparse.hstack([matrix, -matrix]), (target, target), limits)
        set_options(fit, time_limit=2.0)
        fit.run()
        if fit.getModelStatus() != HighsModelStatus.kOptimal:
            return None
        weights = np.subtract(*np.split(np.array(fit.getSolution().col_value), 2)).tolist()
        result = total([poly, *map(scaled, zeros, weights)])
        left = largest_coefficient({m: c for m, c in result.items() if unwanted(m)})
        if left > IDENTITY * largest_coefficient(poly):
            return None
        return {monomial: c for monomial, c in result.items() if not unwanted(monomial)}
