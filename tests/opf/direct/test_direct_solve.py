"""The direct solve against reference values, another solver and finite differences."""

import json
from dataclasses import replace

import numpy as np
import pytest
from networks import Dense, pglib, random_network, two_roots, two_towns
from scipy import sparse
from scipy.optimize import linprog

from bilevel import (
    Branches,
    Buses,
    Generators,
    InputError,
    Market,
    Network,
    load_case,
    power_flow,
    solve_opf,
)

LOSSES = ["none", "nodal", "branch"]


def test_every_reference_row(reference_dir):
    for row in json.loads((reference_dir / "opf.json").read_text()):
        name = row["case"]
        case = pglib(name.removeprefix("pglib_opf_case")) if "pglib" in name else name
        result = solve_opf(case, row["losses"], row["b_loss"] or "resistance")
        assert result.cost == pytest.approx(row["cost"], rel=1e-6), row
        assert result.losses_mw == pytest.approx(row["losses_mw"], abs=2e-3, rel=1e-4), row
        for key in ("lmp", "balance_multiplier"):
            expected = row.get(key, {})
            found = getattr(result, key)[result.network.positions(list(map(int, expected)))]
            assert found == pytest.approx(list(expected.values()), abs=0.01), (key, row)


@pytest.mark.parametrize(
    ("case", "losses", "b_loss", "cost"),
    [
        ("paper30", "none", "resistance", 9140.906),
        ("paper30", "nodal", "resistance", 9467.362),
        ("paper30", "nodal", "conductance", 9441.141),
        ("paper30", "branch", "resistance", 9471.298),
        ("paper118", "none", "resistance", 127362.722),
        ("paper118", "nodal", "resistance", 130796.457),
    ],
)
def test_the_papers_systems_cost_what_ipopt_finds(case, losses, b_loss, cost):
    result = solve_opf(case, losses, b_loss)
    assert result.status == "optimal"
    assert result.cost == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize("losses", LOSSES)
@pytest.mark.parametrize("linear_costs", [False, True])
def test_random_networks_against_slsqp(losses, linear_costs):
    solved = 0
    for seed in range(15):
        network = random_network(seed, 5 + seed % 4, linear_costs)
        ours, theirs = solve_opf(network, losses), Dense(network).solve(losses)
        if theirs is not None:
            assert ours.cost == pytest.approx(theirs[0], rel=1e-6), seed
            solved += 1
    assert solved > 10


@pytest.mark.parametrize("losses", LOSSES)
@pytest.mark.parametrize("case", ["paper30", "paper118", "pjm5"])
def test_prices_are_finite_differences_of_cost(case, losses):
    market = Market(case, losses)
    result, demand = market.solve(), market.network.buses.demand_mw
    slopes = [
        (market.solve(demand + step).cost - market.solve(demand - step).cost) / 2e-3
        for step in 1e-3 * np.eye(len(demand))
    ]
    assert result.lmp == pytest.approx(slopes, abs=2e-4)
    assert result.lmp_energy + result.lmp_loss + result.lmp_congestion == pytest.approx(result.lmp)
    assert np.allclose(result.lmp, result.balance_multiplier) == (losses != "nodal")


def test_limit_multipliers_are_finite_differences_of_cost():
    network = load_case("pjm5")
    result, lines, units = solve_opf(network), network.branches, network.generators
    for at, step in enumerate(1e-4 * np.eye(len(lines))):
        wider = replace(network, branches=replace(lines, rating_mw=lines.rating_mw + step))
        saving = (result.cost - solve_opf(wider).cost) / 1e-4
        assert result.gamma_lower[at] + result.gamma_upper[at] == pytest.approx(saving, abs=1e-3)
    for at, step in enumerate(1e-4 * np.eye(len(units))):
        larger = replace(network, generators=replace(units, p_max_mw=units.p_max_mw + step))
        saving = (result.cost - solve_opf(larger).cost) / 1e-4
        assert result.sigma_upper[at] == pytest.approx(saving, abs=1e-3)
    assert result.gamma_lower.any() and result.sigma_upper.any()


def test_the_price_split_has_no_part_without_its_cause():
    assert not solve_opf(two_towns(), "none").lmp_loss.any()
    free = solve_opf(two_towns(np.inf))
    assert not free.lmp_congestion.any() and free.lmp_loss[1] > 0.3
    assert solve_opf(two_towns(), "none").lmp_congestion == pytest.approx([0, 20])


