"""The best confirmed answer so far, and the ways a point can become it."""

import math

import numpy as np

from bilevel.mpec.certify.confirmation import Confirmed, Refuted, answered, confirm, sharpened
from bilevel.mpec.certify.rays import has_ray
from bilevel.mpec.local.calculus import Calculus
from bilevel.mpec.local.polish import pattern_at, piece_of, polish
from bilevel.mpec.model.problem import Problem, Vector, fitted
from bilevel.mpec.search.bracket import Bracket
from bilevel.solvers.clock import Clock
from bilevel.status import ProgressCallback
from bilevel.tolerances import ABSOLUTE_GAP, FAINT_TERM, FEASIBLE, LEADER_FEASIBLE
from kkt.algebra.polynomial import evaluate
from kkt.algebra.program import Program

_MOST_HOPS = 10
_SCATTERS = 8
_BLURRED = (
    "The terms of the leader's objective differ too much in size for a solver to see the small "
    "ones. A smaller penalty would help."
)


class Incumbent(Bracket):
    """A bracket on the scaled problem, with the point that has its value."""

    def __init__(
        self, problem: Problem, clock: Clock, gap: float, progress: ProgressCallback | None
    ) -> None:
        absolute_gap = ABSOLUTE_GAP * min(10 * max(problem.smallest_step, FAINT_TERM), 1.0)
        super().__init__(clock, gap, progress, problem.scale, absolute_gap)
        self.problem = problem
        self.point: Vector | None = None
        self.confirmed: Confirmed | None = None
        self._scatters_left = _SCATTERS
        self._kkt = problem.with_kkt_of(problem.followers)

    @property
    def bound(self) -> float:
        """Less what a solver may have missed, if the objective has terms too faint for it."""
        return super().bound - ABSOLUTE_GAP * (self.problem.smallest_step < FAINT_TERM)

    @property
    def notes(self) -> list[str]:
        is_blurred = self.closes(super().bound) and not self.closes()
        return super().notes + ([_BLURRED] if is_blurred else [])

    def offer(self, program: Program, found: Vector) -> Refuted | None:
        """Take a solver's point for `program`: made exact, and kept if the followers agree."""
        found = fitted(found, program.columns)
        piece = piece_of(program, found, pattern_at(program, found))
        point = polish(piece, found, self.clock)
        return None if point is None else self._consider(point, piece)

    def complete(self, decision: Vector) -> Vector | None:
        """Let the followers answer the leader's decision, and take that. Returns their answer."""
        problem, point = self.problem, answered(self.problem, decision, self.clock)
        if point is None:
            return None
        theirs = problem.followers_columns()
        piece = piece_of(self._kkt, point, pattern_at(self._kkt, point))
        held = piece.copy()
        for column in problem.followers_parameters() - theirs:
            held.columns.fix(column, point[column])
        if self.point is None and Calculus(held).violation(point) <= FEASIBLE:
            self._consider(point, held)  # An answer in hand, should time run out on a better one.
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

    def _consider(self, found: Vector, piece: Program) -> Refuted | None:
        """`found` is a point of `piece`. It counts with the followers at their exact answers."""
        problem = self.problem
        point = found[: len(problem.columns)]
        claimed = evaluate(problem.objective, point)
        falls = self.bound == -math.inf and has_ray(piece, found, self._held(piece), self.clock)
        if not falls and claimed >= self.value - 1e-12 * (1 + abs(claimed)):
            return None
        sharp = sharpened(problem, point)
        exact = self._within_leaders_rows(sharp, point)
        value = math.inf if exact is None else evaluate(problem.objective, exact)
        distance = np.abs(sharp - point) / (1 + np.abs(point))
        moves = [distance[follower.own].max(initial=0.0) for follower in problem.followers]
        falls &= max(moves) <= LEADER_FEASIBLE
        if exact is not None and (falls or value < self.value):
            confirmed = confirm(problem, exact, self.clock)
            if not isinstance(confirmed, Confirmed):
                return confirmed
            is_global = confirmed.weakest != "local"
            if self.improve(-math.inf if falls and is_global else value, is_global):
                self.point, self.confirmed = exact, confirmed
                self.report()
        if value <= claimed + self.tolerance / 2:
            return None
        return Refuted(problem.followers[int(np.argmax(moves))], point, sharp, is_flat=True)

    def _held(self, piece: Program) -> set[int]:
        """Along a ray, a follower stays optimal if it is convex and stationary, or left alone."""
        held: set[int] = set()
        stated = set(map(id, piece.rows))
        for follower in self.problem.followers:
            if not (follower.convex and stated.issuperset(map(id, follower.stationarity))):
                held.update(follower.own, follower.parameters, follower.multipliers)
        return held

    def _within_leaders_rows(self, sharp: Vector, before: Vector) -> Vector | None:
        """The leader's variables that no follower sees may move to keep its rows."""
        problem = self.problem
        if np.array_equal(sharp, before):
            return sharp
        leader = Program(problem.columns, problem.objective, problem.rows, [], problem.sets)
        leader = piece_of(leader, before, [])
        settled = sorted(problem.followers_columns() | problem.followers_parameters())
        outside = np.abs(fitted(sharp, leader.columns) - sharp)[settled].max(initial=0.0)
        if outside > LEADER_FEASIBLE:
            return None
        if Calculus(leader).violation(sharp) <= LEADER_FEASIBLE:
            return sharp
        for column in settled:
            leader.columns.fix(column, sharp[column])
        return polish(leader, sharp, self.clock, improve=False)
