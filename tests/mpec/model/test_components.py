"""Each kind of Pyomo component is honoured, or refused by name."""

import pyomo.environ as pyo
import pytest
from mpec import pitfalls
from mpec.problems import build
from pyomo import dae, gdp, network
from pyomo.mpec import Complementarity, complements

import kkt
from bilevel.errors import InputError
from bilevel.mpec import solve

TRANSFORMATIONS = [None, "mpec.standard_form", "mpec.nl"]


def base(leader="max x + y"):
    """y = max(x − 3, 0). Without a further condition the optimum is 7, at x = 5."""
    return build(leader, "y", x={"x": (0, 5)}, y={"y": (0, 9)}, rows=["y >= x - 3"])


def optimum(model):
    result = solve(model, [model.follower])
    assert result.status == "optimal"
    return pytest.approx(result.objective, abs=1e-6)


ONE_SIDED = [
    (lambda x, y: (x >= 0, y >= 0), "max x + y", 3),
    (lambda x, y: (x <= 4, y >= 0), "max x + y", 5),
    (lambda x, y: (y <= 1, x + y >= 2), "x + y", 2),
    (lambda x, y: (x + y == 5, y), "max x + y", 5),
]
RANGED = [  # Pyomo's mpec.nl fails on these.
    (lambda x, y: (pyo.inequality(1, x, 4.5), y - 1), "max x + y", 5),
    (lambda x, y: (1 - y, pyo.inequality(1, x, 4.5)), "max x + y", 6),
    (lambda x, y: (1 - y, pyo.inequality(1, x, 4.5)), "x + y", 1),
]


@pytest.mark.parametrize(
    ("pair", "leader", "expected", "transformation"),
    [(*case, name) for case in ONE_SIDED for name in TRANSFORMATIONS]
    + [(*case, name) for case in RANGED for name in TRANSFORMATIONS[:2]],
)
def test_a_leaders_complementarity(pair, leader, expected, transformation):
    model = base(leader)
    model.either = Complementarity(expr=complements(*pair(model.x, model.follower.y)))
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(model)
    assert optimum(model) == expected
    model.either.deactivate()
    assert optimum(model) != expected or transformation == "mpec.nl"  # That one bounds x too.


@pytest.mark.parametrize("transformation", TRANSFORMATIONS)
def test_a_followers_complementarity_is_refused(transformation):
    model = base()
    model.follower.either = Complementarity(expr=complements(model.x >= 0, model.follower.y >= 0))
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(model)
    with pytest.raises(InputError, match=r"'follower\.either' is a Complementarity"):
        solve(model, [model.follower])


def disjunction(block, x):
    block.thing = gdp.Disjunction(expr=[[x <= 1], [x == 4]])


def disjunct(block, x):
    block.thing = gdp.Disjunct()
    block.thing.row = pyo.Constraint(expr=x <= 1)


def logic(block, x):
    block.flag = pyo.BooleanVar()
    block.thing = pyo.LogicalConstraint(expr=block.flag.implies(x <= 1))


def derivative(block, x):
    block.time = dae.ContinuousSet(bounds=(0, 1))
    block.level = pyo.Var(block.time)
    block.thing = dae.DerivativeVar(block.level)


def integral(block, x):
    block.time = dae.ContinuousSet(bounds=(0, 1))
    block.thing = dae.Integral(block.time, wrt=block.time, rule=lambda _, t: x)


def arc(block, x):
    block.other = pyo.Var(bounds=(0, 4))
    block.out, block.into = (network.Port(initialize={"v": v}) for v in (x, block.other))
    block.thing = network.Arc(source=block.out, destination=block.into)


def sos3(block, x):
    block.thing = pyo.SOSConstraint(rule=lambda _: [x], sos=3)


def sos_by_suffix(block, x):
    block.sosno = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    block.sosno[x] = 1


def foreign_block(block, x):
    block.model().elsewhere = [pyo.ConcreteModel()]
    block.thing = pyo.Reference(block.model().elsewhere, ctype=pyo.Block)


def external(block, x):
    block.function = pyo.ExternalFunction(lambda value: value)
    block.thing = pyo.Constraint(expr=block.function(x) <= 1)


def rounding(block, x):
    block.thing = pyo.Constraint(expr=pyo.floor(x) <= 1)


def scattered_domain(block, x):
    block.thing = pyo.Var(domain=pyo.Set(initialize=[1, 2, 4]))
    block.row = pyo.Constraint(expr=x <= block.thing)


