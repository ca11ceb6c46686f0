"""The first decisions tried: doing nothing, the variables' current values, and the extremes."""

import math

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.search.attempt import Attempt
from bilevel.mpec.structure.subproblem import Subproblem, shortfall
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Job
from bilevel.solvers.proof import solve_with_proof
from kkt.algebra.program import Program, Relation

_SECONDS = 2.0


def try_starts(attempt: Attempt) -> None:
    """Those beyond the first two only while there is no answer. The first ignores the clock."""
    problem, upper = attempt.problem, attempt.problem.upper
    tried: set[bytes] = set()
    for index, start in enumerate([*problem.starts, upper, 0.5 * upper, 0.0 * upper]):
        if index >= len(problem.starts) and attempt.findings.answer:
            return
        if index:
            attempt.check_time()
        allowed = nearest_allowed(problem, attempt.clock, start)
        if allowed is not None and allowed.tobytes() not in tried:
            tried.add(allowed.tobytes())
            attempt.consider(allowed)


def nearest_allowed(problem: Subproblem, clock: Clock, wanted: Floats) -> Floats | None:
    """The parameters nearest to `wanted` that the leader's own linear rows allow."""
    wanted = problem.fitted(wanted) + 0.0
    if not shortfall(problem.own_rows, problem.point_at(wanted)):
        return wanted
    program = Program(problem.program.columns, {}, problem.own_rows).copy()
    for column, value in zip(problem.parameters, wanted.tolist(), strict=True):
        distance = program.columns.add("distance", 0.0, math.inf)
        program.objective = program.objective | {(distance,): 1.0}
        for sign in (1.0, -1.0):
            program.rows.append(
                Relation("", {(distance,): 1.0, (column,): sign, (): -sign * value})
            )
    job = Job(clock, min(_SECONDS, clock.to_check), gap=0.05, careful=True)
    points = solve_with_proof(program, job).points
    return problem.fitted(np.array(points[0][problem.parameters])) + 0.0 if points else None
