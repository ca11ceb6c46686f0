"""Each rule that narrows the problem, on its own, keeps points that are known to be solutions.

The points are vertices of the KKT set, from an enumeration that shares no code with the package.
"""

import math
from functools import cache
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from mpec.enumeration import as_model, extreme_solutions, random_instance
from mpec.points import breach, compiled, is_within, point_of
from mpec.problems import build, three_sellers

import kkt
from bilevel.mpec.bounds.propagation import narrow, propagate
from bilevel.mpec.bounds.relaxation import Relaxation
from bilevel.mpec.bounds.signs import pair_beside_a_power, settled_by_signs
from bilevel.mpec.bounds.tightening import tighten
from bilevel.mpec.methods import branching
from bilevel.mpec.model.identities import kkt_program
from bilevel.mpec.model.options import Options
from bilevel.mpec.reformulation.formulation import draft, narrowed, with_bounds
from bilevel.solvers.clock import Clock
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import constant, evaluate, scaled, total
from kkt.algebra.program import OrderedSet, Pair, Program, Relation
from kkt.modes import big_m, sos1

SEEDS = range(30)


@cache
def sampled(seed):
    """The compiled problem, and some of its solutions. Odd seeds have a product to minimise."""
    instance = random_instance(seed)
    model, _ = as_model(instance)
    follower = model.follower
    y, rows = list(follower.y.values()), list(follower.rows.values())
    prices = [kkt.multiplier(follower, row) for row in rows[: len(instance.b)]]
    prices += [kkt.multiplier(follower, v, "lower") for v in y]
    prices += [kkt.multiplier(follower, v, "upper") for v in y if v.ub is not None]
    prices += [kkt.multiplier(follower, row) for row in rows[len(instance.b) :]]
    if seed % 2:
        model.goal.expr += model.x[0] * y[0]
    problem, points = compiled(model), []
    for primal, dual in extreme_solutions(instance):
        for variable, value in zip([*model.x.values(), *y, *prices], [*primal, *dual], strict=True):
            variable.set_value(float(value), skip_validation=True)
        points.append(problem.current_point())
        assert breach(problem.with_kkt_of(problem.followers), points[-1]) < 1e-7
    return problem, points


def test_the_samples_are_many():
    assert sum(len(sampled(seed)[1]) for seed in SEEDS) > 300


@pytest.mark.parametrize("seed", SEEDS)
def test_propagation_and_signs(seed):
    problem, points = sampled(seed)
    program = problem.with_kkt_of(problem.followers)
    signed = settled_by_signs(problem, program)
    propagate(program)
    for point in points:
        assert breach(program, point) < 1e-7 and breach(signed, point) < 1e-7


@pytest.mark.parametrize("seed", SEEDS)
def test_tightening_by_linear_programs(seed):
    problem, points = sampled(seed)
    program = problem.with_kkt_of(problem.followers)
    proven = tighten(program, [], Clock(None), for_big_m=True)
    for point in points:
        assert is_within(proven.columns, point)
        assert breach(narrowed(program, proven), point) < 1e-7
        assert proven.floor <= evaluate(program.objective, point) + 1e-7
        for pair in program.pairs:
            assert evaluate(pair.slack, point) <= proven.largest_slack[pair.multiplier] + 1e-7


@pytest.mark.parametrize("seed", SEEDS)
def test_duality_rows_proven_ms_and_the_incumbents_ceiling(seed):
    problem, points = sampled(seed)
    program = kkt_program(problem, problem.followers)
    values = [evaluate(problem.objective, point) for point in points]
    ceiling = float(np.median(values)) if points else math.inf
    dual = draft(program, problem.followers, "strong_duality", {})
    stated = draft(program, problem.followers, "big_m", {})
    options = Options("big_m", "auto", {}, {})
    stated = with_bounds(stated, problem, problem.followers, options, Clock(None), ceiling)
    for point, value in zip(points, values, strict=True):
        assert evaluate(program.objective, point) == pytest.approx(value, abs=1e-6)
        assert breach(dual.build(dual.root), point) < 1e-6
        if value <= ceiling:
            assert stated.floor <= value + 1e-6 and breach(stated.root, point) < 1e-7
            active = [point[pair.multiplier] > 1e-9 for pair in stated.root.pairs]
            whole = np.append(point, active)
            assert stated.has_assumed_m or breach(stated.build(stated.root), whole) < 1e-6


def test_the_rules_do_narrow():
    """Or the tests above would pass with rules that do nothing."""
    settled = bounded = floors = 0
    for seed in SEEDS:
        problem, _ = sampled(seed)
        proven = tighten(problem.with_kkt_of(problem.followers), [], Clock(None), for_big_m=True)
        settled += len(proven.settled)
        bounded += sum(0 < proven.columns.upper[k] < math.inf for k in proven.largest_slack)
        floors += proven.floor > -math.inf
    assert min(settled, bounded, floors) > 10


