"""From a follower's answer at one decision to a *policy*: an answer at every decision.

A policy gives each of the follower's columns as a polynomial in its parameters. Wherever that is
feasible the follower does at least as well, so any policy yields a valid cut. A good one is
feasible, and near the optimum, for many decisions.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from bilevel.arrays import Floats
from bilevel.mpec.integer.exact import rounding_in
from bilevel.mpec.integer.lattice import is_two_valued, without_squares
from bilevel.mpec.integer.problem import LinearFollower
from bilevel.tolerances import FEASIBLE, IDENTITY, RANK, RESIDUE, ROUNDING, WHOLE
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import (
    Poly,
    collect,
    columns_in,
    constant,
    difference,
    evaluate,
    partials,
    product,
    scaled,
    single,
    total,
)

_LARGEST_BASIS = 1500
_EQUALITIES_FIRST = 1e3


class Policy(NamedTuple):
    """`answer` is feasible at the decisions that make all `conditions` at least zero."""

    answer: dict[int, Poly]
    conditions: list[Poly]


class Interdiction(NamedTuple):
    """Where the binary `switch` is `value`, a follower's column must or may as well be `rest`."""

    switch: int
    value: float
    rest: float


class Policies:
    """`box` has bounds on the parameters that hold at every solution."""

    def __init__(self, follower: LinearFollower, own_bounds: Columns, box: Columns) -> None:
        self._follower, self._box = follower, box
        self.interdictions: dict[int, list[Interdiction]] = defaultdict(list)
        for column, found in _interdictions(follower, own_bounds):
            if is_two_valued(box, found.switch):
                self.interdictions[column].append(found)

    def through(self, point: Floats) -> Policy:
        """One that gives the follower's answer in `point` at the decision in `point`."""
        point = np.where(np.abs(point) < RESIDUE, 0.0, point)
        answer = {
            k: self._less_interdicted(k, constant(point[k]), point) for k in self._follower.own
        }
        conditions = self._conditions(answer)
        continuous = [k for k in answer if k not in self._box.integers]
        if conditions and 0 < len(continuous) <= _LARGEST_BASIS:
            answer |= {k: constant(point[k]) for k in continuous}
            answer |= self._along_basis(answer, continuous, point)
            conditions = self._conditions(answer)
        return Policy(answer, conditions)

    def sparing(self, point: Floats) -> Floats:
        """The same point with nothing interdicted."""
        point, box = point.copy(), self._box
        for found in self.interdictions.values():
            for switch, value, _ in found:
                point[switch] = box.lower[switch] + box.upper[switch] - value
        return point

    @cached_property
    def cost_after_interdiction(self) -> Poly:
        """Of an answer to the `sparing` decision, once it has lost what a decision interdicts."""
        spared = self.sparing(np.zeros(len(self._box)))
        left = {k: self._less_interdicted(k, single(k), spared) for k in self.interdictions}
        return substituted(self._follower.objective, left, self._box)

    def _less_interdicted(self, column: int, poly: Poly, point: Floats) -> Poly:
        """The interdiction cut of Fischetti, Ljubić, Monaci and Sinnl: drop what is taken away."""
        for switch, value, rest in self.interdictions.get(column, ()):
            if point[switch] != value and poly != constant(rest):
                is_spared = scaled({(switch,): 1.0, (): -value}, point[switch] - value)
                poly = total((constant(rest), product(difference(poly, constant(rest)), is_spared)))
                poly = without_squares(poly, self._box)
        return poly

    def _along_basis(
        self, answer: dict[int, Poly], continuous: list[int], point: Floats
    ) -> dict[int, Poly]:
        """The continuous columns move so that a basis of the active rows stays active."""
        place = {column: k for k, column in enumerate(continuous)}
        active = [
            row
            for row in self._follower.rows
            if not place.keys().isdisjoint(columns_in(row.poly))
            and evaluate(row.poly, point) <= FEASIBLE + rounding_in(row.poly, point)
        ]
        if not active:
            return {}
        slopes = np.zeros((len(active), len(continuous)))
        for k, row in enumerate(active):
            for column, slope in partials(row.poly).items():
                if column in place:
                    slopes[k, place[column]] = evaluate(slope, point)
        weights = np.where([row.equality for row in active], _EQUALITIES_FIRST, 1.0)
        weights /= np.maximum(np.linalg.norm(slopes, axis=1), FEASIBLE)
        triangle, order = qr(slopes.T * weights, mode="r", pivoting=True)
        basis = order[: np.count_nonzero(np.abs(np.diag(triangle)) > RANK * _EQUALITIES_FIRST)]
        compose = self._box.composer(answer)
        drifts = [{m: c for m, c in compose(active[k].poly).items() if m} for k in basis]
        monomials = list({monomial: None for drift in drifts for monomial in drift})
        if not monomials:
            return {}
        table = np.array([[drift.get(m, 0.0) for m in monomials] for drift in drifts])
        moves = np.linalg.lstsq(slopes[basis], -table, rcond=None)[0]
        moves[np.abs(moves) < IDENTITY * np.abs(moves).max(axis=0)] = 0.0
        moved = {}
        for column, weights_of_column in zip(continuous, moves.tolist(), strict=True):
            move = collect(zip(monomials, weights_of_column, strict=True))
            moved[column] = total((move, constant(point[column] - evaluate(move, point))))
        return moved

    def _conditions(self, answer: dict[int, Poly]) -> list[Poly]:
        """The rows that the answer may break."""
        conditions = []
        for row in self._follower.rows:
            slack = substituted(row.poly, answer, self._box)
            for side in (slack, scaled(slack, -1.0)) if row.equality else (slack,):
                if self._box.range_of(side)[0] < -FEASIBLE:
                    conditions.append(side)
        return conditions


