import numpy as np
import pyomo.environ as pyo
import pytest

import bilevel
import kkt


def withholding(domain=pyo.Reals):
    """A firm sells q of a demand of 10. Rivals offer 3 at 20, 4 at 30, and any amount at 50."""
    model = pyo.ConcreteModel()
    model.q = pyo.Var(bounds=(0, 9), domain=domain)
    market = model.market = pyo.Block()
    market.p = pyo.Var([20, 30, 50], bounds=lambda _, cost: (0, {20: 3, 30: 4}.get(cost)))
    market.balance = pyo.Constraint(expr=sum(market.p.values()) == 10 - model.q)
    market.cost = pyo.Objective(expr=sum(cost * market.p[cost] for cost in market.p))
    price = kkt.multiplier(market, market.balance)
    model.profit = pyo.Objective(expr=(price - 5) * model.q, sense=pyo.maximize)
    return model


def price_at(q):
    return np.select([q <= 3 + 1e-9, q <= 7 + 1e-9], [50, 30], 20)


def test_it_finds_the_staircase_of_prices_and_leaves_the_model_alone():
    model = withholding()
    model.q.value = 1
    found = bilevel.profile(model, [model.market], model.q, points=6)
    (price,) = found.prices.values()
    assert price == pytest.approx(price_at(found.values))
    assert found.objective == pytest.approx((price - 5) * found.values)
    assert found.steps == pytest.approx([3, 7], abs=0.02)
    assert (found.best, found.result.objective) == pytest.approx((7, 175))
    assert (model.q.value, model.q.fixed, model.market.p[20].value) == (1, False, None)
    assert len(found.tables()["points"]) == len(found.values) <= 30


def test_whole_numbers_and_the_rule_for_ties():
    model = withholding(pyo.Integers)
    found = bilevel.profile(model, model.market, model.q, (2, 4), ties="pessimistic")
    assert found.values.tolist() == [2, 3, 4]
    assert found.objective == pytest.approx([90, 75, 100])


@pytest.mark.parametrize("hold", [True, False])
def test_the_other_variables_are_held_or_chosen_afresh(hold):
    model = pyo.ConcreteModel()
    model.a, model.b = pyo.Var(bounds=(0, 4)), pyo.Var(bounds=(0, 2))
    model.budget = pyo.Constraint(expr=model.a + model.b <= 4)
    block = model.f = pyo.Block()
    block.y = pyo.Var()
    block.cost = pyo.Objective(expr=(block.y - model.a - model.b) ** 2)
    model.goal = pyo.Objective(expr=block.y + model.b, sense=pyo.maximize)
    found = bilevel.profile(model, block, model.a, (1, 3), points=3, hold=hold)
    ends = np.interp([1, 2, 3], found.values, found.objective)
    assert ends == pytest.approx([5, 6, np.nan if hold else 5], abs=1e-4, nan_ok=True)


def test_a_markets_profile_agrees_with_direct_solves():
    model = pyo.ConcreteModel()
    model.toll, model.market = pyo.Var(bounds=(0, 25)), pyo.Block()
    market = bilevel.add_opf(model.market, "pjm5", charges={5: model.toll})
    model.goal = pyo.Objective(expr=market.price[4] - market.charge_revenue)
    found = bilevel.profile(model, model.market, model.toll, points=4)
    direct = [bilevel.Market("pjm5").solve(charges={5: toll}) for toll in found.values]
    assert list(found.prices) == ["market.price[4]"]
    assert found.prices["market.price[4]"] == pytest.approx([one.lmp[3] for one in direct], 1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: {"variable": m.market.p[20]}, "not a single unfixed variable of the leader"),
        (lambda m: {"between": (5, 20)}, "within the bounds of q, 0 to 9"),
        (lambda m: {"between": 3}, "two numbers"),
        (lambda m: m.q.setub(None) or {}, "give between="),
        (lambda m: {"prices": [1]}, "prices maps names"),
        (lambda m: {"points": 1}, "from 2"),
        (lambda m: m.add_component("no", pyo.Constraint(expr=m.q >= 10)) or {}, "is infeasible"),
    ],
)
def test_bad_input(change, message):
    model = withholding()
    with pytest.raises(bilevel.InputError, match=message):
        bilevel.profile(model, model.market, **{"variable": model.q, **change(model)})
