"""Knapsack interdiction and unit commitment, against enumeration and published values."""

import itertools
import json
import os
import signal
import threading
import time

import numpy as np
import pyomo.environ as pyo
import pytest
from integer_models import (
    SPELLINGS,
    attack_on_commitment,
    knapsack_by_enumeration,
    knapsack_interdiction,
    offer_into_commitment,
    random_knapsack,
)

import bilevel
from bilevel.mpec.integer import neighbours, search


@pytest.mark.parametrize(
    "ties", ["optimistic", pytest.param("pessimistic", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_knapsack_interdiction_however_it_is_written(spelling, ties):
    data = random_knapsack(10, SPELLINGS.index(spelling))
    model = knapsack_interdiction(data, spelling)
    result = bilevel.solve(model, [model.follower], ties=ties, time_limit=60)
    assert (result.status, result.certificate.method) == ("optimal", "interdiction")
    assert result.objective == pytest.approx(knapsack_by_enumeration(data))


@pytest.mark.parametrize(
    "number", [0, 4, *(pytest.param(k, marks=pytest.mark.slow) for k in range(5, 12))]
)
def test_published_knapsacks(number, reference_dir):
    file = reference_dir.parent / "outside/knapsack/interdiction.json"
    if not file.is_file():
        pytest.skip("the instances are not beside BILEVEL_REFERENCE_DIR")
    data = json.loads(file.read_text())[number]
    model = knapsack_interdiction(data)
    result = bilevel.solve(model, [model.follower], time_limit=120)
    assert (result.status, result.objective) == ("optimal", data["optimum"])


def cleared(model, decision):
    """The market's cost by Pyomo's own route to HiGHS, and its answer in the variables."""
    for variable, value in decision:
        variable.fix(value)
    pyo.SolverFactory("highs").solve(model.market, options={"mip_rel_gap": 0})
    return pyo.value(model.market.cost)


def test_the_worst_attack_on_a_unit_commitment():
    model = attack_on_commitment(units=4, hours=3, budget=2)
    result = bilevel.solve(model, [model.market])
    attacks = (one for one in itertools.product((0, 1), repeat=4) if sum(one) <= 2)
    worst = max(cleared(model, zip(model.attacked.values(), one, strict=True)) for one in attacks)
    assert (result.status, result.objective) == ("optimal", pytest.approx(worst))


@pytest.mark.parametrize(
    ("units", "hours", "seed"),
    [(3, 2, 0), *(pytest.param(*one, marks=pytest.mark.slow) for one in [(3, 3, 10), (4, 3, 19)])],
)
def test_a_pessimistic_offer_into_a_unit_commitment_earns_its_value(units, hours, seed):
    model = offer_into_commitment(units, hours, seed)
    hopeful = bilevel.solve(model, [model.market])
    result = bilevel.solve(model, [model.market], ties="pessimistic")
    profits = []
    for offer in (model.offer.value, *np.linspace(0, 100, 21)):
        cleared(model, [(model.offer, offer)])
        profits.append(pyo.value(model.profit))
    assert result.status == "optimal" and profits[0] == pytest.approx(result.objective)
    assert max(profits) <= result.bound + 1e-6
    assert (hopeful.status, hopeful.objective) == ("optimal", pytest.approx(profits[0], rel=1e-4))


def test_the_local_search_improves_an_answer_that_cannot_be_proven_in_time(monkeypatch):
    def only_search(self):
        neighbours.search_neighbours(self._evaluator, self.master.columns)

    monkeypatch.setattr(search.Search, "_step", only_search)
    data = random_knapsack(8, 0)
    model = knapsack_interdiction(data)
    result = bilevel.solve(model, [model.follower])
    untouched = knapsack_by_enumeration(data | {"leader_capacity": 0})
    assert result.status == "feasible"
    assert knapsack_by_enumeration(data) <= result.objective < 0.8 * untouched


HARD = {
    "tree": lambda: knapsack_interdiction(random_knapsack(120, 0)),
    "master": lambda: offer_into_commitment(units=12, hours=24),
}


@pytest.mark.parametrize("name", ["tree", pytest.param("master", marks=pytest.mark.slow)])
@pytest.mark.parametrize("by_ctrl_c", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_call_returns_soon_after_with_a_confirmed_answer(name, by_ctrl_c):
    model, seconds = HARD[name](), 2 if name == "tree" else 8
    follower = model.component("follower") or model.market
    timer = threading.Timer(seconds, os.kill, (os.getpid(), signal.SIGINT))
    started = time.monotonic()
    if by_ctrl_c:
        timer.start()
    try:
        result = bilevel.solve(model, [follower], time_limit=100 if by_ctrl_c else seconds)
    finally:
        timer.cancel()
    assert time.monotonic() - started < seconds + 6
    assert result.status == "feasible" and result.certificate.confirmed
    assert ("interrupted" if by_ctrl_c else "time limit") in result.certificate.notes[-1]
