"""Pessimistic optima that can be worked out by hand."""

import pyomo.environ as pyo
import pytest
from mpec.problems import build

import kkt
from bilevel import InputError, solve

SELLERS = {"y": {"a": (0, 8), "b": (0, 6), "c": (0, 20)}, "rows": ["a + b + c == 10"]}
OFFERS = "x*a + 12*b + 30*c"
"""The leader's `a` sells 8 below an offer of 12, then 4 up to 30, and then nothing."""
PAIR = {"x": {"x": (0, 4)}, "y": {"a": (0, 3), "b": (0, 3)}}


def seller(leader="max x*a", most=50, x=None, **more):
    return build(leader, OFFERS, x={"x": (0, most), **(x or {})}, **SELLERS, **more)


def pessimistic(model, **options):
    return solve(model, [model.follower], ties="pessimistic", **options)


@pytest.mark.parametrize(
    "options",
    [{}, {"mode": "sos1"}, {"mode": "big_m", "solver": "highs"}, {"mode": "strong_duality"}],
    ids=str,
)
def test_a_seller_stays_under_its_rival(options):
    result = pessimistic(model := seller(), **options)
    assert result.status == "optimal" and result.ties == "pessimistic"
    assert 30 * (1 - 1e-4) < model.x.value < 30 - 1e-4 and model.follower.a.value == pytest.approx(
        4
    )
    assert result.objective == pytest.approx(4 * model.x.value) and result.bound >= 120 - 1e-6
    assert result.certificate.worst_objective == pytest.approx(result.objective)


def test_a_local_method_steps_back_too_and_proves_nothing():
    result = pessimistic(model := seller(), mode="nlp")
    assert (result.status, result.bound) == ("feasible", None)
    assert model.x.value not in (12, 30) and model.follower.a.value == pytest.approx(
        8 if model.x.value < 12 else 4
    )


def test_too_small_a_gap_does_not_buy_a_decision_on_the_edge():
    result = pessimistic(model := seller(), gap=1e-9)
    assert 29.99 < model.x.value < 30 - 1e-6 and result.bound == pytest.approx(120)


@pytest.mark.parametrize(
    ("model", "hoped", "guaranteed", "decision"),
    [
        # Only the tie at 12 gives a = 6; one step back from it gives 4 or 8.
        (lambda: seller("(a - 6.5)**2 + x/100"), 0.12, 2.25, 0),
        (lambda: seller(leader_rows=["a >= 5"]), 120 - 24, 96, 12),
        (lambda: seller("max x*a - 3*x", leader_rows=["a + x/8 >= 7", "a <= 5"]), 30, 30, 30),
        (lambda: seller(integers="x"), 120, 116, 29),
        (lambda: seller(most=50_000, integers="x"), 120, 116, 29),
        (lambda: seller("max t", x={"t": (None, None)}, leader_rows=["t == x*a"]), 120, 120, 30),
        (lambda: build("x + 1 - y", "-x*y", x={"x": (0, 1)}, y={"y": (0, 1)}), 0, 0, 0),
        (lambda: build("(y - x)**2", "0*y", x={"x": (0, 2)}, y={"y": (0, 1)}), 0, 0.25, 0.5),
        (lambda: build("(x - 2)**2 + a - b", "(a + b - x)**2", **PAIR), -2.25, 1.75, 1.5),
        (lambda: build("x + y", "x*y", x={"x": (0, 1)}, y={"y": (0, None)}), 0, 0, 0),
    ],
)
def test_optima_under_both_rules(model, hoped, guaranteed, decision):
    first, second = model(), model()
    assert solve(first, [first.follower]).objective == pytest.approx(hoped, abs=2e-2)
    result = pessimistic(second)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(guaranteed, rel=1e-4, abs=2e-5)
    assert second.x.value == pytest.approx(decision, abs=2e-2)


@pytest.mark.slow
def test_a_convex_follower_that_is_not_quadratic():
    result = pessimistic(build("(x - 2)**2 + a - b", "exp(a + b - x) - a - b", **PAIR))
    assert result.status == "optimal" and result.objective == pytest.approx(1.75, rel=1e-4)


@pytest.mark.slow
def test_ties_that_end_on_a_curve_get_a_true_value_and_a_true_bound():
    disc = {"y": {"a": (-2, 2), "b": (-2, 2)}, "rows": ["a**2 + b**2 <= 1"]}
    model = build("b - 1.5*x", "(a - x)**2", x={"x": (0, 0.9)}, **disc)
    result, x = pessimistic(model, time_limit=10), model.x.value
    assert result.objective == pytest.approx((1 - x**2) ** 0.5 - 1.5 * x)
    assert result.bound <= 0.19**0.5 - 1.35 + 1e-6


@pytest.mark.slow
def test_a_tie_at_one_value_of_a_coefficient_is_not_charged_to_the_others():
    """Both sell at x = 1. Past it the follower takes b = 2/x, and the leader gets x − 2."""
    both = {"y": {"a": (0, 5), "b": (0, 5)}, "rows": ["a + x*b == 2"]}
    model = build("x + 3*a - x*b", "a + b", x={"x": (1, 2)}, **both)
    result = pessimistic(model, time_limit=10)
    assert result.objective == pytest.approx(-1, abs=1e-3) and result.bound <= -1 + 1e-6
    assert model.x.value > 1 + 1e-7


