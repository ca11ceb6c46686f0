"""Cuts and tests of optimality for non-convex followers, against optima found on a fine grid."""

import math

import numpy as np
import pytest
from mpec.points import breach, compiled, point_of
from mpec.problems import build
from scipy.optimize import minimize_scalar

from bilevel.mpec.certify.confirmation import Confirmed, Refuted, confirm, proof_at, sharpened
from bilevel.mpec.certify.isolation import is_kkt_point
from bilevel.mpec.certify.optimal_set import optimal_set
from bilevel.mpec.certify.rays import has_ray
from bilevel.mpec.local.polish import pattern_at, piece_of
from bilevel.mpec.methods import cuts
from bilevel.mpec.methods.enumeration import bound_by_enumeration, few_decisions
from bilevel.mpec.methods.irregular import cases, possible_irregularities
from bilevel.mpec.methods.second_order import exclude_maximum
from bilevel.mpec.search.incumbent import Incumbent
from bilevel.solvers.clock import Clock
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import evaluate
from kkt.algebra.program import Program, Relation

DECISIONS = np.linspace(-1, 1, 17)


class Wells:
    """A quartic in y on −2 <= y <= 1.2 + slope·x, whose KKT points are known from its roots."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.a, self.b, self.c = random.uniform(-1, 1, 3).round(2).tolist()
        self.sign, self.slope = (1, -1)[seed % 2], (0, 0.7, -0.7)[seed % 3]
        text = f"{self.sign}*(y**4/4 - y**2) + {self.a}*x*y**2 + ({self.b}*x + {self.c})*y"
        rows = [f"y <= 1.2 + {self.slope}*x"]
        self.model = build("y", text, x={"x": (-1, 1)}, y={"y": (-2, None)}, rows=rows)
        self.problem = compiled(self.model)

    def kkt_points(self, x):
        """The optimum first."""
        cost = np.poly1d([self.sign / 4, 0, self.a * x - self.sign, self.b * x + self.c, 0])
        top = 1.2 + self.slope * x
        found = [y.real for y in cost.deriv().roots if not y.imag and -2 < y.real < top]
        found += [y for y, side in ((-2, 1), (top, -1)) if side * cost.deriv()(y) >= 0]
        found.sort(key=cost)
        assert cost(found[0]) <= cost(np.linspace(-2, top, 2001)).min() + 1e-12
        return [point_of(self.model, self.problem, x=x, y=y) for y in found]


@pytest.mark.parametrize("seed", range(12))
def test_cuts_keep_every_optimum_and_no_false_point_passes_for_one(seed):
    wells = Wells(seed)
    problem, (follower,) = wells.problem, wells.problem.followers
    program = problem.with_kkt_of(problem.followers)
    points = [wells.kkt_points(x) for x in DECISIONS]
    removed = 0
    for best, *false_points in points[1::4]:
        for false in false_points:
            assert is_kkt_point(problem, follower, sharpened(problem, false))
            assert proof_at(problem, follower, sharpened(problem, false)) is None
            refuted = Refuted(follower, false, best)
            for parts in (
                cuts.exclude(program, refuted),
                exclude_maximum(program, follower, false),
            ):
                for optimum, *_ in points if parts else ():
                    assert min(breach(part, optimum) for part in parts) < 1e-7
                removed += bool(parts) and min(breach(part, false) for part in parts) > 1e-6
    assert removed


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_confirmation_takes_the_optimum_and_refutes_the_other_kkt_points(seed):
    wells = Wells(seed)
    points = [sharpened(wells.problem, point) for point in wells.kkt_points(0.3)]
    kinds = [type(confirm(wells.problem, point, Clock(None))) for point in points]
    assert kinds == [Confirmed, *[Refuted] * (len(points) - 1)] and len(points) > 1


def test_both_sides_of_a_corner_in_the_followers_answer_are_kept():
    model = build("y", "-y**2", x={"x": (-0.4, 0.4)}, y={"y": (-0.5, 1)}, rows=["y <= 1 - x"])
    problem = compiled(model)
    false, best = (point_of(model, problem, x=0, y=y) for y in (-0.5, 1))
    refuted = Refuted(problem.followers[0], false, best)
    parts = cuts.exclude(problem.with_kkt_of(problem.followers), refuted)
    for x in np.linspace(-0.4, 0.4, 9):
        optimum = point_of(model, problem, x=x, y=min(1, 1 - x))
        assert min(breach(part, optimum) for part in parts) < 1e-9


def test_the_leaders_rows_must_hold_where_a_flat_follower_really_goes():
    model = build("y", "exp(-y)", y={"y": (0, 60)}, leader_rows=["y <= 50"])
    problem = compiled(model)
    best = Incumbent(problem, Clock(None), 1e-4, None)
    refuted = best.offer(
        problem.without_optimality().minimising({}), point_of(model, problem, y=45)
    )
    assert best.value == math.inf and refuted.is_flat


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("tilt", [1e-4, 1e-8, 1e-12])
def test_wells_that_differ_by_less_than_a_solvers_tolerance(tilt, side):
    model = build("y", f"(y**2 - 1)**2 + {side * tilt}*y", y={"y": (-2, 2)})
    problem = compiled(model)
    deeper, other = (sharpened(problem, point_of(model, problem, y=y)) for y in (-side, side))
    assert confirm(problem, deeper, Clock(None)).bases == ("global_solve",)
    assert confirm(problem, other, Clock(None)).better == pytest.approx(deeper)


@pytest.mark.parametrize("slope", np.linspace(0.2, 3.8, 10).round(1).tolist())
def test_the_lagrangian_of_a_concave_follower_at_a_bound(slope):
    """slope·y − y² on [0, 2] has a KKT point at 0, which is its optimum from a slope of 2."""
    model = build("y", f"{slope}*y - y**2", y={"y": (0, 2)})
    problem = compiled(model)
    proof = proof_at(problem, problem.followers[0], point_of(model, problem, y=0))
    assert proof == ("lagrangian" if slope > 2 else None)


@pytest.mark.parametrize(("row", "proof"), [("y == 2*z", "lagrangian"), ("2*y == z", None)])
def test_the_lagrangian_along_an_equality(row, proof):
    model = build("y", "y**2 - z**2", y={"y": (-1, 1), "z": (-1, 1)}, rows=[row])
    problem = compiled(model)
    assert proof_at(problem, problem.followers[0], point_of(model, problem, y=0, z=0)) == proof


@pytest.mark.parametrize(
    ("follower", "bounds", "y"),
    [
        ("1/y**2", (1, 1e6), 1e5),
        ("exp(-y)", (0, 900), 800),
        ("max sqrt(y)", (0, 1), 1e-30),
        ("max log(y)", (0, 1), 1e-14),
        ("(y - 1)**4", (0, 2), 1.0001),
        ("y", (0, 1), 1e-6),
    ],
)
def test_a_small_slope_or_a_short_newton_step_is_not_stationary(follower, bounds, y):
    model = build("y", follower, y={"y": bounds})
    problem = compiled(model)
    assert not is_kkt_point(problem, problem.followers[0], point_of(model, problem, y=y))


@pytest.mark.parametrize(
    ("follower", "bounds", "row", "prices"),
    [("y", (None, None), "y**2 <= x", [1]), ("max sqrt(y)", (0, None), "y <= x", [])],
)
def test_an_optimum_with_no_multipliers_lies_in_an_irregular_case(follower, bounds, row, prices):
    model = build("x", follower, x={"x": (0, 2)}, y={"y": bounds}, rows=[row])
    problem = compiled(model)
    point = np.zeros(len(problem.columns))
    point[problem.followers[0].multipliers[: len(prices)]] = prices
    found = cases(problem, possible_irregularities(problem, Clock(None)))
    assert min(breach(program, point) for program, _ in found) == 0
    model.x.setlb(1)
    model.follower.y.setlb(None if prices else 0.5)
    assert not possible_irregularities(compiled(model), Clock(None))


def test_the_optimal_set_holds_every_tie_and_nothing_else():
    rows = ["a + b + c == 6"]
    model = build("a", "a + b + 2*c", y={"a": (0, 4), "b": (0, 5), "c": (0, 9)}, rows=rows)
    problem = compiled(model)
    tied = optimal_set(problem, point_of(model, problem, a=4, b=2, c=0))
    for a, b, c in [(1, 5, 0), (4, 2, 0), (2.5, 3.5, 0), (2, 3, 1)]:
        assert (breach(tied, point_of(model, problem, a=a, b=b, c=c)) < 1e-9) == (c == 0)


@pytest.mark.parametrize("seed", range(3))
def test_the_enumerations_bound_is_the_least_value_of_any_decision(seed):
    a, b = np.random.default_rng(seed).uniform(0.5, 2, 2).round(2).tolist()
    model = build(
        f"(y - 1)**2 + {b}*(m - n)/9",
        f"exp(y) - ({a}*n + m + 1)*y",
        x={"n": (0, 3), "m": (0, 2)},
        y={"y": (-5, 5)},
        leader_rows=["n + m >= 1", "n - m <= 2"],
        integers=["n", "m"],
    )
    values = [
        (minimize_scalar(lambda y, n=n, m=m: math.exp(y) - (a * n + m + 1) * y).x - 1) ** 2
        + b * (m - n) / 9
        for n in range(4)
        for m in range(3)
        if n + m >= 1 and n - m <= 2
    ]
    problem = compiled(model)
    decisions = few_decisions(problem)
    bound = bound_by_enumeration(Incumbent(problem, Clock(None), 1e-6, None), decisions)
    assert len(decisions) == len(values)
    assert bound * problem.scale == pytest.approx(min(values), abs=1e-5)


@pytest.mark.parametrize("hard", ["n", "(1 - n)"])
def test_one_decision_in_doubt_keeps_the_enumerations_bound_down(hard):
    """At the hard decision no multipliers prove the answer, so any y up to 2 must be allowed."""
    follower = f"y**4 + (1 - 3*{hard})*y**2 + y/10"
    model = build("-y", follower, x={"n": (0, 1)}, y={"y": (-2, 2)}, integers=["n"])
    problem = compiled(model)
    best = Incumbent(problem, Clock(None), 1e-4, None)
    assert bound_by_enumeration(best, few_decisions(problem)) * problem.scale == pytest.approx(-2)


def test_the_leader_does_not_move_along_a_ray_past_a_non_convex_follower():
    """y = 0 is stationary for every x, and optimal only up to x = 1."""
    model = build("-x", "(1 - x)*y**2", x={"x": (0, None)}, y={"y": (-1, 1)})
    problem = compiled(model)
    point, program = point_of(model, problem, x=0, y=0), problem.with_kkt_of(problem.followers)
    piece = piece_of(program, point, pattern_at(program, point))
    best = Incumbent(problem, Clock(None), 1e-4, None)
    best._consider(point, piece)
    assert has_ray(piece, point, set(), Clock(None)) and best.value == 0


@pytest.mark.parametrize(
    ("objective", "row", "held", "expected"),
    [
        ({(0,): -1.0}, {(1,): 1.0, (0,): -1.0}, set(), True),
        ({(0,): -1.0}, {(1,): 1.0, (0,): -1.0}, {1}, False),
        ({(0,): -1.0}, {(): 9.0, (0, 0): -1e-9}, set(), False),
        ({(0,): -1.0, (0, 0): 1e-9}, {}, set(), False),
        ({(0,): 1.0}, {}, set(), False),
    ],
)
def test_a_ray_must_stay_feasible_and_fall_for_ever(objective, row, held, expected):
    columns = Columns()
    columns.add("a", 0), columns.add("b", 0)
    program = Program(columns, objective, [Relation("", row)])
    assert evaluate(row, np.zeros(2)) >= 0
    assert has_ray(program, np.zeros(2), held, Clock(None)) == expected
