"""Problems on which the plain KKT reformulation gives a wrong answer."""

import math

import pytest
from mpec import pitfalls
from mpec.problems import build

from bilevel.mpec import solve
from bilevel.mpec.methods import stages

FREE, POSITIVE = (None, None), (0, None)


def needs_a_large_m(leader_rows=()):
    """Pineda and Morales (2019): the optimum, −102, has a multiplier of 100."""
    return build(
        "-x - y",
        "y",
        x={"x": (0, 2)},
        y={"y": POSITIVE},
        rows=["x - 0.01*y <= 1"],
        leader_rows=leader_rows,
    )


def test_derived_ms_are_proven_and_in_the_users_units():
    model = needs_a_large_m()
    result = solve(model, [model.follower], "big_m", "highs")
    assert (result.status, result.objective) == ("optimal", pytest.approx(-102))
    assert result.certificate.big_m == "proven"
    row = next(entry for entry in result.big_ms if entry.name == "follower.rows[1]")
    assert row.proven
    assert row.multiplier == pytest.approx(100, rel=1e-3)


def test_a_small_m_is_never_called_optimal_or_infeasible():
    model = needs_a_large_m()
    result = solve(model, [model.follower], "big_m", "highs", big_m=50, confirm_big_m=False)
    assert (result.status, result.bound, result.certificate.big_m) == ("feasible", None, "assumed")
    model = needs_a_large_m(["x >= 1.8"])
    result = solve(model, [model.follower], "big_m", "highs", big_m=50, confirm_big_m=False)
    assert result.status != "infeasible"


def test_sos1_repairs_what_a_small_m_cut_off():
    model = needs_a_large_m()
    result = solve(model, [model.follower], "big_m", "highs", big_m=50)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-102))
    assert result.certificate.big_m == "confirmed"


@pytest.mark.parametrize("solver", ["scip", "highs", "gurobi"])
def test_a_huge_m_does_not_break_complementarity(solver):
    """The follower takes y = |x − 1|. A leak in its pairs would let the leader have more."""
    rows = ["y >= x - 1", "y >= 1 - x", "z <= x", "z >= 2*x - 3"]
    model = build("max y", "y + z", x={"x": (0, 3)}, y={"y": (0, 1e9), "z": FREE}, rows=rows)
    result = solve(model, [model.follower], "big_m", solver, big_m=1e12)
    assert (result.status, result.objective) == ("optimal", pytest.approx(2))


def test_a_false_root_is_cut_off():
    model = build("max y", "10*y", y={"y": (0, 4)}, rows=["y - 0.2*y**2 == 1"])
    result = solve(model, [model.follower])
    assert (result.status, result.objective) == ("optimal", pytest.approx((5 - math.sqrt(5)) / 2))
    assert result.certificate.follower_optimality == "lagrangian"


def test_where_no_cut_is_valid_the_status_says_so():
    model = build("max y", "10*y", x={"x": (0.9, 1)}, y={"y": (0, 4)}, rows=["y - 0.2*y**2 == x"])
    result = solve(model, [model.follower])
    assert (result.status, result.objective) == ("feasible", pytest.approx((5 - math.sqrt(5)) / 2))
    assert any("no valid cut" in note for note in result.certificate.notes)


@pytest.mark.parametrize("solver", ["scip", "highs", "gurobi"])
def test_a_concave_follower_whose_limit_the_leader_moves(solver):
    """The follower goes to the end that is farther from 0, so y >= 0 needs x >= 1."""
    model = build(
        "y", "-y**2", x={"x": (0, 3)}, y={"y": (-1, None)}, rows=["y <= x"], leader_rows=["y >= 0"]
    )
    result = solve(model, [model.follower], solver=solver)
    assert (result.status, result.objective) == ("optimal", pytest.approx(1))
    assert result.certificate.follower_optimality == "global_solve"


def test_a_follower_answer_that_turns_a_corner():
    model = build(
        "3*x + 2*y + y**2",
        "-y**3 - 2*y**2 - (2 + x)*y",
        x={"x": (-2, 2)},
        y={"y": (-2, 2)},
        rows=["y <= 1 - x"],
    )
    result = solve(model, [model.follower])
    assert (result.status, result.objective) == ("optimal", pytest.approx(2))


@pytest.mark.parametrize(
    ("follower", "bounds", "row"),
    [("y", FREE, "y**2 <= x"), ("max sqrt(y)", POSITIVE, "y <= x")],
)
def test_an_optimum_with_no_multipliers(follower, bounds, row):
    """Every KKT point has x >= 1 and a value of 2 at least."""
    model = build("3*x - y", follower, x={"x": (0, 2)}, y={"y": bounds}, rows=[row], integers=["x"])
    result = solve(model, [model.follower])
    assert (result.status, result.objective) == ("optimal", pytest.approx(0, abs=1e-6))


def test_until_optima_with_no_multipliers_are_searched_the_kkt_bound_does_not_count(monkeypatch):
    monkeypatch.setattr(stages, "MOST_CASES", 0)
    x, y = {"x": (0, 2)}, {"y": (0, 9)}
    model = build("y", "sqrt(y) + (y - x - 1)**2/9", x=x, y=y, leader_rows=["y <= 1e-3"])
    result = solve(model, [model.follower])
    assert result.status in (
        "optimal",
        "unknown",
    )  # The optimum is y = 0, where no slope is finite.
    assert result.bound <= 1e-6
    assert not any("discarded" in note for note in result.certificate.notes)


def test_a_ray_of_false_kkt_points_is_not_unbounded():
    """y = 0 is stationary for every x, and optimal only up to x = 1."""
    model = build("-x", "(1 - x)*y**2", x={"x": POSITIVE}, y={"y": (-1, 1)}, leader_rows=["y == 0"])
    result = solve(model, [model.follower], warm_start=True)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-1))


@pytest.mark.parametrize(
    ("leader", "follower", "x", "y", "integers", "status"),
    [
        ("-y", "(y - x)**2", POSITIVE, POSITIVE, (), "unbounded"),
        ("-y", "(y - x)**2", POSITIVE, POSITIVE, ("x",), "unbounded"),
        ("-x*y", "(y - x)**2", POSITIVE, POSITIVE, (), "unbounded"),
        ("-log(y + 1)", "(y - x)**2", POSITIVE, POSITIVE, (), "feasible"),
        ("y**3", "(y - x)**2", FREE, FREE, (), "feasible"),
        ("-y", "(1 + x)*y", (0, 1), POSITIVE, (), "optimal"),
        ("x", "-y", (0, 1), POSITIVE, (), "infeasible"),
        ("x", "y**3 - 3*y", (0, 1), FREE, (), "infeasible"),
    ],
)
def test_unbounded_leaders_relaxations_and_followers(leader, follower, x, y, integers, status):
    model = build(leader, follower, x={"x": x}, y={"y": y}, integers=integers)
    result = solve(model, [model.follower])
    assert result.status == status
    assert (model.follower.y.value is not None) == result.status.has_answer


def test_a_leader_whose_own_best_point_is_the_followers_too():
    model, followers, optimum, _ = pitfalls.cosines(5)
    result = solve(model, followers)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, abs=1e-6))
    assert any("feasible for the followers" in note for note in result.certificate.notes)