@pytest.mark.slow
def test_an_optimum_with_no_multipliers_is_not_ruled_out():
    flat = {"y": {"y": (None, None), "z": (0, 1)}, "rows": ["y**2 <= x"]}
    result = pessimistic(build("z", "y + 0*z", x={"x": (0, 1)}, leader_rows=["x <= 0"], **flat))
    assert result.objective == pytest.approx(1) and result.bound <= 1
    assert not any("discarded" in note for note in result.certificate.notes)


def test_a_tie_is_cut_short_by_another_limit_at_other_decisions():
    model = build("y - x/10", "0*y", x={"x": (1, 4)}, y={"y": (0, 2)}, rows=["y <= x"])
    result = pessimistic(model)
    assert (result.status, result.objective) == ("optimal", pytest.approx(0.9))


def test_a_follower_that_is_flat_at_one_decision_only():
    model = build("x + y", "x*y**2", x={"x": (0, 1)}, y={"y": (-1, 1)})
    result = pessimistic(model, time_limit=20)
    assert result.objective == pytest.approx(0, abs=1e-3) and result.bound <= 1e-6
    assert model.x.value > 1e-7


def test_a_constraint_that_only_a_tie_can_meet():
    model = seller("x", leader_rows=["a == 6"])
    assert solve(model, [model.follower]).objective == pytest.approx(12)
    result = pessimistic(model)
    assert result.status == "infeasible" and "every tie" in result.certificate.notes[-1]


def test_the_leaders_other_variables_are_set_before_the_tie():
    twins = {"y": {"a": (0, 4), "b": (0, 5)}, "rows": ["a + b == 6"]}
    free = {"s": (None, None), "t": (None, None)}
    model = build("s + t", "a + b", x=free, leader_rows=["s >= a", "t >= b"], **twins)
    assert pessimistic(model).objective == pytest.approx(4 + 5)


def test_a_profit_that_also_holds_an_investment_moves_with_the_tie():
    twins = {"y": {"a": (0, 4), "b": (0, 5)}, "rows": ["a + b == 6"]}
    own = {"spent": (1, 3), "income": (0, None), "profit": (None, None)}
    rows = ["profit == income - spent", "income == 5*a"]
    model = build("max profit", "a + b", x=own, leader_rows=rows, **twins)
    assert pessimistic(model).objective == pytest.approx(5 * 1 - 1)
    assert (model.income.value, model.profit.value) == pytest.approx((5, 4))


def test_an_ordered_set_of_the_leader_holds_for_every_tie():
    model = build(
        "x", "x*a + b", x={"x": (1, 2)}, y={"a": (0, 1), "b": (0, 1)}, rows=["a + b == 1"]
    )
    model.either = pyo.SOSConstraint(rule=lambda m: [m.follower.a, m.follower.b], sos=1)
    assert pessimistic(model).status == "optimal" and 1 + 1e-6 < model.x.value < 1 + 2e-4


def test_followers_that_answer_each_other_pick_their_worst_equilibrium():
    model = build("(x - 3)**2 + 4*a", "a", x={"x": (0, 5)}, y={"a": (0, None)}, rows=["a <= x"])
    model.other = other = pyo.Block()
    other.b = pyo.Var(bounds=(0, 5))
    other.goal = pyo.Objective(expr=(other.b - model.follower.a) ** 2)
    model.follower.goal.expr = (model.follower.a - other.b) ** 2
    result = solve(model, [model.follower, other], ties="pessimistic", time_limit=30)
    assert result.status == "optimal" and result.objective == pytest.approx(8, rel=1e-4)


def test_a_step_in_the_price():
    """The buyer pays 12 for up to 6 units, and at exactly 6 anything up to 30."""
    suppliers = {"y": {"b": (0, 6), "c": (0, 20)}, "rows": ["b + c == x"]}
    model = build("x", "12*b + 30*c", x={"x": (1, 10)}, **suppliers)
    model.goal.expr = (kkt.multiplier(model.follower, model.follower.rows[1]) - 32) * model.x
    result = pessimistic(model)
    assert result.status == "optimal" and result.objective == pytest.approx(-120, rel=1e-4)
    assert model.x.value < 6 - 1e-5


def test_rays():
    endless = {"x": {"x": (0, 1)}, "y": {"y": (0, None)}}
    assert pessimistic(build("x + y", "0*y", **endless)).status == "infeasible"
    result = pessimistic(build("x - y", "0*y", **endless))
    assert (result.status, result.objective) == ("optimal", pytest.approx(0))
    open_ended = {"x": {"x": (0, None)}, "y": {"y": (0, None)}}
    assert pessimistic(build("-y", "y", rows=["y >= x"], **open_ended)).status == "unbounded"
    result = pessimistic(build("2*y - x", "0*y", rows=["y <= x"], **open_ended))
    assert (result.status, result.objective) == ("optimal", pytest.approx(0))


def test_a_flat_follower_has_no_tie():
    model = build("x", "(y - x)**4", x={"x": (0, 2)}, y={"y": (-3, 3)}, leader_rows=["y >= 1"])
    assert pessimistic(model, time_limit=20).objective == pytest.approx(1, abs=1e-3)


def test_an_optimistic_answer_that_counts_on_a_tie_names_the_cure():
    model = seller()
    result = solve(model, [model.follower])
    assert result.to_dict()["ties"] == "optimistic"
    assert "ties='pessimistic'" in str(result) and "pessimistic" in result._repr_html_()
    model = seller("max a")
    model.x.fix(20)
    assert "pessimistic" not in str(solve(model, [model.follower]))


def test_an_unknown_rule_is_refused():
    model = seller()
    with pytest.raises(InputError, match="ties must be one of optimistic, pessimistic"):
        solve(model, [model.follower], ties="worst")
