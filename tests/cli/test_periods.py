"""`bilevel opf` over periods: its flags, what it prints and what it saves."""

import json
from pathlib import Path

import pytest

from bilevel import load_case, solve_opf
from bilevel.report import grids


def test_the_first_period_alone_unless_asked(run):
    hour, day = run("opf day5 --json"), run("opf day5 --periods all --json")
    assert "--periods all" in hour.err and hour.json["warnings"] and not day.err
    assert len(hour.json["storage"]) == 1 and "periods" not in hour.json
    assert day.json["cost"] == pytest.approx(solve_opf("day5").cost)
    assert len(run("opf day5 --periods 3 --json").json["buses"]) == 3 * 5
    assert f"{day.json['cost']:.2f} $\n" in run("opf day5 --periods all").out
    assert "battery" in run("opf day5").out


def test_flags_reach_the_reader(run):
    Path("load.csv").write_text("Year,Month,Day,Period,1\n2020,1,1,1,500\n2020,1,1,2,1000\n")
    Path("offers.csv").write_text("hour,5\n0,1\n1,2\n")
    line = "opf pjm5 --losses none --periods all --json --load load.csv"
    assert "areas or for buses" in run(line).err
    found = run(f"{line} --load-by area --series generators.cost_linear offers.csv").json
    assert [row["demand_mw"] for row in found["periods"]] == [500, 1000]
    assert found["generators"][4]["p_mw"] > 400 and found["periods"][0]["cost"] < 1500
    assert "storage" not in run("opf day5 --leave-out storage,dc-lines --json").json
    assert (
        run("opf rts24 --relax-minimums --json").json["cost"] < run("opf rts24 --json").json["cost"]
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("opf day5 --periods 25", "there are 24"),
        ("opf day5 --periods soon", "give all, a count"),
        ("opf day5 --window 0", "window is 0"),
        ("opf day5 --overlap 2", "--overlap goes with --window"),
        ("opf day5 --load none.csv", "none.csv: no such file"),
        ("opf day5 --series wind none.csv", "write table.column"),
        ("evaluate paper30-revenue --relax-minimums", "--relax-minimums is for a case"),
    ],
)
def test_bad_flags(run, line, message):
    ran = run(line)
    assert ran.code == 2 and message in ran.err


def test_a_result_too_large_to_write_is_refused_before_the_solve(run, monkeypatch):
    monkeypatch.setattr(grids, "MOST_ROWS", 100)
    ran = run("opf day5 --periods all --out day")
    assert ran.code == 2 and "--window 24 still clears" in ran.err and not Path("day").exists()
    assert run("opf day5 --window 24 --json").json["status"] == "optimal"


def test_windows_are_saved_and_checked_again(run):
    assert run("opf day5 --window 8 --overlap 2 --out day --plot day.png").code == 0
    assert Path("day.png").stat().st_size > 10_000
    assert not Path("day.checkpoint").exists() and run("verify day").code == 0
    header, first, *rest = Path("day/prices.csv").read_text().splitlines()
    assert header == "period,Coast,Mine,Town,City,Plain" and len(rest) == 23
    Path("day/prices.csv").write_text("\n".join([header, first.replace(",2", ",3", 1), *rest]))
    ran = run("verify day")
    assert ran.code == 1 and "period 0, column Coast is saved as 3" in ran.err


@pytest.mark.parametrize("flags", ["", "--periods 17:20"])
def test_a_saved_market_is_checked_against_its_conditions(run, flags):
    assert run(f"opf day5 {flags} --out out").code == 0 and run("verify out").code == 0
    file = Path("out/result.json")
    content = json.loads(file.read_text())
    content["storage"][-1]["level_mwh"] += 5
    file.write_text(json.dumps(content))
    assert run("verify out").code == 1


def test_verify_and_kkt_take_periods(run):
    assert run("verify day5 --periods 2 --losses none").code == 0
    rows = [run(f"kkt day5 --losses none --full --periods {count}").out for count in (1, 2)]
    assert len(rows[1]) > 1.5 * len(rows[0])


def test_a_new_result_leaves_nothing_of_the_old_one(run):
    assert run("opf day5 --periods 4 --out out").code == 0
    assert len(load_case("out/network").periods) == 4
    assert json.loads(Path("out/result.json").read_text())["format_version"] == 2
    assert run("opf pjm5 --out out").code == 0
    assert load_case("out/network").is_plain and not Path("out/prices.csv").exists()
    assert json.loads(Path("out/result.json").read_text())["format_version"] == 1


def test_a_series_is_not_saved_over(run):
    Path("out").mkdir()
    Path("out/flows.csv").write_text("load_scale\n1\n0.5\n")
    ran = run("opf pjm5 --load out/flows.csv --periods all --out out")
    assert ran.code == 2 and "would replace the input" in ran.err
