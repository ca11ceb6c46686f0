"""What the engine finds in a model as its user wrote it, and what it must not assume."""

from dataclasses import replace

import pyomo.environ as pyo
import pytest
from leaders import Leader, battery, offers, outline_for, random_leader, scaled_demand
from networks import random_network, two_towns
from pyomo.mpec import Complementarity, complements

import bilevel
import kkt
from bilevel.mpec.structure.sources import NoStructureError


def solved(model, **options):
    return bilevel.solve(model, list(model.market.values()), workers=1, **options)


def toll(losses="none"):
    """Bus 1 sends 60 MW until its toll passes 20 $/MWh."""
    model = pyo.ConcreteModel()
    model.toll, model.market = pyo.Var(bounds=(0, 50)), pyo.Block([0])
    market = bilevel.add_opf(model.market[0], two_towns(), losses, charges={1: model.toll})
    model.profit = pyo.Objective(expr=market.charge_revenue, sense=pyo.maximize)
    return model, market


def test_hours_that_nothing_joins_are_parts_of_their_own():
    leader = random_leader("ramped offers", 2)
    assert len(outline_for(leader.model("none")).parts) == 1
    apart = replace(leader, rows=lambda x, markets: [20 - x[0]]).model("none")
    assert [part.followers for part in outline_for(apart).parts] == [[0], [1]]
    assert "2 parts" in solved(apart).certificate.reason


def test_parts_that_cancel_still_close_the_gap_of_their_sum():
    leader = replace(random_leader("ramped offers", 2), rows=lambda x, markets: ())
    best = solved(leader.model("nodal")).objective
    net = replace(leader, profit=lambda x, markets: leader.profit(x, markets) - 0.9 * best)
    result = solved(net.model("nodal"))
    assert result.status == "optimal" and result.objective == pytest.approx(0.1 * best, rel=2e-3)
    assert result.bound - result.objective <= 1e-4 * result.objective


def test_one_part_with_no_solution_makes_the_whole_infeasible():
    leader = replace(
        random_leader("ramped offers", 2), rows=lambda x, markets: [markets[1].dispatch[1] - 1e4]
    )
    assert solved(leader.model("none")).status == "infeasible"


def test_a_difference_of_two_variables_is_one_parameter():
    def terms(x):
        return [{"demand": {2: 100 + x[0] - x[1], 1: 0.5 * x[1] - 0.5 * x[0] + 30}}]

    leader = Leader(two_towns(), [(0, 50)] * 2, terms, lambda x, m: m[0].price[2] * (x[1] - x[0]))
    model = leader.model("none")
    assert len(outline_for(model).parts[0].problem.parameters) == 1
    result = solved(model)
    assert (result.status, result.certificate.method) == ("optimal", "parametric")
    assert result.objective == pytest.approx(40 * 30)


@pytest.mark.parametrize(
    ("measure", "sign"), [("cost", 1), ("minus cost", -1), ("consumer_payment", None)]
)
def test_aligned_and_opposed_objectives_are_recognised(measure, sign):
    def profit(x, markets):
        return markets[0].cost if sign == -1 else -getattr(markets[0], measure)

    leader = replace(random_leader("circuits", 2), profit=profit)
    (follower,) = outline_for(leader.model("none")).parts[0].problem.followers
    assert follower.weight is None if sign is None else sign * follower.weight > 0


def test_a_leader_that_pays_true_costs_is_not_aligned_with_a_market_on_offers():
    leader = replace(offers(random_network(2)), profit=lambda x, markets: -markets[0].cost)
    assert outline_for(leader.model("none")).parts[0].problem.followers[0].weight is None


def test_a_row_on_the_dispatch_ends_the_alignment():
    leader = replace(
        random_leader("circuits", 2), rows=lambda x, markets: [markets[0].dispatch[1] - 1]
    )
    assert outline_for(leader.model("none")).parts[0].problem.followers[0].weight is None


def add_limit(block):
    block.extra = pyo.Constraint(expr=block.generation[1] <= 0.25)


