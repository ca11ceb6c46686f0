"""The public contract: commands, JSON keys and exit codes."""

import json
import re
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from networks import two_roots

import bilevel

COMMANDS = ["cases", "opf", "verify", "kkt", "compare", "pricing", "expand", "evaluate"]
STUDY = 'case = "pjm5"\nlosses = "none"\n\n[[charge]]\nbuses = [5]\nmax = 5\n'


def test_the_main_job(run):
    ran = run("pricing paper30-revenue --out saved --plot saved.png")
    assert ran.code == 0 and "searching" in ran.err
    for part in ("optimal", "1320.9 $/h", "11.600", "before", "bound", "Certificate"):
        assert part in ran.out
    assert Path("saved.png").read_bytes().startswith(b"\x89PNG")
    assert run("verify saved").code == 0


def test_cases_lists_what_loads(run):
    listed = run("cases --json").json
    assert {"paper30", "paper118", "pjm5", "rts24", "garver6"} <= listed["cases"].keys()
    assert all(len(bilevel.load_case(name).buses) for name in listed["cases"])
    assert all(bilevel.load_study(name).name == name for name in listed["studies"])
    assert "paper30-revenue" in run("cases").out


def test_opf(run):
    found = run("opf paper30 --b-loss conductance --json").json
    assert found["status"] == "optimal" and found["cost"] == pytest.approx(9441.141, rel=1e-6)
    assert found["losses_mw"] == pytest.approx(6.114, abs=1e-3) and found["solve_seconds"] > 0
    last = [found["buses"][-1][key] for key in ("bus", "lmp", "balance_multiplier")]
    assert last == pytest.approx([30, 41.7566, 37.6955], abs=1e-3)
    assert {"bus", "p_mw"} <= found["generators"][0].keys() and len(found["branches"]) == 41
    assert "9467.36 $/h" in run("opf paper30").out


def test_verify(run):
    found = run("verify paper118 --json").json
    assert found["passed"] and max(found["residuals"].values()) < 1e-6
    assert found["residuals"].keys() == {"20", "22", "A.3", *(f"A.{k}" for k in range(5, 14))}
    solution = run("opf paper30 --json").json
    solution["buses"][6]["balance_multiplier"] += 0.01
    Path("mine.json").write_text(json.dumps(solution))
    ran = run("verify paper30 --solution mine.json")
    assert ran.code == 1 and "Eq. A.3" in ran.err and "bus 7" in ran.err


def test_kkt(run):
    text, latex = run("kkt paper118").out, run("kkt paper118 --format latex").out
    assert all(label in text and label in latex for label in ("20", "22", "A.3", "A.13"))
    assert len(text.splitlines()) < 150 and r"\sigma" in latex
    assert "∀ i ∈ I" in text and latex.startswith(r"\documentclass")
    assert "A.4" in run("kkt pjm5 --losses none --full").out


def test_kkt_in_rows_and_reformulated(run):
    rows = run("kkt pjm5 --full").out
    assert "dL/d g[5]:" in rows and not re.search(r"(?<![\d.])0\*|[-+] 0 ", rows)
    assert "more of" in run("kkt paper30 --rows").out
    latex = run("kkt pjm5 --rows --format latex").out
    assert latex.startswith(r"\begin{aligned}") and r"{\delta}_{1}" in latex
    assert "z_flow_max[l] ∈ {0, 1}" in run("kkt pjm5 --mode big_m").out
    assert run("kkt pjm5 --mode sos1 --rows").code == 2


def test_kkt_shows_a_cases_storage_and_ramps(run, monkeypatch):
    text = run("kkt day5").out
    assert "e[s,t] - e[s,t-1]" in text and "g[i,t] - g[i,t-1] ≤ R_up[i]" in text
    assert "24 in all" in text and "{0, 1, 2, 3}" in run("kkt day5 --periods 4").out
    monkeypatch.setattr("bilevel.opf.conditions._MOST_BUS_PERIODS_SHOWN", 1)
    ran = run("kkt day5")
    assert "the first 3 of 24 periods" in ran.err and "e[s,t] - e[s,t-1]" in ran.out


def test_compare(run):
    found = run("compare pjm5 --json --plot ac.svg").json
    for losses in ("none", "nodal", "branch"):
        assert {"generation_norm", "flow_norm", "lmp_mae"} <= found[losses].keys()
    assert "<svg" in Path("ac.svg").read_text()


