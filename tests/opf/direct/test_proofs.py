"""Each bound of the market on its own, against sampled points and the paper's dense formulas."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from networks import Dense, random_network, two_roots, two_towns
from price_steps import with_units

from bilevel import Branches, Buses, Generators, Network
from bilevel.opf.direct import clearing
from bilevel.opf.direct.check import kkt_residuals, missed_equation
from bilevel.opf.direct.clearing import Clearing
from bilevel.opf.direct.diagnosis import short_island
from bilevel.opf.direct.optimality import is_lagrangian_convex, lagrangian_floor, proves_infeasible
from bilevel.opf.direct.solver import DirectSolver
from bilevel.opf.direct.unbounded import proves_unbounded
from bilevel.opf.losses import loss_model
from bilevel.opf.losses.base import Room

LOSSES = ["none", "nodal", "branch"]


def solver_of(network, losses):
    return DirectSolver(network, losses, "resistance")


def lossy(seed, size):
    """Resistances high enough that curvature matters, and a rating on every line."""
    network = random_network(seed, size, linear_costs=seed % 2)
    lines = network.branches
    return replace(
        network, branches=replace(lines, r=2 * lines.r, rating_mw=np.minimum(lines.rating_mw, 150))
    )


def feasible_points(solver, rng, count):
    """The market's answers to random offers of either sign, checked by the dense formulas."""
    dense, size, found = Dense(solver.network), len(solver.inputs.offers), []
    for _ in range(count):
        cleared = solver.clear(replace(solver.inputs, offers=rng.uniform(-40, 40, size)))
        if isinstance(cleared, Clearing):
            state = cleared.dispatch_mw / 100, cleared.point.flow.angles
            assert np.abs(dense.balance(*state, solver.losses)).max() < 1e-7
            assert (100 * np.abs(dense.flows(state[1])) < solver.inputs.ratings_mw + 1e-5).all()
            found.append(cleared)
    return found


def some_multipliers(rng, lines):
    return rng.normal(0, 30, 1), rng.normal(0, 30, lines) * (rng.random(lines) < 0.3)


def lagrangian(problem, x, mu, gamma):
    """Infinite where the flows pass their limits, which the branch model's floor relies on."""
    flow = problem.power_flow(x)
    if flow is None or (problem.physics.name == "branch" and problem.overload(flow).any()):
        return np.inf
    limits = np.select([gamma > 0, gamma < 0], [problem.flow_upper, problem.flow_lower])
    return problem.cost(x) + mu @ flow.imbalance + gamma @ (flow.flows - limits)


@pytest.mark.parametrize("losses", LOSSES)
def test_the_floor_is_under_the_lagrangian_for_any_multipliers(losses):
    rng, tight = np.random.default_rng(0), 0
    for seed in range(12):
        solver = solver_of(lossy(seed, 2 + seed % 3), losses)
        problem = solver.pose(solver.inputs)
        ends = problem.offers.lower, problem.offers.upper
        grid = np.array(list(product(*np.linspace(*ends, 3).T)))
        for x in grid[rng.choice(len(grid), 4)]:
            flow, (mu, gamma) = (
                problem.power_flow(x),
                some_multipliers(rng, len(problem.flow_lower)),
            )
            if flow is None:
                continue
            point = problem.point(x, mu, gamma, flow)
            # Offers that make the point stationary, or nearly, leave the most to the curvature.
            push = np.where(x == ends[0], 1.0, np.where(x == ends[1], -1.0, 0.0))
            reduced = rng.choice([0.3, 3]) * push * rng.choice([-1, 1, 1, 1], len(x))
            posed = replace(problem, linear=problem.linear - problem.reduced_cost(point) + reduced)
            least = min(lagrangian(posed, other, mu, gamma) for other in grid)
            floor = lagrangian_floor(posed, point)
            assert floor <= least + 1e-9, seed
            tight += floor > least - 1e-6
    assert tight >= 2


