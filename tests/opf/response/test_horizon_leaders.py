"""Leaders against a market with periods, checked by direct solves of the networks they imply."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest
from horizons import random_day
from numpy.testing import assert_allclose

import bilevel
import kkt
from bilevel import Branches, Buses, Candidate, Generators, InputError, Network, Storage
from bilevel.opf.response.floor import block_value
from kkt.annotations import annotations_of
from kkt.parametric import Dependence

LOSSES = ("none", "nodal", "branch")
DAY = random_day(3, periods=4, quadratic=True, extras=True)
DAY = replace(DAY, bids=replace(DAY.bids, price=[75.0, 60.0]))
DAY = DAY.with_periods(load_scale=[0.4, 1.2, 0.6, 1.1])
LINE = Candidate(1, 4, 0.1, 0.01, 60.0)


def changed(table, network=DAY, at=0, **columns):
    rows = getattr(network, table)
    values = {
        name: np.where(np.arange(len(rows)) == at, new, getattr(rows, name))
        for name, new in columns.items()
    }
    return replace(network, **{table: replace(rows, **values)})


def in_period_2(x, others):
    return [others, others, x, others]


SETTINGS = {
    "demand": (
        lambda x: {(3, 1): x},
        70.0,
        lambda x: DAY.with_periods(
            demand_mw={3: np.where(np.arange(4) == 1, x, DAY.by_period("buses.demand_mw")[:, 2])}
        ),
    ),
    "offers": (
        lambda x: {2: in_period_2(x, 20.0)},
        61.0,
        lambda x: DAY.with_periods(generators={"cost_linear": {2: in_period_2(x, 20.0)}}),
    ),
    "offer_blocks": (
        lambda x: {(1, 3): x},
        3.0,
        lambda x: DAY.with_periods(generators={"block_3": {1: x}}),
    ),
    "capacities": (lambda x: {4: x}, 200.0, lambda x: changed("generators", at=3, p_max_mw=x)),
    "units_in_service": (
        lambda x: {(1, 2): x},
        0,
        lambda x: DAY.with_periods(generators={"in_service": {1: in_period_2(x, 1)}}),
    ),
    "ratings": (lambda x: {2: x}, 5.0, lambda x: changed("branches", at=1, rating_mw=x)),
    "branches_in_service": (
        lambda x: {(2, 1): x, 1: 1 - x},
        0,
        lambda x: DAY.with_periods(branches={"in_service": {2: [1, x, 1, 1]}}),
    ),
    "bids": (lambda x: {1: x}, 15.0, lambda x: changed("bids", price=x)),
    "bid_quantities": (lambda x: {1: x}, 3.0, lambda x: changed("bids", quantity_mw=x)),
    "storage_mw": (
        lambda x: {1: x},
        2.0,
        lambda x: changed(
            "storage",
            discharge_mw=x,
            charge_mw=x * DAY.storage.charge_mw[0] / DAY.storage.discharge_mw[0],
        ),
    ),
    "storage_mwh": (lambda x: {1: x}, 3.0, lambda x: changed("storage", energy_mwh=x)),
    "dc_ratings": (
        lambda x: {2: x},
        2.0,
        lambda x: changed("dc_lines", at=1, p_max_mw=x, p_min_mw=-x),
    ),
    "emission_price": (lambda x: x, 90.0, lambda x: replace(DAY, emission_price=x)),
    "emission_cap": (lambda x: x, 60.0, lambda x: replace(DAY, emission_cap=x)),
    "circuits": (lambda x: [(LINE, x), (LINE, 1 - x)], 1, lambda x: DAY.with_circuits([LINE], [1])),
}


def market_model(case, losses, bounds, terms, within=pyo.Reals):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=bounds, within=within)
    model.market = pyo.Block()
    return model, bilevel.add_opf(model.market, case, losses, **terms(model.x))


@pytest.mark.parametrize(
    "losses", ["none", "nodal", pytest.param("branch", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("name", SETTINGS)
def test_what_the_leader_sets_is_the_network_that_it_means(name, losses):
    terms, number, network = SETTINGS[name]
    within = pyo.Binary if isinstance(number, int) else pyo.NonNegativeReals
    model, market = market_model(DAY, losses, None, lambda x: {name: terms(x)}, within)
    model.x.value, prices, payment = number, market.price, market.consumer_payment
    system = kkt.derive(model.market)
    for variable, found in annotations_of(model.market).uncopied.direct_solve().values.items():
        variable.set_value(found, skip_validation=True)
    assert max(system.residuals().by_label().values()) < 1e-7
    expected, result = bilevel.solve_opf(network(number), losses), market.result()
    for ours in (
        result.lmp,
        [[pyo.value(prices[bus, t]) for bus in range(1, 7)] for t in range(4)],
    ):
        assert_allclose(ours, expected.lmp, atol=1e-5)
    assert_allclose(result.dispatch_mw, expected.dispatch_mw, atol=1e-5)
    assert np.abs(expected.dispatch_mw - bilevel.solve_opf(DAY, losses).dispatch_mw).max() > 1e-3
    assert pyo.value(market.cost) == pytest.approx(result.cost, rel=1e-9)
    assert pyo.value(market.emissions) == pytest.approx(expected.emissions)
    assert pyo.value(market.emission_cap_price) == pytest.approx(
        expected.emission_cap_price, abs=1e-6
    )
    assert pyo.value(market.congestion_rent) == pytest.approx(expected.congestion_rent, abs=1e-4)
    assert pyo.value(market.storage_value[2, 1]) == pytest.approx(result.storage_value[1, 1])
    bought = expected.network.horizon.weights @ (expected.lmp[:, [1, 2]] * expected.bid_mw).sum(
        axis=1
    )
    assert pyo.value(payment) == pytest.approx(bought - expected.welfare["fixed_demand"], rel=1e-8)


def profit_of(market, bus, unit, cost):
    return sum(
        hours * (market.price[bus, t] - cost) * market.dispatch[unit, t]
        for t, hours in market.hours.items()
    )


@pytest.mark.parametrize("losses", ["none", pytest.param("nodal", marks=pytest.mark.slow)])
@pytest.mark.parametrize("quadratic", [False, True])
def test_a_strategic_offer_beats_a_grid_of_offers(quadratic, losses):
    day = random_day(6, periods=4, quadratic=quadratic)
    bus, cost = int(day.generators.bus[0]), float(day.generators.cost_linear[0])
    model, market = market_model(day, losses, (cost, 120), lambda x: {"offers": {1: x}})
    model.profit = pyo.Objective(expr=profit_of(market, bus, 1, cost), sense=pyo.maximize)
    seconds = 60 if losses == "none" else 8
    result = bilevel.solve(model, [market.block], time_limit=seconds, workers=1)

    def earned(cleared):
        return day.horizon.weights @ ((cleared.lmp[:, bus - 1] - cost) * cleared.dispatch_mw[:, 0])

    grid = [
        bilevel.solve_opf(changed("generators", day, cost_linear=x), losses)
        for x in np.linspace(cost, 120, 40)
    ]
    best = max(map(earned, grid))
    assert best - 1e-4 <= result.objective <= 1.1 * best
    assert result.status == ("optimal" if losses == "none" else "feasible")
    assert earned(market.result()) == pytest.approx(result.objective)


def two_hours(storage):
    """Cheap power at night. By day the price falls from 80 to 50 once 30 MW are stored."""
    units = Generators([1] * 3, [100, 20, 100], cost_linear=[10, 50, 80])
    return Network(Buses([1]), units, Branches([], [], []), storage=storage).with_periods(
        demand_mw={1: [20, 150]}
    )


@pytest.mark.parametrize("mode", ["auto", "sos1"])
@pytest.mark.parametrize(("ties", "worst"), [("optimistic", 30 * 35), ("pessimistic", 30 * 65)])
def test_the_best_battery_stops_where_the_price_would_fall(ties, worst, mode):
    day = two_hours(Storage([1], 1, 1, 1))
    model, market = market_model(
        day, "none", (0, 70), lambda x: {"storage_mw": {1: x}, "storage_mwh": {1: x}}
    )
    income = sum(
        market.price[1, t] * (market.discharge[1, t] - market.charge[1, t]) for t in market.periods
    )
    model.profit = pyo.Objective(expr=income - 5 * model.x, sense=pyo.maximize)
    result = bilevel.solve(model, [market.block], mode, ties=ties, time_limit=60)
    assert result.status == "optimal"
    assert (model.x.value, result.objective) == pytest.approx((30, 30 * 65), rel=2e-4)
    assert (result.certificate.worst_objective or result.objective) == pytest.approx(
        worst, rel=2e-4
    )


@pytest.mark.parametrize("losses", ["none", "nodal"])
@pytest.mark.parametrize("periods", [None, 2])
def test_the_worst_attack_agrees_with_enumeration(periods, losses):
    network = bilevel.load_case("pjm5")
    network = replace(network, buses=replace(network.buses, shedding_price=500.0))
    network = network.with_periods(load_scale=[0.8, 1.0]) if periods else network
    model = pyo.ConcreteModel()
    model.line, model.unit = (
        pyo.Var(range(1, 7), within=pyo.Binary),
        pyo.Var([1, 2], within=pyo.Binary),
    )
    model.budget = pyo.Constraint(expr=sum(model.line.values()) + sum(model.unit.values()) >= 6)
    model.market = pyo.Block()
    market = bilevel.add_opf(
        model.market, network, losses, branches_in_service=model.line, units_in_service=model.unit
    )
    model.damage = pyo.Objective(expr=market.cost, sense=pyo.maximize)
    result = bilevel.solve(model, [market.block], time_limit=60, workers=1)

    def cost(out):
        hit = network.with_periods(
            None if periods else 1,
            branches={"in_service": {k: 0 for k in out if k <= 6}},
            generators={"in_service": {k - 6: 0 for k in out if k > 6}},
        )
        return bilevel.solve_opf(hit, losses).cost

    assert result.status == "optimal"
    attacks = [out for size in range(3) for out in combinations(range(1, 9), size)]
    assert result.objective == pytest.approx(max(map(cost, attacks)), rel=1e-8)


@pytest.mark.parametrize("losses", LOSSES)
def test_switching_a_line_of_a_plain_market(losses):
    network = bilevel.load_case("pjm5")
    model = pyo.ConcreteModel()
    model.line = pyo.Var([1, 4, 5], within=pyo.Binary)
    model.market = pyo.Block()
    market = bilevel.add_opf(model.market, network, losses, branches_in_service=model.line)
    model.cost = pyo.Objective(expr=market.cost)
    assert bilevel.solve(model, [market.block]).status == "optimal"
    rows, outs = (
        network.branches.row,
        [out for size in range(4) for out in combinations([1, 4, 5], size)],
    )
    costs = [
        bilevel.solve_opf(
            replace(network, branches=network.branches.only(~np.isin(rows, out))), losses
        ).cost
        for out in outs
    ]
    assert (
        pyo.value(market.cost) == pytest.approx(np.nanmin(costs))
        and np.nanmin(costs) < costs[0] - 1
    )
    assert [pyo.value(market.flow[row]) for row in model.line if not model.line[row].value] == [0.0]


def test_terms_and_outcomes_go_by_name_and_by_label():
    day = bilevel.load_case("day5").select_periods("16:19")
    model = pyo.ConcreteModel()
    model.offer = pyo.Var(pyo.RangeSet(3), initialize=lambda _, k: 20.0 * k)
    model.market = pyo.Block()
    name = day.generators.name[2]
    market = bilevel.add_opf(model.market, day, "none", offers={name: model.offer})
    assert market.periods == [16, 17, 18] and list(market.dispatch[name]) == market.periods
    assert market.dispatch[name, 17] is market.dispatch[3, 17]
    assert market.terms.inputs.offers[1, 2] is model.offer[2]
    with pytest.raises(KeyError, match="there is no period 1: they run from 16 to 18"):
        market.price[1, 1]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"offers": {1: [1.0, 2.0]}}, r"offers\[1\] has 2 values, but there are 4 periods"),
        ({"offers": {(1, 4): 2.0}}, "offers: there is no period 4"),
        ({"offer_blocks": {(2, 1): 2.0}}, "generator row 2 has 0 blocks"),
        ({"storage_mw": {3: 2.0}}, "storage_mw: day has no storage row 3"),
        ({"units_in_service": {1: 0.5}}, "not binary"),
        ({"emission_cap": [1.0] * 4}, "emission_cap must be a number or one Pyomo expression"),
    ],
)
def test_bad_terms_are_named(terms, message):
    with pytest.raises(InputError, match=message):
        market_model(DAY, "none", None, lambda _: terms)


@pytest.mark.parametrize(
    ("left_out", "status"), [((), "infeasible"), (("Reserves are left out.",), "unknown")]
)
def test_a_market_that_lacks_some_of_its_source_proves_no_infeasibility(left_out, status):
    day = replace(two_hours(Storage([1], 1, 1, 1)), left_out=left_out)
    model, market = market_model(day, "none", (300, 400), lambda x: {"demand": {(1, 1): x}})
    model.cost = pyo.Objective(expr=market.cost)
    result = bilevel.solve(model, [market.block])
    assert result.status == status and set(left_out) <= set(result.certificate.notes)


def separate_hours(kind):
    """Three periods that nothing joins: plain ones, or with a DC line, blocks and weights."""
    if kind == "plain":
        return bilevel.load_case("pjm5").with_periods(load_scale=[0.5, 0.8, 1.0]), 5
    return replace(random_day(7, 3, extras=True), emission_cap=np.inf).without(
        "storage", "ramps"
    ), 2


@pytest.mark.parametrize(
    ("kind", "losses"), [("plain", "none"), ("plain", "nodal"), ("devices", "none")]
)
def test_periods_that_nothing_joins_are_proven_one_by_one(kind, losses):
    day, unit = separate_hours(kind)
    bus, model = int(day.generators.bus[unit - 1]), pyo.ConcreteModel()
    model.offer, model.market = pyo.Var(range(3), bounds=(10, 90)), pyo.Block()
    market = bilevel.add_opf(model.market, day, losses, offers={unit: model.offer})
    model.profit = pyo.Objective(expr=profit_of(market, bus, unit, 10), sense=pyo.maximize)
    result = bilevel.solve(model, [market.block], time_limit=60, workers=1)
    assert result.status == "optimal" and "3 parts" in result.certificate.reason

    def earned(cleared):
        return (
            day.horizon.weights * (cleared.lmp[:, bus - 1] - 10) * cleared.dispatch_mw[:, unit - 1]
        )

    grid = [
        day.with_periods(generators={"cost_linear": {unit: x}}) for x in np.linspace(10, 90, 61)
    ]
    best = np.max([earned(bilevel.solve_opf(one, losses)) for one in grid], axis=0).sum()
    assert best * (1 - 1e-4) <= result.objective <= 1.1 * best
    assert earned(market.result()).sum() == pytest.approx(result.objective)
    assert max(result.certificate.kkt_residuals.values()) < 1e-6


@pytest.mark.parametrize("kind", ["plain", "devices"])
@pytest.mark.parametrize("goal", ["cost", "consumer_payment"])
def test_load_is_shifted_between_periods_at_least_as_well_as_on_a_grid(kind, goal):
    day, model = separate_hours(kind)[0], pyo.ConcreteModel()
    model.shifted, model.market = pyo.Var(range(3), bounds=(0, 60)), pyo.Block()
    model.energy = pyo.Constraint(expr=sum(model.shifted.values()) == 100)
    market = bilevel.add_opf(model.market, day, "none", demand={4: model.shifted})
    model.goal = pyo.Objective(expr=getattr(market, goal))
    result = bilevel.solve(model, [market.block], time_limit=100, workers=1)

    def hourly(mw):
        cleared = bilevel.solve_opf(day.with_periods(demand_mw={4: mw}), "none")
        bought = cleared.lmp[:, day.bids.bus - 1] * cleared.bid_mw
        paid = bought.sum(axis=1) - cleared.surpluses["fixed_demand"]
        return day.horizon.weights * (cleared.period_costs if goal == "cost" else paid)

    grid = {mw: hourly(mw) for mw in range(0, 61, 2)}
    best = min(
        grid[a][0] + grid[b][1] + grid[100 - a - b][2]
        for a in grid
        for b in grid
        if 100 - a - b in grid
    )
    assert result.status == "optimal" and result.objective <= best * (1 + 1e-4)
    just_below = sum(hourly(mw.value - 1e-4)[t] for t, mw in model.shifted.items())
    assert result.objective == pytest.approx(just_below, rel=1e-5)


def test_a_charge_on_a_day_with_losses_is_bounded_by_what_it_prices():
    day = random_day(1, periods=3, quadratic=True)
    bus = int(day.generators.bus[0])
    model, market = market_model(day, "branch", (0, 60), lambda x: {"charges": {bus: x}})
    model.revenue = pyo.Objective(expr=market.charge_revenue, sense=pyo.maximize)
    result = bilevel.solve(model, [market.block], gap=1e-3, time_limit=100, workers=1)
    direct = bilevel.Market(day, "branch")
    best = max(direct.solve(charges={bus: x}).welfare["charges"] for x in np.linspace(0, 60, 121))
    assert (result.status, result.certificate.method) == ("optimal", "monotone")
    assert best * (1 - 1e-3) <= result.objective <= result.bound <= 1.02 * best
    assert result.bound >= best


@pytest.mark.parametrize("losses", LOSSES)
def test_no_plan_costs_less_than_the_floor(losses):
    model, market = market_model(DAY, losses, None, lambda x: {"circuits": [(LINE, x)]}, pyo.Binary)
    link = annotations_of(model.market).uncopied.direct_solve
    every = np.ones((len(link.terms()), 1))
    floor = link.responder(
        Dependence(0 * every[:, 0], every, np.ones(1), np.ones(1, bool)), []
    ).value_floor()
    lines = DAY.branches
    copper = bilevel.solve_opf(replace(DAY, branches=replace(lines, rating_mw=np.inf)), "none")
    model.x.value = 1
    for variable, found in link().values.items():
        variable.set_value(found, skip_validation=True)
    constant = pyo.value(market.cost + 4 * market.emissions) - 100 * pyo.value(
        model.market.offered_cost
    )
    assert 100 * floor + constant == pytest.approx(copper.cost + 4 * copper.emissions, rel=1e-7)
    assert floor < pyo.value(model.market.offered_cost)


def test_a_unit_that_must_run_puts_no_false_floor_under_separate_periods():
    case = bilevel.load_case("pjm5")
    units = replace(
        case.generators, p_min_mw=[40, 170, 0, 0, 0], cost_linear=[900, 900, 30, 40, 10]
    )
    day, model = (
        replace(case, generators=units).with_periods(load_scale=[1.0, 0.9]),
        pyo.ConcreteModel(),
    )
    model.line, model.market = pyo.Var([4, 5], range(2), within=pyo.Binary), pyo.Block()
    market = bilevel.add_opf(model.market, day, "branch", branches_in_service=model.line)
    model.cost = pyo.Objective(expr=market.cost)
    result = bilevel.solve(model, [market.block], workers=1)
    assert result.status == "optimal" and not result.certificate.notes
    plans = [{4: one, 5: other} for one in (0, 1) for other in (0, 1)]
    results = [
        bilevel.solve_opf(day.with_periods(branches={"in_service": plan}), "branch")
        for plan in plans
    ]
    best = np.min([one.period_costs for one in results if one.status.has_answer], axis=0)
    assert pyo.value(market.cost) == pytest.approx(best.sum())


def test_ceilings_on_outages_count_shedding_bids_blocks_and_weights():
    day = replace(random_day(2, 1, 8, quadratic=True, extras=True), emission_cap=np.inf).without(
        "storage"
    )
    day = day.with_periods(weights=3.0, generators={"block_2": {1: 25.0}}, load_scale=[0.8])
    units = day.generators
    shifted = tuple(tuple((mw, cost + 70) for mw, cost in curve) for curve in units.cost_curve)
    day, model = replace(day, generators=replace(units, cost_curve=shifted)), pyo.ConcreteModel()
    model.line, model.market = pyo.Var(day.branches.row.tolist(), within=pyo.Binary), pyo.Block()
    bilevel.add_opf(model.market, day, "none", branches_in_service=model.line)
    size = len(model.line)
    every = Dependence(np.zeros(size), np.eye(size), np.ones(size), np.ones(size, bool))
    responder = annotations_of(model.market).uncopied.direct_solve.responder(every, [])
    plans = np.array(
        [1 - np.eye(size)[list(out)].sum(axis=0) for out in combinations(range(size), 2)]
    )
    values = np.array([responder.respond(plan).cleared.offered_cost / 100 for plan in plans])
    wanted = 1.5 * np.median(values)
    ceilings = responder.value_ceilings(plans, wanted)
    is_screened = np.isfinite(ceilings)
    assert is_screened.sum() > len(plans) / 2
    assert (values[is_screened] <= ceilings[is_screened] + 1e-9).all() and np.nanmax(
        ceilings[is_screened]
    ) <= wanted + 1e-9
    hour = responder._plain_hour
    rested = bilevel.solve_opf(day.without("dc_lines"), "none")
    least = hour.weight * (
        block_value(hour.solver, hour.solver.inputs, hour.solver.clear(hour.solver.inputs).point.x)
        + hour.offset
    )
    assert 100 * least + 3 * 70 == pytest.approx(rested.cost + 4 * rested.emissions)


def responder_for(model, outputs, upper):
    """With the leader's one variable as its parameter, in terms that are plus or minus it."""
    link, model.x.value = annotations_of(model.market).uncopied.direct_solve, 1.0
    weights = np.array([[pyo.value(term)] for term in link.terms()])
    places = [next(k for k, one in enumerate(link.variables()) if one is own) for own in outputs]
    return link.responder(
        Dependence(0 * weights[:, 0], weights, np.full(1, upper), np.zeros(1, bool)), places
    )


