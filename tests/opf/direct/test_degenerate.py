"""Steps in the price, ties and the edge of feasibility: where leaders' optima lie."""

from dataclasses import replace

import numpy as np
import pytest
from networks import two_towns
from price_steps import PATHS, bisection, highs_gap, market, offered_cost, path, with_units

from bilevel import Market
from bilevel.opf.direct.clearing import Clearing
from bilevel.opf.direct.solver import DirectSolver
from bilevel.opf.general import solve_generally

LOSSES = ["none", "nodal", "branch"]
SMALL = ["pjm5", "rts24", "linear24", "free24", "shed24", "bids", "islands", "random", "paper30"]


class Effort:
    """A deadline that counts iterations and pivots in place of seconds."""

    def __init__(self, most):
        self.left = most

    @property
    def over(self):
        self.left -= 1
        return self.left < 0


def close_in(name, losses, kind, seed, most_effort=400):
    network = market(name, seed)
    solver = DirectSolver(network, losses, "resistance")
    start = solver.clear(solver.inputs)
    inputs_at = path(kind, start, np.random.default_rng([seed, PATHS.index(kind)]))
    money = start.problem.cost_scale(start.point.x) * network.base_mva

    answer = start

    def clear(inputs, near):
        effort = Effort(most_effort)
        cleared = solver.clear(inputs, near, effort)
        assert effort.left > 0, (kind, seed)
        return cleared

    for count, (t, warm) in enumerate(bisection(clear, inputs_at, start)):
        place, inputs = (kind, seed, t), inputs_at(t)
        cold = clear(inputs, None) if count % 9 == 0 else warm
        answers = [one for one in (warm, cold) if isinstance(one, Clearing)]
        if any(getattr(one, "status", None) == "unknown" for one in (warm, cold)):
            # Only beyond the edge, where losses can leave the Lagrangian without a proof.
            assert losses != "none" and kind not in ("offers", "charges", "near_tie"), place
            if count % 9 == 0 and t < 0.99:
                assert not isinstance(clear(inputs_at(t + 0.01), None), Clearing), place
        if count % 9:
            continue
        if len(answers) == 2 and "local" not in (warm.best_optimality, cold.best_optimality):
            assert offered_cost(warm) == pytest.approx(offered_cost(cold), abs=1e-7 * money), place
        # HiGHS's own tolerance decides the last few steps towards an edge.
        if losses == "none" and name != "islands":
            gap = highs_gap(network, inputs, warm)
            assert count > 10 or (gap is None) == (not isinstance(warm, Clearing)), place
            if gap is not None and isinstance(warm, Clearing):
                assert abs(gap) < 1e-7 * money, place
        answer = answers[0] if answers else answer
    return solver, answer


