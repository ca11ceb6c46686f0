"""Quick values of many decisions, with ties left as the followers' solver breaks them.

Only where that has misled a pessimistic leader does each trial get its worst tie.
"""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from bilevel.arrays import Floats
from bilevel.mpec.search.attempt import Attempt
from bilevel.mpec.structure.completion import Completion, as_it_stands, complete
from bilevel.mpec.structure.evaluation import outputs_at, quick_completion

_REMEMBERED = 20_000
_SECONDS_BETWEEN_CONFIRMATIONS = 0.5
_SHARE_FOR_CONFIRMING = 0.1


class Trials:
    """Keeps the best decision tried, and has the attempt confirm it now and then."""

    def __init__(self, attempt: Attempt) -> None:
        self.attempt, self.problem = attempt, attempt.problem
        self._known: dict[tuple[int, bytes], Floats | None] = {}
        answer, start = attempt.findings.answer, attempt.best_parameters
        point = self.problem.point_at(0.5 * self.problem.upper if start is None else start)
        self.best = Completion(answer.point, answer.value, 0.0) if answer else _unanswered(point)
        self._confirmed, self._is_wary = self.best, attempt.findings.ties_mislead
        self._due = attempt.clock.elapsed + _SECONDS_BETWEEN_CONFIRMATIONS

    def answered(self, points: list[Floats]) -> list[Floats | None]:
        """Each point with the followers' outputs, or None if one of them has no answer."""
        followers = self.problem.followers
        if len(self._known) > _REMEMBERED:
            self._known.clear()
        keys = [
            [(k, p[one.parameters].tobytes()) for k, one in enumerate(followers)] for p in points
        ]
        new = {
            key: (key[0], point[followers[key[0]].parameters])
            for point, own in zip(points, keys, strict=True)
            for key in own
            if key not in self._known
        }
        self._known.update(zip(new, self.attempt.map(outputs_at, list(new.values())), strict=True))
        results: list[Floats | None] = []
        for point, own in zip(points, keys, strict=True):
            outputs, filled = [self._known[key] for key in own], point.copy()
            for follower, values in zip(followers, outputs, strict=True):
                filled[follower.outputs] = math.nan if values is None else values
            results.append(None if any(one is None for one in outputs) else filled)
        return results

    def at_points(self, points: list[Floats]) -> list[Completion]:
        """With the leader's other variables as the points have them."""
        found = [
            _unanswered(point) if full is None else as_it_stands(self.problem, full)
            for point, full in zip(points, self.answered(points), strict=True)
        ]
        return found if self.problem.program.sets or self._is_wary else list(map(self._kept, found))

    def at(self, decisions: Iterable[Floats]) -> list[Completion]:
        """With the best of the leader's other variables, once the parameters are within bounds."""
        problem, found = self.problem, []
        points = [problem.point_at(problem.fitted(parameters)) for parameters in decisions]
        if self._is_wary:
            jobs = [(point[problem.parameters], self.best.point) for point in points]
            worst = zip(points, self.attempt.map(quick_completion, jobs), strict=True)
            return [self._kept(one or _unanswered(point)) for point, one in worst]
        if not problem.auxiliaries:
            return self.at_points(points)
        for point, full in zip(points, self.answered(points), strict=True):
            self.attempt.check_time()
            if full is None:
                found.append(_unanswered(point))
            else:
                found.append(
                    self._kept(complete(problem, full, self.attempt.clock, (), self.best.point))
                )
        return found

    def _kept(self, trial: Completion) -> Completion:
        if trial.rank < self.best.rank:
            self.best = trial
            if self.attempt.clock.elapsed > self._due:
                self.confirm()
        return trial

    def confirm(self) -> None:
        attempt, best = self.attempt, self.best
        if best is self._confirmed or best.shortfall == math.inf:
            return
        started, parameters = attempt.clock.elapsed, best.point[self.problem.parameters]
        self._confirmed = best
        attempt.consider(parameters, best.point)
        attempt.findings.near = parameters
        now = attempt.clock.elapsed
        self._due = now + max(
            _SECONDS_BETWEEN_CONFIRMATIONS, (now - started) / _SHARE_FOR_CONFIRMING
        )

    @contextmanager
    def confirming(self) -> Iterator["Trials"]:
        """However the search ends, its best decision is confirmed."""
        try:
            yield self
        finally:
            self.confirm()


def _unanswered(point: Floats) -> Completion:
    return Completion(point, math.inf, math.inf)


def gain(before: Completion, after: Completion) -> float:
    """How much better `after` is, relative to its size."""
    old, new = (before.rank[0], after.rank[0]) if before.shortfall else (before.value, after.value)
    return math.inf if old == math.inf else (old - new) / max(abs(old), 1e-3)
