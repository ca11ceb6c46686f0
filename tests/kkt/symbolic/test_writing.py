import math
import re
from pathlib import Path

import followers
import pyomo.environ as pyo
import pytest
from filled_in import assert_compiles

import kkt


def awkward():
    model = pyo.ConcreteModel()
    model.Orte = pyo.Set(initialize=["Köln & Bonn", "50%_a", "東京"], doc="~^\\ <places> $|#")
    model.x = pyo.Var(bounds=(0, 1))
    block = model.f = pyo.Block()
    block.x, block.θ_max = pyo.Var(model.Orte), pyo.Var(bounds=(1e-7, 2.5e9))
    block.x["50%_a"].fix(1)
    block.add_component("a row #1", pyo.Constraint(expr=block.x["東京"] ** 2 <= block.θ_max**2))
    block.goal = pyo.Objective(rule=lambda b: model.x * sum(b.x[o] for o in model.Orte))
    kkt.label(block, block.x, latex=r"x_{\mathrm{a}}^2", stationarity="A_1%")
    return model, block


def test_the_text_means_what_the_derivative_does():
    model = pyo.ConcreteModel()
    model.a, model.b = pyo.Var(initialize=1.3), pyo.Var(initialize=0.4)
    model.goal = pyo.Objective(
        rule=lambda m: (
            -((m.a - m.b) ** 3) / (2 * m.a * m.b)
            - (m.b - (-m.a) ** 2) * -(m.a + m.b**-2) / 0.7
            + (m.a**2) ** 1.3 * pyo.exp(-m.b) ** m.a / (m.a / (1 - m.b))
        )
    )
    system = kkt.derive(model)
    text = " ".join(system.symbolic().to_text().split())
    lines = [*re.findall(r"∂L/∂\w = (.*?) = 0", text), re.search(r"b: (.*) Lagr", text)[1]]
    expected = [system.stationarity(model.a), system.stationarity(model.b), model.goal]
    for line, expr in zip(lines, expected, strict=True):
        read = eval(line.replace("^", "**"), {"a": 1.3, "b": 0.4, **vars(math)})
        assert read == pytest.approx(pyo.value(expr))


def test_two_things_of_one_name_are_told_apart():
    _, block = awkward()
    assert "x_2*Σ{o ∈ Orte} x[o]" in kkt.derive(block).symbolic().to_text()


def test_latex_has_the_notation_of_a_paper_and_shows_in_jupyter():
    _, block = followers.dispatch()
    symbolic = kkt.derive(block).symbolic()
    for text in (symbolic.to_latex(), symbolic._repr_markdown_()):
        assert r"\lambda^{\mathrm{balance}}_{\mathrm{bus}(g),t}" in text
        assert r"p_{g,t} \le p^{\mathrm{max}}_{g}" in text
        assert r"\forall g \in \mathcal{G}, t \in \mathcal{T}" in text
    assert "documentclass" not in symbolic.to_latex()
    assert "| $p_{g,t}$ | variable | output, MW |" in symbolic._repr_markdown_()


@pytest.mark.parametrize("mode", ["kkt", "big_m", "sos1"])
def test_the_latex_compiles(mode, tmp_path):
    builds = [awkward, followers.listed, *(followers.INDEXED[:11] if mode == "kkt" else [])]
    models = [build() for build in builds]
    first, *others = (kkt.derive(block).symbolic(mode) for _, block in models)
    more = "\n\\clearpage\n".join(each.to_latex() for each in others)
    whole = first.to_latex(standalone=True).replace(r"\end{document}", more + "\n\\end{document}")
    assert_compiles(whole, tmp_path)


def test_the_manual_shows_what_its_example_prints(capsys):
    page = (Path(__file__).parents[3] / "docs" / "kkt.md").read_text(encoding="utf-8")
    _, example, after, *_ = re.split("```(?:python)?", page)
    exec(example, {})
    shown = [line[4:] for line in after.splitlines() if line.startswith("    ")]
    assert len(shown) > 10 and set(shown) <= set(capsys.readouterr().out.splitlines())
