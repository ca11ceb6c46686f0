"""Expansion against published optima and a plain enumeration of plans."""

import json
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from networks import random_candidates, random_network, two_towns

from bilevel import Candidate, ExpansionStudy, Scenario, load_study, solve_expansion, solve_opf

OBJECTIVES = ["total_cost", "consumer_payment", "merchant_profit"]


def brute_force(study):
    """The best objective over all plans, from cold OPFs of each network as built."""
    network, values = study.network, []
    for plan in product(*(range(one.max_circuits + 1) for one in study.candidates)):
        value = sum(one.cost * count for one, count in zip(study.candidates, plan, strict=True))
        if study.budget is not None and value > study.budget:
            continue
        built, new = network.with_circuits(study.candidates, plan), len(network.branches)
        for scenario in study.scenarios:
            demand = network.buses.demand_mw * scenario.load_scale
            market = solve_opf(built.with_demand(demand), study.losses)
            if not market.status.has_answer:
                break
            ends = (built.branches.from_bus[new:], built.branches.to_bus[new:])
            sent, received = (market.lmp[built.positions(end)] for end in ends)
            measures = market.cost, market.lmp @ demand, (sent - received) @ market.flow_mw[new:]
            value += scenario.hours * measures[OBJECTIVES.index(study.objective)]
        else:
            values.append(value)
    return (-1 if study.objective == "merchant_profit" else 1) * min(values) if values else None


def random_study(seed, losses, objective, size=6, scenarios=((5000, 0.8), (3760, 1.3))):
    network = random_network(seed, size)
    return ExpansionStudy(
        case=network,
        losses=losses,
        objective=objective,
        candidates=random_candidates(network, seed),
        scenarios=[Scenario(*one) for one in scenarios],
        budget=7e5 if seed % 2 else None,
    )


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("losses", ["none", "nodal", "branch"])
def test_random_studies_against_enumeration(losses, objective):
    for seed in range(4):
        study = random_study(seed, losses, objective)
        result, expected = solve_expansion(study, workers=1), brute_force(study)
        assert result.status == ("infeasible" if expected is None else "optimal"), seed
        assert result.objective == pytest.approx(expected, rel=1e-6, abs=1e-3), seed


@pytest.mark.parametrize(
    ("losses", "objective", "mode", "solver"),
    [
        ("none", "total_cost", "sos1", "scip"),
        ("none", "total_cost", "big_m", "gurobi"),
        ("none", "consumer_payment", "strong_duality", "scip"),
        ("nodal", "consumer_payment", "sos1", "scip"),
        ("nodal", "merchant_profit", "big_m", "scip"),
    ],
)
def test_the_reformulations_agree(losses, objective, mode, solver):
    study = random_study(3, losses, objective, size=5, scenarios=())
    result = solve_expansion(study, mode, solver)
    assert (result.status, result.certificate.method) == ("optimal", mode)
    assert result.objective == pytest.approx(brute_force(study), rel=1e-6)


@pytest.mark.parametrize(
    ("name", "mode", "solver", "published"),
    [
        ("garver6-expansion", "auto", "auto", 110),
        ("garver6-fixed-expansion", "auto", "auto", 200),
        ("garver6-expansion", "auto", "highs", 110),
        ("garver6-expansion", "sos1", "scip", 110),
    ],
)
def test_garver(name, mode, solver, published):
    result = solve_expansion(name, mode, solver)
    assert result.status == "optimal" and result.investment == published


def test_ieee_30_with_losses():
    result = solve_expansion("paper30-expansion", workers=1)
    assert result.status == "optimal" and result.circuits == (1, 0, 1, 0, 1, 0, 0, 1)
    assert result.objective == pytest.approx(83501413.1, rel=1e-6)


def test_the_reference_studies_of_ieee_30(reference_dir):
    for row in json.loads((reference_dir / "studies.json").read_text()):
        if row["study"].startswith("paper30-expansion-consumer"):
            result = solve_expansion(reference_dir / "studies" / row["study"], workers=1)
            assert result.status == "optimal", row
            assert result.objective == pytest.approx(row["objective"], rel=1e-6), row


def short_town(**options):
    """Bus 2 has 100 MW of load, a 60 MW line and only 10 MW of its own."""
    network = two_towns()
    network = replace(network, generators=replace(network.generators, p_max_mw=[200, 10]))
    line = Candidate(1, 2, x=0.1, rating_mw=60, cost=5000)
    return ExpansionStudy(
        case=network, losses="none", candidates=[line], scenarios=[Scenario(1)], **options
    )


@pytest.mark.parametrize("mode", ["auto", "sos1"])
@pytest.mark.parametrize(
    ("options", "circuits", "objective"),
    [
        ({}, (1,), 5000 + 1000),
        ({"load_shedding_price": 100}, (0,), 600 + 300 + 30 * 100),
        ({"load_shedding_price": 200}, (1,), 5000 + 1000),
        ({"load_shedding_price": 200, "budget": 4999}, (0,), 600 + 300 + 30 * 200),
        ({"load_shedding_price": 50, "objective": "consumer_payment"}, (0,), 100 * 50),
    ],
)
def test_load_shedding_by_hand(options, circuits, objective, mode):
    result = solve_expansion(short_town(**options), mode)
    assert result.status == "optimal" and result.circuits == circuits
    assert result.objective == pytest.approx(objective)


@pytest.mark.parametrize("mode", ["auto", "sos1"])
def test_no_affordable_plan_serves_the_load(mode):
    result = solve_expansion(short_town(budget=100), mode)
    assert result.status == "infeasible" and "within the budget" in result.message


def test_who_gains():
    line = Candidate(1, 2, x=0.1, rating_mw=60, cost=1e6)
    result = solve_expansion(ExpansionStudy(case=two_towns(), losses="none", candidates=[line]))
    (row,) = result.to_dict()["scenarios"]
    gains = [row[f"{party}_gain"] for party in ("consumer", "generator", "network")]
    assert gains == pytest.approx([100 * 20, 0, -60 * 20], abs=1e-6)


def test_a_time_limit_returns_a_confirmed_plan_with_an_honest_bound():
    study = load_study("paper118-expansion-payment")
    result = solve_expansion(study, time_limit=0.7, workers=1)
    assert result.status == "feasible" and result.certificate.confirmed
    assert result.bound is None or result.bound <= 1282187873.1 <= result.objective * (1 + 1e-9)
    built = study.network.with_circuits(study.candidates, result.circuits)
    payments = [
        one.hours * np.dot(solve_opf(built.with_demand(demand)).lmp, demand)
        for one in study.scenarios
        for demand in [one.demand(built)]
    ]
    assert result.objective == pytest.approx(result.investment + sum(payments))