def test_a_rating_that_passes_an_angle_limit_is_a_kink_that_is_not_traced():
    day = replace(DAY, branches=replace(DAY.branches, angle_max_deg=2.0))
    model, _ = market_model(day, "none", (0, 100), lambda x: {"ratings": {1: x}})
    assert responder_for(model, [], 5.0).tracer() and not responder_for(model, [], 100.0).tracer()


def test_ties_on_a_curve_give_no_floor_and_no_guarantee():
    """Free power comes from either end. Bus 1 could supply all of it, and the losses too."""
    units, lines = Generators([1, 2], 300), Branches([1], [2], 0.1, 0.05)
    day = Network(Buses([1, 2], 100), units, lines).with_periods(120)
    for ties in ("optimistic", "pessimistic"):
        model, market = market_model(
            day, "branch", (0, 1), lambda x: {"offers": {1: x}}, pyo.Binary
        )
        model.sold = pyo.Objective(expr=market.dispatch[1, 0], sense=pyo.maximize)
        result = bilevel.solve(model, [market.block], ties=ties, workers=1, time_limit=20)
        assert result.status == "feasible" and result.bound is None
        if ties == "optimistic":
            assert result.certificate.ties == "unknown" and result.objective < 205
        else:
            assert result.objective == pytest.approx(0, abs=1e-6)


