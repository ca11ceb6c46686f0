"""Stationarity along a few chosen directions: cheap cuts, and proven limits on the multipliers.

At any KKT point x, and for any x̂ within the offers' limits,

    μ·a(x) + Σ γ_r·m_r(x) ≤ ∇f(x)·(x̂ − x),

where m_r is the room, and a the surplus, that the linearisation at x predicts at x̂. If a and all
m_r are positive for every x, that limits γ and a positive μ; an x̂ with a shortage limits a negative
μ. The same two points prove the Mangasarian–Fromovitz condition, so the market's optimum is a KKT
point at all.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import piqp
from scipy.optimize import linprog

from bilevel.arrays import Floats
from bilevel.mpec.bounds.relaxation import Relaxation
from bilevel.planning.pricing.builder import Bounds
from bilevel.planning.pricing.island import Side, Variation
from bilevel.planning.pricing.island_model import IslandModel
from bilevel.planning.pricing.lanes import Lanes
from kkt.algebra.polynomial import constant, difference, evaluate, scaled, total

_ATTEMPTS = 6
_LEAST_MARGIN = 1e-4


class Variations:
    """Chooses points x̂ for one island. The worst x found so far steer each next choice."""

    def __init__(self, model: IslandModel, lanes: Lanes) -> None:
        self._model, self._island = model, model.island
        self._lanes, self._relaxation = lanes, lanes.first
        start = np.zeros(self._island.sources)
        self._cuts = [self._cut(side, start, 0.0) for side in model.slacks]
        self._surplus = -self._island.slopes[0, self._island.slot]

    def limits(self) -> Bounds:
        """Limits on μ and γ by name, if any are found. The island keeps their variations."""
        model, name, energy, found = self._model, self._island.name, [], []
        bounds: Bounds = {}
        for sign in (1.0, -1.0):
            variation = self._roomy(sign)
            if variation is None:
                return {}
            surplus = self._relaxation.least(scaled(model.fall_to(0, variation.move), sign))
            # By convexity, ∇f(x)·(x̂ − x) is at most f(x̂) − f(x).
            fall = difference(model.offered_cost_column, model.offered_cost_at(variation.move))
            gain = -self._relaxation.least(fall)
            if not (surplus > _LEAST_MARGIN and math.isfinite(gain)):
                return {}
            gain = 1.001 * max(gain, 0.0) + 1e-4
            energy.append(gain / surplus)
            for side, margin in variation.margins.items():
                key = f"{name} gamma{side}"
                bounds[key] = 0.0, max(gain / margin, bounds.get(key, (0.0, 0.0))[1])
            found.append(variation)
        self._island.variations = found
        return bounds | {f"{name} mu": (-energy[1], energy[0])}

    def aim_at_revenue(self, highest_charges: Floats) -> None:
        """Add the x̂ that limits revenue best: the answer to twice the highest charges."""
        island = self._island
        gradient = island.slope + 2.0 * np.append(highest_charges, 0.0)[island.group]
        variation = None
        for _ in range(2):
            move = self._cheapest(gradient, 0.0, 0.0)
            if move is None:
                break
            variation = self._measured("revenue", move, 0.0)
            if min(variation.margins.values(), default=0.0) >= -_LEAST_MARGIN:
                break
        island.variations += [variation] if variation else []

    def _roomy(self, sign: float) -> Variation | None:
        """An x̂ with room on every line, and a large surplus (`sign` 1) or shortage (−1)."""
        island = self._island
        box = list(zip(island.down, island.up, strict=True))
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
            move = self._cheapest(0.0 * island.up, margin, -0.7 * sign * most.fun)
            if move is None:
                return None
            variation = self._measured(f"surplus {sign}", move, margin)
            if min(variation.margins.values(), default=margin) > 0.25 * margin:
                return variation
        return None

    def _measured(self, name: str, move: Floats, hoped: float) -> Variation:
        model = self._model

        def work(relaxation: Relaxation, sides: Iterator[Side]) -> Iterator[tuple[float, Any]]:
            for line, sign in sides:
                fall = scaled(model.fall_to(line + 1, move), sign)
                room = total([constant(self._island.room[line, sign]), fall])
                margin, cut = relaxation.least(room) - 1e-7, None
                if not math.isfinite(margin):
                    margin = model.build.range_of(room)[0]
                elif margin < 0.9 * hoped:
                    at = np.array([evaluate(shift, relaxation.point) for shift in model.shifts])
                    cut = self._cut(
                        (line, sign), at, evaluate(model.curve(line + 1), relaxation.point)
                    )
                yield margin, cut

        found = dict(zip(model.slacks, self._lanes.share(list(model.slacks), work), strict=True))
        self._cuts += [cut for _, cut in found.values() if cut]
        return Variation(name, move, {side: margin for side, (margin, _) in found.items()})

    def _cut(self, side: Side, at: Floats, curve: float) -> tuple[Floats, float]:
        """m_r(x̂) at one x, as `room − slopes·move`."""
        island, (line, sign) = self._island, side
        sources = slice(island.sources)
        weights, b_loss = island.weights[line + 1, sources], island.b_loss[sources]
        slopes = (
            island.slopes[line + 1, sources] + weights * (b_loss @ at) + b_loss @ (weights * at)
        )
        return sign * slopes[island.slot], island.room[side] + sign * curve

    def _cut_rows(self) -> tuple[Floats, Floats]:
        limits = np.array([slopes for slopes, _ in self._cuts]).reshape(-1, len(self._surplus))
        return limits, np.array([room for _, room in self._cuts])

    def _cheapest(self, gradient: Floats, margin: float, surplus: float) -> Floats | None:
        """The move that costs least, with the Lagrangian's curvature."""
        island, (limits, room) = self._island, self._cut_rows()
        hessian = 2.0 * abs(island.energy_price) * island.b_loss[np.ix_(island.slot, island.slot)]
        hessian += np.diag(2.0 * island.quadratic + 1e-3)
        solver = piqp.DenseSolver()
        solver.setup(
            np.asfortranarray(hessian),
            gradient,
            np.asfortranarray(self._surplus[None, :]),
            np.array([surplus]),
            np.asfortranarray(limits),
            np.full(len(room), -np.inf),
            room - margin,
            island.down,
            island.up,
        )
        if solver.solve() != piqp.PIQP_SOLVED:
            return None
        return np.clip(solver.result.x, island.down, island.up)
