"""Each cut alone keeps every solution that enumeration finds."""

import itertools
import math

import numpy as np
import pytest
from mpec.integer.instances import as_model, random_instance

from bilevel.mpec.integer.cuts import Separator
from bilevel.mpec.integer.evaluation import Evaluator
from bilevel.mpec.integer.exact import solve_exactly
from bilevel.mpec.integer.flips import Flips
from bilevel.mpec.integer.lattice import step_of
from bilevel.mpec.integer.master import Cut, Master
from bilevel.mpec.integer.problem import compile_integer_problem
from bilevel.mpec.integer.responses import exact_job
from bilevel.mpec.model.reading import read_model
from bilevel.mpec.search.incumbent import Incumbent
from bilevel.solvers.clock import Clock
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import evaluate
from kkt.algebra.program import Relation


@pytest.mark.parametrize("ties", ["optimistic", "pessimistic"])
@pytest.mark.parametrize("kind", ["prices", "mixed follower", "binary prices", "interdiction"])
@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 4))])
def test_with_all_cuts_the_master_has_the_true_value_of_each_decision(kind, seed, ties):
    instance, clock = random_instance(kind, seed), Clock(None)
    model = as_model(instance)
    problem = compile_integer_problem(read_model(model, [model.followers]))
    master, decisions = Master(problem, clock), []
    column_of = {id(variable): k for k, variable in problem.whole.variables.items()}
    columns = [column_of[id(variable)] for variable in model.v.values()]
    for x in instance.grid():
        decision = {
            k: problem.whole.measures[k].to_column(v) for k, v in zip(columns, x, strict=True)
        }
        if all(
            master.columns.lower[k] <= v <= master.columns.upper[k] for k, v in decision.items()
        ):
            decisions.append((x, decision))
        else:
            assert instance.value(x, ties) == math.inf
    for _, decision in decisions:
        evaluator = Evaluator(
            problem, Incumbent(problem.whole, clock, 0, None), ties != "optimistic"
        )
        found, separator = evaluator.evaluate(decision), Separator(evaluator, master)
        for cut in (*separator.value_cuts(found), *separator.tie_cuts(found)):
            master.add(cut)
            if set(instance.kinds) == {"b"} and (
                row := Flips(decision, master.columns).row_for(cut)
            ):
                master.program.rows.append(Relation("flips", row))
    for x, decision in decisions:
        program = master.program.copy()
        for column, value in decision.items():
            program.columns.fix(column, value)
        value = solve_exactly(program, exact_job(clock)).bound * problem.whole.scale
        assert value == pytest.approx(instance.value(x, ties), abs=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_a_row_of_flips_is_implied_by_its_cut_and_as_tight_at_its_decision(seed):
    random, columns = np.random.default_rng(seed), Columns()
    binaries = [columns.add("x", low, low + 1, integer=True) for low in (0, 0, -1, 0)]
    value = columns.add("value", -30, 30)
    points = [
        [*x, 0]
        for x in itertools.product(*([columns.lower[k], columns.upper[k]] for k in binaries))
    ]
    here = points[random.integers(len(points))]

    def poly(at_here):
        terms = {
            m: float(random.integers(-4, 5)) for m in [(0,), (1,), (2,), (3,), (0, 2), (1, 2, 3)]
        }
        return terms | {(): at_here - evaluate(terms, here)}

    cut = Cut([poly(2), poly(5)][: seed % 3], poly(1) | {(value,): -1.0})
    row = Flips({k: here[k] for k in binaries}, columns).row_for(cut)
    assert evaluate(row, here) == 1
    for point in points:
        holds = all(evaluate(one, point) >= 0 for one in cut.conditions)
        most = min(evaluate(cut.consequence, point), 30) if holds else 30
        assert evaluate(row, [*point[:-1], most]) >= 0


@pytest.mark.parametrize(
    ("sizes", "step"),
    [((6, 10, 15), 1), ((0.3, 0.45), 0.15), ((7e-9, 21e-9), 7e-9), ((1, math.pi), None)],
)
def test_steps(sizes, step):
    columns = Columns()
    poly = {(columns.add("x", integer=True),): size for size in sizes}
    assert step_of(poly, columns) == pytest.approx(step)
    assert step_of(poly | {(columns.add("continuous"),): 1.0}, columns) is None
