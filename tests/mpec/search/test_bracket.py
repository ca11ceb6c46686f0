"""From a value and bounds to a status."""

import math

import pytest

from bilevel.mpec.search.bracket import Bracket
from bilevel.solvers.clock import Clock


def bracket(gap=1e-4):
    return Bracket(Clock(None), gap, scale=-10.0)


@pytest.mark.parametrize(
    ("value", "bound", "status"),
    [
        (math.inf, -math.inf, "unknown"),
        (math.inf, 3, "unknown"),
        (math.inf, math.inf, "infeasible"),
        (-math.inf, -math.inf, "unbounded"),
        (100, 99.98, "feasible"),
        (100, 99.995, "optimal"),
        (100, 100 + 1e-6, "optimal"),
        (0, -1e-5, "feasible"),
        (0, -1e-7, "optimal"),
    ],
)
def test_statuses(value, bound, status):
    best = bracket()
    best.improve(value)
    assert best.prove(bound, "a search")
    assert (best.status, best.notes) == (status, [])


def test_a_local_answer_is_never_optimal():
    best = bracket()
    best.improve(5, is_global=False)
    best.prove(5, "a search")
    assert best.status == "feasible"


@pytest.mark.parametrize("gap", [1e-4, 0.5])
@pytest.mark.parametrize("false", [100.1, math.inf])
@pytest.mark.parametrize("value_first", [True, False])
def test_a_bound_past_a_confirmed_value_is_discarded_with_its_source(false, value_first, gap):
    best = bracket(gap)
    best.prove(20, "the relaxation")
    if value_first:
        best.improve(100)
    best.prove(false, "a search")
    best.report("searching", false)
    best.improve(100)
    assert not best.prove(100, "a search")
    best.report()
    assert (best.status, best.bound, best.history[-1].bound) == ("feasible", 20, -200)
    (note,) = best.notes
    assert "from a search was discarded" in note


def test_a_bound_that_is_only_shown_proves_nothing():
    best = bracket()
    best.improve(100)
    best.report("searching", 100)
    best.report("done")
    assert [moment.bound for moment in best.history] == [-1000, None]
    assert best.status == "feasible"