@pytest.mark.parametrize("b_loss", ["resistance", "conductance"])
def test_losses_and_flows_follow_the_papers_equations(b_loss):
    network = load_case("paper30")
    dense, result = Dense(network, b_loss), solve_opf(network, b_loss=b_loss)
    injection, angles = (
        dense.to_bus @ result.dispatch_mw / 100 - dense.d,
        np.radians(result.angle_deg),
    )
    shares = injection * (dense.B_loss @ injection)
    assert result.marginal_loss == pytest.approx(2 * dense.B_loss @ injection)  # Eq. 9
    assert result.loss_share_mw == pytest.approx(100 * shares)  # Eq. 10
    assert dense.B @ angles == pytest.approx(injection - shares, abs=1e-9)  # Eq. 12
    assert result.sending_mw == pytest.approx(100 * dense.H @ angles)  # Eq. 13
    lost = 100 * dense.G * (dense.A @ angles) ** 2
    assert result.receiving_mw == pytest.approx(result.sending_mw - lost)  # Eq. 14
    assert result.middle_mw == pytest.approx(result.sending_mw - lost / 2)
    a_b = dense.a_b(result.dispatch_mw / 100)
    assert result.lmp == pytest.approx(result.balance_multiplier - a_b @ result.balance_multiplier)


@pytest.mark.parametrize("losses", LOSSES)
def test_the_power_flow_finds_the_slack_generators_output(losses):
    result = solve_opf("paper30", losses)
    flows = power_flow("paper30", [0, *result.dispatch_mw[1:]], losses)
    assert flows.dispatch_mw == pytest.approx(result.dispatch_mw)
    assert flows.middle_mw == pytest.approx(result.middle_mw, abs=1e-6)
    with pytest.raises(InputError, match="each of 6 generators"):
        power_flow("paper30", [1, 2])


def test_only_nodal_losses_depend_on_the_reference_bus():
    for losses in LOSSES:
        moved = solve_opf("paper30", losses, reference_bus=13)
        change = abs(moved.cost / solve_opf("paper30", losses).cost - 1)
        assert moved.reference_buses == (13,)
        assert 1e-5 < change < 1e-2 if losses == "nodal" else change < 1e-9


def test_the_cheaper_of_two_roots():
    assert solve_opf(two_roots()).dispatch_mw == pytest.approx([250 * (1 - 0.2**0.5)])


@pytest.mark.parametrize("losses", LOSSES)
def test_resolves_equal_cold_solves(losses):
    rng, market = np.random.default_rng(1), Market("rts24", losses)
    for _ in range(12):
        demand = market.network.buses.demand_mw * rng.uniform(0.6, 1.1, 24)
        charges = rng.uniform(0, 20, 24)
        warm, cold = market.solve(demand, charges), Market("rts24", losses).solve(demand, charges)
        paid = [one.cost + one.charges @ one.dispatch_mw for one in (warm, cold)]
        assert paid[0] == pytest.approx(paid[1], rel=1e-8)


@pytest.mark.parametrize("losses", LOSSES)
def test_the_general_route_agrees(losses):
    fast, general = (solve_opf("pjm5", losses, method=one) for one in ("fast", "general"))
    assert general.status == "optimal" and max(general.residuals.values()) < 1e-6
    assert general.cost == pytest.approx(fast.cost, rel=1e-8)


def test_cost_curves_and_dispatchable_loads():
    network = Network(
        Buses([1, 2], [0, 70]),
        Generators(
            [1, 2, 2],
            p_max_mw=[100, 100, 0],
            p_min_mw=[0, 0, -30],
            cost_linear=[0, 25, 22],
            cost_curve=[[(0, 0), (50, 500), (80, 1100), (100, 1700)], [], []],
        ),
        Branches([1], [2], x=0.1),
    )
    # The load worth 22 $/MWh takes the last 10 MW of the segment at 20, and sets the price.
    result = solve_opf(network, "none")
    assert result.dispatch_mw == pytest.approx([80, 0, -10])
    assert result.lmp == pytest.approx([22, 22])
    assert result.cost == pytest.approx(1100 - 220)


