"""Stationarity along a few chosen directions: cheap cuts, and proven limits on the multipliers.

At any KKT point s of a curved form, and for any ŝ within the bounds,

    y₀·a(s) + Σ y_r·m_r(s) ≤ ∇f(s)·(ŝ − s),

where m_r is the room on an inequality, and a that on the equality, which the linearisation at s
predicts at ŝ. If a and all m_r are positive for every s, that limits the y_r and a positive y₀; an
ŝ with a negative a limits a negative y₀. The same two points prove the Mangasarian–Fromovitz
condition, so the follower's optimum is a KKT point at all.
"""

import math
from collections.abc import Iterator

import numpy as np
import piqp
from scipy.optimize import linprog

from bilevel.arrays import Floats
from bilevel.mpec.bounds.relaxation import Relaxation
from bilevel.mpec.reduced.builder import Bounds
from bilevel.mpec.reduced.form_model import FormModel, Variation
from bilevel.mpec.reduced.relaxations import Relaxations
from bilevel.tolerances import POSITIVE
from kkt.algebra.polynomial import difference, evaluate, scaled

_ATTEMPTS = 6
_LEAST_MARGIN = 10 * POSITIVE
_Cut = tuple[Floats, float]


class Variations:
    """Chooses points ŝ for one form. The worst s found so far steer each next choice."""

    def __init__(self, model: FormModel, relaxations: Relaxations) -> None:
        assert model.form.curvature
        self._model, self._form, self._curvature = model, model.form, model.form.curvature
        self._relaxations, self._relaxation = relaxations, relaxations.first
        self._cuts = [self._cut(row, np.zeros(self._curvature.slots), 0.0) for row in model.slacks]
        self._surplus = -self._form.rows[0]

    def limits(self) -> Bounds:
        """Limits on the multipliers by name, if any are found. The state keeps their variations."""
        model, name, ends, found = self._model, self._model.state.name, [], []
        bounds: Bounds = {}
        for sign in (1.0, -1.0):
            variation = self._slater_point(sign)
            if variation is None:
                return {}
            surplus = self._relaxation.least(scaled(model.room_at(0, variation.move), sign))
            # By convexity, ∇f(s)·(ŝ − s) is at most f(ŝ) − f(s).
            fall = difference(model.cost_column, model.cost_at(variation.move))
            gain = -self._relaxation.least(fall)
            if not (_LEAST_MARGIN < surplus < math.inf and math.isfinite(gain)):
                return {}
            gain = 1.001 * max(gain, 0.0) + _LEAST_MARGIN
            ends.append(gain / surplus)
            for row, margin in variation.margins.items():
                key = f"{name} y{row}"
                bounds[key] = 0.0, max(gain / margin, bounds.get(key, (0.0, 0.0))[1])
            found.append(variation)
        model.state.variations = found
        return bounds | {f"{name} y0": (-ends[1], ends[0])}

    def aim_at_parameters(self, highest: Floats) -> None:
        """Add the ŝ that best limits Σ parameter × variable: the answer to twice the highest."""
        gradient = self._form.slope + 2.0 * self._form.slope_by @ highest
        variation = None
        for _ in range(2):
            move = self._cheapest(gradient, 0.0, 0.0)
            if move is None:
                break
            variation = self._measured("parameters", move, 0.0)
            if min(variation.margins.values(), default=0.0) >= -_LEAST_MARGIN:
                break
        self._model.state.variations += [variation] if variation else []

    def _slater_point(self, sign: float) -> Variation | None:
        """An ŝ with room on every inequality, and much room of this sign on the equality."""
        box = list(zip(self._form.down, self._form.up, strict=True))
        for _ in range(_ATTEMPTS):
            limits, room = self._cut_rows()
            rows = np.column_stack(
                [np.vstack([limits, -sign * self._surplus]), np.ones(len(room) + 1)]
            )
            goal = np.append(np.zeros(len(box)), -1.0)
            widest = linprog(goal, rows, np.append(room, 0.0), bounds=[*box, (None, 10.0)])
            if not widest.success or -widest.fun < 4 * _LEAST_MARGIN:
                return None
            margin = -0.4 * widest.fun
            most = linprog(-sign * self._surplus, rows[:-1, :-1], room - margin, bounds=box)
            move = self._cheapest(np.zeros(len(box)), margin, -0.7 * sign * most.fun)
            if move is None:
                return None
            variation = self._measured(f"surplus {sign}", move, margin)
            if min(variation.margins.values(), default=margin) > 0.25 * margin:
                return variation
        return None

    def _measured(self, name: str, move: Floats, hoped: float) -> Variation:
        model = self._model

        def work(
            relaxation: Relaxation, rows: Iterator[int]
        ) -> Iterator[tuple[float, _Cut | None]]:
            for row in rows:
                room = model.room_at(row, move)
                margin, cut = relaxation.least(room) - 0.01 * POSITIVE, None
                if not math.isfinite(margin):
                    margin = model.build.range_of(room)[0]
                elif margin < 0.9 * hoped:
                    at = np.array([evaluate(shift, relaxation.point) for shift in model.shifts])
                    cut = self._cut(row, at, evaluate(model.curve(row), relaxation.point))
                yield margin, cut

        rows = list(model.slacks)
        found = dict(zip(rows, self._relaxations.share(rows, work), strict=True))
        self._cuts += [cut for _, cut in found.values() if cut]
        return Variation(name, move, {row: margin for row, (margin, _) in found.items()})

    def _cut(self, row: int, at: Floats, curve: float) -> _Cut:
        """m_r(ŝ) at one s, as `room − slopes·move`."""
        curvature, slots = self._curvature, slice(self._curvature.slots)
        weights, matrix = curvature.weights[row, slots], curvature.matrix[slots]
        slopes = curvature.slopes[row, slots] + weights * (matrix @ at) + matrix @ (weights * at)
        return slopes[curvature.slot], self._form.room[row] + curve

    def _cut_rows(self) -> tuple[Floats, Floats]:
        limits = np.array([slopes for slopes, _ in self._cuts]).reshape(-1, len(self._surplus))
        return limits, np.array([room for _, room in self._cuts])

    def _cheapest(self, gradient: Floats, margin: float, surplus: float) -> Floats | None:
        """The move that costs least, with the Lagrangian's curvature."""
        form, curvature, (limits, room) = self._form, self._curvature, self._cut_rows()
        hessian = curvature.matrix[np.ix_(curvature.slot, curvature.slot)]
        hessian = 2.0 * abs(curvature.multiplier) * hessian + np.diag(2.0 * form.quadratic + 1e-3)
        solver = piqp.DenseSolver()
        solver.setup(
            np.asfortranarray(hessian),
            gradient,
            np.asfortranarray(self._surplus[None, :]),
            np.array([surplus]),
            np.asfortranarray(limits),
            np.full(len(room), -np.inf),
            room - margin,
            form.down,
            form.up,
        )
        if solver.solve() != piqp.PIQP_SOLVED:
            return None
        return np.clip(solver.result.x, form.down, form.up)