def test_ramps_join_the_periods():
    day = random_day(6, periods=3).without("storage")
    model = pyo.ConcreteModel()
    model.offer, model.market = pyo.Var(range(3), bounds=(10, 90)), pyo.Block()
    bilevel.add_opf(model.market, day, "none", offers={1: model.offer})
    assert not annotations_of(model.market).uncopied.direct_solve.parts()


def one_offer_for_all_periods(seed, losses, **options):
    """The result, and the best profit on a grid of direct solves."""
    day = random_day(seed, periods=3).without("storage", "ramps", "emissions")
    units = day.generators
    row, bus = int(units.row[0]), int(units.bus[0])
    cost, square = units.cost_linear[0], units.cost_quadratic[0]

    def profit(prices, outputs):
        terms = zip(day.horizon.weights, prices, outputs, strict=True)
        return sum(hours * (price - cost - square * g) * g for hours, price, g in terms)

    def earned(offer):
        offers = {"cost_linear": {row: [offer] * 3}}
        found = bilevel.solve_opf(day.with_periods(generators=offers), losses)
        return profit(found.lmp[:, day.positions([bus])[0]], found.dispatch_mw[:, 0])

    model = pyo.ConcreteModel()
    model.offer, model.day = pyo.Var(bounds=(cost, cost + 40)), pyo.Block()
    market = bilevel.add_opf(model.day, day, losses, offers={row: model.offer})
    goal = profit(market.price[bus].values(), market.dispatch[row].values())
    model.profit = pyo.Objective(expr=goal, sense=pyo.maximize)
    result = bilevel.solve(model, [model.day], workers=1, **options)
    return result, max(map(earned, np.linspace(cost, cost + 40, 41)))


@pytest.mark.parametrize(
    "seed", [1, 8, *(pytest.param(k, marks=pytest.mark.slow) for k in (0, 3, 13, 46, 56))]
)
def test_one_offer_for_periods_that_nothing_joins_is_proven_with_losses(seed):
    result, best = one_offer_for_all_periods(seed, LOSSES[1 + seed % 2], time_limit=60)
    assert (result.status, result.certificate.method) == ("optimal", "monotone")
    assert result.bound >= best - 1e-6 and result.objective >= best - 1e-4 * abs(best)
