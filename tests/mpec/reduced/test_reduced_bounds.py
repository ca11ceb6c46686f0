"""Every row, cut and bound of the reduced program holds at true answers."""

from dataclasses import replace
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from leaders import attempt_on, cheapest, offers, random_leader, tolls
from networks import random_network

import kkt
from bilevel.mpec.parametric.solving import FormSolver
from bilevel.mpec.reduced.form_model import FormModel
from bilevel.mpec.reduced.model import Depth, ReducedModel
from bilevel.mpec.reduced.proof import ReducedProof, _with_ms, form_states
from bilevel.mpec.reduced.staircase import add_staircases
from bilevel.mpec.reduced.variations import Variations
from bilevel.mpec.search.continuous import explore
from bilevel.mpec.structure.completion import as_it_stands
from bilevel.solvers.job import Job
from bilevel.solvers.proof import solve_with_proof
from kkt.algebra.polynomial import evaluate, term_values


def true_values(attempt, states, parameters):
    """The leader's point, and by name the followers' variables and multipliers there."""
    problem, named = attempt.problem, {}
    point, centre = problem.point_at(parameters), problem.point_at(attempt.best_parameters)
    for state in states:
        follower, form = problem.followers[state.follower], state.form
        p = point[follower.parameters]
        response = follower.responder.respond(p)
        if not hasattr(response, "outputs"):
            return None
        if form.curvature:
            ((move,),) = follower.responder.moves(centre[follower.parameters], p[None])
            problem_here, here = response.cleared.problem, response.cleared.point
            gamma, reduced = (
                here.gamma[np.isfinite(problem_here.flow_upper)],
                problem_here.reduced_cost(here),
            )
            y = np.concatenate([here.mu, np.maximum(gamma, 0), np.maximum(-gamma, 0)])
            point[follower.outputs] = response.outputs
        else:
            solved, _ = FormSolver(form).solve(p)
            move, y, reduced = solved.values, solved.multipliers, solved.reduced_costs
            point[follower.outputs] = form.outputs @ solved.state
        for label, values in (
            ("s", move),
            ("y", y),
            ("low", np.maximum(reduced, 0)),
            ("high", np.maximum(-reduced, 0)),
        ):
            named |= {f"{state.name} {label}{at}": value for at, value in enumerate(values)}
    return point, named


def completed(model, point, named):
    """The program's point: each other column follows from the one equality that defines it."""
    program, values = model.build.program, dict(enumerate(point))
    values |= {k: named[name] for k, name in enumerate(program.columns.names) if name in named}
    waiting = [row.poly for row in (*program.rows, *model.build.implied) if row.equality]
    while len(values) < len(program.columns):
        before = len(values)
        for poly in waiting:
            unknown = {k for monomial in poly for k in monomial} - values.keys()
            if len(unknown) == 1 and [m for m in poly if unknown & set(m)] == [tuple(unknown)]:
                (column,) = unknown
                values[column] = -evaluate(poly, values | {column: 0.0}) / poly[column,]
        assert len(values) > before
    return np.array([values[k] for k in range(len(values))])


def assert_holds(model, point, named):
    program, full = model.build.program, completed(model, point, named)
    kept = set(program.columns.names)
    for name, value in named.items():
        is_declared = model._depth == Depth.CONDITIONS or (" y" in name and model._depth > 0)
        assert name in kept or not is_declared or abs(value) < 1e-7, f"{name} was taken for zero"
    assert (full >= np.array(program.columns.lower) - 1e-7).all()
    assert (full <= np.array(program.columns.upper) + 1e-7).all()
    for row in (*program.rows, *model.build.implied):
        terms = term_values(row.poly, full)
        miss = abs(sum(terms)) if row.equality else -sum(terms)
        assert miss <= 1e-7 * (1 + sum(map(abs, terms))), row.name
    return full


def tightened(leader, losses, slack, large, monkeypatch):
    """The proof after its tightening, with an incumbent that is `slack` short of the best."""
    attempt, forms = attempt_on(leader.model(losses))
    with attempt.stage("searching"):
        explore(attempt)
    attempt.bracket.value += slack * abs(attempt.bracket.value)
    monkeypatch.setattr("bilevel.mpec.reduced.proof._FEW_SLOTS", 0 if large else 99)
    monkeypatch.setattr(ReducedProof, "_branch", lambda self: None)
    states = form_states(attempt, forms.linear)
    proof = ReducedProof(attempt, states)
    proof.prove()
    return attempt, states, proof