@pytest.mark.parametrize("level", ["leader", "follower"])
@pytest.mark.parametrize(
    "add",
    [
        *(disjunction, disjunct, logic, derivative, integral, arc, sos3, sos_by_suffix),
        *(foreign_block, external, rounding, scattered_domain),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(add, level):
    model = base()
    add(model if level == "leader" else model.follower, model.x)
    with pytest.raises(InputError, match=r"thing|sosno"):
        solve(model, [model.follower])


@pytest.mark.parametrize(
    ("add", "transformation"), [(disjunction, "gdp.bigm"), (arc, "network.expand_arcs")]
)
def test_once_transformed_they_are_honoured(add, transformation):
    model = base()
    add(model, model.x)
    pyo.TransformationFactory(transformation).apply_to(model)
    assert optimum(model) == 5


@pytest.mark.parametrize("form", ["SOS2", "CC", "INC"])
def test_a_piecewise_function_of_the_leader(form):
    model = base()
    model.fee = pyo.Var()
    model.curve = pyo.Piecewise(
        model.fee,
        model.x,
        pw_pts=[0, 2, 4, 5],
        f_rule=[0, 4, 4, 9],
        pw_constr_type="EQ",
        pw_repn=form,
    )
    model.goal.expr -= model.fee
    assert optimum(model) == 1


def test_a_follower_made_of_references_decides_them():
    model, followers, expected, _ = pitfalls.referenced_variable()
    price = kkt.multiplier(model.f, model.y, "lower")
    result = solve(model, followers)
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected))
    assert any("References: 'y'" in note for note in result.certificate.notes)
    assert price.value + kkt.multiplier(model.f, model.f.need).value == pytest.approx(1)


def test_references_to_both_levels_variables_are_refused():
    model, followers, _, _ = pitfalls.referenced_variable()
    model.f.x = pyo.Reference(model.x)
    with pytest.raises(InputError, match="'f' has a Reference to every variable"):
        solve(model, followers)


def test_a_reference_beside_declared_variables_is_the_leaders_and_a_note_says_so():
    model = base()
    model.follower.alias = pyo.Reference(model.x)
    result = solve(model, [model.follower])
    assert result.objective == pytest.approx(7)
    assert any("does not decide 'x'" in note for note in result.certificate.notes)


def test_a_follower_with_no_variable_or_with_anothers_is_refused():
    model, followers, _, _ = pitfalls.referenced_variable()
    model.g = pyo.Block()
    model.g.y, model.g.cost = pyo.Reference(model.y), pyo.Objective(expr=-model.y)
    with pytest.raises(InputError, match="'y' is a decision of both 'f' and 'g'"):
        solve(model, [*followers, model.g])
    model.f.del_component("y")
    with pytest.raises(InputError, match="'f' has no variable"):
        solve(model, [*followers, model.g])


def test_a_follower_inside_a_deactivated_block_is_refused():
    model = base()
    model.outer = pyo.Block()
    model.outer.inner = model.follower.clone()
    model.outer.deactivate()
    model.outer.inner.activate()
    with pytest.raises(InputError, match=r"'outer\.inner' is deactivated"):
        solve(model, [model.follower, model.outer.inner])


@pytest.mark.parametrize(
    ("name", "value", "domain", "message"),
    [
        ("x", 6, pyo.Reals, "'x' is fixed at 6, outside its bounds"),
        ("follower.y", -1e-4, pyo.Reals, r"'follower\.y' is fixed at -0\.0001"),
        ("x", 2.5, pyo.Integers, "'x' is fixed at 2.5, outside its domain"),
    ],
)
def test_a_variable_fixed_where_it_cannot_be(name, value, domain, message):
    model = base()
    variable = model.find_component(name)
    variable.domain = domain
    variable.fix(value, skip_validation=True)
    with pytest.raises(InputError, match=message):
        solve(model, [model.follower])
    variable.fix(-1e-12, skip_validation=True)
    assert solve(model, [model.follower]).status == "optimal"


@pytest.mark.parametrize("sense", ["", "max -"])
@pytest.mark.parametrize(
    "row",
    [
        *("a + b == 6", "6 == a + b", "a == 6 - b", "6 - b == a", "-a - b == -6"),
        *("a + b >= 6", "-a - b <= -6", "a >= 6 - b", "6 - b <= a", "(6, a + b, 8)"),
        "(-8, -a - b, -6)",
    ],
)
def test_import_suffixes_hold_what_a_solver_gives_for_the_follower_alone(row, sense):
    model = build("a", sense + "(a + 3*b)", y={"a": (0, 4), "b": (0, 5)}, rows=[row])
    follower = model.follower
    model.dual, model.rc, model.slack = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(3))
    notes = solve(model, [follower]).certificate.notes
    assert any("'slack' was not filled" in note for note in notes)
    ours = model.dual[follower.rows[1]], model.rc[follower.a], model.rc[follower.b]
    model.goal.deactivate()
    model.del_component("slack")
    pyo.SolverFactory("appsi_highs").solve(model)
    theirs = model.dual[follower.rows[1]], model.rc[follower.a], model.rc[follower.b]
    assert ours == pytest.approx(theirs)
    assert abs(ours[0]) == pytest.approx(3)
