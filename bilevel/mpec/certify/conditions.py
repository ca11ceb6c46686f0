"""How far a point is from one follower's KKT conditions, as a backward error.

A slope is never compared with a fixed number, since a follower can be flat to any degree and
still have somewhere to go. It is compared with what rounding, or a small move, would do to it.
"""

import sys
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bilevel.mpec.local.derivatives import Derivatives, Stack
from bilevel.mpec.matrices import Matrix
from bilevel.mpec.model.problem import Follower, Vector
from bilevel.tolerances import FEASIBLE, MULTIPLIER_NOISE, NEAR_POLE, STATIONARY, TERM_SHARE
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import evaluate

Mask = NDArray[np.bool_]


class Linearised(NamedTuple):
    """The stationarity rows and then the slacks. `jacobian` is by `Conditions.plain`."""

    values: Vector
    sizes: Vector
    jacobian: Matrix


class Conditions:
    def __init__(self, follower: Follower, columns: Columns) -> None:
        self.follower, self.columns = follower, columns
        self.count = len(follower.own)
        self.prices = np.array(follower.multipliers, dtype=int)
        self.equalities = np.array([limit.equality for limit in follower.limits], dtype=bool)
        decisions = sorted(follower.parameters - columns.integers)
        self.plain = np.array([*follower.own, *follower.multipliers, *decisions], dtype=int)
        polys = [row.poly for row in follower.stationarity] + [k.slack for k in follower.limits]
        self._values = Stack(polys)
        self._derivatives = Derivatives(columns, polys, self.plain.tolist())
        self._rows_with_pole: dict[int, list[int]] = {}
        self._never_zero = []
        for row, poly in enumerate(polys[: self.count] if columns.definitions else ()):
            for column in columns.needed_by([poly]) & columns.definitions.keys():
                definition = columns.definitions[column]
                if not definition.is_total:
                    self._rows_with_pole.setdefault(column, []).append(row)
                if definition.function == "exp" or definition.exponent < 0:
                    self._never_zero.append(column)

    def linearised(self, point: Vector, active: Mask) -> Linearised:
        count, others = self.count, self.count + len(self.prices)
        values, terms = self._values(point), self._values(point, absolute=True)
        jacobian = self._derivatives.jacobian(point)
        slopes, reach = abs(jacobian), 1 + np.abs(point[self.plain])
        reach[count:others] = 0.0
        by_moves = slopes @ reach
        for column, rows in self._rows_with_pole.items():
            # Beside a pole, a slope is changed by the least move and is still far from zero.
            if abs(evaluate(self.columns.definitions[column].argument, point)) < NEAR_POLE:
                by_moves[rows] = 0.0
        noise = np.zeros(len(reach))
        largest = np.abs(point[self.prices]).max(initial=0.0)
        noise[count:others] = active * largest * MULTIPLIER_NOISE / STATIONARY
        sizes = np.maximum(terms + by_moves + slopes @ noise, sys.float_info.min)
        sizes[count:] = 1 + TERM_SHARE * terms[count:]
        return Linearised(values, sizes, jacobian)

    def slacks(self, point: Vector) -> Vector:
        return self._values(point)[self.count :]

    def error(self, point: Vector) -> float:
        """At most 1 at a KKT point. The multipliers of rows that have room do not count."""
        with np.errstate(all="ignore"):
            sizes = 1 + TERM_SHARE * self._values(point, absolute=True)[self.count :]
            slacks = self.slacks(point) / sizes
            active = self.equalities | ((slacks <= FEASIBLE) & (point[self.prices] > 0))
            point = point.copy()
            point[self.prices[~active]] = 0.0
            values, sizes, _ = self.linearised(point, active)
            errors = np.append(
                np.abs(values / sizes)[: self.count] / STATIONARY,
                np.where(active, np.abs(slacks), -slacks) / FEASIBLE,
            )
        has_underflowed = (np.abs(point[self._never_zero]) < sys.float_info.min).any()
        if has_underflowed or not np.isfinite(errors).all():
            return np.inf
        return float(errors.max(initial=0.0))

    def hold_at(self, point: Vector) -> bool:
        return self.error(point) <= 1
