"""`bilevel solve`, and the flags that show and steer the solver."""

from pathlib import Path

import pytest
from mpec.instances.test_loading import BY_INDEX, MPS


@pytest.fixture
def instance(run):
    Path("a.mps").write_text(MPS)
    Path("a.aux").write_text(BY_INDEX)


def test_an_instance_is_solved(run, instance):
    record = run("solve a.mps --ties pessimistic --json").json
    assert (record["status"], record["objective"], record["ties"]) == (
        "optimal",
        -22,
        "pessimistic",
    )
    assert (record["leader"], record["follower"]) == ({"x": 2}, {"y": 2})
    shown = run("solve a.mps a.aux")
    assert shown.code == 0 and "objective           -22" in shown.out


def test_exit_codes(run, instance):
    Path("a.mps").write_text(MPS.replace("c4  15", "c4  99"))
    none = run("solve a.mps --json")
    assert (none.code, none.json["status"], none.json["leader"]) == (1, "infeasible", None)
    Path("a.aux").unlink()
    missing = run("solve a.mps")
    assert missing.code == 2 and "no AUX file beside it" in missing.err


@pytest.mark.parametrize("solver", ["scip", "highs", "gurobi"])
def test_the_log_keeps_out_of_the_json(run, instance, solver):
    ran = run(f"solve a.mps --solver {solver} --tee --json")
    assert ran.json["objective"] == -22 and len(ran.err.splitlines()) > 30


@pytest.mark.parametrize("line", ["pricing pjm5.toml", "expand garver6-expansion"])
def test_the_studies_take_options(run, line):
    Path("pjm5.toml").write_text('case = "pjm5"\n[[charge]]\nbuses = [1, 5]\nmax = 10\n')
    unknown = run(f"{line} --solver-option limits/gaps=1")
    assert unknown.code == 2 and "Did you mean 'limits/gap'?" in unknown.err
    loose = run(f"{line} --solver-option numerics/feastol=1e-5 --tee --time-limit 5 --json")
    assert (loose.json["status"], loose.json["bound"], loose.json["gap"]) == (
        "feasible",
        None,
        None,
    )
    assert sum(loose.json["timing"].values()) == pytest.approx(loose.json["seconds"])
    assert " s  done" in loose.err
