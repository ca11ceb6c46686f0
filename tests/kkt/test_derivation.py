"""The derived conditions, against finite differences and SciPy's shadow prices."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity
from scipy.optimize import linprog

import kkt


def one_variable(bounds=(None, None), **var_options):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=1.0)
    model.f = pyo.Block()
    model.f.y = pyo.Var(bounds=bounds, initialize=0.5, **var_options)
    return model, model.f


def slope(function, variable, step=1e-6):
    middle, values = variable.value, []
    for value in (middle + step, middle - step):
        variable.set_value(value, skip_validation=True)
        values.append(function())
    variable.set_value(middle, skip_validation=True)
    return (values[0] - values[1]) / (2 * step)


@pytest.mark.parametrize(
    "name",
    "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh".split(),  # noqa: SIM905
)
def test_every_smooth_function(name):
    model, f = one_variable()
    shift = 1.5 if name == "acosh" else 0.1
    f.goal = pyo.Objective(expr=getattr(pyo, name)(model.x * f.y**2 + shift))
    derived = pyo.value(kkt.derive(f).stationarity(f.y))
    assert derived == pytest.approx(slope(f.goal, f.y), rel=1e-7)


def intricate():
    model = pyo.ConcreteModel()
    model.x = pyo.Var()
    model.p = pyo.Param(mutable=True, initialize=1.7)
    f = model.f = pyo.Block()
    f.y = y = pyo.Var(range(3), bounds=(0.1, model.p))
    f.held = pyo.Var()
    f.held.fix(0.8)
    f.shared = pyo.Expression(expr=y[0] * y[1] + model.p * y[2] + abs(model.x))
    f.unit = pyo.Block(["a", "b"])
    for k, unit in enumerate(f.unit.values()):
        unit.z = pyo.Var([1], domain=pyo.NonNegativeReals)
        unit.cap = pyo.Constraint(expr=unit.z[1] / y[k] <= model.x * f.shared)
    f.span = pyo.Constraint(expr=pyo.inequality(model.x, f.shared**2 - y[0] ** y[1], model.p))
    f.balance = pyo.Constraint(expr=model.x * f.held == 2 ** y[2] - f.held * f.unit["b"].z[1])
    f.off = pyo.Constraint(expr=y[0] >= 100)
    f.off.deactivate()
    f.goal = pyo.Objective(expr=f.shared * y[1] - (y[2] - model.x) ** 3, sense=pyo.maximize)
    return model


@pytest.mark.parametrize("seed", range(3))
def test_stationarity_is_the_slope_of_the_documented_lagrangian(seed):
    model = intricate()
    f, system = model.f, kkt.derive(model.f)
    m = system.multiplier
    body = f.shared**2 - f.y[0] ** f.y[1]
    lagrangian = (
        -f.goal.expr
        + m(f.span, "lower") * (model.x - body)
        + m(f.span, "upper") * (body - model.p)
        + m(f.balance) * (model.x * f.held - 2 ** f.y[2] + f.held * f.unit["b"].z[1])
        + sum(m(y, "lower") * (0.1 - y) + m(y, "upper") * (y - model.p) for y in f.y.values())
        + sum(
            m(u.cap) * (u.z[1] / f.y[k] - model.x * f.shared) - m(u.z[1]) * u.z[1]
            for k, u in enumerate(f.unit.values())
        )
    )
    random = np.random.default_rng(seed)
    for variable in model.component_data_objects(pyo.Var):
        variable.value = random.uniform(0.3, 1.5)
    model.p = 2.3
    assert len(system.variables) == 5
    for variable in system.variables:
        expected = slope(lambda: pyo.value(lagrangian), variable)
        assert pyo.value(system.stationarity(variable)) == pytest.approx(expected, rel=1e-6)


def test_components_are_named_and_indexed_like_the_followers_own():
    model = intricate()
    before = [c.name for c in model.component_objects()]
    system = kkt.derive(model.f)
    assert [c.name for c in model.component_objects()] == before
    assert list(system.block.stationarity.unit_z) == [("a", 1), ("b", 1)]
    assert list(system.block.complementarity.y_upper) == [0, 1, 2]
    assert list(system.block.primal_feasibility.unit_cap) == ["a", "b"]
    assert len(list(system.mpec_pairs().component_data_objects(Complementarity))) == 12


def test_the_block_and_its_mpec_pairs_can_be_solved_by_pyomo_alone():
    model, f = one_variable(bounds=(0, 3))
    model.x.fix(5)
    f.goal = pyo.Objective(expr=(f.y - model.x) ** 2)
    system = kkt.derive(f)
    price = system.multiplier(f.y, "upper")
    model.conditions, model.pairs = system.block, system.mpec_pairs()
    model.conditions.complementarity.deactivate()
    pyo.TransformationFactory("mpec.simple_disjunction").apply_to(model)
    pyo.TransformationFactory("gdp.bigm").apply_to(model, bigM=100)
    f.goal.deactivate()
    model.goal = pyo.Objective(expr=f.y)
    pyo.SolverFactory("highs").solve(model)
    assert (f.y.value, price.value) == pytest.approx((3, 4))


@pytest.mark.parametrize("swapped", [False, True])
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_recovered_multipliers_are_shadow_prices(swapped, sense):
    reference = linprog([2, 5, 9], [[1, 0, 0]], [4], [[1, 1, 1]], [10], bounds=(0, 8))
    model = pyo.ConcreteModel()
    model.demand = pyo.Var(initialize=10)
    f = model.f = pyo.Block()
    f.y = y = pyo.Var(range(3), bounds=(0, 8), initialize=dict(enumerate(reference.x)))
    sides = (y[0] + y[1], model.demand - y[2])
    f.balance = pyo.Constraint(expr=sides[swapped] == sides[not swapped])
    f.cap = pyo.Constraint(expr=-y[0] >= -4 if swapped else y[0] <= 4)
    f.goal = pyo.Objective(expr=int(sense) * (2 * y[0] + 5 * y[1] + 9 * y[2]), sense=sense)
    system = kkt.derive(f)
    assert system.recover_multipliers().worst().value < 1e-9
    assert system.multiplier(f.balance).value == pytest.approx(reference.eqlin.marginals[0])
    assert system.multiplier(f.cap).value == pytest.approx(-reference.ineqlin.marginals[0])
    assert system.multiplier(y[2], "lower").value == pytest.approx(reference.lower.marginals[2])
    y[1].value, y[2].value = 5, 1
    assert system.recover_multipliers().worst().value > 1


def test_an_equality_with_the_same_variable_on_both_sides_does_not_flip():
    slopes = []
    for swapped in (False, True):
        _, f = one_variable()
        sides = (3 * f.y, f.y**2 + 1)
        f.row = pyo.Constraint(expr=sides[swapped] == sides[not swapped])
        f.goal = pyo.Objective(expr=f.y)
        kkt.multiplier(f, f.row).value = 1
        slopes.append(pyo.value(kkt.derive(f).stationarity(f.y)))
    assert slopes[0] == slopes[1] != 1


def test_residuals_follow_mutable_bounds_and_carry_labels():
    model, f = one_variable(domain=pyo.NonNegativeReals)
    model.top = pyo.Param(mutable=True, initialize=0.5)
    f.y.setub(model.top)
    f.none = pyo.Constraint([])
    f.goal = pyo.Objective(expr=-3 * f.y)
    kkt.label(f, f.y, stationarity="20", feasibility="A.5", complementarity="A.9", sign="A.13")
    kkt.label(f, f.none, feasibility="A.7")
    system = kkt.derive(f)
    assert system.residuals().by_label()["20"] == np.inf
    assert set(system.recover_multipliers().by_label().values()) == {0.0}
    model.top = 0.25
    system.multiplier(f.y, "lower").set_value(-1, skip_validation=True)
    residuals = system.residuals()
    assert residuals.by_label() == {"20": 1, "A.5": 0.25, "A.9": 0.75, "A.13": 1, "A.7": 0}
    assert residuals.worst("A.5") == ("A.5", "y", None, 0.25)
    assert residuals.worst("A.7") is None


@pytest.mark.parametrize("copy", [lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_keeps_labels_and_multipliers_but_not_the_direct_solve(copy):
    model, f = one_variable(bounds=(0, None))
    f.goal = pyo.Objective(expr=f.y)
    model.goal = pyo.Objective(expr=kkt.multiplier(f, f.y))
    kkt.label(f, f.y, stationarity="20")
    kkt.attach_direct_solve(f, lambda: None)
    twin = copy(model)
    system = kkt.derive(twin.f)
    assert system.rows[0].multiplier is twin.goal.expr is not model.goal.expr
    assert kkt.derive(f).rows[0].multiplier is model.goal.expr
    assert len(system.variables) == 1
    assert "20" in system.residuals().by_label()
    assert system.direct_solve is None


def test_deep_and_heavily_shared_expressions():
    """Recursion would overflow on the first, and a tree walk would take 2⁶⁰ steps on the second."""
    _, f = one_variable()
    deep = f.y
    for _ in range(3000):
        deep = pyo.sin(deep)
    f.goal = pyo.Objective(expr=deep)
    assert kkt.derive(f).residuals().worst().value == pytest.approx(slope(f.goal, f.y), rel=1e-5)
    f.step = pyo.Expression(range(60))
    for k in range(60):
        last = f.step[k - 1] if k else f.y
        f.step[k] = 0.25 * last + 0.75 * last
    f.goal.expr = f.step[59]
    assert kkt.derive(f).residuals().worst().value == pytest.approx(1)


def test_a_reference_to_a_leader_variable_stays_the_leaders():
    model, f = one_variable()
    f.alias = pyo.Reference(model.x)
    f.goal = pyo.Objective(expr=f.alias[None] * f.y)
    assert [v.name for v in kkt.derive(f).variables] == ["f.y"]


@pytest.mark.parametrize(
    ("term", "cause"),
    [
        (lambda y: abs(y), "abs"),
        (lambda y: pyo.floor(y), "floor"),
        (lambda y: pyo.Expr_if(y >= 0, y, 0), "Expr_if"),
        (lambda y: pyo.sqrt(y**2), "kink"),
    ],
)
def test_non_smooth_followers_are_refused(term, cause):
    _, f = one_variable()
    f.goal = pyo.Objective(expr=f.y)
    f.rough = pyo.Constraint([7], rule=lambda *_: term(f.y) <= 1)
    with pytest.raises(kkt.FollowerError, match=rf"f\.rough\[7\].*{cause}"):
        kkt.derive(f)


def test_other_refusals_name_the_component():
    model, f = one_variable(bounds=(0, 1), domain=pyo.UnitInterval)
    with pytest.raises(kkt.FollowerError, match="exactly one active objective"):
        kkt.derive(f)
    f.goal = pyo.Objective(expr=f.y)
    f.on = pyo.Var([1, 2], domain=pyo.Binary)
    f.on[1].fix(1)
    with pytest.raises(kkt.FollowerError, match=r"f\.on\[2\].*integer"):
        kkt.derive(f)
    f.on[2].fix(0)
    f.either = pyo.SOSConstraint(var=f.on, sos=1)
    with pytest.raises(kkt.FollowerError, match=r"f\.either.*SOSConstraint"):
        kkt.derive(f)
    for arguments, message in [
        ((f.y,), "two multipliers"),
        ((f.y, "left"), "'lower' or 'upper'"),
        ((f.on,), "is indexed"),
        ((model.x,), "not declared in the follower"),
        ((f.goal,), "Only a constraint or a variable"),
    ]:
        with pytest.raises(kkt.FollowerError, match=message):
            kkt.multiplier(f, *arguments)
