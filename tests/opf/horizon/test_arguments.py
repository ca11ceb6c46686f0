"""Each argument behind a horizon's status, where a careless one would be wrong."""

from dataclasses import replace

import numpy as np
import pytest
from horizons import awkward_day, random_day
from networks import two_roots
from scipy.optimize import linprog

import bilevel
from bilevel import Branches, Buses, Generators, Network, solve_opf
from bilevel.opf.horizon.clearing import HorizonClearing, checked
from bilevel.opf.horizon.completion import completed
from bilevel.opf.horizon.diagnosis import plain_obstacle, shortfall
from bilevel.opf.horizon.solver import HorizonSolver
from bilevel.opf.response.horizon.bounds import priced_pieces
from bilevel.opf.response.horizon.ties import lie_on_a_curve, ties_of
from bilevel.opf.response.horizon.values import DUAL, LIMIT, PRIMAL, LinearValues
from bilevel.solvers.qcqp.active_set import polish
from bilevel.solvers.qcqp.solver import never, solve
from bilevel.solvers.qcqp.verdicts import vertex


def cleared(network, losses="none", **changes):
    solver = HorizonSolver(network, losses, "resistance")
    return solver.clear(replace(solver.inputs, **changes))


def outputs(kind, entries, scale=1.0):
    return LinearValues(
        np.full(len(entries), kind), np.array(entries), np.full(len(entries), scale)
    )


def extremes(ties, row):
    """How far this output can fall and rise."""
    if not ties.moves[row].any():
        return np.zeros(2)
    found = [
        linprog(way * ties.moves[row], ties.limits, ties.room, bounds=(None, None))
        for way in (1, -1)
    ]
    return np.array([one.fun if one.success else -np.inf for one in found]) * [1, -1]


def solvable(seeds):
    """At the simplex method's vertices, since from the middle of a tie both ways look alike."""
    answers = (cleared(awkward_day(seed)) for seed in seeds if seed % 3)
    return [
        replace(one, solution=vertex(one.problem.program, 10))
        for one in answers
        if isinstance(one, HorizonClearing)
    ]


@pytest.mark.parametrize("losses", ["nodal", "branch"])
def test_a_relaxation_keeps_a_market_that_only_its_losses_make_feasible(losses):
    """The plant must make more than the line can carry, and more than the load."""
    buses = Buses([1, 2], [0, 98], is_reference=[False, True])
    units = Generators([1, 2], [102, 100], [102, 0], cost_linear=[10, 20])
    day = Network(buses, units, Branches([1], [2], 0.1, 0.05, 100)).with_periods(2)
    assert (
        solve_opf(day, "none").status == "infeasible" and solve_opf(day, losses).status.has_answer
    )
    solver = HorizonSolver(day, losses, "resistance")
    assert plain_obstacle(solver.pose(solver.inputs)) is None
    assert shortfall(solver.pose(solver.inputs, is_relaxed=True), 10) is None


def test_nodal_losses_can_be_negative_at_a_bus_so_its_relaxation_must_allow_that():
    """Bus 2 draws power but lies upstream of the reference, so its share adds to what arrives."""
    buses = Buses([1, 2, 3], [0, 50, 100], is_reference=[False, False, True])
    lines = Branches([1, 2], [2, 3], 0.1, [0.0, 0.05])
    day = Network(buses, Generators([1], 400, cost_linear=10), lines).with_periods(1)
    free = solve_opf(day)
    assert free.loss_share_mw[0, 1] < -1
    solver = HorizonSolver(day, "nodal", "resistance")
    problem = solver.pose(solver.inputs, is_relaxed=True)
    lower, upper = problem.program.lower.copy(), problem.program.upper.copy()
    for family, values in (("flow", free.flow_mw), ("generation", free.dispatch_mw)):
        lower[problem.layout.columns[family]] = upper[problem.layout.columns[family]] = (
            values / problem.scales.power
        )
    assert vertex(replace(problem.program, lower=lower, upper=upper), 10) is not None


