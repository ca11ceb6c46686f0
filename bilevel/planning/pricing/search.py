"""Good tariffs from direct solves: a spread of starts, a smooth ascent, then line searches."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np
from scipy.optimize import minimize

from bilevel.arrays import Floats
from bilevel.planning.pricing.response import Response, Tariffs, Trial
from bilevel.planning.run import Run
from bilevel.solvers.workers import Workers

_ASCENTS, _MOST_STEPS = 3, 70
_COARSE, _FINE = 31, 121
_SMALLEST_STEP = 1e-8
_WORTHWHILE = 1e-7
"""The relative gain below which another sweep is not worth making."""


class _Thrashing(Exception):
    """Ends an ascent that has met a kink, where the line searches do better."""


class TariffSearch:
    """Keeps the best tariff tried, and a varied sample of others for the bound's cuts."""

    def __init__(
        self, tariffs: Tariffs, workers: Workers[tuple[Floats, int], Response | None], run: Run
    ) -> None:
        self.tariffs, self._workers, self._run = tariffs, workers, run
        self.cores = workers.width
        self._width = tariffs.upper - tariffs.lower
        self._movable = np.flatnonzero(self._width > 0)
        self.best = Trial(tariffs.lower, np.inf)
        self.samples: list[Trial] = []

    def try_all(self, tariffs: Iterable[Floats], repair: bool = True) -> list[Trial]:
        """Each tariff's worth, once it is brought within its limits."""
        model, scenarios = self.tariffs, range(len(self.tariffs.demands))
        clipped = [np.clip(tariff, model.lower, model.upper) for tariff in tariffs]
        responses = self._workers.map([(tariff, at) for tariff in clipped for at in scenarios])
        trials = []
        for tariff in clipped:
            trial = model.trial(tariff, list(islice(responses, len(scenarios))))
            mended = model.repaired(trial)
            trials.append(mended if repair else trial)
            if mended.rank < self.best.rank:
                self.best = mended
            self._run.tick(incumbent=np.inf if self.best.shortfall else self.best.value)
        return trials

    def explore(self) -> None:
        """Search the whole box of charges, and improve the best few."""
        self._run.record("searching")
        lower, size = self.tariffs.lower, len(self._width)
        even = np.array([0.5, *np.linspace(0, 1, 16)])[:, None] * np.ones(size)
        spread = np.random.default_rng(0).random((min(12 * len(self._movable), 120), size))
        trials = self.try_all(lower + self._width * np.vstack([even, spread]))
        even_trials = [trial for trial in trials[1 : len(even) : 3] if trial.responses]
        trials = sorted((trial for trial in trials if trial.responses), key=lambda one: one.rank)
        self.samples = [*even_trials, *trials[:6], *trials[6 :: max(len(trials) // 6, 1)]]
        for trial in trials[:_ASCENTS]:
            self._ascend(trial)
        self._sweep(_COARSE)

    def take(self, tariff: Floats) -> Trial:
        """Try a solver's tariff, which may miss a tie or the floor by the solver's tolerance."""
        # Lowering all charges in proportion breaks every tie in favour of the revenue.
        nearby = [tariff * (1.0 - step) for step in (0.0, 1e-7, 1e-6, 1e-5, -1e-7, -1e-6, -1e-5)]
        with self._run.lasting(np.inf):
            return self.try_all([*nearby, np.round(tariff, 5)])[0]

    def adopt(self, tariff: Floats) -> None:
        """Take a solver's tariff, and go on improving from it."""
        before = self.best
        trial = self.take(tariff)
        self.samples += [trial] if trial.responses else []
        self._ascend(trial)
        if _gain(before, self.best) > _WORTHWHILE:
            self._sweep(_COARSE)

    def settle(self) -> None:
        """Improve the best tariff until no change of a single charge does."""
        while self._sweep(_COARSE) or self._sweep(_FINE):
            pass

    def _sweep(self, points: int) -> bool:
        """Search along each charge, and along a few joint changes. True if that gains."""
        before = self.best
        if not before.responses:
            return False
        for index in self._movable:
            self._scan(np.eye(len(self._width))[index], points)
        for way in (self.best.tariff - before.tariff, self._width, self.best.tariff):
            self._scan(way, _COARSE)
        return _gain(before, self.best) > _WORTHWHILE

    def tidy(self) -> None:
        """Prefer round charges that are as good: an optimum at a tie is often exactly round."""
        before = self.best
        for trial in self.try_all(np.round(before.tariff, digits) for digits in (2, 4, 6)):
            if not trial.shortfall and _gain(trial, before) <= 1e-10:
                self.best = trial
                return

    def _scan(self, way: Floats, points: int) -> None:
        """Search the line through the best tariff: on a grid, then closely around its best."""
        origin, model = self.best, self.tariffs
        ends = np.array([model.lower, model.upper]) - origin.tariff
        way = np.where((way * ends > 0).any(axis=0), way, 0.0) if np.count_nonzero(way) > 1 else way
        moving = way != 0
        if not moving.any():
            return
        # Past the first limit the line bends along the box, since tariffs are clipped to it.
        steps = ends[:, moving] / way[moving]
        first, last = np.median(steps.min(axis=0)), np.median(steps.max(axis=0))
        near = (last - first) * np.outer([-1, 1], 10.0 ** -np.arange(2.0, 9.0, 1.5)).ravel()
        tried = {0.0: origin}
        wanted: Sequence[float] = [
            *np.linspace(first, last, points),
            *near[(near > first) & (near < last)],
        ]
        while len(wanted):
            wanted = sorted(set(wanted) - tried.keys())
            trials = self.try_all(origin.tariff + step * way for step in wanted)
            tried.update(zip(wanted, trials, strict=True))
            order = sorted(tried)
            best = min(order, key=lambda step: (tried[step].rank, abs(step)))
            at = order.index(best)
            sides = order[max(at - 1, 0)], order[min(at + 1, len(order) - 1)]
            wanted = [
                best + share * (side - best)
                for side in sides
                if abs(side - best) > 1.01 * _SMALLEST_STEP * (last - first)
                and _gain(tried[side], tried[best]) > 1e-3 * _WORTHWHILE
                for share in (0.25, 0.6)
            ]

    def _ascend(self, start: Trial) -> None:
        """SLSQP with finite differences: quick wherever the market's answer is smooth."""
        model, movable = self.tariffs, self._movable
        if not start.responses or not len(movable):
            return
        scale = 1e-2 * max(abs(start.value), 1e-3)
        money = 1e-2 * max(abs(start.revenue), abs(model.study.required_revenue or 0), 1.0)
        known: dict[bytes, Floats] = {}

        def figures(points: Sequence[Floats]) -> Floats:
            new = [point for point in points if point.tobytes() not in known]
            tariffs = np.tile(start.tariff, (len(new), 1))
            tariffs[:, movable] = np.reshape(new, (len(new), len(movable)))
            for point, trial in zip(new, self.try_all(tariffs, repair=False), strict=True):
                floor, split = model.requirements(trial.generator_revenue, trial.demand_revenue)
                # A hair above the floor, so that the last iterate does not fall just short.
                row = [trial.value / scale, floor / money - 1e-7, split / money]
                known[point.tobytes()] = np.nan_to_num(row, nan=-1e9, posinf=1e9)
            return np.array([known[point.tobytes()] for point in points])

        def slopes(point: Floats) -> Floats:
            steps = 1e-6 * self._width[movable]
            steps = np.where(point + steps > model.upper[movable], -steps, steps)
            rows = figures([point, *(point + np.diag(steps))])
            return np.ascontiguousarray((rows[1:] - rows[0]).T / steps)

        def value(point: Floats) -> float:
            if next(steps_left, None) is None:
                raise _Thrashing
            return float(figures([point])[0, 0])

        steps_left = iter(range(_MOST_STEPS))
        kinds = {1: ("ineq", model.study.required_revenue), 2: ("eq", model.study.generator_share)}
        with suppress(_Thrashing):
            minimize(
                value,
                start.tariff[movable],
                jac=lambda point: slopes(point)[0],
                bounds=list(zip(model.lower[movable], model.upper[movable], strict=True)),
                constraints=[
                    {
                        "type": kind,
                        "fun": lambda point, row=row: figures([point])[0, row],
                        "jac": lambda point, row=row: slopes(point)[row],
                    }
                    for row, (kind, asked) in kinds.items()
                    if asked is not None
                ],
                method="SLSQP",
                options={"maxiter": 40, "ftol": 1e-8},
            )


def _gain(before: Trial, after: Trial) -> float:
    """How much better `after` is, relative to its size."""
    old, new = (
        (before.shortfall, after.shortfall) if before.shortfall else (before.value, after.value)
    )
    return float(np.inf if old == np.inf else (old - new) / max(abs(old), 1e-3))