@pytest.mark.parametrize("losses", LOSSES)
@pytest.mark.parametrize("name", SMALL)
def test_bisection_onto_steps(name, losses):
    first = SMALL.index(name) + 2 * LOSSES.index(losses)
    for kind in (PATHS[first % 7], PATHS[(first + 3) % 7]):
        close_in(name, losses, kind, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("losses", LOSSES)
@pytest.mark.parametrize("name", [*SMALL, "paper118", "500_goc"])
def test_bisection_along_every_path(name, losses):
    for kind in PATHS:
        close_in(name, losses, kind, seed=1)


@pytest.mark.slow
@pytest.mark.parametrize("losses", LOSSES)
def test_bisection_on_a_large_network(losses):
    for kind in PATHS if losses == "none" else ("offers", "near_tie", "capacities"):
        close_in("1354_pegase", losses, kind, seed=1, most_effort=1000)


@pytest.mark.parametrize("losses", ["nodal", "branch"])
@pytest.mark.parametrize(("name", "kind"), [("pjm5", "offers"), ("islands", "capacities")])
def test_the_answer_on_a_step_against_scip(name, kind, losses):
    solver, answer = close_in(name, losses, kind, seed=2)
    status, dispatch = solve_generally(solver, answer.inputs)
    taken = answer.problem.offers.taken_for(dispatch / 100)
    assert status == "optimal"
    assert offered_cost(answer) == pytest.approx(100 * answer.problem.cost(taken), rel=1e-5)


@pytest.mark.parametrize("offset", [0, 1e-13, -1e-13, 1e-10, -1e-10, 1e-8, -1e-8, 1e-6, -1e-6])
def test_a_step_of_pjm5(offset):
    warm = Market("pjm5", "none")
    warm.solve()
    for solving in (warm, Market("pjm5", "none")):
        result = solving.solve({2: 201, 3: 201, 4: 304.2226673720495 + offset}, method="fast")
        assert result.status == "optimal" and result.cost == pytest.approx(8072.2267, abs=1e-4)


def test_offers_a_billionth_apart_are_told_apart():
    network = with_units(two_towns(np.inf), cost_linear=20.0)
    solver, near = DirectSolver(network, "none", "resistance"), None
    for lead, dispatch in [(1e-9, [0, 100]), (-1e-9, [100, 0])] * 2:
        inputs = replace(solver.inputs, offers=np.array([20 + lead, 20]))
        near = solver.clear(inputs, near)
        assert near.dispatch_mw == pytest.approx(dispatch)
        assert solver.clear(inputs).dispatch_mw == pytest.approx(dispatch)


@pytest.mark.parametrize("losses", LOSSES)
def test_limits_that_close_entirely(losses):
    solver = DirectSolver(two_towns(), losses, "resistance")
    usual = solver.clear(solver.inputs)
    for change in ({"ratings_mw": np.zeros(1)}, {"capacities_mw": np.array([0.0, 200])}):
        for near in (usual, None):
            closed = solver.clear(replace(solver.inputs, **change), near)
            assert closed.dispatch_mw == pytest.approx([0, 100], abs=1e-6)
            assert solver.clear(solver.inputs, closed).cost == pytest.approx(usual.cost)
    for change in ({"ratings_mw": -np.ones(1)}, {"capacities_mw": np.array([-1.0, 200])}):
        assert solver.clear(replace(solver.inputs, **change), usual).status == "infeasible"
    concave = replace(solver.inputs, quadratic_offers=np.array([-1.0, 0]))
    assert solver.clear(concave).status == "unknown"


@pytest.mark.parametrize("losses", LOSSES)
def test_changed_inputs_equal_a_changed_network(losses):
    network = market("paper30")
    solver, units, lines = (
        DirectSolver(network, losses, "resistance"),
        network.generators,
        network.branches,
    )
    linear, quadratic = units.cost_linear[::-1], 2 * units.cost_quadratic
    most, ratings = np.where(units.row == 3, 0, 0.9 * units.p_max_mw), 0.7 * lines.rating_mw
    inputs = replace(
        solver.inputs,
        offers=linear,
        quadratic_offers=quadratic,
        capacities_mw=most,
        ratings_mw=ratings,
    )
    changed = with_units(network, cost_linear=linear, cost_quadratic=quadratic, p_max_mw=most)
    expected = Market(replace(changed, branches=replace(lines, rating_mw=ratings)), losses).solve()
    cleared = solver.clear(inputs, solver.clear(solver.inputs))
    assert cleared.dispatch_mw == pytest.approx(expected.dispatch_mw)
    assert cleared.point.price == pytest.approx(expected.lmp)


@pytest.mark.parametrize("losses", LOSSES)
def test_the_tangent_against_finite_differences(losses):
    solver, rng = DirectSolver(market("random", 3), losses, "resistance"), np.random.default_rng(0)
    cleared = solver.clear(solver.inputs)
    problem, point = cleared.problem, cleared.point
    now = point.x, point.mu, point.gamma
    changes = [rng.normal(size=len(one)) for one in now]

    def moved(length):
        x, mu, gamma = (one + length * change for one, change in zip(now, changes, strict=True))
        there = problem.point(x, mu, gamma, problem.power_flow(x, point.flow))
        return np.concatenate([problem.reduced_cost(there), there.flow.flows])

    slopes = (moved(1e-5) - moved(-1e-5)) / 2e-5
    assert np.concatenate(problem.tangent(point, *changes)) == pytest.approx(slopes, abs=1e-7)


@pytest.mark.slow
def test_a_large_search_that_creeps_is_not_given_up():
    assert Market(market("4917_goc__api")).solve().status == "feasible"


@pytest.mark.slow
def test_hundreds_of_binding_lines_take_few_steps():
    solver = DirectSolver(market("8387_pegase"), "none", "resistance")
    cleared = solver.clear(solver.inputs, clock=Effort(80))
    assert np.count_nonzero(cleared.point.gamma) > 300
    assert abs(highs_gap(solver.network, solver.inputs, cleared)) < 1e-7 * cleared.cost
