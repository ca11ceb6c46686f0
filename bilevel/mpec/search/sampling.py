"""Moving one parameter of every follower at once, along curves drawn through direct solves.

This is the line search for followers that the leader's rows join, such as the hours of a battery.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.local.polish import piece_of, polish
from bilevel.mpec.search.trials import Trials
from bilevel.mpec.structure.curves import CurveProgram, LocalFunctions
from bilevel.mpec.structure.evaluation import outputs_at
from bilevel.mpec.structure.subproblem import Subproblem
from bilevel.solvers.clock import Clock

_ZOOMS, _ZOOM, _POINTS_WHEN_ZOOMED = 6, 8.0, 5
_NARROWEST = 2e-3
"""The share of a window's grid step to which a step in a curve is located."""
_CHORD_ERROR = 2e-4
"""The share of a function's range over a window by which a chord may miss it."""
_MOST_WHOLE_VALUES = 200
_SECONDS_PER_PROGRAM = 10.0


def sweep_curves(trials: Trials, points: int) -> None:
    """Every parameter moves once: over its whole range, and then in ever smaller windows."""
    problem, attempt = trials.problem, trials.attempt
    for free in _rounds(problem):
        start = trials.best.point
        resting = [
            k
            for index, one in enumerate(problem.followers)
            if index not in free
            for k in one.outputs
        ]
        if resting and not np.isfinite(trials.best.value):
            continue
        held = [k for k in (*problem.parameters, *resting) if k not in free.values()]
        curves = CurveProgram(problem, free, {column: float(start[column]) for column in held})
        reach, count = math.inf, points // 2
        for _ in range(1 + _ZOOMS):
            jobs = [
                (index, start, column, reach, count, curves.functions[index])
                for index, column in free.items()
            ]
            program = curves.program(dict(zip(free, attempt.map(sample_curve, jobs), strict=True)))
            with attempt.clock.searching_for(1.0, _SECONDS_PER_PROGRAM):
                found = attempt.solve(program, is_bound=False)[0].points
            if not found:
                break
            exact = polish(piece_of(program, found[0], []), found[0], attempt.clock)
            chosen = (found[0] if exact is None else exact)[problem.parameters]
            start = problem.point_at(problem.fitted(chosen))
            trials.at([chosen])
            reach, count = min(reach / _ZOOM, 1.0 / count), _POINTS_WHEN_ZOOMED


def _rounds(problem: Subproblem) -> Iterator[dict[int, int]]:
    """For each round, the parameter that moves in each follower; no follower has two."""
    users: dict[int, list[int]] = {}
    for index, follower in enumerate(problem.followers):
        for column in follower.parameters:
            users.setdefault(column, []).append(index)
    waiting = [k for k in problem.parameters if problem.program.columns.upper[k] > 0]
    while waiting:
        free: dict[int, int] = {}
        for column in waiting:
            if free.keys().isdisjoint(users[column]):
                free |= dict.fromkeys(users[column], column)
        waiting = [column for column in waiting if column not in free.values()]
        yield free


def sample_curve(
    problem: Subproblem,
    clock: Clock,
    index: int,
    start: Floats,
    column: int,
    reach: float,
    count: int,
    functions: LocalFunctions,
) -> list[Floats]:
    """Chords of one follower's curve within `reach` of `start`, denser where it bends or jumps."""
    follower, columns = problem.followers[index], problem.program.columns
    known: dict[float, Floats | None] = {}

    def sample(value: float) -> Floats | None:
        if value not in known:
            parameters = np.where(
                np.equal(follower.parameters, column), value, start[follower.parameters]
            )
            outputs = outputs_at(problem, clock, index, parameters) if clock.to_search else None
            known[value] = (
                None if outputs is None else functions.at(np.append(value, outputs)[None])[0]
            )
        return known[value]

    here, upper = float(start[column]), columns.upper[column]
    first, last = max(here - reach * upper, 0.0), min(here + reach * upper, upper)
    grid = np.unique([here, *np.linspace(first, last, count)])
    if column in columns.integers:
        whole = np.unique(np.round([here, *np.linspace(first, last, _MOST_WHOLE_VALUES)]))
        return [values[None] for value in whole.tolist() if (values := sample(value)) is not None]
    coarse = [values for values in map(sample, grid.tolist()) if values is not None]
    if not coarse:
        return []
    allowed = _CHORD_ERROR * np.ptp(coarse, axis=0) + 1e-12
    waiting = list(pairwise(grid.tolist()))
    while waiting:
        left, right = waiting.pop()
        ends, middle = (known[left], known[right]), 0.5 * (left + right)
        if right - left < _NARROWEST * (last - first) / count or all(one is None for one in ends):
            continue
        values = sample(middle)
        if (
            values is None
            or ends[0] is None
            or ends[1] is None
            or (np.abs(values - 0.5 * (ends[0] + ends[1])) > allowed).any()
        ):
            waiting += [(left, middle), (middle, right)]
    line = [known[value] for value in sorted(known)]
    chords = [
        np.array(ends) for ends in pairwise(line) if ends[0] is not None and ends[1] is not None
    ]
    return chords or [values[None] for values in coarse]
