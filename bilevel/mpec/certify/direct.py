"""Solving one follower on its own, at a given decision of the leader."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bilevel.mpec.certificate import FollowerOptimality
from bilevel.mpec.certify.isolation import Isolated
from bilevel.mpec.certify.sharpening import sharpen
from bilevel.mpec.local.calculus import Calculus
from bilevel.mpec.local.polish import polish, with_fixed_removed
from bilevel.mpec.local.projection import project
from bilevel.mpec.model.problem import Vector, fitted
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Ending, Job, Outcome
from bilevel.solvers.proof import solve_with_proof
from bilevel.tolerances import FEASIBLE, FOLLOWER_GAP, RIVAL_MARGIN, ROUNDING, STATIONARY
from kkt.algebra.polynomial import constant, evaluate, largest_coefficient, scaled, term_values
from kkt.algebra.program import Degree, Program
from kkt.recovery import fit_multipliers

_GLOBAL_SECONDS = 10.0
_NEARLY_FEASIBLE = 1e-5
_LARGEST_TERM = 1e4


@dataclass(frozen=True)
class FollowerOptimum:
    """The given point, with the follower's variables and multipliers replaced."""

    point: Vector
    optimality: FollowerOptimality
    is_attached: bool = False


class FollowerSolver:
    """The follower's own problem, with its parameters at their values in `point`."""

    def __init__(self, alone: Isolated, point: Vector, clock: Clock) -> None:
        self._problem, self._follower = alone.problem, alone.follower
        self._conditions, self._point, self._clock = alone.conditions, point, clock

    @cached_property
    def program(self) -> Program:
        """Its objective is scaled afresh, since the decision may have made it tiny or vast."""
        follower, columns = self._follower, self._problem.columns.copy()
        columns.integers.clear()
        for column in follower.parameters:
            columns.fix(column, self._point[column])
        rows = [limit.relation for limit in follower.limits]
        program = with_fixed_removed(Program(columns, follower.objective, rows))
        objective = {monomial: c for monomial, c in program.objective.items() if monomial}
        size = largest_coefficient(objective) or 1.0
        return program.minimising(scaled(objective, min(max(size, 1.0), _LARGEST_TERM) / size))

    def widened(self, solution: Vector) -> Vector:
        """A point of `program`, with the follower's variables as they are in `solution`."""
        point = self._point.copy()
        point[self._follower.own] = solution[self._follower.own]
        return fitted(point, self.program.columns)

    def attached(self) -> FollowerOptimum | None:
        """The answer of the solver that the user attached, if there is one and it is feasible."""
        follower, problem, conditions = self._follower, self._problem, self._conditions
        if (solve := follower.system.direct_solve) is None:
            return None
        with problem.loaded(self._point):
            answer = solve()
        if answer is None:
            return None
        point = self._point.copy()
        for column in (*follower.own, *follower.multipliers):
            value = answer.values.get(problem.variables[column]) or 0.0
            point[column] = problem.measures[column].to_column(value)
        problem.columns.complete(point)
        if conditions.hold_at(point):
            return FollowerOptimum(self._sharp(point), answer.optimality, is_attached=True)
        calculus, inside = Calculus(self.program), self.widened(point)
        outside = np.abs(inside[: len(point)] - point)[follower.own].max(initial=0.0)
        if not max(calculus.violation(inside), outside) <= _NEARLY_FEASIBLE:
            return None
        exact = project(calculus, inside, self._clock)
        if exact is None:
            return None
        point = self._with_multipliers(exact, point)
        # Its word is taken only for a point that can be an optimum.
        is_credible = conditions.hold_at(point) or not follower.needs_multipliers
        return FollowerOptimum(point, answer.optimality if is_credible else "local", True)

    def _sharp(self, point: Vector) -> Vector:
        """Newton's method may also lead up, to a KKT point of a non-convex follower."""
        if (sharp := sharpen(self._conditions, point)) is None:
            return point
        objective, prices = self._follower.objective, np.abs(sharp[self._follower.multipliers])
        terms = term_values(objective, point)
        # What `point` may have gained by breaking rows within tolerance, and by rounding.
        allowance = FEASIBLE * prices.sum() + 10 * ROUNDING * (1 + sum(map(abs, terms)))
        return sharp if evaluate(objective, sharp) <= sum(terms) + allowance else point

    def _with_multipliers(self, solution: Vector, prices: Vector) -> Vector:
        """The follower's variables from `solution`. `prices` has multipliers that may fit."""
        follower, columns = self._follower, self._problem.columns
        point = prices.copy()
        point[follower.own] = solution[follower.own]
        point = fitted(point, columns)
        if self._conditions.error(point) > FOLLOWER_GAP / STATIONARY:
            known = {k: constant(point[k]) for k in (*follower.own, *follower.parameters)}
            at_point = columns.copy().composer(known)
            slacks = {
                k.multiplier: None if k.equality else evaluate(k.slack, point)
                for k in follower.limits
            }
            fit = fit_multipliers([at_point(row.poly) for row in follower.stationarity], slacks)
            point[follower.multipliers] = [(fit or {}).get(k, 0.0) for k in follower.multipliers]
        return self._sharp(point)

    def descended(self, start: Vector) -> Vector | None:
        """A local optimum near the follower's values in `start`."""
        solution = polish(self.program, self.widened(start), self._clock)
        return None if solution is None else self._with_multipliers(solution, self._point)

    def local(self) -> FollowerOptimum | None:
        """A local optimum, which is global if the follower is convex and the point stationary."""
        if (point := self.descended(self._point)) is None:
            return None
        proven = self._follower.convex and self._conditions.hold_at(point)
        return FollowerOptimum(point, "convex" if proven else "local")

    def search(self, program: Program, cutoff: float = math.inf) -> Outcome:
        """The outcome has only points below the cutoff."""
        clock, careful = self._clock, program.degree() == Degree.LINEAR
        seconds, gap = min(clock.to_check, _GLOBAL_SECONDS), RIVAL_MARGIN / 4
        job = Job(clock, seconds, absolute_gap=gap, cutoff=cutoff, careful=careful)
        outcome = solve_with_proof(program, job)
        below = [one for one in outcome.points if not evaluate(program.objective, one) > cutoff]
        return replace(outcome, points=below)

    def globally(self) -> FollowerOptimum | None:
        """The best answer of a global solver, which is `local` if it could not finish."""
        outcome = self.search(self.program)
        proven = outcome.ending is Ending.SOLVED
        if outcome.ending in (Ending.UNSURE, Ending.VAST):
            # It may be unbounded. A better point nearby shows as well that ours is not optimal.
            program = boxed(self.program, self._follower.own, self._point, 1e3)
            for found in self.search(program).points[:1]:
                if (solution := polish(program, found, self._clock)) is not None:
                    return FollowerOptimum(self._with_multipliers(solution, self._point), "local")
            return None
        if not outcome.points or (point := self.descended(outcome.points[0])) is None:
            return None
        basis: FollowerOptimality = "convex" if self._follower.convex else "global_solve"
        return FollowerOptimum(point, basis if proven else "local")


def boxed(program: Program, columns: list[int], centre: Vector | None, reach: float) -> Program:
    """The program with these columns, where they have no bound, kept within reach."""
    program = program.copy()
    lower, upper = program.columns.lower, program.columns.upper
    for k in columns:
        middle = min(max(0.0 if centre is None else centre[k], lower[k]), upper[k])
        lower[k] = middle - reach if lower[k] == -math.inf else lower[k]
        upper[k] = middle + reach if upper[k] == math.inf else upper[k]
    return program
