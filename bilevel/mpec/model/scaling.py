"""An origin and a unit for each variable, found from the model's own numbers.

Solvers' tolerances are absolute. They mean the same whatever the user's units only if the
variables, measured this way, change by amounts near 1.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pyomo.core import Var
from pyomo.core import expr as ex

import kkt
from bilevel.mpec.model.balancing import Balance
from bilevel.mpec.model.origins import choose_origins
from bilevel.mpec.model.reading import BilevelModel
from kkt.algebra.columns import Columns
from kkt.algebra.intervals import Interval
from kkt.algebra.polynomial import Poly, columns_in, is_number
from kkt.algebra.translate import Alias, Measure, Translator
from kkt.families import is_store
from kkt.sides import constraint_sides
from kkt.walk import Expr

# How much each kind of number says about units. A bound is often only there to be loose.
_ROW, _OBJECTIVE, _WIDTH, _ONE_BOUND = 1.0, 0.5, 0.02, 0.002
# In powers of two.
_CLOSE_ENOUGH = 4
_MOST_ABOVE_FINEST = 7
_ORDINARY_WIDTH = 13
_RESIDUE = -23


class Scaling(NamedTuple):
    """By the id of a variable. `detail` is the least change that the model shows, in units."""

    measures: dict[int, Measure]
    detail: dict[int, float]


def fit_scaling(
    model: BilevelModel, systems: Sequence[kkt.KktSystem], aliases: Mapping[int, Alias]
) -> Scaling:
    try:
        survey = _Survey(model, systems, aliases, {})
        shifts = survey.shifts()
        if shifts:
            survey = _Survey(model, systems, aliases, shifts)
    except kkt.FollowerError:  # Compiling meets it too, and knows whose fault it is.
        return Scaling({}, {})
    balance = survey.balance()
    finest, coarsest = balance.fit(finest=True), balance.fit(finest=False)
    # A tiny constant, far from all the other numbers, is what rounding left of a zero.
    is_residue = (finest < _RESIDUE) & (coarsest - finest > -_RESIDUE)
    finest = np.where(is_residue, np.minimum(coarsest, 0.0), finest)
    powers = {k: _power(finest[k], coarsest[k], box) for k, box in survey.boxes.items()}
    powers.update(dict.fromkeys(survey.columns.integers, 0))
    # A model in ordinary units stays as it was written, as far as it can.
    is_ordinary = max(map(abs, powers.values()), default=0) <= 2 * _CLOSE_ENOUGH
    scaling, centred = Scaling({}, {}), survey.centred()
    for column, (lower, upper) in survey.boxes.items():
        key, power = id(survey.variables[column]), powers[column]
        origin = shifts.get(key, Measure()).origin
        if is_ordinary and abs(power) <= _CLOSE_ENOUGH and finest[column] > -_MOST_ABOVE_FINEST:
            power = 0
        if is_ordinary and column not in centred:
            origin = (
                0.0 if abs(origin) <= 2**_CLOSE_ENOUGH * min(2**power, upper - lower) else origin
            )
        scaling.measures[key] = Measure(origin, 2.0**power)
        scaling.detail[key] = 2.0 ** min(finest[column] - power, 0.0)
    return scaling


def _power(finest: float, coarsest: float, box: Interval) -> int:
    """The user's own unit, if some of the model's numbers support it."""
    power = min(max(0.0, finest), max(finest, coarsest), finest + _MOST_ABOVE_FINEST)
    if 0 < box[1] - box[0] < math.inf:
        width = math.log2(box[1] - box[0])
        power = min(power, width)
        if width <= _ORDINARY_WIDTH:
            power = max(power, width - _ORDINARY_WIDTH)
    return round(power)


class _Survey(Translator):
    """The constraints and objectives of all levels, with each variable's bounds as a box."""

    def __init__(
        self,
        model: BilevelModel,
        systems: Sequence[kkt.KktSystem],
        aliases: Mapping[int, Alias],
        shifts: Mapping[int, Measure],
    ) -> None:
        super().__init__(Columns(), measures=shifts, aliases=aliases)
        self._systems, self._factors = systems, list[Poly]()
        self._own = [[self.column(variable) for variable in one.variables] for one in systems]
        self._goals = [self(level.objective.expr) for level in (*model.followers, model.leader)]
        rows = [
            (id(row), self(row.slack), row.equality)
            for system in systems
            for row in system.rows
            if row.source.ctype is not Var
        ]
        for constraint in model.leader.constraints:
            sides = constraint_sides(constraint)
            rows += [(0, self(side.larger - side.smaller), side.equality) for side in sides]
        self._in_sets = {id(v) for ordered in model.ordered_sets for v in ordered.variables}
        self.boxes = {
            column: (self.columns.lower[column], self.columns.upper[column])
            for column, variable in self.variables.items()
            if not is_store(variable.parent_block())
        }
        self._rows = [(key, poly) for key, poly, equal in rows if equal or not self._bounds(poly)]

    def _combine(self, node: Expr, parts: list[Poly]) -> Poly:
        if isinstance(node, ex.PowExpression | ex.UnaryFunctionExpression):
            self._factors.append(parts[0])
        elif isinstance(node, ex.ProductExpression | ex.DivisionExpression):
            self._factors += [] if any(map(is_number, parts)) else parts
        return super()._combine(node, parts)

    def _bounds(self, slack: Poly) -> bool:
        """Put a row into the box of its column, if it has just one."""
        monomials = list(filter(None, slack))
        if len(monomials) != 1 or len(monomials[0]) != 1 or monomials[0][0] not in self.boxes:
            return False
        column, slope = monomials[0][0], slack[monomials[0]]
        (lower, upper), end = self.boxes[column], -slack.get((), 0.0) / slope
        lower, upper = (max(lower, end), upper) if slope > 0 else (lower, min(upper, end))
        is_point = math.isclose(lower, upper, rel_tol=1e-13)
        self.boxes[column] = (lower, lower if is_point else upper)
        return True

    def _is_linear(self, poly: Poly) -> bool:
        plain = all(len(m) == 1 and m[0] in self.variables for m in poly if m)
        return plain and not is_number(poly) and all(map(math.isfinite, poly.values()))

    def centred(self) -> set[int]:
        """The columns that are factors, and only ever on their own."""
        linear = list(filter(self._is_linear, self._factors))
        alone = {column for poly in linear if len(poly) == 1 for column in columns_in(poly)}
        return alone.difference(*(columns_in(poly) for poly in linear if () in poly))

    def shifts(self) -> dict[int, Measure]:
        # An ordered set says which variables are zero, so theirs must stay where it is.
        boxes = {k: b for k, b in self.boxes.items() if id(self.variables[k]) not in self._in_sets}
        factors = list(filter(self._is_linear, self._factors))
        origins = choose_origins(boxes, factors, [p for _, p in self._rows if self._is_linear(p)])
        return {
            id(self.variables[k]): Measure(round(origin) if k in self.columns.integers else origin)
            for k, origin in origins.items()
        }

    def balance(self) -> Balance:
        balance = Balance(self.columns)
        sizes = {key: balance.add_polynomial(poly, _ROW) for key, poly in self._rows}
        balance.add_polynomial({m: c for m, c in self._goals[-1].items() if m}, _OBJECTIVE, True)
        for system, own, goal in zip(self._systems, self._own, self._goals, strict=False):
            moving = self.columns.depending_on(own, self.columns.needed_by([goal]))
            movable = {m: c for m, c in goal.items() if not moving.isdisjoint(m)}
            cost = balance.add_polynomial(movable, _OBJECTIVE, True)
            for row in system.rows:  # A multiplier times its row is a cost.
                if row.binds and self.knows(row.multiplier):
                    if id(row) not in sizes:
                        varying = {m: c for m, c in self(row.slack).items() if m}
                        sizes[id(row)] = balance.add_polynomial(varying, _ROW)
                    terms = [(self.column(row.multiplier), 1), (sizes[id(row)], 1), (cost, -1)]
                    balance.require(terms, 0.0, _ROW)
        for column, (lower, upper) in self.boxes.items():
            ends = [abs(end) for end in (lower, upper) if 0 < abs(end) < math.inf]
            if 0 < upper - lower < math.inf:
                balance.require([(column, 1.0)], math.log2(upper - lower), _WIDTH)
            elif ends:
                balance.require([(column, 1.0)], math.log2(ends[0]), _ONE_BOUND)
        return balance
