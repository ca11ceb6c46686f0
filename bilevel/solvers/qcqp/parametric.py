"""A program with linear rows whose right sides, bounds and costs are affine in one parameter."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from bilevel.arrays import Floats
from bilevel.solvers.linear import minimise, minimise_within
from bilevel.solvers.qcqp.faces import face, kernel
from bilevel.solvers.qcqp.newton_system import NewtonSystem
from bilevel.solvers.qcqp.null_space import TooManyDirectionsError
from bilevel.solvers.qcqp.program import Qcqp, Solution
from bilevel.tolerances import ACTIVE, MARKET_CONVERGED, RANK

_MOVING = ("right", "lower", "upper", "cost")
_MOST_TIES = 800
_CONSISTENT = 1e-5
"""A slope that misses its equations by more has none: p is where the active set changes."""


@dataclass(frozen=True, eq=False)
class Family:
    """The programs `origin` + p·`slope`."""

    origin: Qcqp
    slope: Qcqp

    @classmethod
    def through(cls, origin: Qcqp, middle: Qcqp, end: Qcqp, upper: float) -> "Family | None":
        """From the programs at 0, half of `upper` and `upper`. None if they are not in line.

        That proves it of any data that are convex or concave in p.
        """
        if not (origin.rows.is_linear and origin.rows is middle.rows is end.rows):
            return None
        slopes = {}
        for name in (*_MOVING, "quadratic"):
            low, half, high = (getattr(one, name) for one in (origin, middle, end))
            if not np.allclose(half, 0.5 * low + 0.5 * high, rtol=1e-13, atol=1e-13):
                return None
            slopes[name] = np.subtract(high, low, out=np.zeros(len(low)), where=high != low) / upper
        is_affine = not slopes["quadratic"].any() and all(
            np.isfinite(one).all() for one in slopes.values()
        )
        return cls(origin, replace(origin, **slopes)) if is_affine else None

    def at(self, p: float) -> Qcqp:
        origin, slope = vars(self.origin), vars(self.slope)
        return replace(self.origin, **{name: origin[name] + p * slope[name] for name in _MOVING})

    def span(self, upper: float) -> tuple[float, float]:
        """The least and the greatest p from 0 to `upper` at which the rows can be met."""
        origin, slope = self.origin, self.slope
        unit, moves = (
            sparse.eye_array(origin.rows.columns, format="csr"),
            [slope.lower != 0, slope.upper != 0],
        )
        if not (slope.right.any() or moves[0].any() or moves[1].any()):
            return 0.0, upper
        by_p = np.concatenate([slope.right, slope.lower[moves[0]], slope.upper[moves[1]]])
        matrix = sparse.hstack(
            [sparse.vstack([origin.rows.matrix, unit[moves[0]], unit[moves[1]]]), -by_p[:, None]]
        )
        below, above = origin.lower[moves[0]], origin.upper[moves[1]]
        rows = (
            np.concatenate([origin.right, below, above - np.inf]),
            np.concatenate([origin.right, below + np.inf, above]),
        )
        bounds = (
            np.append(np.where(moves[0], -np.inf, origin.lower), 0.0),
            np.append(np.where(moves[1], np.inf, origin.upper), upper),
        )
        p = np.append(np.zeros(origin.rows.columns), 1.0)
        return minimise(p, matrix, rows, bounds).value, -minimise(-p, matrix, rows, bounds).value

    def ends(
        self, found: Solution, system: NewtonSystem, p: float, left: float, right: float
    ) -> list[tuple[float, Solution]] | None:
        """The solutions with the least and the greatest p in a range that hold the same bounds."""
        program, slope, rows = found.program, self.slope, found.program.rows
        is_held = (found.side != 0) | program.is_pinned
        dx = np.where(found.side > 0, slope.upper, slope.lower) * is_held
        system.factorise(found.x, found.y, 2.0 * program.quadratic, ~is_held)
        step, dy, missed = system.solve(
            slope.cost, rows.matrix @ dx - slope.right, 30, 1e-3 * MARKET_CONVERGED
        )
        if not missed < _CONSISTENT:
            return None
        dx += step
        # One column for p, then the ties of the point, then those of the multipliers.
        points, multipliers = (
            kernel(found, ~is_held & (program.quadratic == 0)),
            kernel(found, ~is_held, True),
        )
        if points.shape[1] + multipliers.shape[1] > _MOST_TIES:
            raise TooManyDirectionsError
        side = found.side * ~program.is_pinned
        reduced = slope.cost + 2.0 * program.quadratic * dx - rows.transposed @ dy
        by_p = np.concatenate([dx - slope.upper, slope.lower - dx, side * reduced, [1.0, -1.0]])
        pulls = sparse.diags_array(-side) @ (rows.transposed @ multipliers)
        by_tie = sparse.block_diag([sparse.vstack([points, -points]), pulls, np.zeros((2, 0))])
        room = np.concatenate(
            [
                program.upper - found.x,
                found.x - program.lower,
                -side * found.reduced_costs,
                [right - p, p - left],
            ]
        )
        within = face(points, sparse.hstack([by_p[:, None], by_tie]), room)
        limits = within.limits.toarray()
        ends = []
        for sign in (1.0, -1.0):
            amounts = _farthest(sign, limits, within.room)
            if amounts is None:
                return None
            (far,), in_x, in_y = np.split(amounts, [1, 1 + points.shape[1]])
            x, y = found.x + far * dx + points @ in_x, found.y + far * dy + multipliers @ in_y
            ends.append((p + far, Solution(self.at(p + far), x, y, found.side)))
        return ends if ends[1][0] - ends[0][0] > min(ACTIVE, 0.1 * (right - left)) else None


def _farthest(sign: float, limits: Floats, room: Floats) -> Floats | None:
    """The amounts with the least sign·p. Ties are used only if one could get round what stops p."""
    alone = minimise_within(np.array([sign]), limits[:, :1], room).point
    if alone is not None:
        stops = (sign * limits[:, 0] < 0) & (room - limits[:, 0] * alone[0] <= 0.01 * RANK)
        if not limits[stops, 1:].any(axis=1).all():
            return np.append(alone, np.zeros(limits.shape[1] - 1))
    return minimise_within(sign * np.eye(1, limits.shape[1])[0], limits, room).point