@pytest.mark.parametrize("losses", LOSSES)
def test_no_feasible_point_saves_more_than_is_possible(losses):
    rng, proofs = np.random.default_rng(1), set()
    for seed in range(6):
        points = feasible_points(solver_of(lossy(seed, 4 + seed % 3), losses), rng, 10)
        for cleared in points:
            problem = cleared.problem
            least = min(problem.cost(other.point.x) for other in points)
            assert lagrangian_floor(problem, cleared.point) <= least + 1e-7
            saving = 100 * (problem.cost(cleared.point.x) - least)
            assert saving <= cleared.possible_saving + 1e-5 and cleared.possible_saving < np.inf
            proofs.add(cleared.best_optimality)
    assert proofs == ({"convex"} if losses == "none" else {"lagrangian", "local"})


def worse_root():
    solver = solver_of(with_units(two_roots(), cost_linear=-10), "nodal")
    return solver.clear_from(solver.inputs, np.array([138.0]))


def test_the_saving_covers_the_other_root():
    cleared = worse_root()
    assert cleared.dispatch_mw == pytest.approx([138.197], abs=1e-3)
    assert cleared.best_optimality == "local"
    assert 10 * (361.803 - 138.197) <= cleared.possible_saving < 1e4


def test_a_floor_above_the_cost_is_discarded(monkeypatch):
    cleared = worse_root()
    above = cleared.problem.cost(cleared.point.x) + 1e-4
    monkeypatch.setattr(clearing, "lagrangian_floor", lambda *_: above)
    assert cleared.possible_saving == np.inf and cleared.best_optimality == "local"


def test_a_saving_of_a_millionth_is_not_rounding(monkeypatch):
    cleared = worse_root()
    below = (1 + 1e-6) * cleared.problem.cost(cleared.point.x)
    monkeypatch.setattr(clearing, "lagrangian_floor", lambda *_: below)
    assert cleared.best_optimality == "local"


def test_the_floor_is_exact_for_one_unit():
    solver = solver_of(with_units(two_roots(), cost_quadratic=0.001, cost_linear=-1), "nodal")
    problem, x, multipliers = solver.pose(solver.inputs), np.zeros(1), (-np.ones(1), np.zeros(1))
    floor = lagrangian_floor(problem, problem.point(x, *multipliers, problem.power_flow(x)))
    assert floor == pytest.approx(lagrangian(problem, problem.offers.upper, *multipliers))


def nodal_hessian(network, lam, buses, curvature):
    block = Dense(network).B_loss[np.ix_(buses, buses)]
    return np.diag(curvature) + np.diag(lam[buses]) @ block + block @ np.diag(lam[buses])


@pytest.mark.parametrize(("size", "count"), [(6, 3), (150, 140)])
def test_nodal_convexity_against_eigenvalues(size, count):
    rng = np.random.default_rng(2)
    for seed, unit in enumerate([1e-14, 1.0, 1e12]):
        network, buses = lossy(seed, size), np.sort(rng.choice(size, count, replace=False))
        physics, lam = loss_model(network, "nodal", "resistance"), unit * rng.normal(10, 20, size)
        values = np.linalg.eigvalsh(nodal_hessian(network, lam, buses, np.zeros(count)))
        for sign in (1, -1):
            curvature = np.full(count, -values[0] + sign * 1e-7 * np.abs(values).max())
            assert physics.is_convex(lam, buses, curvature) == (sign > 0)


def test_a_stiff_offer_does_not_hide_anothers_negative_curvature():
    network = with_units(two_roots(), cost_linear=-10)
    stiff = Generators([1, 1], [1e-9, 1e-9], cost_quadratic=1e13, cost_linear=50, row=[2, 3])
    solver = solver_of(replace(network, generators=network.generators.joined(stiff)), "nodal")
    assert solver.clear_from(solver.inputs, np.array([138.0, 0, 0])).best_optimality == "local"


