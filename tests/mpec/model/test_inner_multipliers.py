"""Multipliers of blocks inside a follower are that follower's, and no multiplier is left free."""

import pyomo.environ as pyo
import pytest
from mpec import pitfalls

import bilevel
import kkt


def day_of(total, demands=(3, 7), ramp=9):
    """Each hour has 5 units at a cost of 1, and more at 4. The leader wants high prices."""
    model = pyo.ConcreteModel()
    model.day = day = pyo.Block()
    day.hour = pyo.Block(range(len(demands)))
    for hour, demand in zip(day.hour.values(), demands, strict=True):
        hour.cheap, hour.dear = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, None))
        hour.need = pyo.Constraint(expr=hour.cheap + hour.dear == demand)
        hour.cost = pyo.Objective(expr=hour.cheap + 4 * hour.dear)
        hour.cost.deactivate()
    prices = [kkt.multiplier(hour, hour.need) for hour in day.hour.values()]
    day.ramp = pyo.Constraint(expr=day.hour[1].cheap - day.hour[0].cheap <= ramp)
    day.cost = total(*day.hour.values())
    model.goal = pyo.Objective(expr=sum(prices), sense=pyo.maximize)
    return model, prices


@pytest.mark.parametrize(
    "total",
    [
        lambda a, b: pyo.Objective(expr=a.cost.expr + b.cost.expr),
        lambda a, b: pyo.Objective(expr=8760 * a.cost + b.cost / 4),
        lambda a, b: pyo.Objective(expr=-a.cost - 2 * b.cost.expr, sense=pyo.maximize),
        lambda a, b: pyo.Objective(expr=100 * (a.cheap + b.cheap) + 400 * (a.dear + b.dear)),
        lambda a, b: pyo.Objective(expr=3 * (a.cost + b.cost) + 7 * a.dear),
    ],
)
def test_they_are_in_the_units_of_their_own_block(total):
    model, prices = day_of(total)
    result = bilevel.solve(model, [model.day])
    assert (result.status, result.objective) == ("optimal", pytest.approx(5))
    assert [price.value for price in prices] == pytest.approx([1, 4])


def test_a_ramp_that_binds_shows_in_the_prices():
    """One more unit in the first hour lets a cheap unit replace a dear one in the second."""
    model, prices = day_of(lambda a, b: pyo.Objective(expr=a.cost + b.cost), ramp=1)
    assert bilevel.solve(model, [model.day]).status == "optimal"
    assert [price.value for price in prices] == pytest.approx([1 - 3, 4])
    assert kkt.multiplier(model.day, model.day.hour[0].need).value == pytest.approx(-2)


def test_the_sign_is_the_inner_blocks_though_an_outer_variable_comes_first():
    model = pyo.ConcreteModel()
    model.day = day = pyo.Block()
    day.stored = pyo.Var(bounds=(2, 3))
    day.hour = hour = pyo.Block()
    hour.made = pyo.Var()
    hour.need = pyo.Constraint(expr=hour.made == day.stored)
    hour.cost = pyo.Objective(expr=5 * hour.made)
    model.goal = pyo.Objective(expr=kkt.multiplier(hour, hour.need))
    assert bilevel.solve(model, [day]).objective == pytest.approx(5)


def test_they_are_refused_where_their_blocks_objective_is_not_part_of_the_followers():
    model, _ = day_of(lambda a, b: pyo.Objective(expr=a.cost + 2 * b.cheap + 5 * b.dear))
    with pytest.raises(bilevel.InputError, match=r"'goal' uses a multiplier of 'day\.hour\[1\]'"):
        bilevel.solve(model, [model.day])


def test_a_multiplier_of_no_follower_is_refused():
    model, _ = day_of(lambda a, b: pyo.Objective(expr=a.cost + b.cost))
    model.day.cost.deactivate()
    model.day.hour[0].cost.activate()
    with pytest.raises(bilevel.InputError, match=r"of 'day\.hour\[1\]', which is not a follower"):
        bilevel.solve(model, [model.day.hour[0]])


def test_a_fixed_one_is_refused():
    model, prices = day_of(lambda a, b: pyo.Objective(expr=a.cost + b.cost))
    prices[0].fix(2)
    with pytest.raises(bilevel.InputError, match="is fixed or has bounds"):
        bilevel.solve(model, [model.day])


@pytest.mark.parametrize("capped", [True, False])
def test_hours_of_a_market_in_one_follower(capped):
    model, followers, optimum, _ = pitfalls.joined_hours()
    if not capped:
        model.cap.deactivate()
    result = bilevel.solve(model, followers)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum))


@pytest.mark.parametrize(
    "losses",
    ["none", *(pytest.param(name, marks=pytest.mark.slow) for name in ("nodal", "branch"))],
)
def test_joined_hours_have_the_prices_of_direct_solves(losses):
    """The day's cost is in dollars, over hours of different lengths, and no ramp binds."""
    model = pyo.ConcreteModel()
    model.day = day = pyo.Block()
    day.hour = pyo.Block([0, 1])
    markets = [
        bilevel.add_opf(day.hour[t], "pjm5", losses, demand={4: mw})
        for t, mw in enumerate((100, 400))
    ]
    for cost in day.component_data_objects(pyo.Objective):
        cost.deactivate()
    day.cost = pyo.Objective(expr=0.25 * markets[0].cost + 6 * markets[1].cost)
    model.goal = pyo.Objective(expr=markets[0].price[2] + markets[1].price[4], sense=pyo.maximize)
    result = bilevel.solve(model, [day], mode="auto" if losses == "none" else "nlp")
    assert result.status.has_answer
    for market, mw in zip(markets, (100, 400), strict=True):
        direct = bilevel.Market("pjm5", losses).solve({4: mw})
        prices = [pyo.value(price) for price in market.price.values()]
        assert prices == pytest.approx(list(direct.lmp), abs=1e-4)
