"""Case tables that hold storage, DC lines, bids and periods."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bilevel import InputError, load_case, save_case
from bilevel.grid.io.bundled import data_folder


@pytest.fixture(scope="module")
def everything():
    """Numbers that need all 17 digits, uneven periods, and names that could be misread."""
    day, random = load_case("day5"), np.random.default_rng(0)
    units = replace(day.generators, name=["2", "1", "time", "gas", "GAS"], row=[2, 4, 5, 8, 9])
    network = replace(
        day,
        periods=None,
        generators=replace(units, p_initial_mw=[np.nan, np.nan, 1 / 3, 0, np.nan]),
        buses=replace(day.buses, shedding_price=[np.inf, 1e3, 1e3, 2e3, np.inf]),
        storage=replace(day.storage, is_cyclic=[True], charge_mw=[np.inf]),
        emission_price=0.1 + 0.2,
        emission_cap=5000.0,
        left_out=("Reserves are left out.",),
    ).with_offer_blocks({8: [(100, 40), (50, 60)]})
    network = network.with_periods(
        ["2030-01-01 06:00", "2030-01-01 07:00", "2030-07-01 06:00"],
        [1, 0.5, 3],
        weights=[100, 200, 1 / 7],
        demand_mw=100 * random.random((3, 5)),
        availability={"1": random.random(3), "2": random.random(3)},
        generators={"block_2": {8: [61, 62, 63]}, "ramp_up_mw": {5: [np.inf, 5, 6]}},
        branches={"in_service": {"Town-City": [1, 0, 1]}},
        storage={"discharge_efficiency": {"battery": random.random(3)}},
        dc_lines={"p_min_mw": {"cable": [-1, -2, 0]}},
        bids={"price": {1: [1.234, 2, 3]}},
    )
    return replace(network, periods=replace(network.periods, emission_weights=[0, 1, 2]))


@pytest.mark.parametrize("name", ["case", "case.xlsx"])
@pytest.mark.parametrize("is_first_only", [False, True])
def test_all_comes_back_exactly(everything, tmp_path, assert_same, name, is_first_only):
    if is_first_only:
        everything = replace(everything, periods=None, source_periods=everything.periods)
    for _ in range(2):
        save_case(everything, tmp_path / name)
    again = load_case(tmp_path / name)
    assert_same(again, everything)
    assert again.warnings == everything.warnings
    save_case(load_case("pjm5"), tmp_path / name)
    assert_same(load_case(tmp_path / name), load_case("pjm5"))


def test_the_first_format_still_opens(assert_same):
    pjm5 = load_case("pjm5")
    stored = load_case(Path(__file__).parent / "samples" / "format-1")
    assert_same(stored, replace(pjm5, buses=replace(pjm5.buses, area=())))


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(data_folder() / "networks" / "day5", tmp_path / "day"))


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def test_a_unit_that_is_switched_off_takes_its_series_along(folder):
    edit(folder / "generators.csv", "emissions\nwind", "emissions,in_service\nwind")
    edit(folder / "generators.csv", "400,0,0,,,0", "400,0,0,,,0,0")
    (folder / "periods.csv").unlink()
    network = load_case(folder)
    assert network.periods.series["generators.availability"].keys.tolist() == [2]
    assert len(network.periods) == 24


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("storage", "0.95,0,1", "0.95,300,1", r"storage.csv, line 2: initial_mwh \(300\) is above"),
        ("storage", ",charge_efficiency", ",eta_in", "unknown column eta_in; did you mean"),
        ("storage", "0,1\n", "0,1\nTotal,4,240,60,60\n", "line 3: 'Total' is no element"),
        ("dc_lines", "loss_share", "losses_pct", "unknown column losses_pct"),
        ("bids", "er,1,", "er,Cost,", "bids.csv, line 2, column bus: .* did you mean 'Coast'"),
        ("generators-availability", "solar", "sun", "column sun: .* no generator named 'sun'"),
        ("generators-availability", "23,0.7,0\n", "", "has 23 rows, but .*periods.csv has 24"),
        ("periods", "\n3,1", "\n3,-1", "periods.csv: period 3: hours is -1"),
    ],
)
def test_faults_name_their_table(folder, file, old, new, message):
    edit(folder / f"{file}.csv", old, new)
    with pytest.raises(InputError, match=message):
        load_case(folder)


def test_a_users_own_series_is_not_removed(tmp_path):
    (tmp_path / "generators-availability.csv").write_text("time,wind\n0,1\n")
    with pytest.raises(InputError, match="would replace the series generators_availability"):
        save_case(load_case("pjm5"), tmp_path)