@pytest.mark.parametrize("losses", ["nodal", "branch"])
def test_two_units_at_a_bus_are_only_as_stiff_as_both_together(losses):
    """The loss term's curvature is −0.4 per unit of λ; in parallel, each unit needs twice that."""
    for quadratic, is_convex in [(0.0039, False), (0.0041, losses == "nodal")]:
        units = Generators([2, 2], [200, 200], cost_quadratic=quadratic)
        solver = solver_of(replace(two_roots(), generators=units), losses)
        problem, x = solver.pose(solver.inputs), np.zeros(2)
        point = problem.point(x, -np.ones(1), np.zeros(1), problem.power_flow(x))
        assert is_lagrangian_convex(problem, point) == is_convex


def test_branch_convexity_against_eigenvalues():
    rng, verdicts = np.random.default_rng(3), []
    for seed in range(60):
        network = lossy(seed, 6)
        dense, lam = Dense(network), rng.normal(15, 20, 6) * rng.choice([1e-14, 1, 1e12])
        weights = dense.G * (np.abs(dense.A) @ lam)
        hessian = (dense.A.T @ np.diag(weights) @ dense.A)[np.ix_(dense.kept, dense.kept)]
        verdict = loss_model(network, "branch", "resistance").is_convex(
            lam, np.arange(6), np.ones(6)
        )
        assert verdict == (np.linalg.eigvalsh(hessian)[0] > 0), seed
        verdicts.append((verdict, bool((weights < 0).any())))
    assert set(verdicts) == {(True, False), (True, True), (False, True)}


def test_no_losses_are_convex_unless_an_offer_is_not():
    physics = loss_model(two_towns(), "none", "resistance")
    assert physics.is_convex(-np.ones(2), np.arange(2), np.zeros(2))
    assert not physics.is_convex(np.ones(2), np.arange(2), np.array([1, -1e-9]))


@pytest.mark.parametrize("losses", LOSSES)
def test_the_curvature_floor_against_the_corners_of_the_room(losses):
    rng, exact = np.random.default_rng(4), 0
    for seed in range(60):
        network = lossy(seed, 2 + seed % 4) if seed % 5 else two_roots()
        dense, size = Dense(network), len(network.buses)
        buses, lam = np.flatnonzero(dense.kept), rng.normal(-5, 20, size)
        curvature, down, up = rng.uniform(0, 2, (3, size - 1))
        room = Room(buses, curvature, down, up, rng.uniform(0.5, 2, len(dense.b)))
        floor = loss_model(network, losses, "resistance").curvature_floor(lam, room)
        if losses == "branch":
            differences = rng.normal(size=(300, size - 1)) @ dense.A[:, buses].T
            differences /= np.abs(differences * dense.b / room.flows).max(axis=1, keepdims=True)
            terms = 0.5 * differences**2 @ (dense.G * (np.abs(dense.A) @ lam))
        else:
            moves = np.array(list(product(*zip(-down, 0 * up, up, strict=True))))
            hessian = nodal_hessian(network, lam * (losses == "nodal"), buses, curvature)
            terms = 0.5 * ((moves @ hessian) * moves).sum(axis=1)
        assert floor <= min(terms.min(), 0) + 1e-8, seed
        exact += floor == pytest.approx(terms.min()) and (floor < 0 or losses == "none")
    assert exact >= 3


@pytest.mark.parametrize("losses", LOSSES)
def test_a_market_with_no_room_to_spare_is_never_proven_infeasible(losses):
    rng, proven = np.random.default_rng(5), 0
    for seed in range(8):
        solver = solver_of(lossy(seed, 3 + seed % 3), losses)
        for cleared in feasible_points(solver, rng, 2):
            flows = 100 * np.abs(cleared.point.flow.flows)
            tight = replace(solver.inputs, ratings_mw=flows, capacities_mw=cleared.dispatch_mw + 1)
            problem = solver.pose(tight)
            assert getattr(solver.clear(tight), "status", None) != "infeasible"
            for _ in range(20):
                x = problem.offers.within_limits(rng.uniform(-1, 2, len(problem.linear)))
                multipliers = some_multipliers(rng, len(flows))
                point = problem.point(x, *multipliers, problem.power_flow(x))
                assert not proves_infeasible(problem, point)
                proven += proves_infeasible(
                    solver.pose(replace(tight, ratings_mw=0 * flows)), point
                )
    assert proven > 10


