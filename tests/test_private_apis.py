"""What we use of other libraries that they do not promise to keep. Each test names one thing.

When one fails after an upgrade, its docstring says which of our files to mend.
"""

import re
from pathlib import Path

import pandapower
import pyomo.environ as pyo
import pyscipopt
import pytest
from pandapower.converter.pypower import to_ppc
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData
from pyomo.mpec import Complementarity, complements

ROOT = Path(__file__).parent.parent


@pytest.fixture
def model():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(), pyo.Var()
    return model


def test_pyomo_var_data_index_and_domain(model):
    """kkt/families.py makes variables through `_data`, `_index` and `_domain`, for speed."""
    model.v = pyo.Var(pyo.Any, dense=False)
    member = model.v._data["a"] = VarData(model.v)
    member._index, member._domain = "a", pyo.NonNegativeReals
    assert model.v["a"] is member and (member.name, member.bounds) == ("v[a]", (0, None))


def test_pyomo_constraint_data_and_index(model):
    """kkt/families.py makes constraints through `_data` and `_index`."""
    model.c = pyo.Constraint(pyo.Any)
    member = model.c._data["a"] = ConstraintData(model.x <= 3, model.c)
    member._index = "a"
    assert list(model.component_data_objects(pyo.Constraint, active=True)) == [member]
    assert (member.name, member.ub) == ("c[a]", 3)


def test_pyomo_expression_apply_operation(model):
    """kkt/walk.py evaluates one node at a time with `_apply_operation`."""
    assert (model.x / model.y)._apply_operation([6.0, 3.0]) == 2
    assert (model.x + model.y**2)._apply_operation([6.0, 3.0]) == 9
    assert pyo.sqrt(model.x)._apply_operation([9.0]) == 3


def test_pyomo_rules_of_components(model):
    """kkt/symbolic/reading/rules.py finds the user's function through these."""

    def rule(model, k):
        return (0, model.x, k)

    def bounds(model, k):
        return (0, k)

    model.c, model.v = pyo.Constraint([1], rule=rule), pyo.Var([1], bounds=bounds)
    model.e = pyo.Expression([1], rule=(double := lambda model, k: 2 * k))
    assert model.c.rule._fcn is rule and model.e._rule._fcn is double
    assert model.v._rule_bounds._initializer._fcn is bounds


def test_pyomo_block_private_data(model):
    """kkt/annotations.py keeps its notes in `private_data`, which only a scope's owner may call."""
    import kkt.annotations

    def notes(block):
        return eval("block.private_data('kkt')", {"__name__": "kkt.annotations", "block": block})

    assert isinstance(notes(model), kkt.annotations.Annotations) and notes(model) is notes(model)
    assert notes(model.clone()) is not notes(model)


@pytest.mark.parametrize("transformation", [None, "mpec.standard_form", "mpec.nl"])
def test_pyomo_complementarity_args_and_canonical_expression(model, transformation):
    """bilevel/mpec/model reads a leader's complementarity from `_args`."""
    model.pair = Complementarity(expr=complements(model.x >= 1, model.y == 2))
    if transformation:
        pyo.TransformationFactory(transformation).apply_to(model)
    inequality, equality = map(model.pair._canonical_expression, model.pair._args)
    assert [str(part) for part in inequality] == ["1", "x", "None"]
    assert sorted(map(str, equality)) == ["2", "y"]


@pytest.mark.parametrize(
    ("transformation", "mark"),
    [("mpec.standard_form", "_complementarity_type"), ("mpec.nl", "_complementarity")],
)
def test_pyomo_marks_on_a_transformed_complementarity(model, transformation, mark):
    """kkt/follower.py knows a transformed complementarity by these marks on its row `c`."""
    model.pair = Complementarity(expr=complements(model.x >= 1, model.y >= 0))
    pyo.TransformationFactory(transformation).apply_to(model)
    assert hasattr(model.pair.c, mark)


def test_pyscipopt_expr_from_terms():
    """bilevel/solvers/scip.py builds polynomials from `scip.Term` and `scip.Expr`, for speed."""
    from pyscipopt.scip import Expr, Term

    scip = pyscipopt.Model()
    scip.hideOutput()
    x = scip.addVar(ub=10)
    scip.addCons(Expr({Term(x, x): 1.0, Term(x): 1.0, Term(): -6.0}) <= 0)
    scip.setObjective(x, "maximize")
    scip.optimize()
    assert scip.getObjVal() == pytest.approx(2, abs=1e-5)


@pytest.fixture(scope="module")
def converted():
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 4, 110, index=[3, 5, 8, 9])
    pandapower.create_ext_grid(net, 3)
    for is_on in (False, True):
        pandapower.create_line(net, 3, 5, 1, "149-AL1/24-ST1A 110.0", in_service=is_on)
    pandapower.create_switch(net, 5, 8, "b")
    pandapower.create_switch(net, 8, 9, "b", z_ohm=1.0)
    return net, to_ppc(net, init="flat", mode="pf", switch_rx_ratio=0.5)


def test_pandapower_pd2ppc_lookups(converted):
    """bilevel/grid/io/pandapower/reader.py finds each element's row in `_pd2ppc_lookups`."""
    lookups = converted[0]._pd2ppc_lookups
    assert lookups["bus"][[3, 5, 8, 9]].tolist() == [0, 1, 1, 2]
    assert lookups["branch"] == {"line": (0, 2), "switch": (2, 3)}


def test_pandapower_impedance_bb_switches(converted):
    """The same reader learns from `_impedance_bb_switches` which switches became branches."""
    assert list(converted[0]._impedance_bb_switches) == [False, True]


def test_pandapower_internal_branch_is(converted):
    """The same reader learns from `internal["branch_is"]` which branches were cut."""
    assert converted[1]["internal"]["branch_is"].tolist() == [False, True, True]


def test_pandapower_add_dcline_gens():
    """bilevel/grid/io/pandapower/devices.py asks `_add_dcline_gens` which way a line runs."""
    net = pandapower.create_empty_network()
    pandapower.create_buses(net, 2, 110)
    pandapower.create_dcline(net, 0, 1, 5, 0, 0, 1, 1, max_p_mw=9)
    pandapower.auxiliary._add_dcline_gens(net)
    assert net.gen[["bus", "min_p_mw"]].to_numpy().tolist() == [[1, 0], [0, -9]]


def test_no_other_private_name_is_used():
    files = [file for package in ("bilevel", "kkt") for file in (ROOT / package).rglob("*.py")]
    source = "\n".join(file.read_text(encoding="utf-8") for file in files)
    used = set(re.findall(r"""(?:\.|attr\([\w.]+, ")(_[a-z]\w*)""", source))
    ours = set(re.findall(r"(?:def |self\.|^\s*)(_[a-z]\w*)", source, re.MULTILINE))
    standard = {"_replace", "_asdict", "_fields", "_make", "_exit", "_getframe", "_kkt_families"}
    tested = set(re.findall(r"\b_[a-z]\w*", Path(__file__).read_text(encoding="utf-8")))
    assert not used - ours - standard - tested, "give each of these a test in this file"
