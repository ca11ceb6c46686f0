"""Seeded random problems: every mode, and every way to write one, gives the enumerated optimum."""

import math
from functools import cache

import pytest
from mpec.enumeration import REWRITES, as_model, enumerated_optimum, random_instance

from bilevel.mpec import solve

METHODS = [
    ("sos1", "scip"),
    ("big_m", "highs"),
    ("sos1", "gurobi"),
    ("big_m", "scip"),
    ("strong_duality", "scip"),
    ("big_m", "gurobi"),
    ("auto", "auto"),
]


def check(instance, expected, mode, solver, rewrites=()):
    model, factor = as_model(instance, rewrites)
    result = solve(model, [model.follower], mode, solver, gap=1e-7)
    case = mode, solver, rewrites
    status = {math.inf: "infeasible", -math.inf: "unbounded"}.get(expected, "optimal")
    assert result.status == status, case
    if status == "optimal":
        assert result.objective / factor == pytest.approx(expected, rel=1e-6, abs=1e-6), case


@cache
def solved_instance(seed):
    instance = random_instance(seed)
    return instance, enumerated_optimum(instance)


@pytest.mark.parametrize("solvers", [("scip", "highs", "auto"), ("gurobi",)], ids="-".join)
@pytest.mark.parametrize("seed", range(24))
def test_modes_and_rewrites_agree_with_enumeration(seed, solvers):
    cases = [(*method, ()) for method in METHODS]
    for k, rewrites in enumerate([*((name,) for name in REWRITES), REWRITES]):
        cases.append((*METHODS[(seed + k) % len(METHODS)], rewrites))
    for mode, solver, rewrites in cases:
        if solver in solvers:
            check(*solved_instance(seed), mode, solver, rewrites)


@pytest.mark.gurobi
def test_an_inexact_direct_solve_at_a_degenerate_optimum_is_not_taken_for_the_answer():
    instance = random_instance(247)
    check(instance, enumerated_optimum(instance), "strong_duality", "gurobi", ("scale_objectives",))