def test_a_ray_must_have_no_true_limit():
    least, most = np.array([0, -np.inf]), np.array([np.inf, 0])
    solver = solver_of(with_units(two_towns(np.inf), p_min_mw=least, p_max_mw=most), "none")
    problem, x = solver.pose(solver.inputs), np.array([1.0, 0])
    point = problem.point(x, np.zeros(1), np.zeros(1), problem.power_flow(x))
    assert proves_unbounded(problem, point, least, most)
    assert not proves_unbounded(problem, point, least, np.minimum(most, 1e12))
    assert not proves_unbounded(problem, point, np.maximum(least, -1e12), most)
    assert not proves_unbounded(replace(problem, linear=np.ones(2)), point, least, most)


def test_the_proof_of_infeasibility_is_sharp_and_ignores_costs():
    """The line and the plant at bus 2 can supply 60 + 40 MW."""
    for demand, is_proven in [(100 - 1e-5, False), (100 + 1e-8, False), (100 + 1e-4, True)]:
        network = with_units(two_towns(), p_max_mw=[200, 40], cost_quadratic=1.0)
        solver = solver_of(network.with_demand([0, demand]), "none")
        problem, x = solver.pose(solver.inputs), np.array([0.3, 0.1])
        for size in (1e-6, 1e6):
            point = problem.point(x, np.zeros(1), np.full(1, size), problem.power_flow(x))
            assert proves_infeasible(problem, point) == is_proven


@pytest.mark.parametrize("sign", [1, -1])
def test_no_proof_leans_on_what_stands_in_for_an_infinite_limit(sign):
    network = with_units(two_towns(np.inf), p_max_mw=[np.inf, 100], p_min_mw=[-np.inf, 0])
    solver, x = solver_of(network, "none"), np.zeros(2)
    problem = replace(solver.pose(solver.inputs), fixed_injection=np.array([0, -sign * 1e10]))
    point = problem.point(x, sign * np.ones(1), np.zeros(1), problem.power_flow(x))
    assert not proves_infeasible(problem, point)
    assert short_island(network, problem) is None


@pytest.mark.parametrize("losses", LOSSES)
@pytest.mark.parametrize(
    ("least", "most", "r", "short_under"),
    [
        (0, 100, 0.0, []),
        (100, 200, 0.0, []),
        (0, 99.999, 0.0, LOSSES),
        (0, 99.9, -0.02, ["none"]),
        (100.1, 200, 0.02, ["none"]),
    ],
)
def test_an_island_is_short_only_if_no_dispatch_balances_it(least, most, r, short_under, losses):
    """A second island has power to spare, and a negative resistance of its own."""
    network = Network(
        Buses([1, 2, 3, 4], [0, 100, 0, 10]),
        Generators([1, 3], [most, 500], p_min_mw=[least, 0], cost_linear=10),
        Branches([1, 3], [2, 4], x=0.1, r=[r, -0.01]),
    )
    solver = solver_of(network, losses)
    reason = short_island(network, solver.pose(solver.inputs))
    assert bool(reason) == (losses in short_under)
    assert isinstance(solver.clear(solver.inputs), Clearing) == (not reason)


@pytest.mark.parametrize("losses", LOSSES)
def test_the_kkt_check_refuses_each_kind_of_miss(losses):
    solver = solver_of(two_towns(), losses)
    cleared = solver.clear(solver.inputs)
    problem, point = cleared.problem, cleared.point

    def missed(problem=problem, point=point):
        return missed_equation(problem, point, kkt_residuals(problem, point))

    physics = problem.physics
    assert missed() is None
    assert missed(replace(problem, linear=problem.linear + 1e-5)) == physics.stationarity_label
    shifted = replace(problem, fixed_injection=problem.fixed_injection + 1e-5)
    assert missed(shifted) == physics.balance_label
    assert missed(point=replace(point, gamma=point.gamma + 1e-5)) == "A.3"
    assert missed(replace(problem, flow_upper=problem.flow_upper - 1e-5)) == "A.8"
    assert missed(replace(problem, flow_upper=problem.flow_upper + 1e-5)) == "A.12"
