"""Study files, scenario tables and sweeps that pick days from a case with time series."""

import datetime
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from networks import two_towns

import bilevel
from bilevel import InputError, Scenario, Storage, evaluate, load_study, solve_opf

LOADS = [0.3, 1.0, 0.5, 1.4, 0.2, 0.9]
STUDY = """
case = "case"
losses = "none"
objective = "welfare"
{top}

[[scenario]]
{scenario}

[[candidate]]
from_bus = 1
to_bus = 2
x = 0.1
rating_mw = 60
cost = 1000
"""


def three_days():
    """Two periods a day, and a battery that is filled in the first."""
    network = replace(two_towns(), storage=Storage([2], 100, 20, 20, charge_efficiency=0.9))
    stamps = pd.date_range("2030-07-14", periods=6, freq="12h")
    return network.with_periods(stamps, load_scale=LOADS)


@pytest.fixture
def write(run):
    bilevel.save_case(three_days(), "case")

    def study(scenario, top=""):
        Path("study.toml").write_text(STUDY.format(scenario=scenario, top=top))
        return "study.toml"

    return study


def cost_of(part, scale=1.0):
    return solve_opf(three_days().select_periods(part).with_periods(load_scale=scale)).cost


@pytest.mark.parametrize(
    ("keys", "part", "times"),
    [
        ("day = 2030-07-15\nrepeats = 90", slice(2, 4), 90),
        ('day = "2030-07-16"\nhours = 48', slice(4, 6), 2),
        ("day = 2\nrepeats = 1.5", slice(2, 4), 1.5),
        ("periods = 2030-07-15\nrepeats = 1", slice(2, 4), 1),
        ('periods = "1:4"\nhours = 72', slice(1, 4), 2),
        ("periods = 3\nrepeats = 2", slice(0, 3), 2),
        ("hours = 720", slice(0, 6), 10),
    ],
)
def test_the_ways_to_name_a_run(write, keys, part, times):
    study = replace(load_study(write(keys + "\nload_scale = 1.1")), losses="nodal")
    totals = evaluate(study, circuits=[0]).totals
    assert totals["generation_cost"] == pytest.approx(times * cost_of(part, 1.1))
    assert totals["hours"] == times * 12 * (part.stop - part.start)


@pytest.mark.parametrize(
    "keys",
    [
        {"periods": slice(2, 4)},
        {"periods": range(2, 4)},
        {"day": datetime.date(2030, 7, 15)},
        {"day": pd.Timestamp("2030-07-15")},
        {"day": np.int64(2)},
    ],
)
def test_a_run_in_python(keys):
    scenario = Scenario(repeats=3, demand_mw={1: 5.0}, load_scale=0.5, **keys)
    assert scenario.demand(three_days()).tolist() == [[2.5, 25], [2.5, 70]]
    assert evaluate(three_days(), [scenario]).totals["hours"] == 72


@pytest.mark.parametrize(
    ("keys", "top", "message"),
    [
        ("day = 4\nrepeats = 1", "", "line 8: scenario 1, day: no period starts on day 4"),
        ("day = 2030-08-01\nrepeats = 1", "", "no period is on 2030-08-01"),
        ('day = "monday"\nrepeats = 1', "", "neither a day's number nor a date"),
        ("day = 1\nperiods = 2\nrepeats = 1", "", "a day or periods, not both"),
        ("hours = 8760\nrepeats = 1", "", "hours or repeats, not both"),
        ("day = 1", "", "hours: this key is missing; give it, or repeats"),
        ("repeats = 0", "", "repeats: must be above 0"),
        ("periods = 7\nhours = 1", "", "but there are 6"),
        ("hours = 1", "[[bid]]\nbus = 9\nquantity_mw = 1\nprice = 1", "line 6: bid 1, bus"),
        ("hours = 1", "[[demand_curve]]\nbuses = [2]\nprice = 9\nelasticity = 0", "no curve"),
    ],
)
def test_faults_are_named(write, keys, top, message):
    with pytest.raises(InputError, match=message):
        load_study(write(keys, top))


def test_a_case_with_no_periods_has_no_days():
    with pytest.raises(InputError, match="pjm5 has no periods"):
        evaluate("pjm5", [Scenario(day=1)])