def test_a_negative_resistance_can_make_up_a_shortage():
    units, lines = Generators([1], 98, cost_linear=10), Branches([1], [2], 0.1, -0.05)
    day = Network(Buses([1, 2], [0, 100]), units, lines).with_periods(2)
    solver = HorizonSolver(day, "branch", "resistance")
    assert solve_opf(day, "branch").status.has_answer
    assert shortfall(solver.pose(solver.inputs, is_relaxed=True), 10) is None


def test_the_false_root_is_a_kkt_point_that_is_not_called_optimal():
    found = cleared(two_roots().with_periods(2), "nodal")
    problem = found.problem
    assert (
        found.mw("generation") == pytest.approx(138.197, abs=1e-3)
        and found.optimality == "lagrangian"
    )
    outputs_mw = np.array([[138.2], [361.8]])
    start = completed(
        found,
        {"generation": outputs_mw},
        {"supply": found.price() * [[1], [-1]]},
        {"flow": np.zeros((2, 1))},
    )
    false = checked(
        problem, polish(problem.program, problem.layout.system, start.solution, 30, never)
    )
    assert false.mw("generation").ravel() == pytest.approx([138.197, 361.803], abs=1e-3)
    assert false.optimality == "local"
    shown = outputs(PRIMAL, problem.layout.columns["generation"].ravel())
    dearer = cleared(two_roots().with_periods(2), "nodal", offers=problem.inputs.offers + 1)
    assert priced_pieces([(0.0, found), (1.0, dearer)], shown) is not None
    assert priced_pieces([(0.0, false), (1.0, dearer)], shown) is None


def test_a_point_that_misses_a_row_or_a_price_is_no_answer():
    found = cleared(random_day(0))
    for name in ("x", "y"):
        wrong = replace(found.solution, **{name: getattr(found.solution, name) + 1e-5})
        assert not isinstance(checked(found.problem, wrong), HorizonClearing)


def test_ties_reach_as_far_as_the_optimal_dispatches():
    widths = []
    for found in solvable(range(24)):
        program, columns = found.problem.program, found.problem.layout.columns["generation"][0, :2]
        ties = ties_of(found.solution, outputs(PRIMAL, columns)).sets[0]
        for row, column in enumerate(columns):
            ends = []
            for way in (1.0, -1.0):
                cost = program.cost + 1e-6 * way * (np.arange(len(program.cost)) == column)
                ends.append(vertex(replace(program, cost=cost), 10).x[column])
            assert found.solution.x[column] + extremes(ties, row) == pytest.approx(ends, abs=1e-6)
            widths.append(ends[1] - ends[0])
    assert sum(width > 1e-3 for width in widths) >= 3


def test_ties_reach_as_far_as_the_slopes_of_the_cost():
    steps = 0
    for found in solvable(range(60)):
        program, layout = found.problem.program, found.problem.layout
        least = program.value(vertex(program, 10).x)
        row, column = layout.rows["supply"][-1, -1], layout.columns["generation"][-1, -1]
        for name, shown, place, sign in (
            ("right", outputs(DUAL, [row]), row, 1),
            ("upper", outputs(LIMIT, [column], -1.0), column, -1),
        ):
            if not np.isfinite(getattr(program, name)[place]):
                continue
            slopes = []
            for step in (-1e-5, 1e-5):
                moved = replace(
                    program,
                    **{
                        name: getattr(program, name)
                        + step * (np.arange(len(getattr(program, name))) == place)
                    },
                )
                there = vertex(moved, 10)
                slopes.append(sign * ((program.value(there.x) if there else np.inf) - least) / step)
            ours = shown.at(found.solution) + extremes(ties_of(found.solution, shown).sets[1], 0)
            assert ours == pytest.approx(sorted(slopes), abs=1e-4, rel=1e-5)
            steps += abs(slopes[1] - slopes[0]) > 1e-3
    assert steps >= 3


