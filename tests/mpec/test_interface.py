"""What a caller can rely on, whatever the problem."""

import io
import signal
import subprocess
import sys
from pathlib import Path

import gurobipy
import highspy
import numpy as np
import pyomo.environ as pyo
import pyscipopt
import pytest
from mpec.problems import build
from pyomo.common.collections import ComponentMap

import kkt
from bilevel.errors import InputError
from bilevel.mpec import solve, solver_versions, write_reformulation


def bard(leader="x - 4*y"):
    """The follower takes the lower edge of a polygon. The optimum is −12, at x = y = 4."""
    rows = ["x + y >= 3", "y <= 2*x", "2*x + y <= 12", "3*x - 2*y <= 4"]
    return build(leader, "y", x={"x": (0, 10)}, y={"y": (0, 10)}, rows=rows)


def hard():
    """The follower measures how far 50 binaries miss a market split, which no solver closes."""
    weights = np.random.default_rng(0).integers(0, 100, (6, 50)).tolist()
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(50), domain=pyo.Binary, initialize=0)
    f = model.follower = pyo.Block()
    f.miss = pyo.Var(range(6), bounds=(0, 5000))
    f.rows = pyo.ConstraintList()
    for miss, row in zip(f.miss.values(), weights, strict=True):
        excess = sum(a * x for a, x in zip(row, model.x.values(), strict=True)) - sum(row) // 2
        f.rows.add(miss >= excess)
        f.rows.add(miss >= -excess)
    f.goal = pyo.Objective(expr=sum(f.miss.values()))
    model.goal = pyo.Objective(expr=sum(f.miss.values()))
    return model


def printed(model):
    text = io.StringIO()
    model.pprint(text)
    return text.getvalue()


def test_only_values_change():
    model = bard()
    before = printed(model)
    assert solve(model, [model.follower]).objective == pytest.approx(-12)
    assert (model.x.value, model.follower.y.value) == pytest.approx((4, 4))
    model.x.value = model.follower.y.value = None
    assert printed(model) == before


def test_nothing_changes_after_an_exception():
    model = bard()
    model.x.value = 2
    before = printed(model)

    def broken():
        model.follower.y.value = 7
        raise RuntimeError("mine")

    kkt.attach_direct_solve(model.follower, broken)
    with pytest.raises(RuntimeError, match="mine"):
        solve(model, [model.follower])
    assert printed(model) == before


@pytest.mark.parametrize("answer", ["right", "infeasible", "poor", "none"])
def test_an_attached_direct_solve_is_used_but_not_believed_blindly(answer):
    model = bard()
    decisions = []

    def direct():
        x = model.x.value
        decisions.append(x)
        y = {"right": max(3 - x, 1.5 * x - 2), "infeasible": -5, "poor": min(2 * x, 12 - 2 * x)}
        values = ComponentMap([(model.follower.y, y.get(answer))])
        return None if answer == "none" else kkt.DirectAnswer(values, "convex")

    kkt.attach_direct_solve(model.follower, direct)
    model.x.value = 2
    result = solve(model, [model.follower], warm_start=True)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-12))
    assert decisions[0] == 2
    assert decisions[-1] == pytest.approx(4)


def test_no_time_gives_unknown_unless_there_is_a_warm_start():
    model = bard()
    result = solve(model, [model.follower], time_limit=0)
    assert (result.status, result.objective, model.x.value) == ("unknown", None, None)
    model.x.value = 2
    result = solve(model, [model.follower], time_limit=0, warm_start=True)
    assert (result.status, result.objective) == ("feasible", pytest.approx(-2))
    assert "The time limit was reached." in result.certificate.notes