CHANGES = {
    "a new row": (add_limit, 500),
    "a bound": (lambda block: block.generation[1].setub(0.25), 500),
    "a row switched off": (lambda block: block.flow_max.deactivate(), 2000),
    "a new right-hand side": (
        lambda block: block.generation_max[1].set_value(block.generation[1] <= 0.25),
        500,
    ),
    "a fixed variable": (lambda block: block.generation[1].fix(0.25), 1250),
    "another objective": (lambda block: block.offered_cost.set_value(block.generation[2]), 3000),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_block_that_its_user_changed_is_solved_as_it_stands(change):
    model, market = toll()
    CHANGES[change][0](market.block)
    result = solved(model)
    assert result.status == "optimal" and result.objective == pytest.approx(CHANGES[change][1])


def test_a_block_with_thousands_of_constants_is_known_to_be_unchanged():
    network = bilevel.load_case("paper118")
    hours = [{"demand": scaled_demand(network, 0.7 + hour / 97)} for hour in range(24)]
    model = Leader(network, [(0, 1)], lambda x: hours, lambda x, markets: x[0]).model("nodal")
    assert len(outline_for(model).sources) == 24


def test_parameters_and_fixed_variables_count_at_their_current_values():
    model = pyo.ConcreteModel()
    model.toll, model.market = pyo.Var(bounds=(0, 50)), pyo.Block([0])
    model.rival, model.rating = pyo.Param(mutable=True, initialize=30), pyo.Var()
    terms = {"charges": {1: model.toll}, "offers": {2: model.rival}, "ratings": {1: model.rating}}
    market = bilevel.add_opf(model.market[0], two_towns(), "none", **terms)
    model.profit = pyo.Objective(expr=market.charge_revenue, sense=pyo.maximize)
    for rival, rating in ((30, 60), (45, 20)):
        model.rival.value = rival
        model.rating.fix(rating)
        assert solved(model).objective == pytest.approx((rival - 10) * rating)


def test_the_leaders_own_integers_sets_and_functions_are_honoured():
    model, market = toll()
    model.tier, model.grant = pyo.Var(within=pyo.Integers, bounds=(0, 9)), pyo.Var(bounds=(0, 1000))
    model.steps = pyo.Constraint(expr=model.toll == 7 * model.tier)
    model.either = Complementarity(expr=complements(model.grant >= 0, model.toll >= 0))
    model.profit.set_value(market.charge_revenue + model.grant / 2 - pyo.exp(model.toll / 7))
    result = solved(model)
    assert result.status == "optimal" and (model.tier.value, model.grant.value) == (
        2,
        pytest.approx(0, abs=1e-6),
    )
    model.grant.setub(2000)
    assert solved(model).objective == pytest.approx(999)


def test_a_row_can_bound_a_variable_that_has_no_bounds():
    model, _ = toll()
    model.toll.setub(None)
    with pytest.raises(NoStructureError):
        outline_for(model)
    model.cap = pyo.Constraint(expr=2 * model.toll <= 30)
    assert solved(model).certificate.method != "sos1" and model.toll.value == pytest.approx(15)


@pytest.mark.parametrize("unit", [1e-4, 1e6])
@pytest.mark.parametrize("losses", ["none", "nodal"])
def test_the_leaders_units_do_not_matter(unit, losses):
    leader = (
        battery(random_network(3, linear_costs=True))
        if losses == "none"
        else offers(random_network(2))
    )
    disguised = replace(
        leader,
        bounds=[(unit * (low + 1e3), unit * (high + 1e3)) for low, high in leader.bounds],
        terms=lambda x: leader.terms([one / unit - 1e3 for one in x]),
        profit=lambda x, m: leader.profit([one / unit - 1e3 for one in x], m) / unit,
        rows=lambda x, m: [unit * row for row in leader.rows([one / unit - 1e3 for one in x], m)],
    )
    plain, result = solved(leader.model(losses)), solved(disguised.model(losses))
    assert (result.status, result.certificate.method) == ("optimal", plain.certificate.method)
    assert result.objective * unit == pytest.approx(plain.objective, rel=2e-4)


def test_a_price_with_no_limit_is_unbounded_only_for_a_leader_that_gains_from_it():
    """At 260 MW both the line and the second plant are full."""

    def leader(sign):
        terms = lambda x: [{"demand": {2: x[0]}}]  # noqa: E731
        return Leader(two_towns(), [(100, 300)], terms, lambda x, m: sign * m[0].price[2] + x[0])

    assert solved(leader(1).model("none")).status == "unbounded"
    result = solved(leader(-1).model("none"))
    assert (result.status, result.objective) == ("optimal", pytest.approx(230))


def test_a_tie_is_reported_with_its_worst_value_and_all_values_are_loaded():
    model, market = toll()
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    result = solved(model)
    assert (result.certificate.ties, result.objective) == ("matter", pytest.approx(1200))
    assert result.certificate.worst_objective == pytest.approx(0, abs=1e-6)
    assert pyo.value(market.price[2]) == pytest.approx(30)
    assert abs(model.dual[market.block.balance[2]]) == pytest.approx(30)
    assert max(kkt.derive(market.block).residuals().by_label().values()) < 1e-9


def test_a_clone_is_solved_as_the_original_is():
    model, _ = toll("nodal")
    assert solved(model.clone()).objective == pytest.approx(solved(model).objective, rel=2e-4)


def test_a_leader_with_nothing_to_decide_gets_the_best_tie():
    model, _ = toll()
    model.toll.fix(20)
    result = solved(model)
    assert (result.status, result.objective) == ("optimal", pytest.approx(1200))


@pytest.mark.parametrize(("penalty", "status"), [(1e4, "optimal"), (1e16, "feasible")])
def test_a_penalty_that_hides_the_other_terms_from_a_solver_gives_no_proof(penalty, status):
    model, market = toll()
    model.excess = pyo.Var(bounds=(0, 1))
    model.cap = pyo.Constraint(expr=model.toll <= 15 + model.excess)
    model.profit.expr = market.charge_revenue - penalty * model.excess
    result = solved(model, time_limit=10)
    assert result.status == status and result.bound >= 60 * 15 - 1e-6
    assert result.objective == pytest.approx(60 * model.toll.value) and model.toll.value < 15 + 1e-6
    assert result.objective == pytest.approx(60 * 15) or status == "feasible"


def test_terms_that_the_followers_objective_lacks_or_weighs_otherwise_end_the_alignment():
    network = random_network(2, linear_costs=True)
    for extra in (lambda market: market.dispatch[1], lambda market: market.flow[1]):
        leader = replace(
            random_leader("circuits", 2),
            network=network,
            profit=lambda x, markets, extra=extra: -markets[0].cost - extra(markets[0]),
        )
        assert outline_for(leader.model("none")).parts[0].problem.followers[0].weight is None
