"""A long horizon cleared in windows."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from horizons import random_day
from numpy.testing import assert_allclose, assert_array_equal

from bilevel import InputError, Scenario, evaluate, load_case, solve_opf, solve_rolling
from bilevel.solvers import workers


@pytest.fixture(scope="module")
def day():
    return load_case("day5")


def test_windows_that_nothing_joins_give_the_optimum(day, monkeypatch):
    free = day.without("storage", "ramps")
    whole, here = solve_opf(free), solve_rolling(free, window=5, workers=1)
    assert here.status == "optimal" and [row["periods"] for row in here.windows] == [5, 5, 5, 5, 4]
    assert here.cost == pytest.approx(whole.cost, rel=1e-9)
    assert_allclose(here.to_pandas("lmp"), whole.to_pandas("lmp"), atol=1e-5)
    monkeypatch.setattr(workers.Workers, "_is_worth_sending", lambda *_: True)
    assert_array_equal(solve_rolling(free, window=5, workers=2).lmp, here.lmp)


@pytest.mark.parametrize("seed", [0, 1])
def test_looking_ahead_to_the_end_gives_the_optimum(seed):
    """By Bellman's principle, which holds only if each window starts just where the last ended."""
    network = random_day(seed, periods=8, extras=True, outages=True)
    storage = replace(network.storage, is_cyclic=False, final_mwh=[20, -np.inf])
    network = replace(network, storage=storage, emission_price=0.0)
    whole = solve_opf(network, "none")
    assert whole.emission_cap_price > 0
    rolled = solve_rolling(network, "none", window=1, overlap=8)
    assert rolled.cost == pytest.approx(whole.cost, rel=1e-7)


def test_short_windows_keep_every_limit_and_are_not_called_optimal():
    network = replace(random_day(3, periods=12), emission_cap=700.0)
    result, store = solve_rolling(network, "none", window=3), network.storage
    assert result.status == "feasible" and result.cost > solve_opf(network, "none").cost + 1
    assert result.emissions <= 700 + 1e-6 and result.windows[0]["emission_cap_price"] > 0
    assert "cap is shared" in result.warnings[0]
    hours, units = network.horizon.hours[1:, None], network.generators
    steps = np.diff(result.dispatch_mw, axis=0) / hours
    assert (steps <= units.ramp_up_mw + 1e-6).all() and (-steps <= units.ramp_down_mw + 1e-6).all()
    net = (
        store.charge_efficiency * result.charge_mw
        - result.discharge_mw / store.discharge_efficiency
    )
    expected = (1 - store.standing_loss) ** hours * result.level_mwh[:-1] + hours * net[1:]
    assert_allclose(result.level_mwh[1:, 0], expected[:, 0], atol=1e-6)


def test_cyclic_storage_is_not_drained(day):
    evening = day.select_periods(slice(16, 24))
    cyclic = replace(evening, storage=replace(day.storage, is_cyclic=[True]))
    offers = {"cost_linear": {"gas": [900, 900, 42, 42, 900, 900, 900, 900]}}
    levels = solve_rolling(cyclic.with_periods(generators=offers), "none", window=4).level_mwh
    assert levels[3, 0] > 10 and levels[7, 0] == pytest.approx(levels[3, 0])


@pytest.mark.parametrize(
    ("left_out", "status"), [((), "unknown"), (("storage", "ramps"), "infeasible")]
)
def test_a_window_with_no_answer_does_not_end_the_run(day, left_out, status):
    network = day.without(*left_out).with_periods(load_scale=np.where(np.arange(24) == 9, 9, 1))
    result = solve_rolling(network, "none", window=8)
    assert result.status == status and "1 of 3 windows" in result.message
    assert "period 9" in result.message and np.isnan(result.cost)
    assert np.isnan(result.lmp).any(axis=1).tolist() == [False] * 8 + [True] * 8 + [False] * 8


def test_a_unit_that_returns_to_service_has_no_ramp_to_climb(day):
    network = day.without("storage").with_periods(
        generators={"in_service": {"coal": np.arange(24) != 11}}
    )
    assert solve_rolling(network, "none", window=12).dispatch_mw[12, 2] > 50 + 1


def test_a_final_level_holds_only_at_the_end_and_a_shrinking_store_is_emptied(day):
    storage = replace(day.storage, energy_mwh=[100], final_mwh=[100])
    levels = solve_rolling(replace(day, storage=storage), "none", window=12).level_mwh[:, 0]
    assert_allclose(levels[[11, 23]], [0, 100], atol=1e-6)
    full = np.where(np.arange(24) == 11, 240, 0)
    series = {"energy_mwh": {1: np.full(24, 240)}, "energy_min_mwh": {1: full}}
    network = replace(day, storage=storage).with_periods(storage=series)
    result = solve_rolling(network, "none", window=12)
    net = 0.95 * result.charge_mw[12, 0] - result.discharge_mw[12, 0] / 0.95
    assert result.level_mwh[12, 0] == pytest.approx(240 + net)


def test_a_shared_cap_alone_keeps_the_result_from_being_optimal(day):
    capped = replace(day.without("storage", "ramps").select_periods("0:12"), emission_cap=3400.0)
    result = solve_rolling(capped, "none", window=6)
    assert result.status == "feasible" and result.cost > solve_opf(capped, "none").cost + 1


def test_an_interrupted_run_resumes(day, tmp_path):
    file, seen = tmp_path / "checkpoint", []

    def interrupt(moment):
        if moment.stage.startswith("2 of"):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve_rolling(day, window=6, checkpoint=file, progress=interrupt)
    windier = day.with_periods(availability={"wind": 0.9})
    for network, window in ((windier, 6), (day.without("ramps"), 6), (day, 4)):
        with pytest.raises(InputError, match="not the checkpoint of a run with these inputs"):
            solve_rolling(network, window=window, checkpoint=file)
    resumed = solve_rolling(day, window=6, checkpoint=file, progress=seen.append)
    assert [one.stage for one in seen] == ["3 of 4 windows", "4 of 4 windows"]
    assert_array_equal(resumed.lmp, solve_rolling(day, window=6).lmp)
    assert not file.exists()


def test_a_sweeps_checkpoint_of_the_first_release_resumes(tmp_path):
    file = Path(shutil.copy(Path(__file__).parent / "sweep-1.checkpoint", tmp_path))
    file.write_text(file.read_text().replace('"scenario": "1"', '"scenario": "stored"'))
    result = evaluate("pjm5", [Scenario(1, 0.9)], checkpoint=file)
    assert result.rows[0]["scenario"] == "stored"


@pytest.mark.slow
@pytest.mark.parametrize("date", ["2020-01-01", "2020-07-27"])
def test_days_of_rts_gmlc_agree_with_pypsa(reference_dir, date, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    from year_peer import case_arguments, day_by_pypsa

    folder = reference_dir.parent / "outside" / "rts-gmlc"
    year = load_case(**case_arguments(folder), relax_minimums=True)
    result, (cost, prices) = solve_rolling(year, "none", periods=date), day_by_pypsa(folder, date)
    assert result.status == "optimal" and result.cost == pytest.approx(cost, rel=1e-6)
    assert np.median(np.abs(result.lmp - prices)) < 1e-4
