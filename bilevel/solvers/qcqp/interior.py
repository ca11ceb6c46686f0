"""A primal-dual interior-point method, with Mehrotra's corrector. It finds the active set."""

from collections.abc import Callable, Iterator

import numpy as np

from bilevel.arrays import Floats
from bilevel.solvers.qcqp.newton_system import NewtonSystem, SingularError
from bilevel.solvers.qcqp.program import Qcqp, Solution

_ITERATIONS, _REFINEMENTS = 200, 8
_FIRST_GAP, _GAP_STEP, _LAST_GAP = 1e-8, 3e-2, 1e-19
"""Mean complementarity: where the first guess is made, how it falls to the next, and the end."""
_CLEAR, _FEW_UNCLEAR = 1e-7, 3
"""A bound is unclear while its slack and its multiplier both exceed this. A guess waits for few."""
_ROUGH_GAP = 1e-3
_DIVERGED = 1e11
_SHORT_STEP, _MOST_SHORT_STEPS = 1e-3, 8
_WARM_DISTANCE = 1e-2


def guesses(
    program: Qcqp,
    system: NewtonSystem,
    is_over: Callable[[], bool],
    near: Solution | None = None,
    is_cautious: bool = False,
) -> Iterator[Solution]:
    """Ever better points, each with the bounds that seem to bind. None are given if it diverges.

    Args:
        is_cautious: keep near the central path, which suits rows that curve strongly.
    """
    path, wanted, short_steps = _Path(program, system, near), _FIRST_GAP, 0
    for _ in range(_ITERATIONS):
        error = path.measure()
        is_jammed = short_steps > _MOST_SHORT_STEPS or 0 < path.gap < 1e-6 * _LAST_GAP
        if is_over() or is_jammed or not max(error, path.size) < _DIVERGED:
            break
        is_clear = path.unclear() <= _FEW_UNCLEAR or path.gap < 1e-14
        if path.gap <= wanted and error <= 1e-6 and is_clear:
            yield path.guess()
            wanted = _GAP_STEP * path.gap
            if wanted < _LAST_GAP:
                return
        try:
            length = path.step(is_cautious, error)
        except SingularError:
            return
        short_steps = short_steps + 1 if length < _SHORT_STEP else 0
    if error < 1e-4 and path.gap < 1e-5 and not is_over():
        yield path.guess()


