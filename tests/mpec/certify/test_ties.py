import math

import pyomo.environ as pyo
import pytest
from mpec.problems import build

import kkt
from bilevel.mpec import solve


def market(leader, second_cost=1, demand=6, **more):
    return build(
        leader,
        f"a + {second_cost}*b",
        y={"a": (0, 4), "b": (0, 5)},
        rows=[f"a + b == {demand}"],
        **more,
    )


def outcome(model):
    result = solve(model, [model.follower])
    assert result.status == "optimal"
    return result.objective, result.certificate.ties, result.certificate.worst_objective


def test_a_tie_in_the_dispatch():
    assert outcome(market("max a")) == (pytest.approx(4), "matter", pytest.approx(1))
    assert outcome(market("(a - 2)**2")) == (pytest.approx(0, abs=1e-6), "matter", pytest.approx(4))


def test_no_tie_or_one_that_the_leader_does_not_feel():
    assert outcome(market("a", second_cost=2)) == (pytest.approx(4), "none", pytest.approx(4))
    assert outcome(market("a + b")) == (pytest.approx(6), "none", pytest.approx(6))


@pytest.mark.parametrize(("demand", "best", "worst"), [(4, 1, 3), (9, 3, math.inf)])
def test_a_tie_in_the_price_seen_through_a_defined_variable(demand, best, worst):
    model = market("a", second_cost=3, demand=demand)
    model.paid = pyo.Var()
    model.rows.add(model.paid == kkt.multiplier(model.follower, model.follower.rows[1]))
    model.goal.expr = model.paid
    assert outcome(model) == (pytest.approx(best), "matter", pytest.approx(worst))


def test_a_tie_that_breaks_a_constraint_of_the_leader():
    model = market("a + b", leader_rows=["a <= 2"])
    assert outcome(model) == (pytest.approx(6), "matter", math.inf)


def test_two_separate_optima_of_a_non_convex_follower():
    model = build("y", "(y**2 - 1)**2", y={"y": (-2, 2)})
    assert outcome(model) == (pytest.approx(-1), "matter", pytest.approx(1))
