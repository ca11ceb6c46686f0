"""Searching continuous parameters: a spread of starts, descents, and then line searches."""

import math

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.search.attempt import Attempt
from bilevel.mpec.search.descent import Descent
from bilevel.mpec.search.sampling import sweep_curves
from bilevel.mpec.search.starts import nearest_allowed
from bilevel.mpec.search.trials import Trials, gain
from bilevel.mpec.structure.completion import Completion
from bilevel.mpec.structure.subproblem import Subproblem

_DESCENTS = 3
_COARSE, _FINE = 31, 121
_MOST_STARTS, _MOST_ANSWERS = 120, 1200
_SMALLEST_STEP = 1e-8
_NEARLY_ROUND = 1e-5
_WORTHWHILE = 1e-7
"""The relative gain below which another sweep is not worth making."""


def is_coupled(problem: Subproblem) -> bool:
    """Whether one parameter can seldom move alone, or the others must then be chosen anew."""
    has_equality = any(row.equality for row in problem.program.rows)
    is_spread = len(problem.followers) > 1 and len(problem.parameters) > max(
        len(one.parameters) for one in problem.followers
    )
    return bool(problem.auxiliaries or has_equality or (is_spread and problem.program.rows))


def explore(attempt: Attempt) -> None:
    """Search the whole box, and improve the best few. Leaves samples for the bounds' cuts."""
    problem, size = attempt.problem, len(attempt.problem.parameters)
    with Trials(attempt).confirming() as trials:
        count = min(12 * size, _MOST_STARTS, _MOST_ANSWERS // len(problem.followers))
        even = np.array([0.5, *np.linspace(0, 1, 16)])[:, None] * np.ones(size)
        spread = np.random.default_rng(0).random((count, size))
        starts = list(np.vstack([even, spread]) * problem.upper)
        if problem.own_rows:
            starts = [*starts[: len(even) : 4], *starts[len(even) :][:12]]
            allowed = (nearest_allowed(problem, attempt.clock, start) for start in starts)
            starts = [start for start in allowed if start is not None]
        found = trials.at(starts)
        ranked = sorted((one for one in found if one.value < np.inf), key=lambda one: one.rank)
        samples = [*found[1 : len(even) : 3], *ranked[:6], *ranked[6 :: max(len(ranked) // 6, 1)]]
        attempt.findings.samples = [one.point[problem.parameters] for one in samples]
        descent = Descent(trials)
        if not is_coupled(problem) or len(problem.followers) == 1:
            for trial in ranked[:_DESCENTS]:
                descent.run(trial)
        _sweep(trials, _COARSE)
        if is_coupled(problem):
            descent.run(trials.best)
        _tidy(trials)


def settle(attempt: Attempt) -> None:
    """Improve the best decision until no change of a single parameter does."""
    with Trials(attempt).confirming() as trials:
        descent = Descent(trials)
        while _sweep(trials, _COARSE) or _step_whole(trials) or _sweep(trials, _FINE):
            if is_coupled(attempt.problem):
                descent.run(trials.best)
        _tidy(trials)
    attempt.findings.exhausted.add("search")


def adopt(attempt: Attempt, parameters: Floats, hint: Floats) -> None:
    """Take a solver's decision, which may miss a tie or a row by the solver's tolerance."""
    problem = attempt.problem
    attempt.findings.samples.append(problem.fitted(parameters))
    attempt.consider(parameters, hint)
    if attempt.is_closed or attempt.findings.ties_mislead:
        return
    with Trials(attempt).confirming() as trials:
        before = trials.best
        # Moving every parameter in proportion, to or from doing nothing, breaks ties one way.
        away = parameters - problem.starts[0]
        nearby = [parameters + step * away for step in (0, -1e-7, -1e-6, -1e-5, 1e-7, 1e-6, 1e-5)]
        first = trials.at(nearby)[0]
        trials.confirm()
        if not attempt.is_closed:
            Descent(trials).run(first)
            if gain(before, trials.best) > _WORTHWHILE and not is_coupled(problem):
                _sweep(trials, _COARSE)


def _tidy(trials: Trials) -> None:
    """An optimum at a tie is often exactly round, and only there does the leader get the tie."""
    trials.confirm()
    attempt, problem = trials.attempt, trials.problem
    here = trials.best.point[problem.parameters]
    for digits in (2, 4, 6):
        rounded = problem.rounded(here, digits)
        if 0 < np.abs(rounded - here).max(initial=0.0) < _NEARLY_ROUND:
            attempt.consider(rounded, trials.best.point)
            return


def _sweep(trials: Trials, points: int) -> bool:
    """Search along each parameter, and along a few joint changes. True if that gains."""
    problem, before = trials.problem, trials.best
    if is_coupled(problem):
        sweep_curves(trials, points)
    elif before.value < np.inf:
        for way in np.diag(problem.upper):
            _scan(trials, way, points)
        if len(problem.parameters) > 1:
            here = trials.best.point[problem.parameters]
            for way in (
                here - before.point[problem.parameters],
                problem.upper,
                here - problem.starts[0],
            ):
                _scan(trials, way, _COARSE)
    return _has_gained(trials, before)


def _has_gained(trials: Trials, before: Completion) -> bool:
    """A sweep along curves is dear, and creeps, so it must gain a share of the gap."""
    least = 0.1 * trials.attempt.bracket.gap if is_coupled(trials.problem) else _WORTHWHILE
    return trials.best is not before and gain(before, trials.best) > least


def _step_whole(trials: Trials) -> bool:
    """Change a whole number a little, and let the other parameters follow. True if that gains."""
    problem, before = trials.problem, trials.best
    is_whole = np.isin(problem.parameters, list(problem.program.columns.integers))
    if is_coupled(problem) or before.value == np.inf:
        return False
    for step in np.eye(len(is_whole))[is_whole]:
        for here in trials.at(
            before.point[problem.parameters] + way * step for way in (-2, -1, 1, 2)
        ):
            for way in np.diag(problem.upper)[~is_whole]:
                here = _scan(trials, way, _COARSE, here)
    return _has_gained(trials, before)


def _scan(trials: Trials, way: Floats, points: int, start: Completion | None = None) -> Completion:
    """The best on a line through `start`, or the best decision: on a grid, then closely."""
    start = start or trials.best
    origin = start.point[trials.problem.parameters]
    ends = np.array([0.0 * origin, trials.problem.upper]) - origin
    way = np.where((way * ends > 0).any(axis=0), way, 0.0) if np.count_nonzero(way) > 1 else way
    moving = way != 0
    if not moving.any():
        return start
    # Past the first limit the line bends along the box, since parameters are clipped to it.
    steps = ends[:, moving] / way[moving]
    first, last = np.median(steps.min(axis=0)), np.median(steps.max(axis=0))
    near = (last - first) * np.outer([-1, 1], 10.0 ** -np.arange(2.0, 9.0, 1.5)).ravel()
    tried = {0.0: start}
    wanted: list[float] = [
        *np.linspace(first, last, points),
        *near[(near > first) & (near < last)],
    ]
    while wanted := sorted(set(wanted) - tried.keys()):
        tried.update(zip(wanted, trials.at(origin + step * way for step in wanted), strict=True))
        order = sorted(tried)
        best = min(order, key=lambda step: (tried[step].rank, abs(step)))
        at = order.index(best)
        wanted = [
            best + share * (side - best)
            for side in (order[max(at - 1, 0)], order[min(at + 1, len(order) - 1)])
            if abs(side - best) > 1.01 * _SMALLEST_STEP * (last - first)
            and gain(tried[side], tried[best]) > 1e-3 * _WORTHWHILE
            for share in (0.25, 0.6)
        ]
        wanted += _at_other_peaks(order, [tried[step] for step in order], at)
    return min(tried.values(), key=lambda one: one.rank)


def _at_other_peaks(steps: list[float], trials: list[Completion], best: int) -> list[float]:
    """Profit rises up to a step in the price. Look where that rise could still beat the best."""
    values = [math.inf if one.shortfall else one.value for one in trials]
    enough, wanted = values[best] - _WORTHWHILE * abs(values[best]), []
    for at in range(1, len(steps) - 1):
        if at == best or not values[at] < min(values[at - 1], values[at + 1]):
            continue
        for behind, ahead in ((at - 1, at + 1), (at + 1, at - 1)):
            way = steps[ahead] - steps[at]
            fall = (values[behind] - values[at]) * abs(way / (steps[at] - steps[behind]))
            if fall < math.inf and values[at] - fall < enough and abs(way) > _SMALLEST_STEP:
                wanted.append(steps[at] + 0.5 * way)
    return wanted
