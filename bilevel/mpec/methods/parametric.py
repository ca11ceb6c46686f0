"""A proof for followers that each see one parameter: trace their answers, and choose among them."""

import math
from collections.abc import Mapping

import numpy as np

from bilevel.mpec.local.polish import piece_of, polish
from bilevel.mpec.parametric.form_tracer import FormTracer
from bilevel.mpec.parametric.tracing import trace
from bilevel.mpec.search.attempt import Attempt, Method
from bilevel.mpec.search.continuous import adopt
from bilevel.mpec.structure.curves import CurveProgram, LocalFunctions
from bilevel.mpec.structure.subproblem import Subproblem
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Ending
from kkt.parametric import Piece, ReducedForm

_REASON = (
    "Each follower is a convex program that sees one number, so its answers are a few linear "
    "pieces, and choosing among them is a small mixed-integer program."
)
_ROUNDS = 12


def applies(problem: Subproblem) -> bool:
    return all(len(follower.parameters) == 1 for follower in problem.followers)


def can_trace_itself(problem: Subproblem) -> bool:
    return applies(problem) and all(one.responder.tracer() for one in problem.followers)


def prove_by_tracing(attempt: Attempt, forms: Mapping[int, ReducedForm]) -> None:
    problem, bracket = attempt.problem, attempt.bracket
    free = {index: follower.parameters[0] for index, follower in enumerate(problem.followers)}
    curves = CurveProgram(problem, free, {})
    jobs = [(index, forms.get(index), curves.functions[index]) for index in free]
    pieces = dict(zip(free, attempt.map(_trace, jobs), strict=True))
    if any(own is None for own in pieces.values()):
        return
    focuses, size = np.zeros((0, len(problem.program.columns))), 0
    for _ in range(_ROUNDS):
        polytopes, error = {}, bracket.tolerance / (4 * len(free))
        for index, own in pieces.items():
            functions, near = curves.functions[index], focuses[:, free[index]]
            enclosures = [functions.enclosure(piece, error, near) for piece in own]
            if any(one is None for one in enclosures):
                return
            polytopes[index] = [polytope for one in enclosures for polytope in one or ()]
        if size == (size := 1 + sum(map(len, polytopes.values()))):
            # The enclosure is as tight as it gets, so the decision itself misses a tie.
            adopt(attempt, focuses[-1, problem.parameters], focuses[-1])
            return
        program = curves.program(polytopes)
        outcome, solver = attempt.solve(program)
        attempt.prove(outcome.bound, Method("parametric", solver, _REASON))
        for found in outcome.points[:1]:
            exact = polish(piece_of(program, found, []), found, attempt.clock)
            point = (found if exact is None else exact)[: len(problem.program.columns)]
            point[list(problem.outputs)] = math.nan
            focuses = np.vstack([focuses, point])
            attempt.consider(point[problem.parameters], point)
        if attempt.is_closed or outcome.ending is not Ending.SOLVED or not outcome.points:
            return


def _trace(
    problem: Subproblem,
    clock: Clock,
    index: int,
    form: ReducedForm | None,
    functions: LocalFunctions,
) -> list[Piece] | None:
    follower = problem.followers[index]
    tracer = FormTracer(form) if form else follower.responder.tracer()
    upper = problem.program.columns.upper[follower.parameters[0]]
    # Any one answer at each parameter bounds a pessimistic leader, so it gets no step of ties.
    return trace(tracer, upper, functions.at, clock, problem.stakes is None) if tracer else None
