"""A proof for one parameter: bisect its range, and bound each interval from its two ends."""

import heapq
import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from bilevel.mpec.search.attempt import Attempt, Method
from bilevel.mpec.structure.completion import as_it_stands
from bilevel.mpec.structure.curves import CurveProgram
from bilevel.tolerances import POSITIVE
from kkt.parametric import Response

MONOTONE = Method(
    "monotone",
    "direct",
    "The leader sets one number in the followers' costs. What that number prices falls as it "
    "rises, so direct solves at the ends of an interval bound everything inside it.",
)
_BEYOND = 1e-6
"""The range is widened by this share, so that ties at its very ends lie inside an interval. A
pessimistic leader is bounded by any one answer there."""
_NARROWEST = 1e-9
_STEPS_BETWEEN_REPORTS = 100


@dataclass(order=True)
class _Interval:
    floor: float
    left: float
    right: float
    ends: tuple[list[Response], list[Response]] = field(compare=False)


class _NoEnclosure(Exception):
    """Some follower cannot say what it does inside an interval."""


def prove_by_bisection(attempt: Attempt) -> None:
    try:
        _Bisection(attempt).run()
    except _NoEnclosure:
        return


class _Bisection:
    def __init__(self, attempt: Attempt) -> None:
        self._attempt, self._problem = attempt, attempt.problem
        (self._column,) = self._problem.parameters
        if not all(follower.parameters for follower in self._problem.followers):
            raise _NoEnclosure
        free = dict.fromkeys(range(len(self._problem.followers)), self._column)
        self._curves = CurveProgram(self._problem, free, {})

    def run(self) -> None:
        attempt, upper = self._attempt, float(self._problem.upper[0])
        beyond = 0.0 if self._problem.stakes else _BEYOND
        ends = -beyond * upper, (1.0 + beyond) * upper
        waiting = [self._interval(*ends, (self._ask(ends[0]), self._ask(ends[1])))]
        steps = 0
        try:
            while not attempt.bracket.closes(waiting[0].floor):
                attempt.check_time()
                first = waiting[0]
                if first.right - first.left < _NARROWEST * upper or first.floor == -math.inf:
                    return
                middle = 0.5 * (first.left + first.right)
                points = (first.left, middle, first.right)
                answers = first.ends[0], self._ask(middle), first.ends[1]
                halves = [
                    self._interval(*span, pair)
                    for span, pair in zip(pairwise(points), pairwise(answers), strict=True)
                ]
                heapq.heapreplace(waiting, halves[0])
                heapq.heappush(waiting, halves[1])
                self._offer(middle, answers[1])
                if (steps := steps + 1) % _STEPS_BETWEEN_REPORTS == 0:
                    attempt.prove(waiting[0].floor, MONOTONE)
        finally:
            if waiting[0].floor > -math.inf:
                attempt.prove(waiting[0].floor, MONOTONE)

    def _ask(self, value: float) -> list[Response]:
        seconds, responses = self._attempt.clock.to_check, []
        for follower in self._problem.followers:
            response = follower.responder.respond(np.array([value]), seconds)
            if not isinstance(response, Response):
                raise _NoEnclosure
            responses.append(response)
        return responses

    def _offer(self, value: float, responses: list[Response]) -> None:
        problem, bracket = self._problem, self._attempt.bracket
        point = problem.point_at(np.array([value]))
        for follower, response in zip(problem.followers, responses, strict=True):
            point[follower.outputs] = response.outputs
        trial = as_it_stands(problem, point)
        if not trial.shortfall and trial.value < bracket.value - 0.1 * bracket.tolerance:
            self._attempt.consider(np.array([value]))

    def _interval(
        self, left: float, right: float, ends: tuple[list[Response], list[Response]]
    ) -> _Interval:
        """+∞ if some row cannot hold in it."""
        pieces = {}
        for index, (follower, *pair) in enumerate(zip(self._problem.followers, *ends, strict=True)):
            if (own := follower.responder.enclosure(*pair)) is None:
                raise _NoEnclosure
            pieces[index] = own
        (floor, _), *rows = self._curves.ranges(pieces, {self._column: (left, right)})
        for row, (least, most) in zip(self._problem.program.rows, rows, strict=True):
            if most < -POSITIVE or (row.equality and least > POSITIVE):
                floor = math.inf
        return _Interval(floor, left, right, ends)
