"""Studies on markets with periods and devices, against direct solves of the changed network."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from horizons import random_day
from networks import random_candidates, two_towns

from bilevel import (
    Bid,
    Bids,
    Branches,
    Buses,
    Candidate,
    Charge,
    DcLines,
    DemandCurve,
    ExpansionStudy,
    Generators,
    Market,
    Network,
    PricingStudy,
    Scenario,
    Storage,
    evaluate,
    load_study,
    save_result,
    solve_expansion,
    solve_opf,
    solve_pricing,
    verify,
    verify_saved,
)
from bilevel.planning.decisions import Decision
from bilevel.planning.expansion.plans import Plans

RUNS = [Scenario(5000, 0.8, periods=2), Scenario(repeats=300, load_scale=1.3, periods="1:4")]


def day(seed):
    network = random_day(seed, periods=4, buses=5, quadratic=True, extras=True, outages=seed == 2)
    return replace(network, emission_cap=np.inf)


def runs_of(network):
    """The hours and the network of each of `RUNS`, worked out apart from the study."""
    first, second = (network.select_periods(part) for part in (slice(0, 2), slice(1, 4)))
    return [
        (5000, first.with_periods(load_scale=0.8)),
        (300 * second.horizon.hours.sum(), second.with_periods(load_scale=1.3)),
    ]


def mean(market, values):
    return np.average(values.sum(axis=1), weights=market.network.horizon.weights)


def served(market):
    power, network = market.demand_mw - market.shed_mw, market.network
    for bus, bought in zip(network.bids.bus, market.bid_mw.T, strict=True):
        power[:, bus - 1] += bought
    return power


def payment(market):
    lost = market.shed_mw * market.network.buses.shedding_price
    return mean(market, market.lmp * served(market) + lost)


def plan_value(study, plan):
    value = sum(one.cost * count for one, count in zip(study.candidates, plan, strict=True))
    built, new = study.network.with_circuits(study.candidates, plan), len(study.network.branches)
    for hours, run in runs_of(built):
        market, lines = solve_opf(run, study.losses), built.branches
        drops = market.lmp[:, lines.from_bus[new:] - 1] - market.lmp[:, lines.to_bus[new:] - 1]
        measures = {
            "merchant_profit": mean(market, drops * market.flow_mw[:, new:]),
            "consumer_payment": payment(market),
        }
        value += hours * measures.get(study.objective, market.cost / run.horizon.hours.sum())
    return -value if study.objective in ("welfare", "merchant_profit") else value


def check_saved(result, folder):
    save_result(result, folder)
    checked = verify_saved(folder)
    assert checked.passed, checked.failures


def check_accounts(result):
    for one in result.scenarios:
        new, old = one.accounts_after, one.accounts_before
        costs = new.generation_cost + new.shedding_cost + new.emission_payment
        earned = new.generator_profit + new.storage_profit + new.network_income
        assert new.consumer_payment == pytest.approx(costs + earned)
        assert sum(one.gains.values()) == pytest.approx(new.welfare - old.welfare, abs=1e-6)


@pytest.mark.parametrize(
    ("seed", "losses", "objective"),
    [
        (0, "none", "welfare"),
        (1, "nodal", "total_cost"),
        (2, "nodal", "consumer_payment"),
        (3, "none", "merchant_profit"),
        *(
            pytest.param(seed, *case, marks=pytest.mark.slow)
            for seed, case in enumerate(
                product(
                    ("none", "nodal", "branch"), ("welfare", "consumer_payment", "merchant_profit")
                ),
                4,
            )
        ),
    ],
)
def test_expansion_against_enumeration(seed, losses, objective, tmp_path):
    network = day(seed)
    lines = [replace(one, cost=one.cost / 10) for one in random_candidates(network, seed, 2)]
    study = ExpansionStudy(
        case=network, losses=losses, objective=objective, candidates=lines, scenarios=RUNS
    )
    values = {plan: plan_value(study, plan) for plan in product(range(3), range(2))}
    result = solve_expansion(study, workers=1)
    best = (max if objective in ("welfare", "merchant_profit") else min)(values.values())
    assert result.status == "optimal"
    assert result.objective == pytest.approx(best, rel=1e-6, abs=1e-3)
    assert values[result.circuits] == pytest.approx(best, rel=1e-6, abs=1e-3)
    built = network.with_circuits(lines, result.circuits).branches
    assert result.scenarios[0].after.network.branches.x.tolist() == built.x.tolist()
    check_accounts(result)
    check_saved(result, tmp_path)


def tariff_value(study, on_generators, on_demand):
    """The objective and the revenue. The bids are at buses 2 and 3, and 2 pays the charge."""
    network, figures = study.network, []
    surcharge = on_demand * np.isin(network.buses.number, study.demand_charges[0].buses)
    lowered = replace(network.bids, price=network.bids.price - [on_demand, 0])
    charges = dict.fromkeys(study.charges[0].buses, on_generators)
    runs = runs_of(replace(network, bids=lowered))
    for (_, run), (_, own) in zip(runs, runs_of(network), strict=True):
        market = Market(run, study.losses).solve(charges=charges)
        from_loads = mean(market, surcharge * served(market))
        revenue = mean(market, market.charges * market.dispatch_mw) + from_loads
        if study.objective == "price_deviation":
            before = solve_opf(own, study.losses)
            loads = served(before) + before.shed_mw
            squares = loads * (market.lmp + surcharge - before.lmp) ** 2
            value = mean(market, squares) / mean(market, loads)
        elif study.objective == "welfare":
            on_bids = on_demand * mean(market, market.bid_mw[:, :1])
            value = on_bids - market.cost / run.horizon.hours.sum()
        else:
            value = revenue if study.objective == "revenue" else payment(market) + from_loads
        figures.append((value, revenue))
    return np.average(figures, axis=0, weights=[hours for hours, _ in runs])


@pytest.mark.parametrize(
    ("seed", "losses", "objective"),
    [
        (0, "none", "welfare"),
        (1, "nodal", "revenue"),
        pytest.param(2, "nodal", "consumer_payment", marks=pytest.mark.slow),
        pytest.param(3, "none", "price_deviation", marks=pytest.mark.slow),
        pytest.param(4, "branch", "welfare", marks=pytest.mark.slow),
        pytest.param(5, "none", "consumer_payment", marks=pytest.mark.slow),
    ],
)
def test_no_point_of_a_grid_beats_a_tariff_or_its_bound(seed, losses, objective, tmp_path):
    network = day(seed)
    network = replace(network, bids=replace(network.bids, slope=[1.5, 0.8]))
    study = PricingStudy(
        case=network,
        losses=losses,
        objective=objective,
        charges=[Charge([int(network.generators.bus[0])], 30)],
        demand_charges=[Charge([1, 2], 30)],
        scenarios=RUNS,
    )
    grid = [tariff_value(study, *tariff) for tariff in product(np.linspace(0, 30, 4), repeat=2)]
    floor, sign = 0.5 * max(revenue for _, revenue in grid), study.sign
    # No proof closes here. With branch losses, only the KKT conditions lead to the best tariff.
    seconds = 30 if losses == "branch" else 5
    result = solve_pricing(replace(study, required_revenue=floor), workers=1, time_limit=seconds)
    best = min(sign * value for value, revenue in grid if revenue >= floor)
    assert result.status.has_answer and result.revenue >= floor * (1 - 1e-8)
    assert sign * result.objective <= best + 1e-6 * abs(best)
    assert result.bound is None or sign * result.bound <= sign * result.objective
    again = tariff_value(study, *result.charges, *result.demand_charges)
    assert (result.objective, result.revenue) == pytest.approx(again, rel=1e-6)
    check_accounts(result)
    check_saved(result, tmp_path)


def town(**options):
    """The price at bus 2 is 30 $/MWh, where 100 MW of demand are fixed."""
    return PricingStudy(case=two_towns(), losses="none", **options)


@pytest.mark.parametrize("mode", ["auto", "sos1"])
def test_the_monopoly_charge_on_a_demand_curve(mode):
    """Demand is 100·(1 − 0.25·τ/30), so the revenue peaks at τ = 60, with 50 MW bought."""
    network = two_towns(rating=20)
    study = PricingStudy(
        case=network,
        losses="none",
        demand_curves=[DemandCurve([2], price=30, elasticity=-0.25)],
        demand_charges=[Charge([2], 90)],
    )
    result = solve_pricing(study, mode, gap=1e-8)
    (outcome,) = result.scenarios
    assert result.status == "optimal" and result.revenue == pytest.approx(3000)
    assert result.demand_charges == pytest.approx([60], rel=1e-3)
    assert outcome.before.bid_mw == pytest.approx([100])
    assert outcome.accounts_after.consumer_payment == pytest.approx(90 * 50, rel=1e-3)
    assert outcome.gains["consumer"] == pytest.approx(-60 * (100 + 50) / 2, rel=1e-3)
    assert verify(outcome.after.network, solution=outcome.after).passed


@pytest.mark.parametrize("ties", ["optimistic", "pessimistic"])
def test_a_charge_that_stops_where_a_block_bid_gives_up(ties, tmp_path):
    """At 20 $/MWh the bid is indifferent. Past that, only the fixed 100 MW pay."""
    study = town(bids=[Bid(2, 80, price=50)], demand_charges=[Charge([2], 30)], ties=ties)
    result = solve_pricing(study)
    assert result.status == "optimal" and result.revenue == pytest.approx(20 * 180, rel=1e-4)
    assert (result.demand_charges[0] < 20 - 1e-9) == (ties == "pessimistic")
    at_the_tie = evaluate(study, charges=[20]).rows[0]
    assert at_the_tie["bid_mw"] == pytest.approx(80 if ties == "optimistic" else 0, abs=1e-6)
    check_saved(result, tmp_path)


def test_a_floor_that_takes_part_of_a_tied_bid(tmp_path):
    """Consumers pay least if the bid buys just the 25 MW that the floor needs."""
    study = town(
        bids=[Bid(2, 80, price=50)],
        demand_charges=[Charge([2], 20)],
        objective="consumer_payment",
        required_revenue=2500,
    )
    result = solve_pricing(study)
    assert result.status == "optimal" and result.objective == pytest.approx(50 * 125)
    check_saved(result, tmp_path)


def test_load_that_is_shed_pays_no_charge(tmp_path):
    """Only 60 MW reach bus 2 for less than the shedding price, while their charge is below 15."""
    study = town(charges=[Charge([1], 50)], demand_charges=[Charge([2], 4)], load_shedding_price=25)
    result = solve_pricing(study)
    assert result.status == "optimal" and result.revenue == pytest.approx(60 * (15 + 4))
    assert result.scenarios[0].accounts_after.consumer_payment == pytest.approx(100 * 25 + 60 * 4)
    check_saved(result, tmp_path)


@pytest.mark.parametrize("mode", ["auto", "sos1"])
@pytest.mark.parametrize(
    ("options", "circuits", "welfare"),
    [
        ({}, (0,), -(60 * 10 + 40 * 30)),
        ({"load_shedding_price": 20}, (0,), -(60 * 10 + 40 * 20)),
        ({"bids": [Bid(2, 50, price=25)]}, (1,), 20 * 25 - 120 * 10 - 900),
    ],
)
def test_welfare_by_hand(options, circuits, welfare, mode):
    """A second line saves 800 $ on the fixed load, and only a bid makes it worth its 900."""
    study = ExpansionStudy(
        case=two_towns(),
        losses="none",
        objective="welfare",
        candidates=[Candidate(1, 2, x=0.1, rating_mw=60, cost=900)],
        scenarios=[Scenario(1)],
        **options,
    )
    result = solve_expansion(study, mode)
    assert (result.status, result.circuits) == ("optimal", circuits)
    assert result.objective == pytest.approx(welfare)


def test_a_dc_line_counts_in_a_market_of_one_hour(tmp_path):
    network = replace(two_towns(), dc_lines=DcLines([1], [2], p_max_mw=30))
    line = Candidate(1, 2, x=0.1, rating_mw=60, cost=8760 * 300)
    result = solve_expansion(ExpansionStudy(case=network, losses="none", candidates=[line]))
    assert result.circuits == (0,) and result.objective == pytest.approx(8760 * (900 + 300))
    assert result.tables()["dc_lines"][0]["flow_mw_after"] == pytest.approx(30)
    check_saved(result, tmp_path)
    scales = [Scenario(1, scale) for scale in (0.5, 1.0, 1.5, 9.0)]
    rows = evaluate(network, scales).rows
    for row, one in zip(rows[:3], scales, strict=False):
        direct = solve_opf(network.with_demand(one.demand(network)))
        assert row["generation_cost"] == pytest.approx(direct.cost)
    assert rows[3]["status"] == "infeasible"


@pytest.mark.parametrize("has_periods", [False, True])
def test_a_network_with_parts_left_out_is_never_infeasible(has_periods):
    network = replace(two_towns(), left_out=("A converter is left out.",))
    network = network.with_periods(2) if has_periods else network
    common = {"case": network, "losses": "none", "scenarios": [Scenario(1, 9.0)]}
    results = (
        solve_pricing(PricingStudy(charges=[Charge([1], 5)], **common)),
        solve_expansion(ExpansionStudy(candidates=[Candidate(1, 2, x=0.1)], **common)),
    )
    for result in results:
        assert result.status == "unknown" and "left out" in result.message
        assert "A converter is left out." in result.warnings
    (row,) = evaluate(network, common["scenarios"]).rows
    assert row["status"] == "unknown" and "left out" in row["message"]


def test_a_day_that_did_not_clear_before(tmp_path):
    network = two_towns().with_periods(load_scale=[1.0, 3.0])
    line = Candidate(1, 2, x=0.1, rating_mw=60, cost=1e9)
    result = solve_expansion(ExpansionStudy(case=network, losses="none", candidates=[line]))
    tables = result.tables()
    assert result.circuits == (1,) and result.scenarios[0].gains is None
    assert [row["served_mw_after"] for row in tables["periods"]] == [100, 300]
    assert [row["hours"] for row in tables["periods"]] == [4380, 4380]
    assert {row["lmp_before"] for row in tables["prices"]} == {None}
    check_saved(result, tmp_path)


@pytest.mark.slow
def test_the_bundled_expansion_against_enumeration():
    study = load_study("day5-expansion")
    buses = replace(study.network.buses, shedding_price=np.full(5, 1000.0))

    def welfare(plan):
        built = replace(study.network, buses=buses).with_circuits(study.candidates, plan)
        costs = [solve_opf(built.with_periods(load_scale=scale)).cost for scale in (0.9, 1.15)]
        return -np.dot([275, 90], costs) - np.dot(plan, [one.cost for one in study.candidates])

    best, result = max(product((0, 1), repeat=3), key=welfare), solve_expansion(study, workers=1)
    assert (result.status, result.circuits) == ("optimal", best) and any(best)
    assert result.objective == pytest.approx(welfare(best))


def tied_day(seed):
    """Round numbers, so that dispatch and prices tie. Only a candidate can reach bus 4."""
    units = Generators(
        [1, 1, 2, 3, 4],
        [60, 40, 40, 100, 20],
        cost_linear=[10, 15, 20, 40, 30],
        emissions=[1, 0.5, 0, 0, 0],
    )
    network = Network(
        Buses([1, 2, 3, 4], [0, 40, 60, 20]),
        units,
        Branches([1, 2], [2, 3], x=0.1, rating_mw=[60, 40]),
        storage=Storage([3], 40, 20, 20),
        bids=Bids([2, 3], [20, 20], [20, 40]),
        emission_price=10.0,
    )
    return network.with_periods(load_scale=np.random.default_rng(seed).choice([0.5, 1, 1.5, 2], 3))


@pytest.mark.parametrize("objective", ["welfare", "consumer_payment", "merchant_profit"])
def test_a_sweep_breaks_ties_as_the_engine_does(objective):
    lines = [Candidate(1, 3, x=0.1, rating_mw=20, cost=100), Candidate(3, 4, x=0.1, cost=50)]
    study = ExpansionStudy(
        case=tied_day(2),
        losses="none",
        objective=objective,
        candidates=lines,
        load_shedding_price=100,
    )
    plans, values = list(product((0, 1), repeat=2)), []
    for ties in ("optimistic", "pessimistic"):
        ruled = Plans(study.with_ties(ties))
        worths = [
            ruled.objective(plan, list(Decision(plan).markets(ruled.study))) for plan in plans
        ]
        result = solve_expansion(study, ties=ties, workers=1)
        assert result.status == "optimal"
        assert result.objective == pytest.approx(study.sign * min(np.multiply(study.sign, worths)))
        values.append(study.sign * np.array(worths))
    assert (values[0] <= values[1] + 1e-3).all()
    assert objective == "merchant_profit" or (values[0] < values[1] - 1).any()
