"""No choice of units or origins makes a status or a bound false, or costs a convex proof."""

import json
import math

import pyomo.environ as pyo
import pytest
from mpec import pitfalls
from mpec.disguise import check_in_disguise, entry, enumerated_entry
from mpec.problems import build, from_textbook

import kkt
from bilevel.mpec import solve

UNIT, POSITIVE, FREE = (-1, 1), (0, None), (None, None)
CONVEX = {
    "tolls": entry(
        "-t*a",
        "0.5*a**2 + t*a + 0.5*b**2 + 6*b",
        -32,
        x={"t": (0, 30)},
        y={"a": POSITIVE, "b": POSITIVE},
        equalities=["a + b - 10"],
    ),
    "logarithm": entry("y", "x*y - log(y)", 0.5, x={"x": (1, 2)}, y={"y": (0.01, None)}),
    "exponential": entry(
        "x - 4*y", "exp(y) - x*y", 4 - 4 * math.log(4), x={"x": (1, 9)}, y={"y": FREE}
    ),
    "quartic": entry("(x - 3)**2 + y**2", "(y - x + 1)**4", 2, x={"x": (0, 5)}, y={"y": (0, 9)}),
    "flat": entry("x + y/1000", "x/y**2", 2, x={"x": (1, 2)}, y={"y": (1, 1000)}),
    "zero": entry("(x - 1)**2 + (y - 2)**2", "(y - 2*x)**2", 0, x={"x": FREE}, y={"y": FREE}),
}
NON_CONVEX = {
    "wells": entry("y", "(4*y**2 - 1)**2 + 2*y**3 - 1.5*y", 0.5, y={"y": UNIT}),
    "near tie": entry("x - y", "x*y**2/2 - y*x**3", -1, x={"x": UNIT}, y={"y": UNIT}),
    "two roots": entry(
        "-y", "y", (math.sqrt(5) - 5) / 2, y={"y": (0, 4)}, equalities=["y - 0.2*y**2 - 1"]
    ),
}


def seeds(quick, all_of_them):
    slow = (pytest.param(k, marks=pytest.mark.slow) for k in range(quick, all_of_them))
    return [*range(quick), *slow]


@pytest.mark.parametrize("seed", [*seeds(25, 140), 148, 687])
def test_enumerated_problems_in_disguise(seed):
    check_in_disguise(enumerated_entry(seed), seed, 2e-5, must_be_proven=True)


@pytest.mark.parametrize("seed", seeds(5, 40))
def test_the_same_with_enough_idle_variables_for_the_structured_route(seed):
    problem = enumerated_entry(seed)
    follower = problem["follower"]
    for k in range(25):
        follower["variables"][f"p{k}"] = (0, 3)
        follower["at_most_zero"].append(f"1 - p{k} - p{(k + 1) % 25}")
        follower["minimize"] += f" + {1 + k % 3}*p{k}"
    check_in_disguise(problem, seed, 2e-5, must_be_proven=True)


@pytest.mark.parametrize("seed", seeds(1, 10))
@pytest.mark.parametrize("name", [*CONVEX, *NON_CONVEX])
def test_problems_solved_by_hand_in_disguise(name, seed):
    problem = (CONVEX | NON_CONVEX)[name]
    check_in_disguise(problem, seed, 2e-5, must_be_proven=name in CONVEX)


def test_textbook_problems_in_disguise(reference_dir):
    for seed, problem in enumerate(json.loads((reference_dir / "textbook.json").read_text())):
        check_in_disguise(problem, seed, 2e-3, must_be_proven=True)


@pytest.mark.slow
def test_published_nonlinear_problems_in_disguise(reference_dir):
    for seed, problem in enumerate(json.loads((reference_dir / "nonlinear.json").read_text())):
        plain = from_textbook(problem)
        is_convex = kkt.derive(plain.follower).convexity == "convex"
        # The follower of fz_1998_01 has a continuum of optima with no multipliers.
        is_easy = is_convex and problem["name"] != "fz_1998_01"
        check_in_disguise(problem, seed, 3e-3, is_easy, time_limit=60 if is_easy else 5)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("saver", ()),
        ("saver", (1e8, 6)),
        ("saver", (5, 2)),
        ("diminishing", ()),
        ("diminishing", (1e7, 1)),
        ("diminishing", (300, 7)),
        ("near_tie", ()),
        ("near_tie", (10,)),
        ("near_tie", (-1e6,)),
        ("two_wells", ()),
        ("two_wells", (1e-4,)),
        ("two_wells", (1e7,)),
        ("two_roads", ()),
        ("two_roads", (1e-3,)),
        ("two_roads", (1e6,)),
        ("huge_m", ()),
    ],
)
def test_flat_followers_near_ties_and_large_units(name, arguments):
    model, followers, optimum, options = getattr(pitfalls, name)(*arguments)
    result = solve(model, followers, **options)
    assert (result.status, result.objective) == ("optimal", pytest.approx(optimum, rel=1e-5))
    assert result.bound == pytest.approx(optimum, rel=1.1e-4)


