"""Networks over several periods, built as a user builds them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bilevel import InputError, load_case
from bilevel.grid.snapshot import first_period, snapshot

STAMPS = pd.date_range("2030-01-31 23:30", periods=4, freq="15min")


@pytest.fixture(scope="module")
def day():
    return load_case("day5")


@pytest.fixture(scope="module")
def hour(day):
    return replace(day, periods=None)


def test_time_stamps_give_the_labels_and_lengths(hour):
    network = hour.with_periods(demand_mw=pd.DataFrame({"City": [1, 2, 3, 4]}, STAMPS))
    assert network.periods.labels[2] == "2030-02-01 00:00"
    assert network.periods.hours.tolist() == network.periods.weights.tolist() == [0.25] * 4
    assert network.by_period("buses.demand_mw")[3].tolist() == [0, 60, 180, 4, 140]
    assert network.periods.position(STAMPS[1]) == network.periods.position(1) == 1


def test_tables_are_matched_by_label_not_by_order(hour):
    wind = pd.DataFrame({"wind": [0.1, 0.2, 0.3, 0.4]}, STAMPS)
    weights = pd.Series([1.0, 2, 3, 4], STAMPS)
    network = hour.with_periods(STAMPS, availability=wind[::-1], weights=weights[::-1])
    assert network.by_period("generators.availability")[:, 0].tolist() == [0.1, 0.2, 0.3, 0.4]
    assert network.periods.weights.tolist() == [1, 2, 3, 4]


def test_a_later_series_joins_the_earlier_ones(day):
    network = day.with_periods(availability={"wind": 0.5}, load_scale=np.full(24, 2.0))
    shares = network.by_period("generators.availability")
    assert shares[12, :3].tolist() == [0.5, 0.92, 1]
    assert_allclose(network.by_period("buses.demand_mw"), 2 * day.by_period("buses.demand_mw"))


@pytest.mark.parametrize(
    ("which", "first", "count"),
    [("all", 0, 4), (3, 0, 3), ("3", 0, 3), (slice(1, 3), 1, 2), ("1:", 1, 3), ("2030-02", 2, 2)],
)
def test_some_periods_are_selected(hour, which, first, count):
    network = hour.with_periods(STAMPS, demand_mw={4: [0, 1, 2, 3]}).select_periods(which)
    assert network.by_period("buses.demand_mw")[:, 3].tolist() == [*range(first, first + count)]


@pytest.mark.parametrize("which", [0, -1, 25, "0", "20:30", "2030", "some", 1.5, True, ""])
def test_a_selection_that_is_not_there(day, which):
    with pytest.raises(InputError, match="periods"):
        day.select_periods(which)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"demand_mw": {"City": [1, 2]}}, "of bus 4 has 2 values, but there are 3 periods"),
        ({"demand_mw": {"Citty": 1}}, "did you mean 'City'"),
        ({"demand_mw": {4: [1, np.nan, 1]}}, r"bus 4 \(City\), period 1: demand_mw is not a num"),
        ({"availability": {"wind": [0, 1, 250]}}, r"\(wind\), period 2: .* 250, not a share"),
        ({"generators": {"p_min_mw": {"gas": [0, 301, 0]}}}, r"\(gas\), period 1: p_min_mw"),
        ({"storage": {"energy_min_mwh": {1: [0, 0, 999]}}}, r"\(battery\), period 2"),
        ({"branches": {"in_service": {1: [1, 0.5, 1]}}}, "period 1: in_service is 0.5"),
        ({"generators": {"bus": {1: 2}}}, "not a column that can differ by period"),
        ({"generators": {"block_1": {1: 2}}}, "has no offer block 1"),
        ({"hours": [1, 0, 1]}, "period 1: hours is 0"),
    ],
)
def test_faults_name_the_element_and_the_period(hour, arguments, message):
    with pytest.raises(InputError, match=message):
        hour.with_periods(3, **arguments)


def test_uneven_stamps_need_their_hours(hour):
    with pytest.raises(InputError, match=r"period 2030-02-01 00:15 starts 0\.5 hours after"):
        hour.with_periods(STAMPS.delete(2))
    assert hour.with_periods(STAMPS.delete(2), [1, 2, 3]).periods.hours.tolist() == [1, 2, 3]


def test_a_snapshot_has_that_periods_values(day):
    outage = np.arange(24) != 12
    network = day.with_periods(
        branches={"in_service": {"Town-City": outage}}, generators={"in_service": {"gas": outage}}
    )
    noon = snapshot(network, 12)
    assert noon.periods is None and "Town-City" not in noon.branches.name
    assert_allclose(noon.generators.p_max_mw, [0.35 * 400, 0.92 * 200, 400, 0, 250])
    assert noon.buses.demand_mw[3] == 378
    assert "Only the first of 24 periods" in first_period(day).warnings[0]


def test_a_series_puts_a_unit_in_service(load_edited):
    network = load_edited(("1 100 1 200 10", "1 100 0 200 10"), then="mpc.gen_name = {'a'; 'b'};")
    assert network.with_periods(2).generators.name == ("b",)
    woken = network.with_periods(availability={"a": [0.5, 1]})
    assert woken.generators.name == ("a", "b") and woken.generators.cost_linear[0] == 10
    assert "put in service" in woken.warnings[0] and not len(woken.idle_generators)
    relaxed = network.without("minimums").with_periods(availability={1: [0, 1]})
    assert relaxed.generators.p_min_mw.tolist() == [0, 0]
