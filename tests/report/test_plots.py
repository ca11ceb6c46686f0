from dataclasses import replace

import numpy as np
import pytest

import bilevel
from bilevel.report.plots.layout import layout_of

pytest.importorskip("matplotlib")


def texts(figure):
    figure.draw_without_rendering()
    return [text.get_text() for text in figure.findobj(lambda one: hasattr(one, "get_text"))]


def widths(axes):
    return [[bar.get_width() for bar in bars] for bars in axes.containers]


@pytest.fixture(scope="module")
def priced():
    study = bilevel.PricingStudy(case="pjm5", losses="none", charges=[bilevel.Charge([5], max=25)])
    return bilevel.solve_pricing(study)


@pytest.fixture(scope="module")
def mesh():
    """A grid of 21 by 21 buses, with cheap power in one corner behind a weak line."""
    numbers = np.arange(1, 442).reshape(21, 21)
    start = np.r_[numbers[:, :-1].ravel(), numbers[:-1].ravel()]
    end = np.r_[numbers[:, 1:].ravel(), numbers[1:].ravel()]
    return bilevel.Network(
        bilevel.Buses(number=numbers.ravel(), demand_mw=1.0),
        bilevel.Generators(bus=[1, 441], p_max_mw=500, cost_linear=[10, 30]),
        bilevel.Branches(from_bus=start, to_bus=end, x=0.1, rating_mw=[50] + [900] * 839),
    )


def test_pricing_shows_the_charges_and_the_money_before_and_after(priced):
    assert widths(bilevel.plot(priced, "charges").axes[0]) == [[25], list(priced.charges)]
    money, gains, prices = bilevel.plot(priced, "welfare").axes
    outcome, row = priced.scenarios[0], priced.tables()["scenarios"][0]
    paid = [one.lmp @ one.network.buses.demand_mw for one in (outcome.before, outcome.after)]
    assert [bars[0] for bars in widths(money)] == pytest.approx(paid)
    parties = [row[f"{party}_gain"] for party in ("consumer", "generator", "network")]
    total = outcome.before.cost - outcome.after.cost
    assert widths(gains)[0] == pytest.approx([*parties, total], abs=1e-6)  # They are rounded.
    assert prices.lines[0].get_ydata() == pytest.approx(outcome.before.lmp)
    assert prices.lines[1].get_ydata() == pytest.approx(outcome.after.lmp)


def test_a_studys_profile_peaks_at_its_optimum(priced):
    figure = bilevel.plot(priced, "profile")
    curve, star = figure.axes[0].lines
    assert star.get_xydata()[0] == pytest.approx([priced.charges[0], priced.objective])
    assert curve.get_ydata().max() == pytest.approx(priced.objective, rel=1e-6)
    assert "price step" in texts(figure)
    with pytest.raises(bilevel.InputError, match="charge is 1; the study has 0 to 0"):
        bilevel.plot(priced, "profile", charge=1)


def test_a_large_network_lists_its_congested_lines(mesh):
    result = bilevel.solve_opf(mesh, "none")
    shown = texts(bilevel.plot(result, "network"))
    assert {"Congested", "1 – 2", f"{result.gamma_upper[0]:,.2f}"} <= set(shown)


def test_a_large_network_lists_what_is_built(mesh):
    candidate = bilevel.Candidate(1, 23, x=0.1, rating_mw=900, cost=1.0)
    study = bilevel.ExpansionStudy(case=mesh, losses="none", candidates=[candidate])
    shown = texts(bilevel.plot(bilevel.solve_expansion(study), "network"))
    assert {"Built", "1 – 23", "+1"} <= set(shown)


def test_a_large_drawing_keeps_lines_short_and_buses_apart(mesh):
    places, is_map = layout_of(mesh)
    lines = mesh.branches
    lengths = np.linalg.norm(places[lines.from_bus - 1] - places[lines.to_bus - 1], axis=1)
    assert not is_map and lengths.max() < 2 * lengths.min()


def test_coordinates_are_used_and_a_bus_without_goes_between_its_neighbours():
    case = bilevel.load_case("pjm5")
    east, north = [8, 10, np.nan, 12, 9], [60, 61, np.nan, 59, 60]
    places, is_map = layout_of(
        replace(case, buses=replace(case.buses, longitude=east, latitude=north))
    )
    assert is_map and places[:, 1] == pytest.approx([60, 61, 60, 59, 60], abs=1e-4)
    assert places[:, 0] == pytest.approx(np.array([8, 10, 11, 12, 9]) / 2, abs=1e-4)


@pytest.fixture(scope="module")
def day():
    return bilevel.solve_opf("day5", "none", periods="all")


def test_the_stacked_dispatch_adds_up_to_the_demand(day):
    axes = bilevel.plot(day, "dispatch").axes[0]
    *layers, demand = (patch.get_data() for patch in axes.patches)
    supply = sum(layer.values - layer.baseline for layer in layers)
    lost = (day.dc_flow_mw - day.dc_delivered_mw).sum(axis=1)
    assert demand.values == pytest.approx(day.demand_mw.sum(axis=1))
    assert supply - lost == pytest.approx(demand.values, abs=1e-4)
    running = day.dispatch_mw.max(axis=0) > 1e-3
    kinds = set(np.array(day.network.generators.kind)[running])
    assert kinds | {"storage", "fixed demand"} <= set(axes.get_legend_handles_labels()[1])


def test_levels_and_prices_stand_at_their_periods(day):
    level = bilevel.plot(day, "storage").axes[0].lines[0].get_xydata()
    assert level[1:] == pytest.approx(np.c_[np.arange(1, 25), day.level_mwh[:, 0]])
    prices = bilevel.plot(day, "hourly_prices").axes[0].collections[0].get_array()
    assert np.asarray(prices) == pytest.approx(day.lmp.T)


def test_the_network_is_drawn_in_the_period_that_is_asked_for(day):
    label = day.periods[3]
    figure = bilevel.plot(day, "prices", period=label)
    assert figure.axes[0].lines[-1].get_ydata() == pytest.approx(day.lmp[3])
    worst = day.periods[day.period_rents.argmax()]
    assert f"The parts of each price in period {worst}" in texts(bilevel.plot(day))
    with pytest.raises(bilevel.InputError, match="99"):
        bilevel.plot(day, period=99)


def test_rounding_errors_are_not_drawn_as_prices():
    result = bilevel.solve_expansion("garver6-expansion")
    figure = bilevel.plot(result, "welfare")
    assert not figure.axes[-1].lines[0].get_ydata().any() and not any(widths(figure.axes[0])[0])
    assert "The market did not clear before." in texts(figure)
