"""What the columns of a table of scenarios mean, and how long its rows last."""

from datetime import datetime, timedelta

import openpyxl
import pytest

from bilevel import InputError, evaluate, load_case
from bilevel.planning.scenario_table import read_scenarios


@pytest.fixture
def read(tmp_path):
    def scenarios(text):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        return read_scenarios(tmp_path / "t.csv", load_case("pjm5"))

    return scenarios


def stamped(heading, stamps):
    return "\n".join([f"{heading},load_scale", *(f"{one},1" for one in stamps.split("|"))])


@pytest.mark.parametrize(
    ("heading", "stamps", "hours"),
    [
        ("timestamp", "2030-01-01 00:00|2030-01-01 00:15|2030-01-01 00:30", 0.25),
        ("snapshot", "2030-12-31T23:30:00+01:00|2031-01-01T00:00:00+01:00", 0.5),
        ("", "2030-01-01|2030-01-01 00:05|2030-01-01 00:10", 1 / 12),
        ("Zeit", "31.01.2030 23:45|01.02.2030 00:00|01.02.2030 00:15", 0.25),
        ("datetime", "1/1/2030 11:30 PM|1/2/2030 12:00 AM|1/2/2030 12:30 AM", 0.5),
        ("date,time", "2030-01-01,23:30|2030-01-02,00:00", 0.5),
        ("time", "23:45|0:00|0:15", 0.25),
        ("hour", "0|0.25|0.5", 0.25),
        ("timestamp", "2030-01-01 00:30|2030-01-01 01:30|2030-01-01 02:30", 1),
        ("timestamp", "2030-01-01 00:00|2030-01-01 01:00|2030-01-01 18:00", 1),
        ("timestamp", "2030-01-15 17:30|2030-07-15 18:00|2030-08-01 18:15", 1),
        ("timestamp", "2030-10-27 01:00|2030-10-27 02:00|2030-10-27 02:00|2030-10-27 03:00", 1),
        ("date,hour", "2030-01-01,24|2030-01-02,1|2030-01-02,2", 1),
        ("hour", "6|12|18", 1),
        ("timestamp", "1893456000|1893459600|1893463200", 1),
        ("timestamp,hours", "2030-01-01 00:00,7|2030-01-01 00:15,7", 7),
        ("name,weightings", "a,3|b,3", 3),
    ],
)
def test_how_long_a_row_lasts(read, heading, stamps, hours):
    found = [one.hours for one in read(stamped(heading, stamps))]
    assert found == pytest.approx([hours] * (stamps.count("|") + 1))


@pytest.mark.parametrize(
    ("heading", "stamps", "message"),
    [
        ("time", "00:00|00:15|02:00", "line 4: rows are 15 minutes apart, but not evenly"),
        ("time", "00:00|03:00|06:00", "rows are 3 hours apart; add a column hours"),
        ("date", "30/01/2030|31/01/2030|01/02/2030", "rows are 24 hours apart"),
        ("time", "0|15|30|45", "column time: it goes in steps of 15"),
        ("span", "15 min|15 min", "column span: not known; if it stands for hours"),
        ("duration", "00:15|00:15", "column duration: not known; if it stands for hours"),
        ("town", "300 MW|310 MW", "column town: not known"),
        ("bus_2 (kW)", "300|310", r"column bus_2_\(kw\): not known"),
        ("name,", "a,300|b,310", "column unnamed:_1: not known"),
    ],
)
def test_what_cannot_be_read_as_meant_is_refused(read, heading, stamps, message):
    with pytest.raises(InputError, match=message):
        read(stamped(heading, stamps))


def test_quarter_hours_in_a_workbook_cost_what_the_hour_does(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["timestamp", "load_scale"])
    for quarter in range(4):
        book.active.append([datetime(2030, 1, 1) + timedelta(minutes=15 * quarter), 1])
    book.save(tmp_path / "t.xlsx")
    found = evaluate("pjm5", tmp_path / "t.xlsx")
    assert found.totals["hours"] == 1
    assert found.totals["generation_cost"] == pytest.approx(found.rows[0]["generation_cost"])


def test_percentages(read):
    scenarios = read("hour,Bus 2 (MW),load factor\n1,300,60%\n2,300,70 %")
    assert [(one.load_scale, dict(one.demand_mw)) for one in scenarios] == [
        (0.6, {2: 300}),
        (0.7, {2: 300}),
    ]
    with pytest.raises(InputError, match="column level: not known; if it stands for load_scale"):
        read("hour,bus_2,level\n1,300,60%")
    with pytest.raises(InputError, match="line 3, column load_scale: '70' stands among"):
        read("load_scale\n60%\n70")
    assert read("load_scale,humidity,note\n0.9,60%,2 storms")[0].load_scale == 0.9


def test_an_unnamed_index_of_pandas_names_the_rows(tmp_path):
    (tmp_path / "t.csv").write_text(",2,3\n2020-01-01 00:00,200,210\n2020-01-01 00:30,220,230\n")
    _, last = read_scenarios(tmp_path / "t.csv", load_case("pjm5"))
    assert (last.name, last.hours, dict(last.demand_mw)) == (
        "2020-01-01 00:30",
        0.5,
        {2: 220, 3: 230},
    )


def test_beside_a_calendar_the_user_says_if_numbers_are_areas(tmp_path):
    path, network = tmp_path / "t.csv", load_case("pjm5")
    path.write_text("Year,Month,Day,Period,1\n2020,1,1,96,500\n")
    with pytest.raises(InputError, match="areas or for buses"):
        read_scenarios(path, network)
    (by_bus,), (by_area,) = (read_scenarios(path, network, one) for one in ("bus", "area"))
    assert by_bus.demand(network).tolist() == [500, 300, 300, 400, 0] and by_bus.hours == 0.25
    assert by_area.demand(network).tolist() == [0, 150, 150, 200, 0]
