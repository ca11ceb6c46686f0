"""A user's own linear or quadratic follower on the structured route."""

import numpy as np
import pyomo.environ as pyo
import pytest
from leaders import attempt_on, outline_for
from mpec.disguise import check_in_disguise, enumerated_entry
from mpec.parametric.programs import RandomFollower
from scipy.optimize import linprog

import bilevel
import kkt
from bilevel.mpec.parametric.faces import ties_at
from bilevel.mpec.parametric.form_tracer import FormTracer
from bilevel.mpec.parametric.solving import FormSolver
from bilevel.mpec.parametric.tracing import trace
from kkt.parametric import Response


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr("bilevel.mpec.structure.sources._FEW_LIMITS", 0)


def leader_for(follower, units=None):
    model, x, y, prices = follower.model(units)
    model.cap = pyo.Constraint(expr=(-30, prices[0], 30))
    model.goal = pyo.Objective(expr=prices[0] / 4 + y[0] - y[1] + sum(x) / 3)
    return model


@pytest.mark.parametrize("seed", range(18))
def test_the_reduced_form_answers_as_the_block_does(seed):
    follower = RandomFollower.of(seed, parameters=2)
    model, _, y, prices = follower.model(np.random.default_rng(seed) if seed % 2 else None)
    model.goal = pyo.Objective(expr=sum(y) + sum(prices))
    outline = outline_for(model)
    (source,), (part,) = outline.sources, outline.parts
    (reaction,) = part.problem.followers
    order = [int(part.problem.program.columns.names[k][2]) for k in reaction.parameters]
    for p in np.random.default_rng(seed).integers(0, 9, (4, 2)) / 8:
        response, least = reaction.responder.respond(p[order]), follower.least_cost(4 * p)
        if least == np.inf:
            assert response.is_proven
            continue
        assert isinstance(response, Response)
        values, _ = response.solution(np.zeros(0), np.zeros(0))
        for variable, value in zip(source.offered.variables(), values, strict=True):
            variable.set_value(value, skip_validation=True)
        for variable, share in zip(model.x.values(), p, strict=True):
            variable.value = share * variable.ub
        taken = np.array(list(map(pyo.value, y)))
        assert follower.cost(4 * p, taken) == pytest.approx(least, abs=1e-5)
        if not seed % 2:
            assert max(kkt.derive(model.market[0]).residuals().by_label().values()) < 1e-7


def distance(piece, place):
    ways = np.vstack([piece.edges, piece.rays]).T
    bounds = [(0, 1)] * len(piece.edges) + [(0, None)] * len(piece.rays)
    miss = np.eye(len(place))
    costs = [0] * len(bounds) + [1] * 2 * len(place)
    bounds += [(0, None)] * 2 * len(place)
    return linprog(
        costs, A_eq=np.hstack([ways, miss, -miss]), b_eq=place - piece.origin, bounds=bounds
    ).fun


def test_a_trace_holds_every_answer_and_both_ends_of_its_ties():
    traced = steps = 0
    for seed in range(18):
        attempt, forms = attempt_on(leader_for(RandomFollower.of(seed)))
        form = forms.linear[0]
        if form.slope_by.shape[1] != 1:
            continue
        pieces = trace(FormTracer(form), 1.0, lambda places: places, attempt.clock)
        traced += pieces is not None
        breaks = [piece.origin[0] for piece in pieces or ()]
        for p in (
            [*np.linspace(0, 1, 9), *np.unique(np.round(breaks, 13))] if pieces is not None else ()
        ):
            if (solved := FormSolver(form).solve(np.array([p]))) is None:
                continue
            states = [solved[0].state]
            for ties in ties_at(solved[0]):
                for way in np.vstack([form.outputs @ ties.moves, -form.outputs @ ties.moves]):
                    if np.abs(way).max(initial=0) > 1e-9:
                        far = linprog(way, ties.limits, ties.room, bounds=(-50, 50)).x
                        states.append(solved[0].state + ties.moves @ far)
            steps += len(states) > 1
            near = [
                one for one in pieces if -1e-7 <= p - one.origin[0] <= one.edges[:, 0].sum() + 1e-7
            ]
            for state in states:
                place = np.append(p, form.outputs @ state)
                assert min(distance(piece, place) for piece in near) < 1e-6, (seed, p)
    assert traced >= 12 and steps >= 10


@pytest.mark.parametrize("parameters", [1, 2])
@pytest.mark.parametrize("seed", range(18))
def test_the_structured_route_agrees_with_the_kkt_conditions_in_any_units(
    seed, parameters, monkeypatch
):
    monkeypatch.setattr("bilevel.mpec.methods.routes.SMALL_MODEL", 0)
    follower = RandomFollower.of(seed, parameters)
    plain = leader_for(follower)
    expected = bilevel.solve(plain, [plain.market[0]], "sos1", time_limit=30)
    model = leader_for(follower, np.random.default_rng(seed))
    found = bilevel.solve(model, [model.market[0]], time_limit=30, workers=1)
    assert found.status == expected.status and expected.status in ("optimal", "infeasible")
    assert found.certificate.method in ("parametric", "reduced_kkt", "enumeration")
    assert found.objective == pytest.approx(expected.objective, rel=2e-4, abs=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_no_status_is_false_in_disguise(seed):
    check_in_disguise(enumerated_entry(seed), seed, 1e-5, must_be_proven=True)


@pytest.mark.parametrize("faint", [1e-12, 1e12])
def test_costs_too_far_apart_for_the_tolerances_are_left_to_the_general_route(faint):
    follower = RandomFollower.of(0)
    follower.c, follower.C[0] = (
        follower.c * np.where(np.arange(8), 1.0, faint) + faint * (np.arange(8) == 0),
        0,
    )
    with pytest.raises(bilevel.mpec.structure.outline.NoStructureError):
        outline_for(leader_for(follower))
