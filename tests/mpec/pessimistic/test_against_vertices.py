"""Random problems on both routes, against the worst case of every decision on a grid."""

import math

import pytest
from mpec.pessimistic.worst_cases import as_model, guaranteed, many_decisions, random_game

from bilevel import solve
from bilevel.mpec.methods import routes

# In each of these, ties cost the leader part of its optimistic optimum, or all of it.
QUICK = [1, 4, 5, 9, 13, 16, 19, 24, 26, 214]
MORE = [12, 31, 39, 41, 43, 56, 60, 73, 76, 80, 82, 91, 99, 101, 104, 112, 113, 116, 117, 120]
MORE += [125, 126, 132, 135, 141, 142, 144, 145, 150, 152, 153, 160, 161, 169, 171, 174, 176, 178]


@pytest.mark.parametrize("padding", [0, 45], ids=["general", "structured"])
@pytest.mark.parametrize("seed", [*QUICK, *(pytest.param(k, marks=pytest.mark.slow) for k in MORE)])
def test_no_decision_guarantees_more(seed, padding, monkeypatch):
    monkeypatch.setattr(routes, "_SECONDS_WORTH_A_SECOND_ROUTE", math.inf)
    game = random_game(seed)
    model, best = as_model(game, padding), guaranteed(game, many_decisions(game)).min()
    result = solve(model, [model.follower], ties="pessimistic", workers=1)
    assert not any("discarded" in note for note in result.certificate.notes)
    if best == math.inf:
        assert result.status == "infeasible"
        return
    assert result.status == "optimal" and result.bound <= best + 1e-6
    # Near ties count too, as they would for a solver with the usual tolerance.
    (earned,) = guaranteed(game, [one.value for one in model.x.values()], tolerance=2e-7)
    assert result.objective == pytest.approx(earned, abs=1e-5)
    assert model.goal() == pytest.approx(earned, abs=1e-5)
