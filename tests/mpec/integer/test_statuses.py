"""Integer followers whose optimum, or lack of one, is known by argument."""

import math

import pyomo.environ as pyo
import pytest
from mpec.problems import build

import bilevel
import kkt
from bilevel import InputError

FREE, POSITIVE = (None, None), (0, None)
BOTH_RULES = pytest.mark.parametrize("ties", ["optimistic", "pessimistic"])
MOORE_BARD = ["-25*x + 20*y <= 30", "x + 2*y <= 10", "2*x - y <= 15", "2*x + 10*y >= 15"]


def solve(model, **options):
    return bilevel.solve(model, [model.follower], time_limit=20, **options)


def moore_bard(integers="xy"):
    return build(
        "-x - 10*y", "y", x={"x": POSITIVE}, y={"y": POSITIVE}, rows=MOORE_BARD, integers=integers
    )


def rounding_up(leader, unit=1.0):
    """The follower rounds x / unit up. After Köppe, Queyranne and Ryan."""
    rows = [f"y >= x / {unit}"]
    return build(leader, "y", x={"x": (0, unit)}, y={"y": (0, 1)}, rows=rows, integers="y")


@pytest.mark.parametrize("solver", ["auto", "scip", "highs", "gurobi"])
def test_moore_and_bard(solver):
    model = moore_bard()
    result = solve(model, solver=solver)
    assert (result.status, result.objective, result.bound) == ("optimal", -22, -22)
    assert (model.x.value, model.follower.y.value) == (2, 2)
    certificate = result.certificate
    assert certificate.confirmed and certificate.follower_optimality == "global_solve"
    assert certificate.ties == "none" and solver in ("auto", certificate.solver)


def test_moore_and_bard_with_a_continuous_leader_has_a_limit():
    """Below x = 2.5 the follower needs y = 2, and there it changes to 1."""
    model = moore_bard(integers="y")
    result = solve(model)
    assert result.status == "optimal" and result.bound == pytest.approx(-22.5, abs=1e-7)
    assert 2.5 - 22.5e-4 < model.x.value < 2.5 - 1e-4 and model.follower.y.value == 2
    assert "limit" in " ".join(result.certificate.notes)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_limit_is_approached_in_any_units(unit):
    model = rounding_up(f"x / {unit} - y", unit)
    result = solve(model)
    assert result.status == "optimal" and result.bound == pytest.approx(-1, abs=1e-8)
    assert 1e-5 <= model.x.value / unit <= 1e-4 and model.follower.y.value == 1


@pytest.mark.parametrize(
    ("leader", "gap", "status"), [("x - y + 1", 1e-4, "optimal"), ("1e3*x - y", 1e-9, "feasible")]
)
def test_the_step_back_is_never_too_small_for_a_solver_to_see(leader, gap, status):
    model = rounding_up(leader)
    result = solve(model, gap=gap)
    assert result.status == status and "limit" in result.certificate.notes[0]
    assert model.x.value >= 5e-6 and model.follower.y.value == 1


def test_an_optimum_on_the_edge_is_returned_exactly():
    model = rounding_up("-x + 5*y")
    assert (solve(model).objective, model.x.value) == (0, 0)


def test_an_answer_that_only_the_closure_allows_is_no_bound():
    """y = 1 needs x > 0, which the leader's row forbids."""
    model = rounding_up("-y")
    model.rows.add(model.x + model.follower.y <= 1)
    result = solve(model)
    assert (result.status, result.objective) == ("optimal", 0)


@BOTH_RULES
def test_a_pessimistic_seller_undercuts_its_rival(ties):
    model = build(
        "max x*own",
        "x*own + 30*rival",
        x={"x": (0, 50)},
        y={"own": (0, 3), "rival": (0, 3)},
        rows=["own + rival == 3"],
        integers=["own", "rival"],
    )
    result = solve(model, ties=ties)
    assert result.status == "optimal" and result.bound == pytest.approx(90, rel=2e-5)
    if ties == "optimistic":
        assert result.certificate.ties == "matter"
        assert result.certificate.worst_objective == pytest.approx(0, abs=1e-9)
    else:
        assert 29.997 < model.x.value < 30 - 1e-5 and model.follower.own.value == 3


def indifferent(leader, **more):
    """At x = 1 the follower does not care; otherwise it takes y = 1."""
    given = {"x": {"x": (0, 1)}, "y": {"y": (0, 2)}, "integers": "xy"} | more
    return build(leader, "0*y", rows=["y >= 1 - x", "y <= 1 + x"], **given)


@pytest.mark.parametrize(
    ("leader", "more"),
    [
        ("y", {}),
        ("t", {"x": {"x": (0, 1), "t": FREE}, "leader_rows": ["t == y"]}),
        ("t", {"x": {"x": (0, 1), "t": FREE}, "leader_rows": ["t >= y"]}),
        ("1 - x", {"leader_rows": ["y <= 1"]}),
        ("y**2", {}),
    ],
)
def test_the_two_rules_choose_different_decisions(leader, more):
    model = indifferent(leader, **more)
    hopeful = solve(model)
    assert (hopeful.objective, model.x.value) == (pytest.approx(0), 1)
    assert hopeful.certificate.ties == "matter"
    wary = solve(model, ties="pessimistic")
    assert (wary.status, wary.objective, model.x.value) == ("optimal", pytest.approx(1), 0)


