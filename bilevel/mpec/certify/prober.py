"""Minimising over the followers' optimal set, which mostly holds a single point."""

import math
from typing import NamedTuple

import numpy as np

from bilevel.mpec.bounds.relaxation import Relaxation
from bilevel.mpec.certify.direct import boxed
from bilevel.mpec.certify.rays import find_ray
from bilevel.mpec.local.polish import pattern_at, piece_of, polish, with_fixed_removed
from bilevel.mpec.model.problem import Vector, fitted
from bilevel.mpec.reformulation.formulation import draft
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Ending, Job, Outcome
from bilevel.solvers.proof import solve_with_proof
from bilevel.tolerances import FEASIBLE, LEADER_FEASIBLE
from kkt.algebra.polynomial import Poly, evaluate
from kkt.algebra.program import Degree, Program


class Least(NamedTuple):
    """The least value found. It is proven if it is the minimum, or the minimum is high enough."""

    value: float
    is_proven: bool
    point: Vector


class Prober:
    """`point` is the followers' answer. Columns that cannot leave it are fixed before a solve."""

    def __init__(self, program: Program, point: Vector, clock: Clock, seconds: float) -> None:
        self._clock, self._end = clock, clock.elapsed + seconds
        self._program = program
        self._point = fitted(point, program.columns)
        self._examined: set[int] = set()
        self._relaxation = Relaxation(with_fixed_removed(program), seconds)

    def pin(self, wanted: set[int]) -> None:
        """Fix those of these columns that the linear rows leave no room."""
        columns = self._program.columns
        new = sorted(wanted - columns.definitions.keys() - self._examined)
        self._examined.update(new)
        self._pin_together([k for k in new if columns.lower[k] < columns.upper[k]])

    def _pin_together(self, group: list[int]) -> None:
        """A set that is flat along a random direction is a point; if not, halve the group."""
        if not group or self._clock.elapsed >= self._end:
            return
        here = self._point[group]
        weights = np.random.default_rng(len(group)).uniform(1, 2, len(group)) / (1 + np.abs(here))

        def stays(sign: float) -> bool:
            direction: Poly = {(k,): sign * w for k, w in zip(group, weights, strict=True)}
            if not math.isfinite(self._relaxation.least(direction)):
                return False
            moves = np.abs(self._relaxation.point[group] - here)
            return bool((moves <= FEASIBLE * (1 + np.abs(here))).all())

        if stays(1.0) and stays(-1.0):
            for column, value in zip(group, here, strict=True):
                self._program.columns.fix(column, value)
        elif len(group) > 1:
            self._pin_together(group[: len(group) // 2])
            self._pin_together(group[len(group) // 2 :])

    def _solve(self, reduced: Program, cutoff: float = math.inf, near: bool = False) -> Outcome:
        stated = draft(reduced, [], "sos1", {}).build(reduced)
        if near:
            stated = boxed(stated, stated.used_columns(), fitted(self._point, stated.columns), 1e4)
        seconds = max(self._end - self._clock.elapsed, 0.0)
        job = Job(
            self._clock, seconds, 1e-7, cutoff=cutoff, careful=stated.degree() == Degree.LINEAR
        )
        return solve_with_proof(stated, job)

    def bound(self, leader: Program, cutoff: float) -> tuple[float, list[Vector]]:
        """A bound on the leader's program within the set, and a point below `cutoff` if any."""
        program = self._program.copy(*leader.rows).minimising(leader.objective)
        program.sets += leader.sets
        reduced = with_fixed_removed(program)
        # What is left of a row whose columns are all fixed is rounding, unless it is large.
        reduced.rows = [
            row
            for row in reduced.rows
            if any(row.poly) or abs(row.poly.get((), 0.0)) > LEADER_FEASIBLE
        ]
        least = reduced.columns.range_of(reduced.objective)[0]
        if least >= cutoff:
            return least, []
        outcome = self._solve(reduced, cutoff)
        return outcome.bound, [fitted(one, self._program.columns) for one in outcome.points[:1]]

    def least(self, poly: Poly, enough: float) -> Least:
        """−∞ comes with a point one step along a ray."""
        self.pin(self._program.columns.needed_by([poly]))
        here, clock = evaluate(poly, self._point), self._clock
        program = self._program.minimising(poly)
        reduced = with_fixed_removed(program)
        if reduced.columns.range_of(reduced.objective)[0] >= enough:
            return Least(here, True, self._point)
        if clock.elapsed >= self._end:
            return Least(here, False, self._point)
        outcome = self._solve(reduced)
        sure = outcome.ending is Ending.SOLVED and outcome.bound < math.inf
        if outcome.ending in (Ending.UNSURE, Ending.VAST):
            outcome = self._solve(reduced, near=True)
        for found in outcome.points[:1]:
            found = fitted(found, program.columns)
            piece = piece_of(program, found, pattern_at(program, found))
            if (exact := polish(piece, found, clock)) is not None:
                if ray := find_ray(piece, exact, set(), clock):
                    beyond = self._point.copy()
                    beyond[[k for (k,) in ray]] += list(ray.values())
                    return Least(-math.inf, True, fitted(beyond, program.columns))
                there = evaluate(poly, exact)
                return Least(there, sure, exact) if there < here else Least(here, sure, self._point)
        return Least(here, sure and outcome.bound >= enough, self._point)

    def is_single(self, wanted: set[int]) -> bool:
        """Whether these columns are shown to be the same all over the set."""
        self.pin(wanted)
        columns = self._program.columns
        return all(columns.lower[k] == columns.upper[k] for k in wanted)