@pytest.mark.parametrize("solver", ["scip", "highs", "gurobi"])
def test_ctrl_c_inside_a_solver_returns_the_best_confirmed_answer(solver):
    model = hard()

    searching = []

    def press_once_the_solver_reports(progress):
        if progress.stage == "searching":
            searching.append(progress)
            if len(searching) == 2:
                signal.raise_signal(signal.SIGINT)

    result = solve(model, [model.follower], solver=solver, progress=press_once_the_solver_reports)
    assert result.status == "feasible"
    assert "The solve was interrupted." in result.certificate.notes
    assert result.objective == pytest.approx(pyo.value(model.goal))
    assert kkt.derive(model.follower).residuals().worst().value < 1e-6
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.gurobi
def test_no_solver_prints():
    script = (
        "from mpec.test_interface import bard, solve\n"
        "for solver in ('auto', 'scip', 'highs', 'gurobi'):\n"
        "    model = bard()\n"
        "    print(solve(model, [model.follower], solver=solver).status)"
    )
    run = subprocess.run(
        [sys.executable, "-c", script],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert (run.stdout, run.stderr) == ("optimal\n" * 4, "")


def test_modes_and_ms_by_constraint():
    model = bard()
    rows = model.follower.rows
    result = solve(
        model,
        [model.follower],
        "sos1",
        modes={rows[4]: "big_m"},
        big_m=[(rows, (None, 0.75))],
    )
    assert (result.status, result.objective) == ("optimal", pytest.approx(-12))
    assert [(m.name, m.multiplier, m.slack_proven, m.multiplier_proven) for m in result.big_ms] == [
        ("follower.rows[4]", pytest.approx(0.75), True, False)
    ]


def test_auto_says_why():
    model = bard("x*y")
    certificate = solve(model, [model.follower]).certificate
    assert certificate.method == "sos1"
    assert "SOS1" in certificate.reason


@pytest.mark.parametrize(
    ("leader", "arguments", "message"),
    [
        ("x", {"mode": "sos1", "solver": "highs"}, "no SOS1.*mode='big_m' with solver='highs'"),
        ("x**2", {"solver": "highs"}, "'objective' is quadratic.*solver='scip'"),
        ("x", {"mode": "strong_duality", "solver": "highs"}, "quadratic.*solver='scip'"),
        ("x", {"mode": "nlp", "solver": "highs"}, "solver='scip'"),
        ("exp(x)", {"solver": "gurobi"}, "nonlinear.*solver='scip'"),
        ("x", {"mode": "bigm"}, "mode must be one of"),
        ("x", {"solver": "cplex"}, "solver must be one of"),
        ("x", {"time_limit": -1}, "time_limit"),
        ("x", {"gap": float("nan")}, "gap"),
        ("x", {"big_m": 0}, "big_m"),
        ("x", {"modes": {"rows": "sos1"}}, "modes names 'rows'"),
        ("x", {"followers": []}, "followers is empty"),
        ("x", {"followers": [pyo.ConcreteModel()]}, "not a block inside the model"),
        ("x*float('nan')", {}, "'goal' holds a number"),
    ],
)
def test_refusals(leader, arguments, message):
    model = bard(leader)
    with pytest.raises(InputError, match=message):
        solve(model, **{"followers": [model.follower], **arguments})


def test_refusals_that_depend_on_the_follower():
    model = build("x", "y", x={"x": (0, 1)}, y={"y": (0, 1)}, rows=["y**2 <= x"], integers=["x"])
    with pytest.raises(InputError, match=r"follower\.rows\[1\].*mode='sos1'"):
        solve(model, [model.follower], "strong_duality")
    with pytest.raises(InputError, match="'x' is integer"):
        solve(model, [model.follower], "nlp")
    model.x.fix(None)
    with pytest.raises(InputError, match="'x' has no value"):
        solve(model, [model.follower])
    model.follower.y.domain = pyo.Binary
    with pytest.raises(InputError, match=r"follower\.y.*integer"):
        solve(model, [model.follower], "sos1")


@pytest.mark.parametrize("suffix", [".lp", ".mps"])
def test_written_files_give_the_optimum_in_other_solvers(tmp_path, suffix):
    path = tmp_path / f"model{suffix}"
    model = bard("max 5 + 400*y - 100*x")
    write_reformulation(model, [model.follower], path, mode="big_m", big_m=1000)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.readModel(str(path))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(1205)
    model = bard("(x - 5)**2 - y")
    write_reformulation(model, [model.follower], path, mode="sos1")
    scip = pyscipopt.Model()
    scip.hideOutput()
    scip.readProblem(str(path))
    scip.optimize()
    assert scip.getObjVal() == pytest.approx(-3, abs=1e-5)


@pytest.mark.gurobi
@pytest.mark.parametrize("suffix", [".lp", ".mps"])
def test_written_files_give_the_optimum_in_gurobi(tmp_path, suffix):
    path, model = tmp_path / f"model{suffix}", bard("(x - 5)**2 - y")
    write_reformulation(model, [model.follower], path, mode="sos1")
    with gurobipy.Env(params={"OutputFlag": 0}) as env, gurobipy.read(str(path), env) as read:
        read.optimize()
        assert read.ObjVal == pytest.approx(-3, abs=1e-5)


def test_files_that_cannot_be_written(tmp_path):
    (tmp_path / "a_file").touch()
    for leader, name, message in [
        ("x", "model.txt", r"\.lp or \.mps"),
        ("x", "a_file/model.lp", "a_file"),
        ("exp(x)", "model.lp", "only linear and quadratic"),
    ]:
        model = bard(leader)
        with pytest.raises(InputError, match=message):
            write_reformulation(model, [model.follower], tmp_path / name)


def test_solver_versions():
    assert solver_versions()["highs"] == highspy.Highs().version()
    assert set(solver_versions()) == {"scip", "highs", "gurobi"}
