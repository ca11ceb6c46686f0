"""The time limit and Ctrl-C reach every stage. The allowances are generous, for busy machines."""

import os
import signal
import subprocess
import sys
import time

import pyomo.environ as pyo
import pytest
from mpec import pitfalls

import bilevel
from bilevel.mpec.certify.isolation import isolated
from bilevel.mpec.model.compilation import compile_problem
from bilevel.mpec.model.identities import kkt_program
from bilevel.mpec.model.reading import read_model
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Job
from bilevel.solvers.proof import solve_with_proof
from kkt.algebra.polynomial import evaluate


def day_of_markets(hours, case="rts24"):
    """Solved with mode='sos1', so by the general route."""
    model, network = pyo.ConcreteModel(), bilevel.load_case(case)
    model.offer = pyo.Var(range(hours), bounds=(10, 60))
    model.market = pyo.Block(range(hours))
    bus, profit = int(network.generators.bus[2]), 0
    for t in range(hours):
        market = bilevel.add_opf(model.market[t], network, "none", offers={3: model.offer[t]})
        profit += (market.price[bus] - 10) * market.dispatch[3]
    model.goal = pyo.Objective(expr=profit, sense=pyo.maximize)
    return model, [model.market]


def tangle():
    """Multiplying this out would take hours."""
    model = pyo.ConcreteModel()
    model.x, model.f = pyo.Var(bounds=(1, 2)), pyo.Block()
    model.f.y = y = pyo.Var(range(60), bounds=(0, 1))
    model.f.cost = pyo.Objective(expr=pyo.prod(model.x + y[k] + y[k - 1] for k in range(1, 60)))
    model.goal = pyo.Objective(expr=model.x)
    return model, [model.f]


slow = pytest.mark.slow
CASES = [
    pytest.param(lambda: pitfalls.cosines()[:2], 1.5, id="derivatives"),
    pytest.param(tangle, 0.2, id="compiling"),
    pytest.param(lambda: pitfalls.cosines(40)[:2], 1, id="convexity", marks=slow),
    pytest.param(lambda: day_of_markets(96), 0.5, id="deriving", marks=slow),
    pytest.param(lambda: day_of_markets(24), 4, id="tightening", marks=slow),
    pytest.param(lambda: day_of_markets(24), 12, id="searching", marks=slow),
]


@pytest.mark.parametrize(("make", "seconds"), CASES)
@pytest.mark.parametrize("by_ctrl_c", [False, pytest.param(True, marks=slow)])
def test_the_call_returns_soon_after(make, seconds, by_ctrl_c):
    model, followers = make()
    started = time.monotonic()
    if by_ctrl_c:  # From outside, since a thread could not run while a solver holds the GIL.
        press = (
            f"import os, time; time.sleep({seconds}); os.kill({os.getpid()}, {int(signal.SIGINT)})"
        )
        with subprocess.Popen([sys.executable, "-c", press]) as finger:
            try:
                result = bilevel.solve(model, followers, "sos1")
            finally:
                finger.kill()
    else:
        result = bilevel.solve(model, followers, "sos1", time_limit=seconds)
    assert time.monotonic() - started < seconds + 4
    reason = "The solve was interrupted." if by_ctrl_c else "The time limit was reached."
    assert result.status == "optimal" or reason in result.certificate.notes
    if result.status.has_answer:
        assert pyo.value(model.goal) == pytest.approx(result.objective)
    else:
        assert result.status == "unknown"


def test_each_follower_is_checked_in_columns_of_its_own():
    sizes = set()
    for hours in (1, 6):
        problem = compile_problem(read_model(*day_of_markets(hours, "pjm5")))
        sizes.update(len(isolated(problem, one).problem.columns) for one in problem.followers)
    assert len(sizes) == 1


@slow
def test_scip_survives_a_program_large_enough_for_its_ipopt_to_call_metis():
    problem = compile_problem(read_model(*day_of_markets(24)))
    outcome = solve_with_proof(kkt_program(problem, problem.followers), Job(Clock(None), 60))
    assert outcome.bound <= evaluate(problem.objective, outcome.points[0]) + 1e-3