def paying_less(network):
    leader = tolls(network)
    return replace(
        leader,
        profit=lambda x, markets: 3 * markets[0].charge_revenue - markets[0].consumer_payment,
    )


def paid_elsewhere(network):
    (row,), buses = cheapest(network, 1), network.buses.number.tolist()
    return replace(
        offers(network, 2),
        profit=lambda x, markets: (
            sum(markets[0].price[k] for k in buses) * markets[0].dispatch[row]
        ),
    )


@pytest.mark.parametrize(
    ("make", "losses", "seed", "large"),
    [
        (tolls, "nodal", 2, True),
        (tolls, "nodal", 10, False),
        (lambda network: offers(network, 2), "nodal", 6, True),
        (lambda network: offers(network, 2), "nodal", 0, False),
        (paying_less, "nodal", 2, False),
        (lambda network: offers(network, 2), "none", 2, False),
        (lambda network: offers(network, 2), "none", 3, False),
        (paying_less, "none", 6, False),
        (paid_elsewhere, "none", 2, False),
    ],
)
def test_tightening_keeps_every_decision_as_good_as_the_incumbent(
    make, losses, seed, large, monkeypatch
):
    leader = make(random_network(seed, linear_costs=bool(seed % 2)))
    attempt, states, proof = tightened(leader, losses, 0.25, large, monkeypatch)
    problem, random, kept = attempt.problem, np.random.default_rng(seed), 0
    models = [ReducedModel(problem, states, proof._known, depth, proof._centre) for depth in Depth]
    assert proof._known and all(one.variations or losses == "none" for one in states)
    for spread in np.tile([0.03, 0.15, 0.5, 1.0], 20):
        parameters = problem.fitted(
            attempt.best_parameters + spread * random.uniform(-1, 1, len(problem.upper))
        )
        point, named = true_values(attempt, states, parameters)
        value = as_it_stands(problem, point).value
        assert value >= attempt.bracket.bound - 1e-7
        if value <= attempt.bracket.value:
            kept += 1
            for model in models:
                full = assert_holds(model, point, named)
                if model.has_objective:
                    assert evaluate(model.build.program.objective, full) == pytest.approx(
                        value, rel=1e-6
                    )
    assert kept >= 10 and models[-1].has_objective


@pytest.mark.parametrize("losses", ["none", "nodal"])
def test_tightening_keeps_the_incumbent_itself(losses, monkeypatch):
    attempt, states, proof = tightened(tolls(random_network(2)), losses, 0, False, monkeypatch)
    model = ReducedModel(attempt.problem, states, proof._known, Depth.CONDITIONS, proof._centre)
    assert_holds(model, *true_values(attempt, states, attempt.best_parameters))
    assert proof._known and not attempt.findings.notes


def linearised_room(form, row, here, there):
    """A central difference is exact for a quadratic."""
    curvature, slots = form.curvature, form.curvature.slots

    def slack(move):
        shift = np.bincount(curvature.slot, move)
        curve = curvature.weights[row, :slots] * shift @ curvature.matrix[:slots] @ shift
        return form.room[row] - form.rows[row] @ move - curve

    return slack(here) + (slack(there) - slack(2 * here - there)) / 2


@pytest.mark.parametrize("seed", [2, 6])
def test_the_multipliers_limits_follow_from_true_margins_and_gains(seed):
    attempt, forms = attempt_on(tolls(random_network(seed)).model("nodal"))
    attempt.consider(np.zeros(len(attempt.problem.upper)))
    attempt.bracket.value = np.inf
    (state,) = states = form_states(attempt, forms.linear)
    proof, form = ReducedProof(attempt, states), state.form
    assert proof._bound_multipliers()
    step = proof._relax(Depth.FEASIBILITY)
    (model,) = step.model.forms
    limits = Variations(model, step.relaxations).limits()
    assert len(state.variations) == 2 and model.slacks
    for parameters in np.random.default_rng(seed).random((20, len(attempt.problem.upper))):
        point, named = true_values(attempt, states, parameters)
        full = completed(step.model, point, named)
        here = np.array([evaluate(move, full) for move in model.moves])
        slope = form.slope + 2 * form.quadratic * here + form.slope_by @ parameters
        for variation, row in product(state.variations, model.slacks):
            room = linearised_room(form, row, here, variation.move)
            assert evaluate(model.room_at(row, variation.move), full) == pytest.approx(room)
            assert 0 < variation.margins[row] <= room
            most = slope @ (variation.move - here) / variation.margins[row]
            assert limits[f"{state.name} y{row}"][1] >= most


