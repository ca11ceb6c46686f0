"""The best confirmed answer so far, and the ways a point can become it."""

import math

import numpy as np

from bilevel.mpec.certify.confirmation import Confirmed, Refuted, confirm, proof_at, responses
from bilevel.mpec.certify.rays import has_ray
from bilevel.mpec.local.polish import pattern_at, piece_of, polish
from bilevel.mpec.model.problem import Follower, Problem, Vector, fitted
from bilevel.mpec.search.bracket import Bracket
from bilevel.solvers.clock import Clock
from bilevel.status import ProgressCallback
from bilevel.tolerances import ABSOLUTE_GAP, SMALLEST_GAP
from kkt.algebra.polynomial import evaluate
from kkt.algebra.program import Program

_MOST_HOPS = 10
_SCATTERS = 8


class Incumbent(Bracket):
    """A bracket on the scaled problem, with the point that has its value."""

    def __init__(
        self, problem: Problem, clock: Clock, gap: float, progress: ProgressCallback | None
    ) -> None:
        smallest = min((abs(c) for m, c in problem.objective.items() if m), default=1.0)
        absolute_gap = min(max(1e-5 * smallest, SMALLEST_GAP), ABSOLUTE_GAP)
        super().__init__(clock, gap, progress, problem.scale, absolute_gap)
        self.problem = problem
        self.point: Vector | None = None
        self.confirmed: Confirmed | None = None
        self._scatters_left = _SCATTERS
        self._kkt = problem.with_kkt_of(problem.followers)

    def offer(self, program: Program, found: Vector) -> Refuted | None:
        """Take a solver's point for `program`: made exact, and kept if the followers agree."""
        found = fitted(found, program.columns)
        piece = piece_of(program, found, pattern_at(program, found))
        point = polish(piece, found, self.clock)
        return None if point is None else self._consider(point, piece)

    def answer_to(self, decision: Vector) -> Vector | None:
        """The leader's decision with the followers' answers to it."""
        problem = self.problem
        point = fitted(decision, problem.columns)
        theirs = problem.followers_columns()
        coupled = any(not follower.parameters.isdisjoint(theirs) for follower in problem.followers)
        for follower in problem.followers * (len(problem.followers) if coupled else 1):
            answer = self._best_response(follower, point)
            if answer is None:
                return None
            point = answer
        return point

    def complete(self, decision: Vector) -> Vector | None:
        """Let the followers answer the leader's decision, and take that. Returns their answer."""
        problem, point = self.problem, self.answer_to(decision)
        if point is None:
            return None
        theirs = problem.followers_columns()
        piece = piece_of(self._kkt, point, pattern_at(self._kkt, point))
        held = piece.copy()
        for column in problem.followers_parameters() - theirs:
            held.columns.fix(column, point[column])
        # First the best of the followers' ties; if that is a false KKT point, their own answer.
        for improve in (True, False):
            exact = polish(held, point, self.clock, improve)
            if exact is None or not self._consider(exact, held):
                break
        if not self.clock.over:
            self.offer(self._kkt, point)
        return point

    def scatter(self, around: Vector) -> None:
        """Try random decisions, for when false KKT points keep the solver from true ones."""
        columns = self.problem.columns
        lower, upper = np.array(columns.lower), np.array(columns.upper)
        bounded = np.isfinite(upper - lower)
        point = fitted(around, columns)
        while self._scatters_left and self.clock.to_search:
            self._scatters_left -= 1
            random = np.random.default_rng(self._scatters_left)
            point[bounded] = random.uniform(lower[bounded], upper[bounded])
            self.complete(point)

    def explore(self) -> None:
        """Go on downhill across the kinks, where both members of a pair are zero."""
        program = self._kkt
        for _ in range(_MOST_HOPS):
            if self.point is None or not self.clock.to_search:
                return
            point, before = self.point, self.value
            pattern = pattern_at(program, point)
            kinks = [
                k
                for k, pair in enumerate(program.pairs)
                if max(point[pair.multiplier], evaluate(pair.slack, point)) < 1e-7
            ]
            for active in (True, False) if kinks else ():
                for k in kinks:
                    pattern[k] = active
                piece = piece_of(program, point, pattern)
                if (moved := polish(piece, point, self.clock)) is not None:
                    self._consider(moved, piece)
            if self.value >= before - self.tolerance:
                return

    def _best_response(self, follower: Follower, point: Vector) -> Vector | None:
        found = []
        for response in responses(self.problem, follower, point, self.clock, local_first=True):
            found.append(response.point)
            if response.optimality != "local" or proof_at(self.problem, follower, response.point):
                break
        return min(reversed(found), key=lambda p: evaluate(follower.objective, p), default=None)

    def _consider(self, point: Vector, piece: Program) -> Refuted | None:
        problem = self.problem
        whole, point = point, point[: len(problem.columns)]
        value = evaluate(problem.objective, point)
        held: set[int] = set()
        for follower in problem.followers:
            # Along a ray, a follower stays optimal if it is convex and stationary, or left alone.
            if not (follower.convex and _states(piece, follower)):
                held.update(follower.own, follower.parameters, follower.multipliers)
        falls = self.bound == -math.inf and has_ray(piece, whole, held, self.clock)
        if not falls and value >= self.value - 1e-12 * (1 + abs(value)):
            return None
        verdict = confirm(problem, point, self.clock)
        if not isinstance(verdict, Confirmed):
            return verdict
        if falls and verdict.weakest != "local":
            value = -math.inf
        if self.improve(value, is_global=verdict.weakest != "local"):
            self.point, self.confirmed = point, verdict
            self.report()
        return None


def _states(piece: Program, follower: Follower) -> bool:
    """Whether the piece has the follower's own stationarity conditions."""
    rows = set(map(id, piece.rows))
    return all(id(row) in rows for row in follower.stationarity)
