"""Time series in files, as people have them."""

from datetime import datetime
from itertools import count

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose

from bilevel import InputError, load_case, load_study
from bilevel.grid.snapshot import snapshot

NEVER_RESET = [f"2020,1,{1 + hour // 24},{hour + 1}" for hour in range(48)]


@pytest.fixture(scope="module")
def hour():
    return snapshot(load_case("day5"), 12)


@pytest.fixture
def file(tmp_path):
    names = count()

    def write(*lines):
        path = tmp_path / f"series{next(names)}.csv"
        path.write_text("\n".join(lines) + "\n")
        return path

    return write


def table(header, stamps):
    return [f"{header},City", *(f"{stamp},{100 + at}" for at, stamp in enumerate(stamps))]


@pytest.mark.parametrize(
    ("header", "stamps", "last", "hours"),
    [
        ("Year,Month,Day,Period", ["2020,2,28,24", "2020,2,29,1"], "2020-02-29 00:00", 1),
        ("Year,Month,Day,Period", ["2020,2,28,288", "2020,2,29,1"], "2020-02-29 00:00", 1 / 12),
        ("Year,Month,Day,Period", NEVER_RESET, "2020-01-02 23:00", 1),
        ("year,month,day,hour", ["2020,1,1,24", "2020,1,2,1"], "2020-01-02 00:00", 1),
        ("year,month,day,hour,minute", ["2020,1,1,0,30", "2020,1,1,1,0"], "2020-01-01 01:00", 0.5),
        ("Date,Hour", ["13.01.2020,0", "13.01.2020,1"], "2020-01-13 01:00", 1),
        ("Date,Time", ["2020-01-01,23:45", "2020-01-02,00:00"], "2020-01-02 00:00", 0.25),
        ("", ["2020-01-01 00:00:00", "2020-01-01 03:00:00"], "2020-01-01 03:00", 3),
        ("", ["2020-01-01", "2020-01-02"], "2020-01-02 00:00", 24),
        ("", ["0", "1"], 1, 1),
        ("Time (UTC)", ["2020-01-01T00:00Z", "2020-01-01T00:30Z"], "2020-01-01 00:30Z", 0.5),
        ("time", ["2020-10-25 02:00+02:00", "2020-10-25 02:00+01:00"], "2020-10-25 02:00+01:00", 1),
        ("timestamp", ["1/13/2020 11:30 AM", "1/13/2020 12:00 PM"], "2020-01-13 12:00", 0.5),
        ("timestamp", ["01/02/2020 10:00", "01/02/2020 10:05"], "01/02/2020 10:05", 1 / 12),
        ("time", ["00:00", "12:00", "00:00"], "day 2 00:00", 12),
        ("hour", ["1", "2"], 2, 1),
        ("Zeit,Remarks", ["13-Jan-2020 23:30,cold", "14-Jan-2020 00:00,"], "2020-01-14 00:00", 0.5),
        ("date,time", ['"Jan 3, 2020",10:00', '"Jan 3, 2020",11:00'], "2020-01-03 11:00", 1),
        ("period,hours", ["peak,4", "night,4"], "night", 4),
    ],
)  # fmt: skip
def test_ways_to_write_the_time(hour, file, header, stamps, last, hours):
    network = load_case(hour, load=file(*table(header, stamps)))
    assert network.periods.labels[-1] == last
    assert_allclose(network.periods.hours, hours)
    assert network.by_period("buses.demand_mw")[:, 3].tolist() == [*range(100, 100 + len(stamps))]


@pytest.mark.parametrize(
    ("header", "stamps", "message"),
    [
        ("time", ["00:00", "01:00", "02:00", "04:00"], "line 5: it starts 2 h after .* hours"),
        ("time", ["2020-10-25 01:00", *["2020-10-25 02:00"] * 2], "line 4: .* clocks change"),
        ("hour", ["1", "2", "4"], "line 4: period 4 follows 2"),
        ("", ["0", "0.25"], "it goes in steps of 0.25"),
        ("hour", ["1", "2", "Total"], "line 4: 'Total' is no period"),
        ("Year,Month,Day,Period", ["2021,2,29,1"], "line 2: 2021-2-29 is no date"),
        ("Year,Month,Day,Period", ["2021,2,1,1", "2021,2,1,3"], "line 3: it starts 2 h after"),
        ("Year,Month,Day,Period", ["2021,2,1,39", "2021,2,1,40"], "40 periods do not divide a day"),
        ("hour,Citty", ["1,2"], "the column citty is not known"),
        ("hour,area_9", ["1,2"], "has no area 9; it has north, south"),
        ("hour,south", ["1,2"], "bus 4 has two columns"),
    ],
)
def test_faults_name_the_file_and_the_line(hour, file, header, stamps, message):
    with pytest.raises(InputError, match=f"series0.csv.*{message}"):
        load_case(hour, load=file(*table(header, stamps)))


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["hour,south", "0,333"], [0, 60, 81, 189, 63]),
        (["hour,Area south (MW),bus_2", "0,333,7"], [0, 7, 81, 189, 63]),
        (["hour,Load (MW)", "0,363"], [0, 30, 81, 189, 63]),
        (["load_scale", "50%"], [0, 30, 81, 189, 63]),
        ([",2,3", "0,5,6"], [0, 5, 6, 378, 126]),
    ],
)
def test_load_by_bus_by_area_or_in_all(hour, file, lines, expected):
    assert_allclose(load_case(hour, load=file(*lines)).by_period("buses.demand_mw")[0], expected)


