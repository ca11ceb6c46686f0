"""The problem linearised at a point, solved exactly by changing one binding limit at a time.

This is the parametric active-set method (Best, 1996). The point is optimal for a problem with
shifted costs and limits. The shifts shrink to zero, and the optimum is followed along the way.
The shifts are all of different sizes, so that tied limits are never met at once.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from bilevel.arrays import Floats, Ints
from bilevel.grid.topology import summed
from bilevel.opf.direct.kkt_step import KktStep, kkt_step
from bilevel.opf.direct.optimality import proves_infeasible
from bilevel.opf.direct.problem import DispatchProblem, Point
from bilevel.tolerances import MARKET_EXCUSED

_LEAST_SHIFT = 1e-7
_LEAST_PIVOT = 1e-10
"""A smaller entry of a ray is rounding."""
_LONG_RAY = 1e4
"""Prices that must move further than this are more likely a sign of infeasibility."""
_NONE = np.zeros(0, dtype=np.int64)
_GOLDEN = 0.6180339887498949


class Halt(Enum):
    SOLVED = auto()
    INFEASIBLE = auto()
    """Proven, for the problem itself."""
    BLOCKED = auto()
    """The linearised problem has no solution."""
    CYCLING = auto()
    """From negative curvature, or from rounding above the tolerances."""


@dataclass
class Tolerances:
    """Shares of `power_scale` and `price_unit`. `power` grows to excuse a slight infeasibility."""

    power: float
    price: float


class Homotopy:
    """Limits are in the order: the offers' lower, their upper, the flows' lower, their upper.

    Each has a gap and a multiplier, of which its `binds` says which one is zero.
    """

    def __init__(self, problem: DispatchProblem, point: Point, tolerances: Tolerances) -> None:
        self._problem, self._point, self._tolerances = problem, point, tolerances
        offers, gamma, self._price = problem.offers, point.gamma, problem.price_unit(point)
        self.x, self.mu, self.gamma = point.x.copy(), point.mu.copy(), gamma.copy()
        self._reduced = problem.reduced_cost(point)
        self._imbalance, self._flows = point.flow.imbalance.copy(), point.flow.flows.copy()
        self._island = problem.physics.topology.island[offers.bus]
        self._balance_slope = problem.physics.jacobian(point.flow, _NONE, offers.bus).sum(axis=0)
        count, lines = len(self.x), len(gamma)
        self._offer_sides = slice(0, count), slice(count, 2 * count)
        self._line_sides = slice(2 * count, 2 * count + lines), slice(2 * count + lines, None)
        at_lower = self.x <= offers.lower
        self._binds = np.concatenate(
            [at_lower, (self.x >= offers.upper) & ~at_lower, gamma < 0, gamma > 0]
        )
        self._shifts = np.zeros(len(self._binds))
        self.pivots, self._last = 0, -1
        self.ray: tuple[Floats, Floats] | None = None

    def broken(self) -> int:
        """How many limits are passed, or bind with a multiplier of the wrong sign."""
        return int(np.count_nonzero(self._slacks() < -self._margins()))

    def error(self) -> float:
        """The largest residual of the equations, in tolerances."""
        _, _, residual, tolerance = self._equations()
        return float(np.abs(residual / tolerance).max())

    def follow(self, convex: bool) -> Halt | None:
        """Go to the next change of the binding limits, and make it. None if there is more."""
        if not self.pivots:
            self._shift()
        self.pivots += 1
        free, rows, residual, tolerance = self._equations()
        step = kkt_step(self._problem, self._point, free, rows, residual, tolerance, convex)
        if step is None:
            return Halt.CYCLING
        changes = self._changes(step, free, rows, convex)
        slacks, rates = self._slacks(), self._rates(*changes)
        if step.is_ray:
            ahead, closing = (rates < -_LEAST_PIVOT).nonzero()[0], -rates
        else:
            ahead, closing = (slacks + rates < -self._margins()).nonzero()[0], self._shifts - rates
        lengths = np.maximum(slacks[ahead] + self._shifts[ahead], 0.0)
        lengths /= np.maximum(closing[ahead], 1e-300)
        length = lengths.min(initial=np.inf)
        if step.is_ray and length > _LONG_RAY and step.unmet is not None:
            self.ray = changes[1], changes[2]
            ray = self._problem.point(self._point.x, *self.ray, self._point.flow)
            if proves_infeasible(self._problem, ray):
                return Halt.INFEASIBLE
            miss = np.abs(step.unmet[len(free) :]).max()
            if 0.25 * self._tolerances.power < miss <= MARKET_EXCUSED:
                self._tolerances.power = 4.5 * miss
                return None
            if length == np.inf:
                return Halt.BLOCKED
        self._advance(length if step.is_ray else min(length, 1.0), step.is_ray, *changes)
        if not len(ahead):
            return Halt.SOLVED if step.unmet is None else None
        return self._pivot(int(ahead[lengths.argmin()]), length)

    def _shift(self) -> None:
        slacks = self._slacks()
        is_shifted = self._binds.copy()
        is_shifted[2 * len(self.x) :] ^= True
        places = (is_shifted & (slacks < _LEAST_SHIFT)).nonzero()[0]
        spread = 1.5 + places * _GOLDEN % 1.0
        self._shifts[places] = spread * np.maximum(-slacks[places], _LEAST_SHIFT)

    def _equations(self) -> tuple[Ints, Ints, Floats, Floats]:
        problem, binds = self._problem, self._binds
        free = (~(binds[self._offer_sides[0]] | binds[self._offer_sides[1]])).nonzero()[0]
        at_upper = binds[self._line_sides[1]]
        rows = (binds[self._line_sides[0]] | at_upper).nonzero()[0]
        limit = np.where(at_upper[rows], problem.flow_upper[rows], problem.flow_lower[rows])
        residual = np.concatenate([self._reduced[free], self._imbalance, self._flows[rows] - limit])
        residual[: len(free)] /= self._price
        residual[len(free) :] /= problem.power_scale
        tolerance = np.full(len(residual), self._tolerances.power)
        tolerance[: len(free)] = self._tolerances.price
        return free, rows, residual, tolerance

    def _slacks(self) -> Floats:
        """Of each limit's gap and multiplier, the one that is not held at zero."""
        problem, x, flows = self._problem, self.x, self._flows
        offers = problem.offers
        gaps = x - offers.lower, offers.upper - x, flows - problem.flow_lower
        return self._either([*gaps, problem.flow_upper - flows], self._reduced, self.gamma)

    def _rates(
        self, x: Floats, mu: Floats, gamma: Floats, reduced: Floats, flows: Floats
    ) -> Floats:
        return self._either([x, -x, flows, -flows], reduced, gamma)

    def _either(self, gaps: list[Floats], reduced: Floats, gamma: Floats) -> Floats:
        multipliers = np.concatenate([reduced, -reduced, -gamma, gamma]) / self._price
        return np.where(self._binds, multipliers, np.concatenate(gaps) / self._problem.power_scale)

    def _margins(self) -> Floats:
        return np.where(self._binds, self._tolerances.price, self._tolerances.power)

    def _changes(
        self, step: KktStep, free: Ints, rows: Ints, convex: bool
    ) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """What the step does to x, μ, γ, the reduced costs and the flows."""
        problem, islands = self._problem, len(self.mu)
        x, gamma = np.zeros(len(self.x)), np.zeros(len(self.gamma))
        x[free] = problem.power_scale * step.change[: len(free)]
        multipliers = self._price * step.change[len(free) :]
        mu, gamma[rows] = multipliers[:islands], multipliers[islands:]
        return x, mu, gamma, *problem.tangent(self._point, x, mu, gamma, convex)

    def _advance(self, length: float, is_ray: bool, *changes: Floats) -> None:
        states = self.x, self.mu, self.gamma, self._reduced, self._flows
        for state, change in zip(states, changes, strict=True):
            state += length * change
        self._imbalance += length * summed(
            self._island, self._balance_slope * changes[0], len(self.mu)
        )
        if not is_ray:
            self._shifts *= 1.0 - length

    def _pivot(self, limit: int, length: float) -> Halt | None:
        if limit == self._last and length < 1e-14:
            return Halt.CYCLING
        self._last, count = limit, len(self.x)
        self._binds[limit] ^= True
        if limit < 2 * count:
            offers = self._problem.offers
            self.x[limit % count] = (offers.lower, offers.upper)[limit // count][limit % count]
        else:
            self.gamma[(limit - 2 * count) % len(self.gamma)] = 0.0
        self._shifts[limit] = -self._slacks()[limit]
        return None

    def arrival(self) -> Point | None:
        """Where the path has led, in the problem itself."""
        problem, binds = self._problem, self._binds
        x = problem.offers.within_limits(self.x)
        side = 1.0 * binds[self._line_sides[1]] - binds[self._line_sides[0]]
        flow = problem.power_flow(x, self._point.flow)
        gamma = np.where(side * self.gamma > 0, self.gamma, 0.0)
        return problem.point(x, self.mu, gamma, flow) if flow else None