@pytest.mark.parametrize(
    ("table", "times"),
    [
        ("date,repeats\n2030-07-16,10\n2030-07-14,2", (10, 2)),
        ("date;repeats\n16.07.2030;10\n14.07.2030;2", (10, 2)),
        ("date\n16 Jul 2030\n14 Jul 2030", (1, 1)),
        (",repeats\n2030-07-16,10\n2030-07-14,2", (10, 2)),
        ("day,hours\n3,24\n1,48", (1, 2)),
        ("Year,Month,Day\n2030,7,16\n2030,7,14", (1, 1)),
        ("name,periods,load_scale\nlast,4:6,1\nfirst,2,1", (1, 1)),
    ],
)
def test_tables_of_days(run, write, table, times):
    Path("days.csv").write_text(table)
    ran = run("evaluate case --scenarios days.csv --json")
    expected = np.dot(times, [cost_of(slice(4, 6)), cost_of(slice(0, 2))])
    assert ran.json["totals"]["generation_cost"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("hour,load_scale\n1,0.5\n2,0.6", "each row would run all 6 periods"),
        ("date,repeats\n2030-07-14,1\n2030-07-19,1", "line 3: day: no period is on 2030-07-19"),
        ("date\n01/07/2030\n02/07/2030", "a date written as 2030-07-15"),
        (",load_scale\n2030-07-14 01:00,1\n2030-07-14 02:00,1", "each row would run all"),
        ("day,repeats\n1,1\n,1", "line 3: the day of this row is missing"),
        ("day,repeats,hours\n1,1,24", "hours or repeats, not both"),
    ],
)
def test_faults_in_tables_of_days(run, write, table, message):
    Path("days.csv").write_text(table)
    ran = run("evaluate case --scenarios days.csv")
    assert ran.code == 2 and message in ran.err


def test_a_study_is_shown_plotted_saved_checked_and_evaluated(run, write):
    curve = '[[demand_curve]]\nbuses = "all"\nprice = 30\nelasticity = -0.3\nshare = 0.5\n'
    bid = '[[bid]]\nbus = 2\nquantity_mw = 10\nprice = 20\nname = "pump"'
    write("day = 2030-07-15\nrepeats = 90", f"load_shedding_price = 500\n{curve}{bid}")
    ran = run("expand study.toml --out plan --plot plan.png")
    assert ran.code == 0 and "storage" in ran.out and "2030-07-15 12:00" in ran.out
    assert Path("plan.png").stat().st_size and run("verify plan").code == 0
    saved = json.loads(Path("plan/result.json").read_text())
    assert saved["circuits"] == [1]
    assert [row["name"] for row in saved["bids"][:2]] == ["pump", "demand at bus 2"]
    assert [row["demand_mw"] for row in saved["periods"]] == [25, 70]
    totals = run("evaluate plan --json --out year").json["totals"]
    assert totals["welfare"] - 1000 == pytest.approx(saved["objective"])
    assert run("verify year").code == 0
    saved["prices"][-1]["lmp_after"] += 0.1
    Path("plan/result.json").write_text(json.dumps(saved))
    assert "lmp_after" in run("verify plan").err


def test_a_sweep_of_days_resumes_only_with_the_same_days(tmp_path):
    """Days 1 and 2 differ in nothing but their wind, so not in Pd."""
    network = two_towns().with_periods(48, availability={1: np.repeat([1.0, 0.2], 24)})
    days, file = [Scenario(repeats=1, day=1 + at % 2) for at in range(5)], tmp_path / "kept"
    whole = evaluate(network, days, checkpoint=file, keep_checkpoint=True, workers=1)
    header, first, *others = file.read_text().splitlines()
    assert len(others) == 2
    file.write_text(f"{header}\n{first}\n")
    with pytest.raises(InputError, match="not the checkpoint"):
        evaluate(network, [days[1], *days[1:]], checkpoint=file)
    assert evaluate(network, days, checkpoint=file, workers=2).rows == whole.rows
    assert whole.rows[1]["generation_cost"] > whole.rows[0]["generation_cost"]


def test_a_part_of_the_horizon_warns_of_the_whole_emission_cap():
    network = replace(bilevel.load_case("day5"), emission_cap=9000.0)
    assert "cap of 9000 t is for all 24" in evaluate(network, [Scenario(periods=2)]).warnings[0]


def test_the_profile_of_a_charge_on_a_day():
    study = bilevel.PricingStudy(
        case=three_days(), losses="none", charges=[bilevel.Charge([1], 30)]
    )
    result = bilevel.solve_pricing(study)
    assert result.status == "optimal"
    assert bilevel.plot(result).axes and bilevel.plot(result, "profile").axes


def test_compare_takes_the_first_period_without_devices_on_all_models(run):
    found = run("compare day5 --json").json
    first, devices = found["warnings"]
    assert "first of 24 periods" in first and "storage, DC lines, bids" in devices
    bare = bilevel.load_case("day5").without("storage", "dc_lines", "bids")
    assert found["nodal"]["cost"] == pytest.approx(solve_opf(bare, periods=1).cost)
    assert found["ac"]["cost"] == pytest.approx(found["nodal"]["cost"], rel=0.02)
    assert "leave out" in run("compare day5").out
