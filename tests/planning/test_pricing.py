"""Pricing against reference values, grids of direct solves and cases worked by hand."""

import json
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from networks import random_network, two_towns

from bilevel import Charge, InputError, Market, PricingStudy, Scenario, load_study, solve_pricing


def worth(study, tariff, market=None):
    """The objective and the revenue of a tariff on generators, from plain OPFs."""
    market = market or Market(study.network, study.losses)
    charges = {
        b: value for one, value in zip(study.charges, tariff, strict=True) for b in one.buses
    }
    figures = []
    for scenario in study.scenarios:
        demand = scenario.demand(study.network)
        after = market.solve(demand, charges)
        revenue = after.charges @ after.dispatch_mw
        if study.objective == "price_deviation":
            objective = np.average((after.lmp - market.solve(demand).lmp) ** 2, weights=demand)
        else:
            objective = revenue if study.objective == "revenue" else after.lmp @ demand
        figures.append((objective, revenue))
    return np.average(figures, axis=0, weights=study.hours)


@pytest.mark.parametrize(
    ("name", "best_known"),
    [
        ("paper30-revenue", 1320.913),
        ("paper30-revenue-lossless", 1449.1682),
        ("paper30-consumer-payment", 11997.2454),
        ("paper30-price-deviation", 2.2668),
        ("paper118-revenue-lossless", 17039.0433),
    ],
)
def test_the_bundled_studies_match_or_beat_a_global_search(name, best_known):
    study = load_study(name)
    result, sign = solve_pricing(study, workers=1), -1 if study.objective == "revenue" else 1
    assert result.status == "optimal" and result.certificate.confirmed
    assert sign * result.bound <= sign * result.objective <= sign * best_known + 1e-6 * best_known
    assert (result.objective, result.revenue) == pytest.approx(worth(study, result.charges))
    assert result.revenue >= (study.required_revenue or 0) * (1 - 1e-8)


def test_the_reference_charges_have_their_reference_worth(reference_dir):
    for row in json.loads((reference_dir / "studies.json").read_text()):
        if row["command"] == "pricing":
            objective, _ = worth(
                load_study(reference_dir / "studies" / row["study"]), row["charges"]
            )
            assert objective == pytest.approx(row["objective"], rel=1e-3)


def test_a_time_limit_on_ieee_118_leaves_a_confirmed_answer_and_a_valid_bound():
    result = solve_pricing("paper118-revenue", time_limit=4, workers=1)
    assert result.status == "feasible" and result.certificate.confirmed
    assert result.objective == pytest.approx(worth(result.study, result.charges)[0])
    assert result.bound is None or result.bound >= 15904.2599


@pytest.mark.parametrize(
    ("seed", "losses", "objective"),
    [
        (1, "none", "revenue"),
        (2, "nodal", "revenue"),
        (3, "nodal", "consumer_payment"),
        (5, "none", "price_deviation"),
    ],
)
def test_no_point_of_a_grid_beats_the_answer_or_its_bound(seed, losses, objective):
    network = random_network(seed)
    first, second = np.unique(network.generators.bus)[:2].tolist()
    study = PricingStudy(
        case=network,
        losses=losses,
        charges=[Charge([first], 20), Charge([second], 20)],
        scenarios=[Scenario(3, 0.7), Scenario(1, 1.0)],
    )
    market, grid = Market(network, losses), list(product(np.linspace(0, 20, 11), repeat=2))
    floor = 0.5 * max(worth(study, tariff, market)[1] for tariff in grid)
    study = replace(study, objective=objective, required_revenue=floor)
    result, sign = solve_pricing(study, workers=1), -1 if objective == "revenue" else 1
    figures = (worth(study, tariff, market) for tariff in grid)
    best = min(sign * value for value, revenue in figures if revenue >= floor)
    assert result.status == "optimal"
    assert sign * result.bound <= sign * result.objective <= best + 1e-6 * abs(best)
    assert result.objective == pytest.approx(worth(study, result.charges)[0], rel=1e-6)


def toll(**options):
    return PricingStudy(case=two_towns(), losses="none", charges=[Charge([1], 50)], **options)


@pytest.mark.parametrize(
    ("mode", "solver"),
    [
        ("auto", "auto"),
        ("auto", "highs"),
        ("auto", "gurobi"),
        ("sos1", "scip"),
        ("sos1", "gurobi"),
        ("big_m", "highs"),
        ("strong_duality", "scip"),
    ],
)
def test_a_toll_that_stops_at_a_tie(mode, solver):
    """At 20 $/MWh the two plants cost the same, so the market may take none of the 60 MW."""
    result = solve_pricing(toll(), mode, solver)
    assert result.status == "optimal" and result.charges == pytest.approx([20])
    assert result.objective == pytest.approx(1200)
    assert result.certificate.ties == "matter"
    assert result.certificate.worst_objective == pytest.approx(0, abs=1e-4)


def test_a_local_method_claims_nothing_and_an_unfit_solver_is_refused():
    assert solve_pricing(toll(), "nlp").status == "feasible"
    with pytest.raises(InputError, match="HiGHS cannot take"):
        solve_pricing(toll(), "sos1", "highs")


@pytest.mark.parametrize("mode", ["auto", "sos1"])
@pytest.mark.parametrize(
    ("options", "charges", "objective"),
    [
        ({"generator_share": 0.5}, (20, 12), 2400),
        ({"objective": "consumer_payment", "required_revenue": 1500}, (20, 3), 3300),
        (
            {"objective": "price_deviation", "required_revenue": 1000, "generator_share": 0.6},
            (10, 4),
            16,
        ),
    ],
)
def test_charges_on_demand_and_a_split_by_hand(options, charges, objective, mode):
    result = solve_pricing(toll(demand_charges=[Charge([2], 15)], **options), mode)
    assert result.status == "optimal" and result.objective == pytest.approx(objective, rel=1e-6)
    assert result.charges + result.demand_charges == pytest.approx(charges, rel=1e-5)


@pytest.mark.parametrize("mode", ["auto", "sos1"])
def test_a_split_that_only_part_of_a_tie_can_meet(mode):
    """Loads can pay 1500 $/h, so generators may pay 500: 25 of the tied 60 MW, at 20 $/MWh."""
    study = toll(demand_charges=[Charge([2], 15)], generator_share=0.25)
    result = solve_pricing(replace(study, charges=[Charge([1], min=15, max=50)]), mode)
    assert result.status == "optimal" and result.objective == pytest.approx(2000)
    assert result.scenarios[0].after.dispatch_mw == pytest.approx([25, 75], abs=1e-3)


@pytest.mark.parametrize("mode", ["auto", "sos1"])
def test_a_revenue_that_no_charges_can_raise(mode):
    result = solve_pricing(toll(required_revenue=1201), mode)
    assert result.status == "infeasible" and result.objective is None


def test_a_scenario_that_cannot_clear_is_named():
    result = solve_pricing(toll(scenarios=[Scenario(1), Scenario(1, 9.0, "heat wave")]))
    assert result.status == "infeasible" and "heat wave" in result.message


def test_the_proof_for_large_networks_on_two_cores(monkeypatch):
    monkeypatch.setattr("bilevel.mpec.reduced.proof._FEW_SLOTS", 0)
    result = solve_pricing("paper30-revenue", workers=2)
    assert result.status == "optimal" and result.bound >= 1320.9129
    assert min(moment.bound for moment in result.history if moment.bound) >= 1320.9129