@pytest.mark.parametrize(
    ("leader", "follower", "y", "rows", "optimum"),
    [
        ("x + y", "x*exp(-y)", (0, 60), [], 61),
        ("x + y", "z", (1, 1e4), ["z >= x/y**2"], 10001),
        ("x + y", "z**2 + x/y**2", (1, 1e4), [], 10001),
        ("x + y", "z**2 - 1e-11*x*y", (0, 1), [], 2),
        ("x + y", "(y - z)**2 + 1e-9*(y + z - 2*x)**2", (0, 5), [], 2),
        ("x + y", "max sqrt(y)*x/1e9 - z**2", (0, 5), [], 6),
        pytest.param(
            "x - y", "y**4 - 4*y**3 + 6*y**2 - 4*y", (0, 5), [], 0, marks=pytest.mark.slow
        ),
    ],
)
def test_a_slope_below_any_tolerance_still_moves_the_follower(leader, follower, y, rows, optimum):
    model = build(leader, follower, x={"x": (1, 2)}, y={"y": y, "z": (-9, 9)}, rows=rows)
    result = solve(model, [model.follower], time_limit=10)
    assert result.status in ("optimal", "feasible")
    assert result.objective == pytest.approx(optimum, rel=1e-4, abs=1e-4)
    assert result.bound <= optimum + 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("shift", [3, 10])
def test_a_near_tie_that_rounding_hides_is_not_taken_for_a_tie(shift):
    """Multiplied out, the follower's objective has terms of 1e4, and a difference of 2|u|³."""
    u = f"(x - {shift})"
    cube = f"(x**3 - {3 * shift}*x**2 + {3 * shift**2}*x - {shift**3})"
    model = build(
        f"{u} - y", f"{u}*y**2/2 - y*{cube}", x={"x": (shift - 1, shift + 1)}, y={"y": UNIT}
    )
    result = solve(model, [model.follower], time_limit=5)
    assert result.objective >= -1.0001 and result.bound <= -1 + 1e-9


@pytest.mark.slow
def test_a_slope_that_underflows_confirms_nothing():
    model = build("x + y", "x*exp(-y)", x={"x": (1, 2)}, y={"y": (0, 2000)})
    result = solve(model, [model.follower], time_limit=1)
    assert result.status == "unknown" or result.objective == pytest.approx(2001)


def test_a_flat_follower_has_no_ties():
    model, followers, optimum, _ = pitfalls.diminishing(1e6, 3)
    certificate = solve(model, followers).certificate
    assert (certificate.ties, certificate.worst_objective) == ("none", pytest.approx(optimum))


@pytest.mark.parametrize("size", [1e-4, 1, 1e5])
@pytest.mark.parametrize("loose", [1e9, 1e15, 1e20])
def test_loose_limits_do_not_set_the_units(size, loose):
    """The follower takes y = 2x, and the leader's best is then at x = 1.2 times the size."""
    leader, rows = f"(x/{size} - 2)**2 + (y/{size} - 2)**2", [f"x + y <= {loose}"]
    model = build(leader, "(y - 2*x)**2", x={"x": (0, loose)}, y={"y": (-loose, loose)}, rows=rows)
    result = solve(model, [model.follower])
    assert (result.status, result.objective) == ("optimal", pytest.approx(0.8, rel=1e-4))
    assert pyo.value(model.x) == pytest.approx(1.2 * size, rel=1e-2)


@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e12, 1e15])
def test_a_penalty_that_drowns_the_rest_of_the_objective_gives_no_false_optimum(penalty):
    model = build(
        f"{penalty}*s + (x - 1)**2 + (y - 3)**2",
        "(y - x)**2",
        x={"x": (0, 10), "s": (0, 1)},
        y={"y": (0, 10)},
        leader_rows=["x <= 9 + s"],
        integers=["s"],
    )
    result = solve(model, [model.follower])
    if penalty <= 1e9:
        assert (result.status, result.objective) == ("optimal", pytest.approx(2, rel=1e-4))
    else:
        assert result.status == "feasible" and result.certificate.notes
    assert result.bound <= 2 + 1e-6
