"""Sequential quadratic programming on the leader's problem: quick where answers are smooth."""

from contextlib import suppress

import numpy as np
from scipy.optimize import minimize

from bilevel.arrays import Floats
from bilevel.mpec.search.trials import Trials
from bilevel.mpec.structure.completion import Completion
from kkt.algebra.polynomial import evaluate

_MOST_VARIABLES, _MOST_STEPS = 300, 70
_STEP = 1e-6
_INSIDE = 1e-9
"""A hair inside an inequality, so that the last iterate does not fall just short of it."""


class _Stuck(Exception):
    """Ends a descent at a kink, where line searches do better, or at a point with no answer."""


class Descent:
    """Moves the continuous variables. The outputs' sensitivities are differences of warm solves."""

    def __init__(self, trials: Trials) -> None:
        self._trials, self._problem = trials, trials.problem
        program = self._problem.program
        self._columns = columns = program.columns.copy()
        in_sets = {column for members, _ in program.sets for column in members}
        self._free = [
            k
            for k in (*self._problem.parameters, *self._problem.auxiliaries)
            if columns.lower[k] < columns.upper[k] and k not in columns.integers | in_sets
        ]
        self._polys = list(program.polys())
        by = self._problem.outputs.union(self._free)
        self._gradients = [columns.gradient(poly, by) for poly in self._polys]
        self._lower, self._upper = (
            np.array(end)[self._free] for end in (columns.lower, columns.upper)
        )

    def run(self, start: Completion) -> None:
        if not 0 < len(self._free) <= _MOST_VARIABLES or not np.isfinite(start.value):
            return
        self._start, self._steps = start.point, iter(range(_MOST_STEPS))
        self._last: tuple[bytes, Floats] = (b"", np.zeros(0))
        self._last_slopes = self._last
        scale = 1.0 / max(abs(start.value), 1e-3)
        is_equality = np.array([False, *(row.equality for row in self._problem.program.rows)])
        is_inequality = ~is_equality
        is_inequality[0] = False
        constraints = [
            {
                "type": kind,
                "fun": lambda x, chosen=chosen, margin=margin: self._values(x)[chosen] - margin,
                "jac": lambda x, chosen=chosen: self._slopes(x)[chosen],
            }
            for kind, chosen, margin in (("eq", is_equality, 0.0), ("ineq", is_inequality, _INSIDE))
            if chosen.any()
        ]

        def objective(x: Floats) -> float:
            if next(self._steps, None) is None:
                raise _Stuck
            return scale * float(self._values(x)[0])

        with suppress(_Stuck):
            found = minimize(
                objective,
                start.point[self._free],
                jac=lambda x: scale * self._slopes(x)[0],
                bounds=list(zip(self._lower, self._upper, strict=True)),
                constraints=constraints,
                method="SLSQP",
                options={"maxiter": 40, "ftol": 1e-10},
            )
            self._trials.at([self._point(found.x)[self._problem.parameters]])

    def _point(self, x: Floats) -> Floats:
        point = self._start.copy()
        point[self._free] = np.clip(np.nan_to_num(x), self._lower, self._upper)
        return point

    def _values(self, x: Floats) -> Floats:
        if self._last[0] != x.tobytes():
            (trial,) = self._trials.at_points([self._point(x)])
            if np.isfinite(trial.value):
                values = [evaluate(poly, trial.point) for poly in self._polys]
            else:
                values = [1e9] + [-1e9] * (len(self._polys) - 1)
            self._last = x.tobytes(), np.array(values)
        return self._last[1]

    def _slopes(self, x: Floats) -> Floats:
        if self._last_slopes[0] != x.tobytes():
            self._last_slopes = x.tobytes(), self._differentiate(self._point(x))
        return self._last_slopes[1]

    def _differentiate(self, point: Floats) -> Floats:
        problem, place = self._problem, {column: k for k, column in enumerate(self._free)}
        moving = [column for column in problem.parameters if column in place]
        steps = [_STEP if point[k] + _STEP <= self._columns.upper[k] else -_STEP for k in moving]
        nudged = [
            point + step * (np.arange(len(point)) == k)
            for k, step in zip(moving, steps, strict=True)
        ]
        here, *others = self._trials.answered([point, *nudged])
        if here is None:
            raise _Stuck
        chain = np.zeros((len(here), len(place)))
        chain[self._free, np.arange(len(place))] = 1.0
        outputs = sorted(problem.outputs)
        for column, step, other in zip(moving, steps, others, strict=True):
            if other is not None:
                chain[outputs, place[column]] = (other - here)[outputs] / step
        full = np.zeros(len(self._columns))
        full[: len(here)] = here
        self._columns.complete(full)
        values, slopes = full.tolist(), np.zeros((len(self._polys), len(here)))
        for row, gradient in zip(slopes, self._gradients, strict=True):
            row[list(gradient)] = [evaluate(poly, values) for poly in gradient.values()]
        return slopes @ chain
