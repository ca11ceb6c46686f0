"""Random problems agree with enumeration. Odd seeds are in other units and from other origins."""

import pytest
from mpec.integer.instances import KINDS, check

from bilevel.mpec.integer import search

BOTH_RULES = pytest.mark.parametrize("ties", ["optimistic", "pessimistic"])
SEEDS = pytest.mark.parametrize(
    "seeds", [range(2), pytest.param(range(2, 14), marks=pytest.mark.slow)], ids=["few", "more"]
)


@SEEDS
@BOTH_RULES
@pytest.mark.parametrize("kind", KINDS)
def test_random_problems(kind, ties, seeds):
    for seed in seeds:
        check(kind, seed, ties, units=seed if seed % 2 else None)


@SEEDS
@BOTH_RULES
@pytest.mark.parametrize("kind", ["binary", "binary prices", "interdiction"])
def test_the_tree_alone(kind, ties, seeds, monkeypatch):
    def branch(self):
        self._prove(self._tree.search(), "the tree")
        assert self._is_over or self._best.status == "infeasible"

    monkeypatch.setattr(search.Search, "_step", branch)
    for seed in seeds:
        check(kind, seed, ties)


@BOTH_RULES
def test_the_enumeration_alone(ties, monkeypatch):
    monkeypatch.setattr(search.Search, "_step", search.Search._enumerate)
    methods = {check("mixed follower", seed, ties).certificate.method for seed in range(3)}
    assert "enumeration" in methods


@pytest.mark.parametrize("solver", ["scip", "gurobi"])
@pytest.mark.parametrize("kind", ["integer", "continuous prices", "all mixed"])
def test_other_solvers(kind, solver):
    for seed in range(2):
        check(kind, seed, "pessimistic", solver=solver)