def test_free_power_with_losses_ties_along_a_curve():
    units, lines = Generators([1, 2], 300, cost_linear=0.0), Branches([1], [2], 0.1, 0.05)
    for cost, is_complete in ((0.0, False), (5.0, True)):
        found = cleared(
            Network(Buses([1, 2], 100), replace(units, cost_linear=cost), lines).with_periods(1),
            "branch",
        )
        shown = outputs(PRIMAL, found.problem.layout.columns["generation"][0, :1])
        assert lie_on_a_curve(found.solution, shown) != is_complete


def test_a_warm_start_does_not_end_on_a_saddle():
    """Each end's supply is worth raising, and an even split is the worst dispatch."""
    units, lines = Generators([1, 2], 300, cost_linear=5.0), Branches([1], [2], 0.1, 0.05)
    day = Network(Buses([1, 2], 100), units, lines).with_periods(1)
    even = cleared(day, "branch")
    program = replace(
        even.problem.program,
        cost=-even.problem.program.cost + 1e-3 * np.eye(len(even.solution.x))[0],
    )
    found = solve(program, even.problem.layout.system, even.solution)
    assert np.abs(HorizonClearing(even.problem, found).mw("flow")) > 50


def test_a_cap_with_nothing_to_emit_is_no_obstacle():
    assert bilevel.verify(
        replace(bilevel.load_case("pjm5"), emission_cap=0.0), solve_kkt=False
    ).passed


def test_a_limit_that_holds_weakly_has_too_little_curvature_to_spare():
    """At negative offers losses pay, so each end alone is a local optimum. The second is better."""
    units = Generators([1, 2], 300, cost_linear=[-10.0, -10.2])
    buses = Buses([1, 2], 100, is_reference=[True, False])
    day = Network(buses, units, Branches([1], [2], 0.1, 0.05)).with_periods(1)
    solver = HorizonSolver(day, "nodal", "resistance")
    worse, better = (
        solver.clear(solver.inputs, cleared_near)
        for cleared_near in (
            solver.clear(replace(solver.inputs, offers=np.array([one])))
            for one in ([-10.0, 0.0], [0.0, -10.0])
        )
    )
    assert worse.mw("generation")[0, 1] == 0 and worse.cost > better.cost + 1
    assert worse.optimality == "local"


def test_the_piece_between_two_offers_encloses_the_answers_between():
    day = random_day(1, periods=3, quadratic=True)
    solver = HorizonSolver(day, "branch", "resistance")

    def at(charge):
        return solver.clear(
            replace(solver.inputs, charges=charge * np.eye(len(day.generators))[[0] * 3])
        )

    shown = outputs(PRIMAL, at(0).problem.layout.columns["generation"][:, :2].ravel())
    (piece,) = priced_pieces([(0.0, at(0.0)), (60.0, at(60.0))], shown)
    assert np.abs(piece.edges[1]).max() > 0.01
    for charge in (5.0, 20.0, 45.0):
        limits = [(0, 1)] * 2 + [(0, None)] * len(piece.rays)
        place = np.append(charge, shown.at(at(charge).solution)) - piece.origin
        ways = np.vstack([piece.edges, piece.rays]).T
        assert linprog(np.zeros(len(limits)), A_eq=ways, b_eq=place, bounds=limits).success


def test_a_price_on_a_step_can_move_only_towards_the_other_end():
    units = Generators([1, 1], 50, cost_linear=[10, 30])
    found = cleared(Network(Buses([1], 50), units, Branches([], [], [])).with_periods(1))
    at_end, shown = (
        vertex(found.problem.program, 10),
        outputs(DUAL, [0], found.problem.scales.price),
    )
    assert shown.at(at_end) + extremes(ties_of(at_end, shown).sets[1], 0) == pytest.approx([10, 30])


def test_an_inflow_can_fill_what_charging_cannot():
    reservoir = bilevel.Storage([1], 80, 10, 0, inflow_mw=30, final_mwh=50)
    assert (
        solve_opf(replace(bilevel.load_case("pjm5"), storage=reservoir), periods=1).status
        == "infeasible"
    )
    assert solve_opf(
        replace(bilevel.load_case("pjm5"), storage=reservoir).with_periods(2)
    ).status.has_answer
