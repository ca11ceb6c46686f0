"""A leader that minimises what its followers minimise needs none of their optimality conditions."""

import math

import numpy as np

from bilevel.mpec.search.attempt import Attempt, Method
from bilevel.mpec.search.continuous import adopt
from bilevel.mpec.structure.evaluation import valuation
from bilevel.mpec.structure.subproblem import Subproblem
from bilevel.solvers.job import Ending
from kkt.algebra.polynomial import Poly
from kkt.algebra.program import Program, Relation

_REASON = (
    "The leader uses each follower only through that follower's objective, and wants what it "
    "wants, so one program holds both levels."
)
_MOST_ROUNDS = 20


def is_aligned(problem: Subproblem) -> bool:
    return all(one.weight is not None and one.weight >= 0 for one in problem.followers)


def prove_single_level(attempt: Attempt, program: Program) -> None:
    """`program` is the leader's, with the followers' constraints."""
    problem, bracket, program = attempt.problem, attempt.bracket, program.copy()
    cut_off = math.inf
    for _ in range(_MOST_ROUNDS):
        # Cuts do little for rows that a switch frees, and take most of the time.
        outcome, solver = attempt.solve(program, few_cuts=True)
        point = outcome.points[0][: len(problem.program.columns)] if outcome.points else None
        if point is not None:
            attempt.consider(point[problem.parameters], point)
        attempt.prove(min(outcome.bound, cut_off), Method("single_level", solver, _REASON))
        if point is None or attempt.is_closed or outcome.ending is not Ending.SOLVED:
            return
        decision = problem.fitted(point[problem.parameters])
        if not problem.is_discrete:
            adopt(attempt, decision, point)
            return
        # Only the solver's tolerances made this decision look better: cut it off.
        floor = valuation(problem, attempt.clock, decision, afresh=True).floor
        if (problem.upper > 1).any() or not bracket.closes(floor):
            return
        cut_off = min(cut_off, floor)
        differs: Poly = {
            (k,): 1.0 - 2.0 * on
            for k, on in zip(problem.parameters, decision.tolist(), strict=True)
        }
        program.rows.append(Relation("other decision", differs | {(): float(np.sum(decision)) - 1}))
