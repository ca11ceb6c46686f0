"""Pessimistic leaders over markets, whose decisions other solves must pay out."""

import numpy as np
import pytest
from leaders import Leader, margin, scaled_demand
from scipy.optimize import linprog

import bilevel
from bilevel import Branches, Buses, Generators, Network
from bilevel.mpec.methods import routes

HOURS = (0.63, 0.6, 0.74, 0.95, 1.0, 0.83)


@pytest.fixture(autouse=True)
def no_second_route(monkeypatch):
    """These markets are small enough for the general route to make up for the structured one."""
    monkeypatch.setattr(routes, "SMALL_MODEL", 0)


def solved(leader, losses, ties="pessimistic"):
    model = leader.model(losses)
    result = bilevel.solve(model, list(model.market.values()), ties=ties, workers=1)
    return result, [one.value for one in model.x.values()]


def prices_by_highs(network, demand, method):
    lines, units, size = network.branches, network.generators, len(network.buses)
    ends = np.eye(size)[network.positions(lines.from_bus)]
    ends -= np.eye(size)[network.positions(lines.to_bus)]
    flows = np.hstack([np.zeros((len(lines), len(units))), ends / lines.x[:, None]])
    balance = np.hstack([np.eye(size)[network.positions(units.bus)].T, np.zeros((size, size))])
    rated = np.flatnonzero((lines.rating_mw > 0) & np.isfinite(lines.rating_mw))
    found = linprog(
        np.append(100 * units.cost_linear, np.zeros(size)),
        np.vstack([flows[rated], -flows[rated]]),
        np.tile(lines.rating_mw[rated] / 100, 2),
        balance - ends.T @ flows,
        np.array(demand) / 100,
        [*((0, most / 100) for most in units.p_max_mw), (0, 0), *[(None, None)] * (size - 1)],
        method=method,
    )
    return found.eqlin.marginals / 100


def battery():
    """100 MW and 150 MWh at bus 4. It sells x, and starts empty."""
    network = bilevel.load_case("pjm5")

    def terms(x):
        loads = [scaled_demand(network, scale) for scale in HOURS]
        return [{"demand": load | {4: load[4] - x[at]}} for at, load in enumerate(loads)]

    def levels(x, markets):
        stored = [-sum(x[: at + 1]) for at in range(len(x))]
        return [*stored, *(150 - level for level in stored)]

    def profit(x, markets):
        return sum(market.price[4] * sold for market, sold in zip(markets, x, strict=True))

    return Leader(network, [(-100, 100)] * len(HOURS), terms, profit, levels)


def test_a_battery_earns_what_it_is_promised():
    leader = battery()
    hoped = solved(leader, "none", "optimistic")[0]
    assert hoped.certificate.worst_objective < 0.9 * hoped.objective
    result, x = solved(leader, "none")
    assert result.status == "optimal" and result.objective == pytest.approx(hoped.objective, 1e-4)
    assert leader.worth(x, "none") == pytest.approx(result.objective)
    for method in ("highs-ds", "highs-ipm"):
        loads = ([*terms["demand"].values()] for terms in leader.terms(x))
        prices = [prices_by_highs(leader.network, load, method)[3] for load in loads]
        assert np.dot(prices, x) == pytest.approx(result.objective)


def town(costs, sizes, buses=(1, 1, 2)):
    return Network(
        Buses([1, 2], [0, 100], is_reference=[True, False]),
        Generators(buses, sizes, cost_linear=costs),
        Branches([1], [2], x=0.1, r=0.02),
    )


@pytest.mark.parametrize("losses", ["none", "nodal", "branch"])
def test_a_plant_stops_short_of_the_step_in_the_price(losses):
    network = town([10, 20, 50], [80, 60, 200])
    leader = Leader(
        network,
        [(0, 80)],
        lambda x: [{"capacities": {1: x[0]}}],
        lambda x, markets: margin(network, markets[0], 1),
    )
    result, (size,) = solved(leader, losses)
    assert 39 < size < 43 and result.objective > max(
        leader.worth(x, losses) for x in leader.grid(20)
    )
    for error in (-2e-5, 0, 2e-5):
        assert leader.worth([size + error], losses) == pytest.approx(result.objective, rel=1e-5)
    assert leader.worth([size * (1 + 1e-4)], losses) < 0.3 * result.objective


def twins():
    """Unit 2 ties with unit 1 for ever. The leader owns unit 1 and unit 3, whose size it sets."""
    return Leader(
        town([20, 20, 10], [90, 70, 60], buses=(1, 1, 1)),
        [(0, 60)],
        lambda x: [{"capacities": {3: x[0]}}],
        lambda x, markets: 12 * markets[0].dispatch[1] + 5 * markets[0].dispatch[3] - x[0],
    )


def test_a_tie_that_no_step_escapes_moves_the_decision_far():
    """Unit 1 sells 100 − x at best, but no more than 90, and only 30 − x at worst."""
    hoped, (size,) = solved(twins(), "none", "optimistic")
    assert (hoped.objective, size) == pytest.approx((12 * 90 + 4 * 10, 10))
    result, (size,) = solved(twins(), "none")
    assert result.status == "optimal" and (result.objective, size) == pytest.approx((360, 0))


@pytest.mark.slow
def test_the_search_alone_finds_that_decision_with_losses():
    result, (size,) = solved(twins(), "nodal")
    market = twins().cleared([0.0], "nodal")[0]
    assert size == pytest.approx(0, abs=1e-3)
    assert result.objective == pytest.approx(12 * (30 + market.losses), rel=1e-4)


def test_a_ramp_limit_that_only_a_tie_can_keep():
    """Under the rival's 30 the unit sells 40, then 70; above it, 0 and 20. It may rise by 25."""
    network = town([10, 30, 50], [70, 80, 200])
    leader = Leader(
        network,
        [(10, 50)] * 2,
        lambda x: [
            {"offers": {1: offer}, "demand": {2: load}}
            for offer, load in zip(x, (40, 100), strict=True)
        ],
        lambda x, markets: sum(margin(network, market, 1) for market in markets),
        lambda x, markets: [25 - markets[1].dispatch[1] + markets[0].dispatch[1]],
    )
    assert solved(leader, "none", "optimistic")[0].objective == pytest.approx(20 * (40 + 65))
    result, x = solved(leader, "none")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(20 * 40 + 40 * 20, rel=1e-4)
    assert leader.worth(x, "none") == pytest.approx(result.objective)


def test_several_offers_in_one_market_and_separate_hours():
    network = town([10, 12, 30, 50], [30, 40, 50, 200], buses=(1, 1, 1, 2))
    leader = Leader(
        network,
        [(10, 50)] * 4,
        lambda x: [
            {"offers": {1: x[2 * at], 2: x[2 * at + 1]}, "demand": {2: load}}
            for at, load in enumerate((45, 100))
        ],
        lambda x, markets: sum(margin(network, one, row) for one in markets for row in (1, 2)),
    )
    result, x = solved(leader, "none")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(20 * 30 + 18 * 15 + 40 * 30 + 38 * 20, rel=1e-4)
    assert leader.worth(x, "none") == pytest.approx(result.objective)