UNBOUNDED = {
    "the leader's own": {"leader": "y - t", "x": {"x": (0, 3), "t": POSITIVE}, "rows": ["y >= x"]},
    "dragging the follower": {"leader": "-y", "x": {"x": POSITIVE}, "rows": ["2*y >= 3*x + 1"]},
    "a limit that goes slack": {"leader": "-x", "x": {"x": POSITIVE}, "rows": ["y >= 3 - x"]},
    "a captive buyer": {
        "leader": "-x*y",
        "follower": "x*y",
        "x": {"x": (1, None)},
        "rows": ["y >= 2"],
    },
}


@BOTH_RULES
@pytest.mark.parametrize("integers", ["xy", "y"])
@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded(name, integers, ties):
    model = build(**{"follower": "y"} | UNBOUNDED[name], y={"y": POSITIVE}, integers=integers)
    assert solve(model, ties=ties).status == "unbounded"


def test_a_tie_without_end_is_unbounded_only_for_the_optimist():
    sizes = {"y": POSITIVE, "z": POSITIVE}
    model = build("x - z", "y", x={"x": (0, 3)}, y=sizes, rows=["y >= x"], integers="xyz")
    assert solve(model).status == "unbounded"
    result = solve(model, ties="pessimistic")
    assert (result.status, result.objective) == ("optimal", 0)


@pytest.mark.parametrize(
    ("x", "rows", "optimum"),
    [
        ((0, 10), ["y >= x"], -10),
        ((0, 10), ["y >= x", "z == x", "y >= 2*z - 4"], -16),
        (POSITIVE, ["y >= 7 - x"], -7),
    ],
)
@pytest.mark.parametrize("integers", ["xyz", "y"])
def test_bounded_though_the_relaxation_is_not(x, rows, optimum, integers):
    sizes = {"y": POSITIVE, "z": POSITIVE}
    result = solve(build("-y", "y", x={"x": x}, y=sizes, rows=rows, integers=integers))
    assert (result.status, result.objective) == ("optimal", optimum)


@pytest.mark.parametrize(
    "more",
    [
        {"follower": "y", "rows": ["2*y == 2*x + 1"]},
        {"follower": "y", "rows": ["y >= x"], "leader_rows": ["y >= x + 1"]},
        {"follower": "-y", "rows": ["y >= x"]},
    ],
    ids=["odd", "the leader's row", "no optimum for the follower"],
)
def test_infeasible(more):
    model = build("x + y", x={"x": (0, 5)}, y={"y": POSITIVE}, integers="xy", **more)
    assert solve(model).status == "infeasible" and model.x.value is None


def test_decisions_that_leave_the_follower_unbounded_are_none():
    model = build("x + y", "(x - 2)*y", x={"x": (0, 5)}, y={"y": (1, None)}, integers="y")
    result = solve(model)
    assert (result.status, result.objective) == ("optimal", pytest.approx(3))


@pytest.mark.parametrize("big", [1e3, 1e7, 1e10])
@pytest.mark.parametrize("most", [100, None])
def test_a_large_m_does_not_let_a_unit_run_while_off(big, most):
    """The unit pays its start-up of 50 only if that beats buying at 3, so from a demand of 25."""
    model = build(
        "x - 100*on",
        "50*on + made + 3*bought",
        x={"x": (0, 60)},
        y={"on": (0, 1), "made": (0, most), "bought": POSITIVE},
        rows=[f"made <= {big}*on", "made + bought >= x"],
        integers=["on"],
    )
    result = solve(model)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-75, rel=1e-4))


@pytest.mark.parametrize(("penalty", "status"), [(1e8, "optimal"), (1e13, "feasible")])
def test_a_small_cost_counts_beside_a_penalty(penalty, status):
    sizes = {"y": (0, 5), "z": (0, 5)}
    rows = ["y + z >= x", "z >= 1"]
    model = build("-y", f"y + {penalty}*z", x={"x": (0, 3)}, y=sizes, rows=rows, integers="xyz")
    result = solve(model)
    assert result.status == status and (status == "feasible" or result.objective == -2)


def test_a_row_of_large_weights_that_is_missed_by_one():
    """Only x = z = 1 shuts the follower out, and by a part in five million."""
    rows = ["5000011*y + 2000003*x + 3000017*z <= 10000030"]
    sizes = {"x": (0, 2), "z": (0, 2)}
    model = build("10*y + x + z", "-y", x=sizes, y={"y": (0, 1)}, rows=rows, integers="xyz")
    model.rows.add(model.z <= model.x)
    result = solve(model)
    assert (result.status, result.objective) == ("optimal", 2)