def test_an_angle_limit_binds_like_a_rating():
    network = two_towns(np.inf)
    lines = replace(network.branches, angle_max_deg=np.degrees(0.05))
    assert solve_opf(replace(network, branches=lines), "none").flow_mw == pytest.approx([50])


@pytest.mark.parametrize("losses", LOSSES)
def test_islands_clear_on_their_own(losses):
    one = two_towns()
    both = Network(
        Buses([1, 2, 3, 4, 5], [0, 100, 0, 100, 0], is_reference=[1, 0, 1, 0, 0]),
        Generators([1, 2, 3, 4], [200, 200, np.inf, 200], cost_linear=[10, 30, 20, 60]),
        Branches([1, 3], [2, 4], x=0.1, r=0.02, rating_mw=60),
    )
    result, alone = solve_opf(both, losses), solve_opf(one, losses)
    assert result.cost == pytest.approx(3 * alone.cost)
    assert result.lmp[:4] == pytest.approx([*alone.lmp, *(2 * alone.lmp)])
    assert np.isnan(result.lmp[4])


@pytest.mark.parametrize("losses", LOSSES)
@pytest.mark.parametrize(
    ("generators", "branches", "cause"),
    [
        (Generators([1], [200]), Branches([1], [2], 0.1, 0.01, 60), "1-2"),
        (Generators([1], [80]), Branches([1], [2], 0.1, 0.01), "short of 20 MW"),
        (Generators([1], [200]), Branches([], [], []), "bus 2 has 100 MW of load, cut off"),
    ],
)
def test_no_solution_is_proven_and_explained(generators, branches, cause, losses):
    result = solve_opf(Network(Buses([1, 2], [0, 100]), generators, branches), losses)
    assert result.status == "infeasible" and cause in result.message
    assert result.to_dict()["cost"] is None


def test_losses_alone_can_leave_no_solution():
    assert solve_opf(two_roots(126), "none").status == "optimal"
    assert solve_opf(two_roots(124)).status == "optimal"
    assert solve_opf(two_roots(126)).status == "infeasible"


def test_negative_prices_never_make_a_worse_optimum_optimal():
    """Paid to generate, the market gains from losses: both roots are KKT points."""
    network = two_roots()
    result = solve_opf(replace(network, generators=replace(network.generators, cost_linear=-10)))
    assert result.status == "feasible" or result.dispatch_mw == pytest.approx([361.803], abs=1e-3)


@pytest.mark.parametrize("name", ["240_pserc__api", "300_ieee", "588_sdet", "1888_rte"])
def test_lossless_costs_against_a_linear_program(name):
    """These have negative reactances, phase shifters and ties."""
    network = load_case(pglib(name))
    units, lines, size = network.generators, network.branches, len(network.buses)
    ends = [
        sparse.eye_array(size).tocsr()[network.positions(b)]
        for b in (lines.from_bus, lines.to_bus, units.bus)
    ]
    incidence = ends[0] - ends[1]
    to_angle = lines.x * lines.tap / network.base_mva
    by_angle = np.radians([lines.angle_min_deg, lines.angle_max_deg] - lines.shift_deg) / to_angle
    flow = np.clip(np.sort(by_angle, axis=0), -lines.rating_mw, lines.rating_mw)
    limits = np.array([units.p_min_mw, units.p_max_mw])
    found = linprog(
        np.concatenate([units.cost_linear, np.zeros(len(lines) + size)]),
        A_eq=sparse.block_array(
            [[ends[2].T, -incidence.T, None], [None, sparse.diags_array(to_angle), -incidence]]
        ),
        b_eq=[*(network.buses.demand_mw + network.buses.shunt_mw), *-np.radians(lines.shift_deg)],
        bounds=[*limits.T, *flow.T, (0, 0), *[(None, None)] * (size - 1)],
    )
    assert not units.cost_quadratic.any()
    expected = found.fun + units.cost_constant.sum()
    assert solve_opf(network, "none").cost == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"demand_mw": [1, 2]}, "each of 5 buses"),
        ({"demand_mw": {9: 1}}, "no bus 9"),
        ({"charges": {1: np.nan}}, "finite"),
        ({"method": "quick"}, "choose from"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        Market("pjm5").solve(**arguments)
