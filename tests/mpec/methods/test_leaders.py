"""Users' own leaders on random networks, against grids of plain direct solves."""

from dataclasses import replace
from itertools import count

import numpy as np
import pyomo.environ as pyo
import pytest
from leaders import KINDS, random_leader

import bilevel
import kkt
from bilevel.solvers.clock import Clock


def check(kind, losses, seed, must_be_proven, points=64, seconds=30, leader=None):
    leader = leader or random_leader(kind, seed)
    model = leader.model(losses)
    result = bilevel.solve(model, list(model.market.values()), time_limit=seconds, workers=1)
    allowed = [x for x in leader.grid(points) if kind != "attack" or sum(x) <= 2]
    best = max(leader.worth(x, losses) for x in allowed)
    if not result.status.has_answer:
        assert best == -np.inf and result.status != "unbounded"
        assert result.status == "infeasible" or not must_be_proven
        return result
    error = 1e-6 * (1 + abs(best))
    assert result.status == "optimal" or not must_be_proven, result
    assert result.objective >= best - error - 1e-4 * abs(best)
    assert result.status == "feasible" or result.bound >= max(best, result.objective) - error
    assert result.bound is None or result.bound >= best - error
    assert not any("discarded" in note for note in result.certificate.notes)

    # What was loaded is the markets' optimum, and is worth what was reported.
    assert pyo.value(model.profit) == pytest.approx(result.objective, rel=1e-9, abs=1e-9)
    assert all(row.lslack() > -1e-6 and row.uslack() > -1e-6 for row in model.rows.values())
    markets = leader.cleared([x.value for x in model.x.values()], losses)
    constant = leader.network.generators.cost_constant.sum()
    for block, market in zip(model.market.values(), markets, strict=True):
        assert max(kkt.derive(block).residuals().by_label().values()) < 1e-5
        offered = 100 * pyo.value(block.offered_cost) + constant
        assert offered == pytest.approx(market.offered_cost, rel=1e-7)
    return result


@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_a_lossless_leader_is_proven(kind, seed):
    check(kind, "none", seed, must_be_proven=True)


@pytest.mark.parametrize("cost", [1e-5, 1e-8, 1e-12])
@pytest.mark.parametrize("kind", ["battery", "rating"])
def test_a_unit_that_costs_next_to_nothing_costs_no_proof(kind, cost, monkeypatch):
    monkeypatch.setattr("bilevel.mpec.methods.routes.SMALL_MODEL", 0)
    leader = random_leader(kind, 3)
    units = leader.network.generators
    costs = np.where(units.cost_linear == units.cost_linear.min(), cost, units.cost_linear)
    network = replace(leader.network, generators=replace(units, cost_linear=costs))
    check(kind, "none", 3, must_be_proven=True, leader=replace(leader, network=network))


@pytest.mark.parametrize("kind", ["offer", "two offers", "tolls", "circuits"])
def test_a_leader_of_costs_or_circuits_is_proven_with_losses(kind):
    check(kind, "nodal", 2, must_be_proven=True)


@pytest.mark.parametrize(
    ("kind", "losses"), [("battery", "nodal"), ("plant", "branch"), ("mixed", "nodal")]
)
def test_the_search_alone_beats_a_grid(kind, losses, monkeypatch):
    monkeypatch.setattr("bilevel.mpec.methods.routes.SMALL_MODEL", 0)
    assert check(kind, losses, 3, must_be_proven=False).status == "feasible"


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        ("offer", "parametric"),
        ("battery", "parametric"),
        ("two offers", "reduced_kkt"),
        ("circuits", "single_level"),
        ("attack", "enumeration"),
    ],
)
def test_each_method_agrees_with_the_plain_kkt_conditions(kind, method):
    leader = random_leader(kind, 5, size=4)
    ours, plain = (
        bilevel.solve(model, list(model.market.values()), mode, time_limit=60, workers=1)
        for mode in ("auto", "sos1")
        for model in [leader.model("none")]
    )
    assert (ours.status, plain.status, ours.certificate.method) == ("optimal", "optimal", method)
    assert ours.objective == pytest.approx(plain.objective, rel=2e-4, abs=1e-6)
    assert ours.certificate.reason


@pytest.mark.slow
@pytest.mark.parametrize("seed", [8, 9, 11])
@pytest.mark.parametrize("losses", ["none", "nodal", "branch"])
@pytest.mark.parametrize("kind", KINDS)
def test_more_networks(kind, losses, seed, monkeypatch):
    monkeypatch.setattr("bilevel.mpec.methods.routes.SMALL_MODEL", 0)
    check(kind, losses, seed, must_be_proven=losses == "none", seconds=3)


@pytest.mark.parametrize("losses", ["none", "nodal"])
@pytest.mark.parametrize("kind", KINDS)
def test_time_may_run_out_at_any_step(kind, losses, monkeypatch):
    """The search ends at the n-th look at the clock, for ever larger n."""
    leader = random_leader(kind, 2)
    best = max(leader.worth(x, losses) for x in leader.grid(9) if kind != "attack" or sum(x) <= 2)
    for last in (1, 2, 3, 5, 8, 13, 21, 34, 55, 89):
        looks = count()
        left = property(lambda _, looks=looks, last=last: 30.0 * (next(looks) < last))
        monkeypatch.setattr(Clock, "to_search", left)
        model = leader.model(losses)
        result = bilevel.solve(model, list(model.market.values()), time_limit=30, workers=1)
        assert result.status in ("optimal", "feasible", "unknown")
        assert result.bound is None or result.bound >= best - 1e-6 * (1 + abs(best))
