"""The market's conditions in symbols equal its rows, and read like the paper's appendix."""

from dataclasses import replace

import pyomo.environ as pyo
import pytest
from filled_in import assert_compiles, assert_same_conditions
from horizons import random_day

import bilevel
import kkt
from bilevel.opf.conditions import opf_conditions

LOSSES = ("none", "nodal", "branch")


def pjm5_with(**columns):
    case = bilevel.load_case("pjm5")
    return replace(case, branches=replace(case.branches, **columns))


def with_curves():
    case = bilevel.load_case("pjm5")
    curves = (((0, 0), (20, 200), (40, 900)), (), (), ((0, 0), (200, 7000)), ())
    return replace(case, generators=replace(case.generators, cost_curve=curves))


def leaders_terms(model):
    candidate = bilevel.Candidate(1, 3, x=0.03, r=0.003, rating_mw=100)
    return {
        "offers": {1: model.v},
        "ratings": {2: 300 + model.v},
        "circuits": [(candidate, model.z)],
    }


MARKETS = {
    "paper": lambda _: ("paper30", {"form": "paper"}),
    "shifts": lambda _: (pjm5_with(shift_deg=[0, 2, 0, 0, -1, 0]), {}),
    "coupler": lambda _: (pjm5_with(x=[0.03, 0, 0.01, 0.01, 0.03, 0.03]), {}),
    "curves": lambda _: (with_curves(), {}),
    "leader": lambda model: ("pjm5", leaders_terms(model)),
    "day": lambda _: (random_day(7, periods=3, quadratic=True, extras=True, outages=True), {}),
    "one period": lambda _: (random_day(4, periods=1, extras=True), {"form": "paper"}),
}


@pytest.mark.parametrize(
    "losses",
    [
        "nodal",
        pytest.param("none", marks=pytest.mark.slow),
        pytest.param("branch", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parametrize("market", MARKETS)
def test_every_family_comes_from_its_rule_and_equals_its_rows(market, losses):
    model = pyo.ConcreteModel()
    model.v, model.z, model.market = pyo.Var(bounds=(0, 9)), pyo.Var(within=pyo.Binary), pyo.Block()
    case, terms = MARKETS[market](model)
    bilevel.add_opf(model.market, case, losses, **terms)
    system = kkt.derive(model.market)
    symbolic = system.symbolic()
    assert symbolic.notes == []
    assert not any(mark in symbolic.to_text() for mark in ("coefficient of", "constant in"))
    assert_same_conditions(system, symbolic, points=1)


@pytest.mark.parametrize(
    ("losses", "expected"),
    [
        (
            "none",
            "(A.2) ∂ℒ/∂g[i] = 2*a[i]*g[i] + b[i] - sigma_L[i] + sigma_U[i] - lambda[n[i]] = 0",
        ),
        ("none", "(A.4) P[n] - Σ{l ∈ L_out[n]} f[l] + Σ{l ∈ L_in[n]} f[l] = 0 ∀ n ∈ N"),
        ("nodal", "+ lambda[n[i]]*u[n[i]] + Σ{n ∈ N} B_Loss[n,n[i]]*lambda[n]*P[n] = 0 ∀ i ∈ I"),
        ("nodal", "u[n] = Σ{m ∈ N} B_Loss[n,m]*P[m]"),
        ("nodal", "(22) P[n] - P[n]*u[n] - Σ{l ∈ L_out[n]} f[l]"),
        ("nodal", "(A.12) gamma_U[l]*(f_U[l] - f[l]) = 0 ∀ l ∈ L"),
        ("branch", "0.5*Σ{l ∈ L_out[n]} G[l]*(delta[from[l]] - delta[to[l]])^2"),
    ],
)
def test_the_papers_equations(losses, expected):
    _, system = opf_conditions("paper30", losses)
    assert expected in " ".join(system.symbolic().to_text().split())


def test_the_latex_compiles_for_each_loss_model(tmp_path):
    day = bilevel.load_case("day5", periods=3)
    first, *others = (
        opf_conditions(day, losses)[1].symbolic(mode)
        for losses, mode in zip(LOSSES, ("kkt", "big_m", "sos1"), strict=True)
    )
    more = "\n\\clearpage\n".join(each.to_latex() for each in others)
    whole = first.to_latex(standalone=True).replace(r"\end{document}", more + "\n\\end{document}")
    assert_compiles(whole, tmp_path)
