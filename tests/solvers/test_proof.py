"""What each solver's bound is worth."""

import math

import highspy
import numpy as np
import pytest

from bilevel.solvers import highs
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Ending, Job
from bilevel.solvers.proof import solve_with_proof, without_hidden_terms
from bilevel.solvers.registry import HIGHS, SOLVERS, Solver
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import evaluate
from kkt.algebra.program import Pair, Program, Relation

every_solver = pytest.mark.parametrize("solver", list(SOLVERS))


def solved(program, solver, **limits):
    return solve_with_proof(program, Job(Clock(None), **{"seconds": 30, **limits}), SOLVERS[solver])


def boxes(*bounds):
    columns = Columns()
    for lower, upper in bounds:
        columns.add("", lower, upper)
    return columns


def box_qp(size=14):
    """With no squares, its optimum is at a corner; they can all be tried."""
    weights = np.triu(np.random.default_rng(1).normal(size=(size, size)), 1)
    corners = 1 - 2.0 * (np.arange(2**size)[:, None] >> np.arange(size) & 1)
    objective = {(i, j): weights[i, j] for i in range(size) for j in range(i + 1, size)}
    least = ((corners @ weights) * corners).sum(axis=1).min()
    # A non-convex row, so that no presolve makes the variables binary.
    ball = Relation("", {(): size + 2.9, **{(k, k): -1.0 for k in range(size)}, (0, 1): 3.0})
    return Program(boxes(*[(-1, 1)] * size), objective, [ball]), least


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
@pytest.mark.parametrize("limits", [{"gap": 0.9}, {"nodes": 1}])
def test_a_continuous_non_convex_program_left_early_keeps_its_true_bound(solver, limits):
    program, least = box_qp()
    outcome = solved(program, solver, **limits)
    assert -math.inf < outcome.bound <= least + 1e-6
    if "gap" in limits:
        assert outcome.bound < evaluate(program.objective, outcome.points[0]) - 1e-3


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
def test_a_convex_program_has_its_optimum_as_bound(solver):
    program = Program(boxes((-9, 9)), {(0, 0): 1.0, (0,): -2.0, (): 5.0})
    assert solved(program, solver).bound == pytest.approx(4, abs=1e-5)
    assert solved(program, solver, seconds=0).bound <= 4 + 1e-9


@every_solver
def test_pairs_infeasibility_and_unboundedness(solver):
    pair = Pair("", 0, {(1,): 1.0})
    program = Program(boxes((0, 2), (0, 3)), {(0,): -1.0, (1,): -1.0}, pairs=[pair])
    outcome = solved(program, solver)
    assert (outcome.bound, list(outcome.points[0])) == (pytest.approx(-3), pytest.approx([0, 3]))
    assert (
        solved(program.copy(Relation("", {(0,): 1.0, (1,): 1.0, (): -4.0})), solver).bound
        == math.inf
    )
    outcome = solved(Program(boxes((0, math.inf)), {(0,): -1.0}), solver)
    assert (outcome.ending, outcome.bound) == (Ending.UNSURE, -math.inf)


@every_solver
def test_infeasibility_needs_time_for_a_second_look(solver):
    program = Program(boxes((1, 0)), {})
    assert solved(program, solver, seconds=0).bound == -math.inf
    assert solved(program, solver).bound == math.inf


@every_solver
@pytest.mark.parametrize(
    ("objective", "row", "least"),
    [
        ({(0,): 1.0}, {(0,): 1.0, (1,): 1e-13}, -1),
        ({(0,): 1.0, (1,): -1e-13}, {(0,): 1.0}, -1),
        ({(0,): 1.0}, {(0,): 1e21, (): 1e21}, -1),
        ({(1,): -1.0}, {}, -1e13),
    ],
)
def test_numbers_beyond_a_solvers_reach_give_no_bound(solver, objective, row, least):
    outcome = solved(Program(boxes((-5, 5), (0, 1e13)), objective, [Relation("", row)]), solver)
    assert outcome.ending is Ending.VAST and outcome.bound < least


def test_a_point_found_without_presolve_overrules_infeasibility():
    class FaultyPresolve(Solver):
        def solve(self, program, job):
            wrong = [Relation("", {(): -1.0})] if job.presolve else []
            return super().solve(program.copy(*wrong), job)

    program, job = Program(boxes((1, 2)), {(0,): 1.0}), Job(Clock(None), 30)
    assert solve_with_proof(program, job, FaultyPresolve(**vars(HIGHS))).bound == 1


def test_a_product_of_vast_values_gives_no_bound():
    program = Program(
        boxes((0, 1), (0, 1e9)), {(0,): -1.0}, [Relation("", {(0, 1): 1.0, (): -5e8})]
    )
    assert solved(program, "scip").ending is Ending.VAST


@pytest.mark.parametrize(
    "option", [{"mip_rel_gap": -1.0}, {"no_such_option": 1}, {"presolve": "no"}]
)
def test_an_option_that_highs_refuses_is_an_error(option):
    solver = highspy.Highs()
    highs.set_options(solver, output_flag=False)
    with pytest.raises(RuntimeError, match=next(iter(option))):
        highs.set_options(solver, **option)


def test_highs_takes_every_option_of_a_job():
    columns = boxes((0, 2.5))
    columns.integers.add(0)
    limits = {"seconds": math.inf, "gap": 0, "nodes": 5, "careful": True, "presolve": False}
    assert solved(Program(columns, {(0,): -1.0}), "highs", **limits).bound == -2


@pytest.mark.parametrize("sign", [1, -1])
def test_a_term_that_solvers_overlook_gives_no_bound_until_it_has_a_column(sign):
    program = Program(boxes((-5, 5), (0, 1e9)), {(0,): 1.0})
    program.rows.append(Relation("floor", {(0,): 1.0, (1,): sign * 1e-10}))
    assert solved(program, "highs").bound == -math.inf
    bound = solved(without_hidden_terms(program), "highs").bound
    assert bound == pytest.approx(min(-0.1 * sign, 0), abs=1e-9)
