"""`tee`, `solver_options` and `timing`."""

import pyomo.environ as pyo
import pytest
from integer_models import knapsack_interdiction, random_knapsack
from mpec.problems import build, three_sellers

import bilevel
from bilevel import InputError, Progress
from bilevel.mpec.methods.crew import Assignment, Runner
from bilevel.solvers.option_checks import check_options
from bilevel.solvers.options import in_force, options_in_force
from bilevel.status import seconds_by_stage

IN_LOG = {"scip": "SCIP Status", "highs": "Solving report", "gurobi": "Gurobi Optimizer"}


def solve(model=None, **arguments):
    rows = ["y >= x - 1", "y >= 1 - x"]
    model = model or build(
        "-x - y", "y", x={"x": (0, 3)}, y={"y": (0, 5)}, rows=rows, integers="xy"
    )
    return bilevel.solve(model, [model.follower], **arguments)


@pytest.mark.parametrize("solver", IN_LOG)
def test_the_log_goes_to_pythons_output_and_only_on_request(solver, capsys):
    """A notebook shows nothing that is written past `sys.stdout`."""
    assert solve(three_sellers(), solver=solver, mode="big_m", tee=True).status == "optimal"
    shown = capsys.readouterr().out
    assert IN_LOG[solver] in shown and " s  done  best" in shown
    solve(three_sellers(), solver=solver, mode="big_m")
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("solver", "options", "sign"),
    [
        ("scip", {"display/verblevel": 0, "randomization/randomseedshift": 3}, None),
        (
            "highs",
            {"threads": 3, "presolve": "off", "random_seed": "3"},
            "Presolve is switched off",
        ),
        ("gurobi", {"mipfocus": 2, "FeasibilityTol": 1e-8}, "MIPFocus  2"),
    ],
)
def test_harmless_options_reach_the_solver_and_keep_the_proof(solver, options, sign, capsys):
    result = solve(solver=solver, solver_options=options, tee=True)
    assert (result.status, result.objective, result.certificate.notes) == ("optimal", -5, ())
    shown = capsys.readouterr().out
    assert IN_LOG[solver] not in shown if sign is None else sign in shown
    assert solve().status == "optimal"


@pytest.mark.parametrize(("solver", "name"), [("highs", "log_file"), ("gurobi", "LogFile")])
def test_a_log_file(solver, name, tmp_path, capfd):
    solve(solver=solver, solver_options={name: str(tmp_path / "log")})
    assert IN_LOG[solver] in (tmp_path / "log").read_text() and capfd.readouterr().out == ""


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("scip", {"numerics/feastol": 1e-3}),
        ("scip", {"misc/allowstrongdualreds": True}),
        ("highs", {"objective_bound": -1e3}),
        ("highs", {"solve_relaxation": True}),
        ("gurobi", {"Cutoff": -1e3}),
        ("gurobi", {"DualReductions": 1}),
    ],
)
def test_an_option_that_may_void_a_proof_lowers_the_status(solver, options):
    result = solve(solver=solver, solver_options=options)
    assert (result.status, result.bound) == ("feasible", None) and result.certificate.confirmed
    assert f"'{next(iter(options))}'" in result.certificate.notes[-1]


def test_nor_is_anything_then_called_infeasible():
    model = three_sellers()
    model.impossible = pyo.Constraint(expr=model.follower.own >= 9)
    assert solve(model).status == "infeasible"
    assert solve(model, solver_options={"numerics/epsilon": 1e-7}).status == "unknown"


def test_a_limit_of_the_solvers_own_leaves_a_true_bound():
    model = knapsack_interdiction(random_knapsack(12, 0))
    best = solve(model).objective
    result = solve(model, solver="scip", solver_options={"limits/nodes": 1}, time_limit=1)
    assert result.bound <= best <= result.objective


def test_an_option_for_a_solver_that_did_not_run_is_noted():
    result = solve(solver_options={"limits/nodes": 5})
    assert result.status == "optimal" and "'limits/nodes'" in result.certificate.notes[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"solver_options": {"mip_relgap": 0}}, "not an option.*Did you mean 'mip_rel_gap'"),
        ({"solver_options": {"limits/gap": 0}, "solver": "highs"}, "pass solver='scip'"),
        ({"solver_options": {"limits/nodes": 1.5}}, "SCIP needs a whole number"),
        ({"solver_options": {"limits/gap": -1}}, "a number that it allows"),
        ({"solver_options": {"presolve": "maybe"}, "solver": "highs"}, "'presolve' is 'maybe'"),
        ({"solver_options": {"limits/gap": None}}, "'limits/gap' is None"),
        ({"solver_options": "threads=2"}, "must map names to values"),
        ({"tee": "yes"}, "tee must be True or False"),
    ],
)
def test_a_bad_option_is_an_error(arguments, message, capfd):
    with pytest.raises(InputError, match=message):
        solve(**arguments)
    assert capfd.readouterr() == ("", "")


def test_options_travel_with_the_work_for_another_process():
    options = check_options("scip", False, {"limits/nodes": 5})
    with in_force(options):
        assignment = Assignment(lambda problem, clock: options_in_force(), 0, (), 1.0)
    assert Runner([None])(assignment) == options != options_in_force()


def test_time_is_counted_to_the_stage_that_took_it():
    moments = {1: "searching", 2: "searching", 4: "2 of 9 decisions", 5: "branching", 9: "done"}
    history = [Progress(seconds, stage) for seconds, stage in moments.items()]
    expected = {
        "preparing": 1,
        "searching": 1,
        "trying decisions": 3,
        "branching": 4,
        "finishing": 1,
    }
    assert seconds_by_stage(history, 10) == expected
    result = solve()
    assert sum(result.to_dict()["timing"].values()) == pytest.approx(result.seconds)