def substituted(poly: Poly, answer: dict[int, Poly], columns: Columns) -> Poly:
    """With the answer in place of its columns, and without what rounding leaves of a term."""
    if not columns.definitions.keys().isdisjoint(columns_in(poly)):
        return columns.composer(answer)(poly)
    sums: Poly = defaultdict(float)
    sizes: Poly = defaultdict(float)
    for monomial, coefficient in poly.items():
        term = answer.get(monomial[0], single(monomial[0])) if monomial else constant(1.0)
        for column in monomial[1:]:
            term = without_squares(product(term, answer.get(column, single(column))), columns)
        for m, c in term.items():
            sums[m] += coefficient * c
            sizes[m] += abs(coefficient * c)
    return {m: c for m, c in sums.items() if abs(c) > (IDENTITY if m else ROUNDING) * sizes[m]}


def _interdictions(
    follower: LinearFollower, columns: Columns
) -> Iterator[tuple[int, Interdiction]]:
    """From rows that hold one binary and one variable, and costs that one binary moves."""
    own = set(follower.own)
    for row in follower.rows:
        used = columns_in(row.poly)
        if len(used) == 2 and len(used & own) == 1:
            (column,), (switch,) = used & own, used - own
            for value, slack in _at_each_value(row.poly, switch, columns):
                lower, upper = _room(column, slack, row.equality, columns)
                if abs(upper - lower) <= FEASIBLE:
                    yield column, Interdiction(switch, value, lower)
    for column, cost in partials(follower.objective).items():
        if column in own and len(columns_in(cost)) == 1:
            (switch,) = columns_in(cost)
            costs = {v: at.get((), 0.0) for v, at in _at_each_value(cost, switch, columns)}
            if costs and min(costs.values()) < 0 <= max(costs.values()) + FEASIBLE:
                value = max(costs, key=costs.__getitem__)
                if columns.lower[column] > -math.inf:
                    yield column, Interdiction(switch, value, columns.lower[column])


def _at_each_value(poly: Poly, switch: int, columns: Columns) -> Iterator[tuple[float, Poly]]:
    if is_two_valued(columns, switch):
        for value in (columns.lower[switch], columns.upper[switch]):
            yield value, substituted(poly, {switch: constant(value)}, columns)


def _room(column: int, slack: Poly, equality: bool, columns: Columns) -> tuple[float, float]:
    """The values that a row in this column alone leaves it."""
    lower, upper = columns.lower[column], columns.upper[column]
    if slope := slack.get((column,), 0.0):
        end = -slack.get((), 0.0) / slope
        lower = max(lower, end) if slope > 0 or equality else lower
        upper = min(upper, end) if slope < 0 or equality else upper
    if column in columns.integers:
        return float(np.ceil(lower - WHOLE)), float(np.floor(upper + WHOLE))
    return lower, upper