@pytest.mark.parametrize(
    ("follower", "leader", "rows"),
    [("y", "x - y", ["2*y >= x"]), ("(x - 500)*y", "-x*y", ["y <= 1"])],
    ids=["a row", "a cost"],
)
def test_no_ray_is_taken_along_which_the_follower_would_change_its_answer(follower, leader, rows):
    """The follower keeps y near x/2, or leaves at a price of 500."""
    model = build(leader, follower, x={"x": POSITIVE}, y={"y": POSITIVE}, rows=rows, integers="y")
    result = bilevel.solve(model, [model.follower], time_limit=1)
    assert result.status.has_answer


def test_followers_that_answer_each_other():
    """Each wants to match the other, and x subsidises the first. Both equilibria exist at x = 0."""
    model = build("x - 5*y", "0*y", x={"x": (0, 1)}, y={"y": (0, 1)}, integers="xy")
    model.other = other = pyo.Block()
    other.z = pyo.Var(domain=pyo.Binary)
    other.goal = pyo.Objective(expr=(1 - 2 * model.follower.y) * other.z)
    model.follower.goal.expr = (1 - 2 * other.z - 3 * model.x) * model.follower.y
    result = bilevel.solve(model, [model.follower, other])
    assert (result.status, result.objective, other.z.value) == ("optimal", -5, 1)
    with pytest.raises(InputError, match="another's answer"):
        bilevel.solve(model, [model.follower, other], ties="pessimistic")


@BOTH_RULES
@pytest.mark.parametrize("losses", ["none", "nodal"])
def test_beside_a_market_whose_price_the_leader_pays(losses, ties):
    model = build(
        "0", "y", x={"x": (0, 4)}, y={"y": (0, 9)}, rows=["2*y >= 3*x"], integers=["x", "y"]
    )
    model.market = pyo.Block()
    market = bilevel.add_opf(model.market, "pjm5", losses, demand={4: 100 + 70 * model.x})
    model.goal.expr = market.price[4] - 4 * model.follower.y + 3 * model.x
    result = bilevel.solve(model, [model.follower, model.market], ties=ties, time_limit=60)
    case, values = bilevel.load_case("pjm5"), []
    for x in range(5):
        demand = case.buses.demand_mw.copy()
        demand[3] = 100 + 70 * x
        price = bilevel.solve_opf(case.with_demand(demand), losses).lmp[3]
        values.append(price - 4 * math.ceil(1.5 * x) + 3 * x)
    assert (result.status, result.objective) == ("optimal", pytest.approx(min(values), rel=1e-6))
    assert max(result.certificate.kkt_residuals.values()) < 1e-6


def test_a_price_step_beside_an_integer_follower():
    """The price is 10 below a demand of 5 and 30 above, and anything between at 5."""
    model = build("0", "y", x={"x": (1, 8)}, y={"y": (0, 9)}, rows=["y >= x - 0.5"], integers="y")
    model.market = market = pyo.Block()
    market.cheap, market.dear = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 9))
    market.balance = pyo.Constraint(expr=market.cheap + market.dear == model.x)
    market.cost = pyo.Objective(expr=10 * market.cheap + 30 * market.dear)
    model.goal.expr = kkt.multiplier(market, market.balance) - model.x - 2 * model.follower.y
    result = bilevel.solve(model, [model.follower, market])
    assert result.objective == pytest.approx(-5) and result.certificate.ties == "matter"
    result = bilevel.solve(model, [model.follower, market], ties="pessimistic")
    assert result.status == "optimal" and 5 - 5e-4 < model.x.value < 5 - 1e-5


def test_a_nonlinear_leader():
    model = moore_bard()
    model.goal.expr = (model.x - 4.2) ** 2 + pyo.exp(model.follower.y)
    result = solve(model)
    assert (result.status, result.objective) == ("optimal", pytest.approx(0.04 + math.e))


def test_multipliers_are_refused_where_they_are_used():
    model = moore_bard()
    price = kkt.multiplier(model.follower, model.follower.rows[1])
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    assert "no duals" in solve(model).certificate.notes[0]
    assert price.value is None and not model.dual
    model.goal.expr += price
    with pytest.raises(InputError, match="integer variables, so it has no multipliers"):
        solve(model)


@pytest.mark.parametrize("term", ["y**2", "y*z", "exp(z)", "x*z**2"])
def test_nonlinear_rows_are_refused_by_name(term):
    sizes = {"y": (0, 5), "z": (0, 5)}
    model = build("x", "y", x={"x": (0, 1)}, y=sizes, rows=[f"{term} <= 9"], integers="y")
    with pytest.raises(InputError, match=r"'follower\.rows\[1\]' is nonlinear in 'follower\.[yz]'"):
        solve(model)


def test_what_needs_kkt_conditions_is_refused(tmp_path):
    model = moore_bard()
    with pytest.raises(InputError, match=r"'follower\.y' is integer.*Leave those arguments out"):
        solve(model, mode="big_m")
    with pytest.raises(InputError, match=r"'follower\.y' is integer"):
        bilevel.write_reformulation(model, [model.follower], tmp_path / "model.lp")
