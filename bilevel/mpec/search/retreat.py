"""A pessimistic leader's step back from a tie, by direct solves alone.

At a tie the followers' answer jumps. Solves on both sides of each parameter show where a jump does
harm, and the leader moves the other way, as far as a share of the gap pays for.
"""

import math
from functools import cached_property

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.local.polish import piece_of, polish
from bilevel.mpec.structure.completion import have_moves
from bilevel.mpec.structure.evaluation import (
    Answer,
    Cleared,
    answer_of,
    cleared,
    outputs_at,
    quick_completion,
)
from bilevel.mpec.structure.subproblem import Subproblem
from bilevel.solvers.clock import Clock
from bilevel.tolerances import ACTIVE, LEADER_FEASIBLE, LEAST_RETREAT
from kkt.algebra.polynomial import collect, columns_in, evaluate, scaled
from kkt.algebra.program import Program

_REACHES = (4e-4, 1e-5, 4 * LEAST_RETREAT)
"""Shares of a parameter's range within which jumps are sought. The step is a quarter, at most."""


def clear_of_ties(problem: Subproblem, clock: Clock, here: Cleared, budget: float) -> Answer | None:
    """The best answer near `here` that is earned however ties and near ties break.

    `budget` is what the step back may cost. A shorter step is taken only if it gains more.
    """
    best: Answer | None = None
    enough = here.best.value + 1.5 * budget

    def better(other: Answer | None) -> Answer | None:
        return other if other and (not best or other.value < best.value - 1.5 * budget) else best

    for reach in _REACHES:
        around = _Surroundings(problem, clock, here, reach)
        if around.is_cornered:
            best = better(around.earned(budget))
        if around.ways and not (best and best.value <= enough):
            best = better(around.stepped_back(budget))
        if best and best.value <= enough:
            return best
        if not around.ways or not clock.to_search:
            break
    return better(around.earned(budget))


