"""Solving one follower on its own, at a given decision of the leader."""

import math
from dataclasses import dataclass

import numpy as np

from bilevel.mpec.certificate import FollowerOptimality
from bilevel.mpec.local.calculus import Calculus
from bilevel.mpec.local.polish import polish, with_fixed_removed
from bilevel.mpec.model.problem import Follower, Problem, Vector
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Ending, Job
from bilevel.solvers.registry import free_solver_for
from kkt.algebra.polynomial import constant, evaluate, term_values
from kkt.algebra.program import Degree, Program
from kkt.recovery import fit_multipliers

_STATIONARY = 1e-6
_GLOBAL_SECONDS = 10.0


@dataclass(frozen=True)
class FollowerOptimum:
    """The given point, with the follower's variables and multipliers replaced."""

    point: Vector
    optimality: FollowerOptimality


def is_kkt_point(follower: Follower, point: Vector) -> bool:
    """Whether a feasible point, with its multipliers, is stationary and complementary."""
    for row in follower.stationarity:
        terms = term_values(row.poly, point)
        if not abs(sum(terms)) <= _STATIONARY * (1 + 1e-3 * sum(map(abs, terms))):
            return False
    for _, column, slack in follower.pairs:
        terms = term_values(slack, point)
        if min(point[column], sum(terms) / (1 + 1e-3 * sum(map(abs, terms)))) > 0.1 * _STATIONARY:
            return False
    return True


class DirectSolver:
    """The follower's own problem, with its parameters at their values in `point`."""

    def __init__(self, problem: Problem, follower: Follower, point: Vector, clock: Clock) -> None:
        self._problem, self._follower, self._point, self._clock = problem, follower, point, clock
        columns = problem.columns.copy()
        columns.integers.clear()
        for column in follower.parameters:
            columns.fix(column, point[column])
        rows = [limit.relation for limit in follower.limits]
        self._program = with_fixed_removed(Program(columns, follower.objective, rows))

    def attached(self) -> FollowerOptimum | None:
        """The answer of the solver that the user attached, if there is one and it is feasible."""
        solve, problem = self._follower.system.direct_solve, self._problem
        if solve is None:
            return None
        with problem.loaded(self._point):
            answer = solve()
        if answer is None:
            return None
        point = self._point.copy()
        for column in (*self._follower.own, *self._follower.multipliers):
            value = answer.values.get(problem.variables[column])
            point[column] = (value or 0.0) / problem.units.get(column, 1.0)
        if Calculus(self._program).violation(self._merged(point)) > 1e-5:
            return None
        exact = polish(self._program, point, self._clock, improve=False)
        if exact is None:
            return None
        point[self._follower.own] = exact[self._follower.own]
        problem.columns.complete(point)
        return FollowerOptimum(self._with_multipliers(point), answer.optimality)

    def _merged(self, solution: Vector) -> Vector:
        point = np.zeros(len(self._program.columns))
        point[: len(self._point)] = self._point
        point[self._follower.own] = solution[self._follower.own]
        self._program.columns.complete(point)
        return point

    def _response(self, solution: Vector, optimality: FollowerOptimality) -> FollowerOptimum:
        point = self._merged(solution)[: len(self._point)]
        return FollowerOptimum(self._with_multipliers(point), optimality)

    def _with_multipliers(self, point: Vector) -> Vector:
        follower = self._follower
        if is_kkt_point(follower, point):
            return point
        known = {k: constant(point[k]) for k in (*follower.own, *follower.parameters)}
        at_point = self._problem.columns.copy().composer(known)
        slacks = {
            k.multiplier: None if k.equality else evaluate(k.slack, point) for k in follower.limits
        }
        fit = fit_multipliers([at_point(row.poly) for row in follower.stationarity], slacks) or {}
        point[follower.multipliers] = [fit.get(column, 0.0) for column in follower.multipliers]
        return point

    def local(self) -> FollowerOptimum | None:
        """A local optimum, which is global if the follower is convex and the point stationary."""
        solution = polish(self._program, self._point, self._clock)
        if solution is None:
            return None
        response = self._response(solution, "local")
        proven = self._follower.convex and is_kkt_point(self._follower, response.point)
        return FollowerOptimum(response.point, "convex") if proven else response

    def globally(self) -> FollowerOptimum | None:
        """The best answer of a global solver, which is `local` if it could not finish."""
        program, clock = self._program, self._clock
        solver = free_solver_for(program)
        job = Job(
            clock, min(clock.to_check, _GLOBAL_SECONDS), careful=program.degree() == Degree.LINEAR
        )
        outcome = solver.solve(program, job)
        proven = outcome.ending is Ending.SOLVED
        if outcome.ending is Ending.UNSURE or any(np.abs(p).max() > 1e9 for p in outcome.points):
            # It may be unbounded. A better point nearby shows as well that ours is not optimal.
            program, proven = boxed(program, self._follower.own, self._point, 1e3), False
            outcome = solver.solve(program, job)
        for found in outcome.points[:1]:
            solution = polish(program, found, clock)
            if solution is not None:
                basis: FollowerOptimality = "convex" if self._follower.convex else "global_solve"
                return self._response(solution, basis if proven else "local")
        return None


def boxed(program: Program, columns: list[int], centre: Vector | None, reach: float) -> Program:
    """The program with these columns, where they have no bound, kept within reach."""
    program = program.copy()
    lower, upper = program.columns.lower, program.columns.upper
    for k in columns:
        middle = min(max(0.0 if centre is None else centre[k], lower[k]), upper[k])
        lower[k] = middle - reach if lower[k] == -math.inf else lower[k]
        upper[k] = middle + reach if upper[k] == math.inf else upper[k]
    return program