def test_pricing_and_evaluating_its_result(run):
    Path("toll.toml").write_text(STUDY)
    found = run("pricing toll.toml --mode big_m --solver highs --json --out toll").json
    assert found["status"] == "optimal" and found["charges"] == [{"buses": [5], "value": 5.0}]
    assert found["objective"] == found["revenue"] == pytest.approx(found["bound"], rel=1e-4)
    assert found["certificate"]["confirmed"]
    Path("hours.csv").write_text("hour;load_scale\nnight;1,0\nheat;3,0\n")
    ran = run("evaluate toll --scenarios hours.csv --json --plot hours.png")
    night, heat = ran.json["scenarios"]
    assert ran.code == 0 and night["charge_revenue"] == pytest.approx(found["revenue"])
    assert heat["status"] == "infeasible" and "short of" in heat["message"]
    assert "heat" in run("evaluate toll.toml --charges 5 --scenarios hours.csv").out


def test_expand(run):
    found = run("expand paper30-expansion-payment-lossless --json --plot plan.pdf").json
    assert found["circuits"] == [1, 0, 0, 0, 0, 0, 0, 0] and found["investment"] == 900000
    assert found["objective"] == pytest.approx(102252854.9, rel=1e-6) and found["bound"]
    assert found["status"] == "optimal" and found["certificate"]["confirmed"]


@pytest.mark.parametrize("command", ["opf", "verify"])
def test_no_answer_is_exit_code_1(run, command):
    bilevel.save_case(two_roots(500), "short")
    ran = run(f"{command} short --json")
    assert ran.code == 1 and "short of 100 MW" in ran.err and isinstance(ran.json, dict)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("opf missing.m --json", "missing.m"),
        ("opf paper30 --reference-bus 99", "no bus 99"),
        ("opf paper30 --plot picture.doc", "a plot's name ends in"),
        ("opf paper30 --losses ac", "invalid choice"),
        ("pricing paper30-revenu", "did you mean paper30-revenue?"),
        ("pricing garver6-expansion", "a study for `bilevel expand`"),
        ("pricing paper30-revenue --time-limit 0", "above 0"),
        ("pricing paper30-revenue --mode sos1 --solver highs", "solver='scip'"),
        ("expand garver6-expansion --workers 0", "at least 1"),
        ("evaluate paper30-revenue", "needs its charges"),
        ("evaluate paper30-revenue --charges 1,2", "a list of 3"),
        ("verify paper30 --solution missing.json", "missing.json"),
    ],
)
def test_bad_input_is_exit_code_2(run, line, message):
    ran = run(line)
    assert (ran.code, ran.out) == (2, "") and message in ran.err


@pytest.mark.parametrize("command", COMMANDS)
def test_each_help_has_an_example(run, command):
    assert f"example:\n  bilevel {command}" in run(f"{command} --help").out


def test_help_imports_nothing_heavy():
    script = "import sys, bilevel.cli; print({'numpy', 'pyomo'} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_ctrl_c_returns_the_best_confirmed_answer():
    line = [sys.executable, "-m", "bilevel", "pricing", "paper118-revenue", "--json"]
    with subprocess.Popen(
        line,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        next(line for line in process.stderr if "best" in line)
        process.send_signal(signal.SIGINT)
        out, err = process.communicate(timeout=120)
    found = json.loads(out)
    assert process.returncode == 0 and found["status"] == "feasible" and "Traceback" not in err
    assert found["certificate"]["confirmed"] and "interrupted" in found["certificate"]["notes"][0]


def test_every_report_warns_of_negative_losses(run):
    network = bilevel.load_case("pjm5")
    gaining = replace(network.branches, r=-network.branches.r)
    bilevel.save_case(replace(network, branches=gaining), "gaining")
    Path("toll.toml").write_text('case = "gaining"\n[[charge]]\nbuses = [5]\nmax = 5')
    Path("hours.csv").write_text("load_scale\n" + "1\n" * 5)
    (warning, *_) = run("opf gaining --json").json["warnings"]
    start = " ".join(warning.split()[:3])
    for line in ("opf gaining", "pricing toll.toml --time-limit 2", "evaluate gaining"):
        assert start in run(line).out.partition("\nWarnings\n")[2], line
    found = run("evaluate gaining --scenarios hours.csv --json").json
    assert found["warnings"][0] == f"Scenario 1: {warning}"
    assert found["warnings"][-1] == "Other scenarios have such warnings: 4, 5."
