import csv
import json
import shutil
from pathlib import Path

import pytest
from networks import two_towns

import bilevel
from bilevel import Candidate, Charge, ExpansionStudy, InputError, PricingStudy, Scenario

RELEASED = Path(__file__).parent / "saved_results"
SCENARIOS = [Scenario(3, 0.5, "=night"), Scenario(1, demand_mw={2: 110.0})]


def result_of(command):
    if command == "opf":
        return bilevel.Market(two_towns(), reference_bus=2).solve({2: 90}, charges={1: 2})
    if command == "expand":
        lines = [Candidate(1, 2, x=0.1, r=0.02, cost=500)]
        study = ExpansionStudy(
            case=two_towns(), candidates=lines, scenarios=SCENARIOS, load_shedding_price=25
        )
        return bilevel.solve_expansion(study)
    study = PricingStudy(
        case=two_towns(),
        charges=[Charge([1], 5)],
        demand_charges=[Charge([2], 1)],
        scenarios=SCENARIOS,
    )
    if command == "pricing":
        return bilevel.solve_pricing(study)
    return bilevel.evaluate(study, [*SCENARIOS, Scenario(1, 9)], charges=[4, 1])


@pytest.mark.parametrize("command", ["opf", "pricing", "expand", "evaluate"])
def test_a_result_is_saved_with_its_inputs_and_passes_again(tmp_path, command):
    result = result_of(command)
    bilevel.save_result(result, tmp_path / "out")
    content = json.loads((tmp_path / "out" / "result.json").read_text())
    assert content["format_version"] == 1 and {"scip", "pyomo"} <= content["versions"].keys()
    for name, rows in result.tables().items():
        with (tmp_path / "out" / f"{name}.csv").open(encoding="utf-8-sig", newline="") as file:
            stored = list(csv.DictReader(file))
        assert len(stored) == len(rows) == len(result.to_pandas(name))
        assert not any(cell.startswith("=") for row in stored for cell in row.values())
    assert "<table>" in result._repr_html_()
    assert bilevel.verify_saved(tmp_path / "out").passed


@pytest.mark.parametrize("command", ["opf", "pricing", "expand", "evaluate"])
def test_results_of_format_1_still_open(command):
    assert bilevel.verify_saved(RELEASED / "format-1" / command).passed


@pytest.mark.parametrize(
    ("command", "keys", "value", "cause"),
    [
        ("opf", ("generators", 0, "p_mw"), 50.0, "Eq. 22"),
        ("pricing", ("charges", 0, "value"), 4.0, "objective"),
        ("pricing", ("demand_charges", 0, "value"), 2.0, "range"),
        ("pricing", ("bound",), 1.0, "bound"),
        ("pricing", ("bound",), 1e6, "status"),
        ("pricing", ("prices", 1, "lmp_after"), 99.0, "prices"),
        ("expand", ("circuits", 0), 0, "investment"),
        ("expand", ("scenarios", 1, "consumer_gain"), 1.0, "scenarios"),
        ("evaluate", ("scenarios", 1, "losses_mw"), 0.0, "row 2 losses_mw"),
    ],
)
def test_an_edited_result_fails(run, command, keys, value, cause):
    file = Path(shutil.copytree(RELEASED / "format-1" / command, "out")) / "result.json"
    content = inner = json.loads(file.read_text())
    for key in keys[:-1]:
        inner = inner[key]
    inner[keys[-1]] = value
    file.write_text(json.dumps(content))
    ran = run("verify out")
    assert ran.code == 1 and cause in ran.err


def test_a_later_format_is_refused(run):
    file = Path(shutil.copytree(RELEASED / "format-1" / "opf", "out")) / "result.json"
    file.write_text(file.read_text().replace('"format_version": 1', '"format_version": 3'))
    ran = run("verify out")
    assert ran.code == 2 and "format_version is 3" in ran.err


def test_saving_replaces_a_result_but_not_the_users_files(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    bilevel.save_result(result_of("evaluate"), tmp_path)
    bilevel.save_result(result_of("opf"), tmp_path, overwrite=True)
    assert (tmp_path / "notes.txt").exists() and not (tmp_path / "scenarios.csv").exists()
    with pytest.raises(InputError, match="not from a saved result"):
        bilevel.save_result(result_of("opf"), tmp_path / "network")
