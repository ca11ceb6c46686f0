import re

import pyomo.environ as pyo
import pytest

import kkt


@pytest.fixture
def market():
    model = pyo.ConcreteModel()
    model.unit_tax = pyo.Var()
    f = model.f = pyo.Block()
    f.output = pyo.Var(range(20), domain=pyo.NonNegativeReals)
    f.supply = pyo.Expression(expr=sum(f.output.values()))
    f.balance = pyo.Constraint(expr=f.supply == 10)
    f.goal = pyo.Objective(expr=sum(g**2 + model.unit_tax * g for g in f.output.values()))
    kkt.label(f, f.output, symbol="g", stationarity="A.9", sign="A.10")
    kkt.label(f, f.balance, symbol="lam", latex=r"\lambda", feasibility="A.3")
    return f


def test_groups_are_in_reading_order_and_long_parts_are_counted(market):
    text = kkt.derive(market).to_text(max_rows=2, max_terms=3)
    assert re.findall(r"^\((.*?)\)", text, re.MULTILINE) == ["A.3", "A.9", "A.10"]
    assert "g[0] + g[1] + g[2] + ... (17 more terms) = 10" in text
    assert "... (18 more of output)" in text
    assert "more" not in kkt.derive(market).to_text(max_rows=None, max_terms=None)


def test_a_named_expression_is_shown_by_its_symbol(market):
    kkt.label(market, market.supply, symbol="S")
    assert "  S = 10\n" in kkt.derive(market).to_text()


def test_the_text_means_what_the_expression_does():
    model = pyo.ConcreteModel()
    model.a, model.b = pyo.Var(initialize=1.3), pyo.Var(initialize=0.4)
    a, b = model.a, model.b
    model.goal = pyo.Objective(expr=-((a - b) ** 3) / (2 * a * b) - (b - (-a) ** 2) * -(a + b**-2))
    system = kkt.derive(model)
    lines = re.findall(r": (.*) = 0", system.to_text(None, None))
    for variable, line in zip((a, b), lines, strict=True):
        read = eval(line.replace("^", "**"), {"a": 1.3, "b": 0.4})
        assert read == pytest.approx(pyo.value(system.stationarity(variable)))


def test_latex_escapes_names_and_renders_in_jupyter(market):
    system = kkt.derive(market)
    latex = system.to_latex()
    assert r"\mathrm{unit\_tax}" in latex
    assert r"- \lambda" in latex
    assert latex.count("{") == latex.count("}")
    assert latex in system._repr_latex_()


def test_rows_have_no_zero_terms_and_do_not_count_them():
    model = pyo.ConcreteModel()
    model.g = g = pyo.Var(range(5))
    model.row = pyo.Constraint(expr=sum(a * g[k] for k, a in enumerate([0, 0, 2, 0, 3])) <= 1)
    model.goal = pyo.Objective(expr=sum(0.0 * g[k] ** 2 + k * g[k] for k in g))
    text = kkt.derive(model).to_text(max_rows=None, max_terms=2)
    assert "  2*g[2] + 3*g[4] <= 1\n" in text
    assert "dL/d g[0]: 0 = 0" in text and "dL/d g[1]: 1 = 0" in text
    assert "0*" not in text