def rough_point(
    program: Qcqp, system: NewtonSystem, near: Solution | None, is_over: Callable[[], bool]
) -> Solution | None:
    """A point that shows which bounds the solution comes near, in about half the steps."""
    path = _Path(program, system, near)
    for _ in range(_ITERATIONS // 2):
        error = path.measure()
        if is_over() or not max(error, path.size) < _DIVERGED or 0 < path.gap < _LAST_GAP:
            break
        if max(path.gap, 0.01 * error) < _ROUGH_GAP:
            return path.guess()
        try:
            path.step(False, error)
        except SingularError:
            break
    return None


class _Path:
    """Each finite bound has a slack `s` and a multiplier `z`, for the column `at`."""

    def __init__(self, program: Qcqp, system: NewtonSystem, near: Solution | None) -> None:
        self._program, self._system = program, system
        lower, upper = program.lower, program.upper
        self._is_free = ~program.is_pinned
        below, above = (np.flatnonzero(np.isfinite(end) & self._is_free) for end in (lower, upper))
        self._at = np.concatenate([below, above])
        self._sign = np.append(np.ones(len(below)), -np.ones(len(above)))
        margin = np.minimum(0.5 * (upper - lower), 1.0) * (_WARM_DISTANCE if near else 1.0)
        self._x = np.clip(near.x if near else 0.0, lower + margin, upper - margin)
        self._x[program.is_pinned] = lower[program.is_pinned]
        self._y = near.y.copy() if near else np.zeros(program.rows.count)
        bounds = np.append(lower[below], upper[above])
        self._s = np.maximum(self._sign * (self._x[self._at] - bounds), 0.5 * margin[self._at])
        pull = np.maximum(self._sign * program.reduced_costs(self._x, self._y)[self._at], 0.0)
        self._z = (pull + (_WARM_DISTANCE if near else 1.0)) / np.maximum(self._s, 1.0)
        self._is_linear = program.rows.is_linear and not program.quadratic.any()
        self._convexity, self._slack_falls = 0.0, self._z > self._s

    def _by_column(self, values: Floats) -> Floats:
        return np.bincount(self._at, values, len(self._x)).astype(float, copy=False)

    def measure(self) -> float:
        """The largest residual of the rows and of stationarity."""
        program = self._program
        self._reduced = program.reduced_costs(self._x, self._y)
        self._missed = program.rows.at(self._x) - program.right
        self._price = max(1.0, 0.01 * np.abs(self._y).max(initial=0.0))
        self.size = max(self._price, np.abs(self._x).max(initial=0.0))
        self.gap = float(self._s @ self._z) / max(len(self._s), 1)
        unmet = (self._reduced - self._by_column(self._sign * self._z)) * self._is_free
        error = max(
            np.abs(self._missed).max(initial=0.0), np.abs(unmet).max(initial=0.0) / self._price
        )
        self._precision = 0.01 * min(max(error, self.gap), 1.0)
        return float(error)

    def unclear(self) -> int:
        return int(np.count_nonzero(np.minimum(self._s, self._z / self._price) > _CLEAR))

    def guess(self) -> Solution:
        """Where slack and multiplier are of a size, the one that falls faster is taken for zero."""
        s, z = self._s, self._z
        binds = np.where((z < 1e3 * s) & (s < 1e3 * z), self._slack_falls, z > s)
        pull = self._by_column(self._sign * z * binds)
        return Solution(self._program, self._x.copy(), self._y.copy(), -np.sign(pull))

    def _factorise(self, least: float) -> None:
        """Where the rows curve the wrong way, add the least curvature that makes up for it.

        There is always `least`: where prices are zero, steps would outrun the rows' tangents.
        """
        program, system = self._program, self._system
        diagonal = 2.0 * program.quadratic + self._by_column(self._z / self._s)
        added = max(0.25 * self._convexity, least)
        for _ in range(12):
            system.factorise(
                self._x, self._y, diagonal + added * program.rows.is_curved, self._is_free
            )
            if system.is_convex:
                break
            added = max(6.0 * added, 1e-7)
        self._convexity = added

    def _direction(self, target: Floats | float, refinements: int) -> tuple[Floats, ...]:
        s, z = self._s, self._z
        reduced = self._reduced - self._by_column(self._sign * target / s)
        dx, dy, _ = self._system.solve(reduced, self._missed, refinements, self._precision)
        ds = self._sign * dx[self._at]
        return dx, dy, ds, (target - z * ds) / s - z

    def _lengths(self, ds: Floats, dz: Floats, share: float) -> tuple[float, float]:
        primal, dual = (
            share / max(share, -float((step / now).min(initial=0.0)))
            for step, now in ((ds, self._s), (dz, self._z))
        )
        return primal, dual

    def step(self, is_cautious: bool, error: float) -> float:
        """Gives the share of the Newton step that was taken."""
        self._factorise(0.3 * min(error, 1e-3))
        s, z = self._s, self._z
        # With curved rows, a point that nears the bounds too early is jammed against them.
        least = 0.0 if self._program.rows.is_linear else min(self.gap, 1e-3 * error)
        target: Floats | float = max(0.3 * self.gap, least)
        if not is_cautious and len(s):
            _, _, ds, dz = self._direction(0.0, 0)
            primal, dual = self._lengths(ds, dz, 1.0)
            reached = float((s + primal * ds) @ (z + dual * dz)) / len(s)
            centre = max(self.gap * min(reached / self.gap, 1.0) ** 3, least)
            target = centre - ds * dz * min(1.0, 10.0 * min(primal, dual))
        dx, dy, ds, dz = self._direction(target, _REFINEMENTS)
        primal, dual = self._lengths(ds, dz, 0.9 if is_cautious else 0.995)
        if not self._is_linear:
            primal = dual = min(primal, dual)
        if primal < 0.05 and self._convexity < 1e-2:
            self._convexity = max(40.0 * self._convexity, 1e-6)
        self._slack_falls = ds / s < dz / z
        self._x, self._s = self._x + primal * dx, s + primal * ds
        self._y, self._z = self._y + dual * dy, z + dual * dz
        return min(primal, dual)
