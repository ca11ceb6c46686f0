"""Leaders whose followers see only a few integer choices."""

import pyomo.environ as pyo
import pytest

import bilevel
import kkt


def plant(most):
    """n machines make n·y of the 6 units needed, with y <= 2; a rival sells up to 3 at 4 each.

    With one machine the follower has no answer. From four on, the price is 2y/n = 12/n².
    """
    model = pyo.ConcreteModel()
    model.n = pyo.Var(within=pyo.Integers, bounds=(1, most))
    model.market = market = pyo.Block()
    market.y, market.rival = pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(0, 3))
    market.need = pyo.Constraint(expr=model.n * market.y + market.rival == 6)
    market.cost = pyo.Objective(expr=market.y**2 + 4 * market.rival)
    return model, kkt.multiplier(market, market.need)


@pytest.mark.parametrize(("fee", "machines", "price"), [(0.1, 6, 12 / 36), (0.3, 4, 12 / 16)])
def test_the_best_choice_and_a_continuous_decision_beside_it(fee, machines, price):
    model, multiplier = plant(8)
    model.reserve = pyo.Var()
    model.cover = pyo.Constraint(expr=model.reserve >= multiplier)
    model.goal = pyo.Objective(expr=model.reserve + fee * model.n)
    result = bilevel.solve(model, [model.market])
    assert (result.status, result.certificate.method) == ("optimal", "enumeration")
    assert (model.n.value, result.objective) == (machines, pytest.approx(price + fee * machines))


def test_a_tie_within_one_choice_goes_to_the_leader():
    """Three machines at their limit meet the need, so any price from 4/3 to 4 clears it."""
    model, multiplier = plant(5)
    model.not_two = pyo.Constraint(expr=(model.n - 2) ** 2 >= 1)
    model.goal = pyo.Objective(expr=multiplier, sense=pyo.maximize)
    result = bilevel.solve(model, [model.market])
    assert result.status == "optimal" and result.objective == pytest.approx(4)
    assert model.n.value == 3 and result.certificate.worst_objective == pytest.approx(4 / 3)


def test_no_choice_meets_the_leaders_constraint():
    model, multiplier = plant(4)
    model.cap = pyo.Constraint(expr=multiplier <= 0.7)
    model.goal = pyo.Objective(expr=model.n)
    assert bilevel.solve(model, [model.market]).status == "infeasible"