@pytest.mark.parametrize("seed", range(60))
def test_propagation_and_mccormick_planes_on_random_polynomials(seed):
    random, columns = np.random.default_rng(seed), Columns()
    for k in range(3):
        lower = int(random.integers(-4, 3))
        columns.add("", lower, lower + int(random.integers(1, 6)), integer=k == 2)
    columns.apply(str(random.choice(["exp", "sin", "abs"])), {(0,): 0.5, (1,): -0.3})
    points = random.uniform(columns.lower, columns.upper, (400, 4))
    points[:8, :3] = list(product(*zip(columns.lower[:3], columns.upper[:3], strict=True)))
    points[:, 2] = points[:, 2].round()
    for point in points:
        columns.complete(point)

    def polynomial(terms):
        factors = (sorted(random.integers(0, 4, random.integers(1, 4))) for _ in range(terms))
        return total({tuple(map(int, monomial)): random.normal()} for monomial in factors)

    rows = [polynomial(int(random.integers(1, 3))) for _ in range(2)]
    rows = [Relation("", total((p, constant(-evaluate(p, points[8]))))) for p in rows]
    program = Program(columns, polynomial(3), rows)
    inside = [point for point in points if breach(program, point) < 1e-12]
    for sign in (1, -1):
        objective = scaled(program.objective, sign)
        least = min(evaluate(objective, point) for point in inside)
        assert (
            -math.inf < Relaxation(program.minimising(objective)).least_objective() <= least + 1e-7
        )
    propagate(program)
    assert all(is_within(columns, point) for point in inside)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_factor_that_can_be_zero_leaves_the_other_free(sign):
    columns = Columns()
    columns.add("x", -1, 1), columns.add("y", min(sign, 0), max(sign, 0))
    propagate(Program(columns, {}, [Relation("", {(0, 1): 1.0})]))
    assert is_within(columns, [1, 0]) and is_within(columns, [-1, 0])


def test_an_integer_bound_survives_rounding():
    columns = Columns()
    narrow(columns, columns.add("n", 0, 9, integer=True), 3 + 1e-12, 7 - 1e-12)
    assert (columns.lower, columns.upper) == ([3], [7])


def test_an_identity_makes_price_times_quantity_linear_and_keeps_its_value():
    model = three_sellers()
    market = model.follower
    revenue = kkt.multiplier(market, market.rows[1]) * market.own
    model.goal.expr, model.floor = -revenue, pyo.Constraint(expr=revenue >= 100)
    problem = compiled(model)
    program = kkt_program(problem, problem.followers)
    assert program.degree() == 1
    for offer, own, cheap, earned in [
        (5, 8, 2, 96),
        (20, 4, 6, 80),
        (29, 4, 6, 116),
        (40, 0, 6, 0),
    ]:
        point = point_of(model, problem, offer=offer, own=own, cheap=cheap, dear=10 - own - cheap)
        assert evaluate(program.objective, point) * problem.scale == pytest.approx(-earned)
        assert (breach(program, point) < 1e-9) == (earned >= 100)


@pytest.mark.parametrize(
    ("follower", "answer", "settled"),
    [
        ("x/y**2", lambda x: 3, 1),
        ("-x/y**2", lambda x: 1, 1),
        ("(x - 1)*y", lambda x: 3 if x == 1 else 1, 0),
        ("(y - 2*x + 1.5)**4", lambda x: min(max(2 * x - 1.5, 1), 3), 0),
        ("(2*x - 1.5 - y)**6", lambda x: min(max(2 * x - 1.5, 1), 3), 0),
    ],
)
def test_signs_of_a_flat_slope(follower, answer, settled):
    model = build("y", follower, x={"x": (1, 3)}, y={"y": (1, 3)})
    problem = compiled(model)
    whole = problem.with_kkt_of(problem.followers)
    parts = [settled_by_signs(problem, whole)]
    assert len(whole.pairs) - len(parts[0].pairs) == settled
    assert (pair_beside_a_power(problem, whole) is not None) == follower.endswith(("4", "6"))
    for pair in parts[0].pairs:
        halves = (half for part in parts for half in branching.split_pair(part, pair))
        parts = list(filter(None, (settled_by_signs(problem, half) for half in halves)))
    for x in np.linspace(1, 3, 21):
        point = point_of(model, problem, x=x, y=answer(x))
        assert min(breach(part, point) for part in parts) < 1e-9


def test_the_parts_of_a_split_hold_every_point():
    columns = Columns()
    n, a, b, c = (columns.add("", -2, 2, integer=True) for _ in range(4))
    program = Program(columns, {}, sets=[OrderedSet((a, b, c), 2)])
    paired = Program(columns, {}, pairs=[Pair("", n, {(a,): 1.0})])
    splits = [
        (program, branching.split_integer(program, n, 1)),
        (program, branching.split_set(program)),
        (program, branching.split_for_bounds(program, [b])),
        (paired, branching.split_pair(paired, paired.pairs[0])),
    ]
    for whole, parts in splits:
        assert len(parts) > 1
        for point in map(np.array, product(range(-2, 3), repeat=4)):
            assert breach(whole, point) > 0 or min(breach(part, point) for part in parts) == 0


@pytest.mark.parametrize("limit", [5.0, 1e12])
def test_each_mode_admits_both_sides_of_a_pair_and_not_the_middle(limit):
    for price, y in [(3, limit), (0, 0), (0, limit), (3, 0)]:
        columns, slack = Columns(), limit - y
        pair = Pair("", columns.add("price", 0), {(): limit, (columns.add("y"),): -1.0})
        with_m, with_set = Program(columns.copy(), {}), Program(columns.copy(), {})
        big_m.add(with_m, pair, limit, 3)
        sos1.add_safely(with_set, pair)
        for program, extras in ((with_m, (0, 1)), (with_set, (0, slack))):
            least = min(breach(program, np.array([price, y, extra])) for extra in extras)
            assert (least == 0) == (price * slack == 0)