def assert_only_answer(attempt, program, point):
    """At these parameters, the program's least and greatest value are the true one."""
    value = as_it_stands(attempt.problem, point).value
    for sign in (1, -1):
        held = program.copy().minimising({m: sign * c for m, c in program.objective.items()})
        for column in attempt.problem.parameters:
            held.columns.fix(column, point[column])
        outcome = solve_with_proof(_with_ms(held), Job(attempt.clock, 10))
        assert sign * outcome.bound == pytest.approx(value, rel=1e-4, abs=1e-3)


def test_one_curve_holds_sellers_and_buyers_with_steps_slopes_and_ties(monkeypatch):
    monkeypatch.setattr("bilevel.mpec.structure.sources._FEW_LIMITS", 0)
    signs, costs = [1, 1, 1, 1, 1, -1, -1], [10, 20, 20, 35, 5, -30, -40]
    curves, worth = [0, 0, 0, 0, 1, 0, 2], [1, 3, 3, 7, 2, 5, 11]
    model = pyo.ConcreteModel()
    model.need, model.market = pyo.Var(bounds=(-20, 55)), pyo.Block([0])
    market = model.market[0]
    market.trade = pyo.Var(range(7), bounds=lambda _, k: (0, 9 + k))
    trades = list(market.trade.values())
    market.balance = pyo.Constraint(expr=np.dot(signs, trades) == model.need)
    market.cost = pyo.Objective(expr=np.dot(costs, trades) + np.dot(curves, np.square(trades)))
    model.goal = pyo.Objective(expr=np.dot(worth, trades) + kkt.multiplier(market, market.balance))
    attempt, forms = attempt_on(model)
    states = form_states(attempt, forms.linear)
    reduced = ReducedModel(attempt.problem, states, {}, Depth.CONDITIONS)
    program = reduced.build.program.copy()
    add_staircases(program, reduced.forms[0])
    assert len(program.pairs) == 2
    attempt.findings.near = attempt.problem.upper
    for share in np.linspace(0.013, 0.991, 12):
        assert_only_answer(attempt, program, true_values(attempt, states, np.array([share]))[0])


@pytest.mark.parametrize("kind", ["ramped offers", "battery", "plant", "rating", "mixed"])
@pytest.mark.parametrize("seed", [2, 3])
def test_supply_curves_and_ms_keep_every_answer_and_add_none(kind, seed):
    leader = replace(random_leader(kind, seed), rows=lambda x, markets: ())
    if kind in ("ramped offers", "battery"):  # A row that never binds keeps the hours together.
        leader.rows = lambda x, markets: [1e3 - x[0] - x[1]]
    attempt, forms = attempt_on(leader.model("none"))
    attempt.findings.samples = [attempt.problem.upper, 0.1 * attempt.problem.upper]
    problem, states = attempt.problem, form_states(attempt, forms.linear)
    proof = ReducedProof(attempt, states)
    proof._prepare_linear()
    model = proof._model(Depth.CONDITIONS)
    program = model.build.program.copy()
    for one in model.forms:
        add_staircases(program, one)
    attempt.findings.near = problem.upper
    for parameters in np.random.default_rng(seed).random((5, len(problem.upper))):
        found = true_values(attempt, states, problem.fitted(parameters * problem.upper))
        if found is None:
            continue
        point, value = found[0], as_it_stands(problem, found[0]).value
        assert evaluate(program.objective, assert_holds(model, *found)) == pytest.approx(
            value, abs=1e-6
        )
        assert_only_answer(attempt, program, point)


def test_variables_with_one_price_need_no_pairs_between_them():
    network = random_network(3, linear_costs=True)
    network = replace(network, branches=replace(network.branches, rating_mw=np.inf))
    attempt, forms = attempt_on(offers(network).model("none"))
    model = ReducedModel(attempt.problem, form_states(attempt, forms.linear), {}, Depth.CONDITIONS)
    program = model.build.program.copy()
    (form,) = model.forms
    assert isinstance(form, FormModel) and len(program.pairs) == 10
    add_staircases(program, form)
    assert len(program.pairs) == 4