class _Surroundings:
    """`ways` leads from each parameter with a harmful jump within `reach` to its better side."""

    def __init__(self, problem: Subproblem, clock: Clock, here: Cleared, reach: float) -> None:
        assert problem.stakes
        self._problem, self._clock, self._here, self._reach = problem, clock, here, reach
        self._point, stakes = here.best.point, problem.stakes
        self._harms = [stakes.program.objective]
        self._harms += [scaled(row.poly, -1.0) for row in stakes.exposed_rows]
        self._levels = np.array([evaluate(poly, self._point) for poly in self._harms])
        self._used = list(map(columns_in, self._harms))
        self._users: dict[int, list[int]] = {}
        for index, follower in enumerate(problem.followers):
            for column in follower.parameters if follower.weight is None else ():
                self._users.setdefault(column, []).append(index)
        columns = problem.program.columns
        self._largest_jump = 0.0
        self._slopes: dict[int, Floats] = {}
        self.ways: dict[int, float] = {}
        for column in self._users.keys() - columns.integers:
            if columns.upper[column] > 0:
                self._examine(column)

    @property
    def is_cornered(self) -> bool:
        """Whether every harmful side lies past the end of its parameter's range."""
        upper = self._problem.program.columns.upper
        return all(self._point[k] == (0.0 if way > 0 else upper[k]) for k, way in self.ways.items())

    @cached_property
    def _worst(self) -> Answer | None:
        return answer_of(self._problem, self._clock, self._here)

    def earned(self, budget: float) -> Answer | None:
        """On a tie, its worst side counts. Just beside one, another solver may take that side."""
        answer, feared = self._worst, self._here.best.value + 0.9 * self._largest_jump
        return answer if answer and not answer.value + budget < feared else None

    def _is_tied(self, column: int) -> bool:
        return have_moves([self._here.ties[index] for index in self._users[column]])

    def _examine(self, column: int) -> None:
        beside = {way: self._answered(column, way * self._reach) for way in (1.0, -1.0)}
        rises = {way: self._rises(point) for way, point in beside.items()}
        is_smooth = np.abs(rises[1] + rises[-1]) <= 0.2 * np.abs(rises[1]) + ACTIVE
        harms = dict.fromkeys(beside, (0.0, 0.0))
        for way, rise in rises.items():
            if beside[way] is None:  # Where a follower is about to fail, its prices have no limit.
                if self._is_tied(column) and self._worst is None:
                    harms[way] = math.inf, math.inf
            elif (rise > ACTIVE).any() and (self._is_tied(column) or not is_smooth.all()):
                # A slope does twice the harm at twice the distance, and a jump does the same.
                farther = self._rises(self._answered(column, 2 * way * self._reach))
                jumps = np.where((rise > ACTIVE) & ~(farther > 1.5 * rise), rise, 0.0)
                broken = jumps * len(self._problem.followers) + self._levels > 0
                harms[way] = float(jumps[1:] @ broken[1:]), float(jumps[0])
                breaks = (jumps[1:] + self._levels[1:] > LEADER_FEASIBLE).any()
                self._largest_jump = max(self._largest_jump, math.inf if breaks else jumps[0])
        way = min(beside, key=lambda side: (beside[side] is None, harms[side]))
        if any(harms[1] + harms[-1]):
            self.ways[column] = way
        if (point := beside[way]) is not None:
            self._slopes[column] = (point - self._point) / (way * self._reach)

    def _answered(self, column: int, step: float) -> Floats | None:
        """The point with the outputs that a step in one parameter brings, and no other change."""
        moved, point = self._point.copy(), self._point.copy()
        moved[column] += step
        for index in self._users[column]:
            follower = self._problem.followers[index]
            outputs = outputs_at(self._problem, self._clock, index, moved[follower.parameters])
            if outputs is None:
                return None
            point[follower.outputs] = outputs
        self._problem.program.columns.complete(point)
        return point

    def _rises(self, point: Floats | None) -> Floats:
        if point is None:
            return np.full(len(self._harms), math.nan)
        values, changed = point.tolist(), set(np.flatnonzero(point != self._point).tolist())
        return np.array(
            [
                0.0 if changed.isdisjoint(used) else evaluate(poly, values) - level
                for poly, used, level in zip(self._harms, self._used, self._levels, strict=True)
            ]
        )

    def stepped_back(self, budget: float) -> Answer | None:
        problem, clock = self._problem, self._clock
        away = self._retreat(budget)
        there = None if away is None else cleared(problem, clock, away, self._point)
        if there is None or there.best.shortfall:
            return None
        # Steps in several parameters of one follower may add up to a move along a tie.
        if any(len(one.parameters) > 1 for one in problem.followers):
            step = np.abs(there.best.point - self._point)[list(self.ways)].max()
            return _Surroundings(problem, clock, there, step / 8).earned(budget)
        return answer_of(problem, clock, there)

    def _retreat(self, budget: float) -> Floats | None:
        """Parameters on the better sides, at which the leader loses no more than `budget`."""
        problem, longest = self._problem, self._reach / 4
        if (far := self._stepped(longest)) is None:
            return None
        start = self._point[problem.parameters]
        way, share, least = far[problem.parameters] - start, 1.0, LEAST_RETREAT / longest
        value = self._value(start + way)
        while share > least and not value <= self._here.best.value + budget:
            nearer = self._value(start + share / 8 * way)
            cost = (value - nearer) * 8 / 7
            if cost <= 8 * budget:
                share *= budget / cost if cost > budget else 1.0
                break
            share, value = share / 8, nearer
        return start + max(share, least) * way

    def _value(self, parameters: Floats) -> float:
        done = quick_completion(self._problem, self._clock, parameters, self._point)
        return math.inf if done is None or done.shortfall else done.value

    def _stepped(self, length: float) -> Floats | None:
        """The nearest point that has taken every step that the leader's rows allow."""
        upper, point = self._problem.program.columns.upper, self._point
        steps = {k: way * length for k, way in self.ways.items()}
        steps = {k: step for k, step in steps.items() if 0 <= point[k] + step <= upper[k]}
        programs = self._rows_nearby()
        for program in programs if steps else ():
            if (found := self._nearest(program, steps)) is not None:
                return found
        # Some parameter is pinned by the leader's own rows: step with the others.
        taken: dict[int, float] = {}
        found = None
        for column, step in steps.items():
            if (moved := self._nearest(programs[-1], taken | {column: step})) is not None:
                taken[column], found = step, moved
        return found

    def _nearest(self, program: Program, steps: dict[int, float]) -> Floats | None:
        program = program.copy()
        for column, step in steps.items():
            ends = program.columns.lower if step > 0 else program.columns.upper
            ends[column] = self._point[column] + step
        return polish(program, self._point, self._clock, improve=False)

    def _rows_nearby(self) -> list[Program]:
        """The leader's rows with the outputs on their tangents, and those that hold no output."""
        stakes, point = self._problem.stakes, self._point
        assert stakes
        leader = piece_of(stakes.program.minimising({}), point, [])
        tangents = {
            output: collect(
                [((), point[output])]
                + [
                    term
                    for column, slopes in self._slopes.items()
                    if (slope := float(slopes[output]))
                    for term in (((column,), slope), ((), -slope * point[column]))
                ]
            )
            for output in self._problem.outputs
        }
        compose = leader.columns.composer(tangents)
        own = [row for row in leader.rows if not stakes.is_exposed(row.poly)]
        every = [row._replace(poly=compose(row.poly)) for row in leader.rows]
        choices = [every, own] if len(own) < len(every) else [own]
        return [Program(leader.columns, {}, rows) for rows in choices]
