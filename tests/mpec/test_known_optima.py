"""Published optima, and problems that are solved by hand."""

import json
import math

import pyomo.environ as pyo
import pytest
from mpec.problems import build, from_textbook, three_sellers

import kkt
from bilevel.mpec import solve

FREE, POSITIVE = (None, None), (0, None)
EXACT = [
    ("sos1", "scip"),
    ("sos1", "gurobi"),
    ("big_m", "scip"),
    ("big_m", "highs"),
    ("big_m", "gurobi"),
    ("strong_duality", "scip"),
]


@pytest.mark.parametrize(("mode", "solver"), EXACT)
def test_textbook(reference_dir, mode, solver):
    for entry in json.loads((reference_dir / "textbook.json").read_text()):
        model = from_textbook(entry)
        if solver == "highs" and model.goal.expr.polynomial_degree() > 1:
            continue
        result = solve(model, [model.follower], mode, solver)
        if entry["optimum"] is None:
            assert result.status == "infeasible", entry["name"]
        else:
            assert result.status == "optimal", entry["name"]
            assert result.objective == pytest.approx(entry["optimum"], rel=2e-3, abs=2e-3)


def tolls():
    """10 travellers; the toll road costs them y + toll and the free one y + 6, at the margin."""
    return build(
        "max toll*a",
        "0.5*a**2 + toll*a + 0.5*b**2 + 6*b",
        x={"toll": (0, 30)},
        y={"a": POSITIVE, "b": POSITIVE},
        rows=["a + b == 10"],
    )


@pytest.mark.parametrize(("mode", "solver"), [c for c in EXACT if c[1] != "highs"])
def test_revenue_with_its_whole_certificate(mode, solver):
    model = tolls()  # a = (16 − toll) / 2
    result = solve(model, [model.follower], mode, solver)
    assert (result.status, result.objective) == ("optimal", pytest.approx(32))
    assert 32 - 1e-6 <= result.bound <= 32 * (1 + 1e-4)
    assert (model.toll.value, model.follower.a.value) == pytest.approx((8, 4))
    assert kkt.multiplier(model.follower, model.follower.rows[1]).value == pytest.approx(12)
    certificate = result.certificate
    assert (certificate.method, certificate.solver) == (mode, solver)
    assert certificate.confirmed
    assert certificate.follower_optimality == "convex"
    assert certificate.follower_gap < 1e-8
    assert max(certificate.kkt_residuals.values()) < 1e-8


def test_nlp_finds_it_too_and_claims_nothing():
    model = tolls()
    result = solve(model, [model.follower], "nlp")
    assert (result.status, result.objective, result.bound) == ("feasible", pytest.approx(32), None)


@pytest.mark.parametrize("solver", ["scip", "highs", "gurobi"])
def test_price_times_quantity_is_linear_in_a_linear_market(solver):
    """Offering just under the dearest rival sells 4 at 30; under the other, 8 at 12."""
    model = three_sellers()
    price = kkt.multiplier(model.follower, model.follower.rows[1])
    model.goal.expr = -(price - 2) * model.follower.own
    result = solve(model, [model.follower], solver=solver)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-112))
    assert price.value == pytest.approx(30)


@pytest.mark.parametrize(
    ("leader", "follower", "x", "y", "expected"),
    [
        ("y", "max log(y) - x*y", (1, 2), FREE, 0.5),
        ("x - 4*y", "exp(y) - x*y", (1, 9), FREE, 4 - 4 * math.log(4)),
        ("y", "max sqrt(y) - x*y", (1, 2), POSITIVE, 1 / 16),
        ("max atan(y) - x/2", "(y - x)**4 + (y - x)**2", (0, 3), FREE, math.pi / 4 - 0.5),
        ("max x*y", "max (10 - x)*y - y**2", POSITIVE, POSITIVE, 12.5),
    ],
)
def test_smooth_nonlinear_followers(leader, follower, x, y, expected):
    model = build(leader, follower, x={"x": x}, y={"y": y})
    result = solve(model, [model.follower])
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected, rel=1e-6))


def test_several_followers_of_which_one_watches_the_other():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 12))
    model.firm = pyo.Block([0, 1])
    for firm in model.firm.values():
        firm.q = pyo.Var(domain=pyo.NonNegativeReals)
    price = 12 - model.x - model.firm[0].q - model.firm[1].q
    for firm in model.firm.values():
        firm.profit = pyo.Objective(expr=price * firm.q, sense=pyo.maximize)
    model.profit = pyo.Objective(expr=price * model.x, sense=pyo.maximize)
    result = solve(model, [model.firm])  # Cournot followers: q = (12 − x) / 3 each.
    assert (result.status, result.objective) == ("optimal", pytest.approx(12))
    assert result.certificate.ties == "none"


def test_a_leader_binary_that_switches_a_follower_variable():
    model = build(
        "25*build + 9*dear",
        "cheap + 9*dear",
        x={"build": (0, 1)},
        y={"cheap": (0, 3), "dear": POSITIVE},
        rows=["build*cheap + dear == 5"],
        integers=["build"],
    )
    result = solve(model, [model.follower])
    assert (result.status, result.objective, model.build.value) == ("optimal", pytest.approx(43), 1)


def test_a_leaders_own_ordered_set():
    model = build("max y", "(y - a - 2*b)**2", x={"a": (0, 3), "b": (0, 2)}, y={"y": POSITIVE})
    model.one = pyo.SOSConstraint(rule=lambda m: [m.a, m.b], sos=1)
    assert solve(model, [model.follower]).objective == pytest.approx(4)


def test_multipliers_of_rows_that_do_not_bind_the_follower_are_zero():
    model = build("x", "y", x={"x": (0, 9)}, y={"y": POSITIVE}, rows=["x >= 2", "y >= 1"])
    rows = model.follower.rows
    model.goal.expr -= sum(kkt.multiplier(model.follower, row) for row in rows.values())
    assert solve(model, [model.follower]).objective == pytest.approx(1)
    rows[2].deactivate()
    assert solve(model, [model.follower]).objective == pytest.approx(2)
    model.follower.y.fix(3)
    assert solve(model, [model.follower]).objective == pytest.approx(2)