def test_headings_that_could_be_areas_or_buses(load_edited, file):
    network = load_edited(("2 0 1 1 0 230", "2 0 300 1 0 230"), ("0 0 0 1 1 0 0", "0 0 0 20 1 0 0"))
    path = file("hour,20,300", "0,7,9")
    with pytest.raises(InputError, match=r"areas or for buses\? Pass --load-by"):
        load_case(network, load=path)
    for load_by, expected in (("bus", [0, 7, 9]), ("area", [0, 9, 7])):
        found = load_case(network, load=path, load_by=load_by).by_period("buses.demand_mw")
        assert found[0].tolist() == expected


def test_several_files_with_different_steps(hour, file):
    network = load_case(
        hour,
        load=file("time,City", "2020-01-01 00:00,1", "2020-01-01 01:00,2", "2020-01-01 02:00,3"),
        available_mw=file(",wind (MW)", "2020-01-01 00:30,50", "2020-01-01 01:00,70"),
        availability=[file("Year,Month,Day,Period,solar", "2020,1,1,1,10%", "2020,1,1,2,20%")],
        series={"branches.in_service": file("Town-City", "yes", "no")},
    )
    assert network.periods.labels == ("2020-01-01 00:30", "2020-01-01 01:00")
    assert network.by_period("buses.demand_mw")[:, 3].tolist() == [1, 2]
    assert network.by_period("generators.p_max_mw")[:, 0].tolist() == [50, 70]
    assert network.by_period("generators.availability")[:, 1].tolist() == [0.1, 0.2]
    assert network.by_period("branches.in_service")[:, 4].tolist() == [1, 0]
    assert "keep the case's load throughout: 2, 3, 5" in network.warnings[0]
    assert len(network.sources) == len(hour.sources) + 4


def test_files_that_do_not_go_together(hour, file):
    load = file("time,City", "2020-01-01 00:00,1", "2020-01-01 01:00,2")
    for lines, message in (
        (["time,wind", "2020-01-01 01:00,1", "2020-01-01 02:00,1"], "no row for period 2020-01-01"),
        (["time,wind", "2019-12-31 23:00,1", "2020-01-01 00:00,1"], "no row for period .* 01:00"),
        (["wind", "1", "1", "1"], "has 3 rows, but .* has 2 periods"),
        (["time,wind", "2020-01-01 00:00Z,1", "2020-01-01 01:00Z,1"], "gives its time zone"),
        (["wind", "1", "250"], "line 3, column wind: 250 is no share.*--available-mw"),
    ):
        with pytest.raises(InputError, match=message):
            load_case(hour, load=load, availability=file(*lines))
    with pytest.raises(InputError, match=r"both give buses\.demand_mw for bus 4"):
        load_case(hour, load=[load, load])
    assert "looks like shares" in load_case(hour, available_mw=file("wind", "0.5")).warnings[0]


def test_megawatts_replace_the_cases_own_share(file):
    network = load_case("day5", available_mw=file("wind", *["100"] * 24))
    assert_allclose(snapshot(network, 12).generators.p_max_mw[:2], [100, 184])
    with pytest.raises(InputError, match="has 1 rows, but day5 has 24 periods"):
        load_case("day5", available_mw=file("wind", "100"))


def test_files_that_replace_all_series_bring_their_own_periods(file):
    load, wind = file("hour,load_mw", "0,800", "1,400"), file("wind,solar", "1,2", "3,4")
    network = load_case("day5", load=load, available_mw=wind)
    assert len(network.periods) == 2 and snapshot(network, 1).generators.p_max_mw[0] == 3


def test_a_workbook_with_dates(hour, tmp_path):
    book = openpyxl.Workbook()
    for row in ([None, 4], [datetime(2020, 1, 1), 1.5], [datetime(2020, 1, 1, 0, 15), 2.5]):
        book.active.append(row)
    book.save(tmp_path / "load.xlsx")
    network = load_case(hour, load=tmp_path / "load.xlsx")
    assert network.by_period("buses.demand_mw")[:, 3].tolist() == [1.5, 2.5]
    assert network.periods.hours.tolist() == [0.25, 0.25]


def test_a_study_file_has_the_same_keys(tmp_path, file):
    file("load_scale", "0.5", "1", "2")
    keys = 'case = "pjm5"\nload = "series0.csv"\nperiods = 2\nleave_out = ["ramps"]\n'
    (tmp_path / "study.toml").write_text(keys + "[[charge]]\nbuses = [1]\nmax = 1\n")
    study = load_study(tmp_path / "study.toml")
    assert study.network.by_period("buses.demand_mw").sum(axis=1).tolist() == [500, 1000]
    assert tmp_path / "series0.csv" in study.sources


def test_the_year_of_rts_gmlc(reference_dir):
    folder = reference_dir.parent / "outside" / "rts-gmlc"
    files = [folder / f"DAY_AHEAD_{kind}.csv" for kind in ("wind", "pv", "rtpv", "hydro")]
    load = folder / "DAY_AHEAD_regional_Load.csv"
    year = load_case(folder / "RTS_GMLC.m", load=load, available_mw=files)
    areas = np.loadtxt(load, delimiter=",", skiprows=1)[:, 4:]
    assert_allclose(year.by_period("buses.demand_mw")[:, 24:48].sum(axis=1), areas[:, 1])
    assert year.periods.labels[-1] == "2020-12-31 23:00"
    assert year.generators.kind.count("Wind") == 4 and year.generators.ramp_up_mw[0] == 180
