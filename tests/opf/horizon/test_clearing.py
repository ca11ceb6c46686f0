"""The direct solve of a horizon, against PyPSA, finite differences and the one-hour solver."""

import re
from dataclasses import replace

import numpy as np
import pytest
from horizons import awkward_day, random_day, solved_by_pypsa, with_more_demand
from numpy.testing import assert_allclose

import bilevel
from bilevel import Bids, Branches, Buses, DcLines, Generators, Network, Storage, solve_opf
from bilevel.opf.horizon.clearing import HorizonClearing
from bilevel.opf.horizon.solver import HorizonSolver
from bilevel.solvers.qcqp.solver import solve
from bilevel.solvers.qcqp.verdicts import vertex

LOSSES = ("none", "nodal", "branch")


def minimised(result):
    """What the market minimises: the cost and the emission payments."""
    return result.cost + result.network.emission_price * result.emissions


def slopes(network, losses, period, bus, step=1e-3):
    """The cost's slope per MWh on each side of the demand."""
    low, here, high = (
        minimised(solve_opf(with_more_demand(network, period, bus, extra), losses))
        for extra in (-step, 0.0, step)
    )
    return np.array([here - low, high - here]) / (step * network.horizon.weights[period])


def one_bus(demand, hours=1.0, costs=(10, 50), most=(100, 100), ramps=np.inf, **parts):
    units = Generators(
        [1] * len(costs), most, cost_linear=costs, ramp_up_mw=ramps, ramp_down_mw=ramps
    )
    network = Network(Buses([1]), units, Branches([], [], []), **parts)
    return network.with_periods(hours=hours, demand_mw={1: demand})


@pytest.mark.parametrize(
    "seed", [0, 1, 2, *(pytest.param(k, marks=pytest.mark.slow) for k in range(3, 20))]
)
def test_a_random_day_costs_what_pypsa_finds(seed):
    pytest.importorskip("pypsa")
    day = random_day(seed, periods=24 if seed % 2 else 8, buses=6 + seed % 5)
    result, (cost, prices) = solve_opf(day, "none"), solved_by_pypsa(day)
    assert result.status == "optimal"
    assert result.cost == pytest.approx(cost, rel=1e-9)
    differs = np.argwhere(np.abs(result.lmp - prices) > 1e-6)
    assert len(differs) < prices.size / 2
    for period, bus in differs[:6]:  # Only a price that is not unique may differ.
        low, high = slopes(day, "none", period, bus)
        assert high - low > 1e-4 and low - 1e-4 <= result.lmp[period, bus] <= high + 1e-4


@pytest.mark.parametrize("losses", LOSSES)
@pytest.mark.parametrize("seed", range(3))
def test_prices_are_the_slopes_of_the_cost(seed, losses):
    day = random_day(seed, quadratic=seed > 0, extras=seed != 1, outages=seed == 2)
    result = solve_opf(day, losses)
    assert result.status.has_answer
    for period, bus in ((0, 1), (3, 4), (5, 2)):
        low, high = slopes(day, losses, period, bus)
        price = min(result.lmp[period, bus], day.buses.shedding_price[bus])
        assert low - 1e-3 <= price <= high + 1e-3
    assert sum(result.welfare.values()) == pytest.approx(-result.cost, rel=1e-9)
    assert_allclose(
        result.lmp_energy + result.lmp_loss + result.lmp_congestion, result.lmp, atol=1e-6
    )


@pytest.mark.parametrize("losses", LOSSES)
@pytest.mark.parametrize("case", ["pjm5", "rts24", "paper118"])
def test_periods_that_nothing_joins_clear_as_single_hours(case, losses):
    network, scales = bilevel.load_case(case), [0.7, 1.0]
    result = solve_opf(network.with_periods(hours=[2, 3], load_scale=scales), losses)
    alone = [solve_opf(network.with_demand(k * network.buses.demand_mw), losses) for k in scales]
    assert result.cost == pytest.approx(2 * alone[0].cost + 3 * alone[1].cost, rel=1e-9)
    for period, one in enumerate(alone):
        ours = result.period(period)
        for name in ("lmp", "lmp_loss", "balance_multiplier", "gamma_upper", "marginal_loss"):
            assert_allclose(getattr(ours, name), getattr(one, name), atol=1e-5, err_msg=name)
        assert ours.welfare == pytest.approx(one.welfare, abs=1e-3)
        assert ours.losses_mw == pytest.approx(one.losses_mw, abs=1e-6)


def test_a_long_horizon_of_separate_periods_is_put_together_in_order():
    scale = np.linspace(0.5, 1.0, 50)
    result = solve_opf(bilevel.load_case("pjm5").with_periods(load_scale=scale), "none")
    assert_allclose(result.dispatch_mw.sum(axis=1), 1000 * scale)
    assert result.cost == pytest.approx(result.period_costs.sum())
    assert result.period(49).cost == pytest.approx(solve_opf("pjm5", "none").cost)


def test_a_battery_by_hand():
    battery = Storage([1], 30, 20, 40, discharge_efficiency=0.9, charge_efficiency=0.8)
    result = solve_opf(one_bus([50, 130], hours=[1, 2], storage=battery))
    assert_allclose(result.charge_mw.ravel(), [37.5, 0], atol=1e-8)
    assert_allclose(result.discharge_mw.ravel(), [0, 13.5], atol=1e-8)
    assert_allclose(result.storage_value.ravel(), [10 / 0.8, 50 * 0.9])
    assert result.level_limit_price[0, 0] == pytest.approx(45 - 12.5)
    assert result.welfare["storage"] == pytest.approx(30 * (45 - 12.5))


def test_a_ramp_by_hand():
    result = solve_opf(one_bus([20, 90], hours=0.5, ramps=[60, np.inf]))
    assert_allclose(result.dispatch_mw, [[20, 0], [50, 40]], atol=1e-8)
    assert_allclose(result.lmp.ravel(), [10 - 40, 50])
    assert result.ramp_price[1, 0] == pytest.approx(40)


def test_an_outage_is_not_held_back_by_the_ramp():
    day = one_bus([90] * 3, ramps=[5, np.inf]).with_periods(
        generators={"in_service": {1: [1, 0, 1]}}
    )
    assert_allclose(solve_opf(day).dispatch_mw[:, 0], [90, 0, 90], atol=1e-8)


def test_a_demand_curve_a_cap_and_shedding_by_hand():
    day = one_bus([40, 40], hours=3.0, bids=Bids([1], np.inf, 90, 2.0), emission_cap=150.0)
    dirty = replace(day.generators, emissions=[0.5, 0.0])
    result = solve_opf(replace(day, generators=dirty))
    assert_allclose(result.lmp, 50)
    assert_allclose(result.bid_mw, 20)
    assert (result.emissions, result.emission_cap_price) == pytest.approx((150, 80))
    assert result.welfare["bids"] == pytest.approx(6 * 0.5 * 20 * 40)
    short = replace(one_bus([250, 20]), buses=Buses([1], shedding_price=900))
    assert_allclose(solve_opf(short).shed_mw.ravel(), [50, 0], atol=1e-8)
    assert_allclose(solve_opf(short).lmp.ravel(), [900, 10])


def test_blocks_are_taken_cheapest_first():
    day = one_bus([25, 25]).with_offer_blocks({1: [(20, 10), (20, 30)]})
    result = solve_opf(day.with_periods(generators={"block_2": {1: [30, 4]}}))
    assert_allclose(result.block_mw, [[20, 5], [5, 20]], atol=1e-8)
    assert result.cost == pytest.approx(200 + 150 + 50 + 80)


def test_storage_is_idle_where_wasting_energy_gains_nothing():
    battery = Storage([1], 10, 20, 20, 0.9, 0.9)
    free = solve_opf(one_bus([10, 10], costs=(0, 50), storage=battery))
    assert np.minimum(free.charge_mw, free.discharge_mw).max() < 1e-7 and not free.warnings
    paid = solve_opf(one_bus([10, 10], costs=(-5, 50), storage=battery))
    assert (
        "charges and discharges at once" in paid.warnings[0]
        and "storage row 1 in period 0" in paid.warnings[0]
    )


def test_a_store_with_no_limit_on_its_power():
    result = solve_opf(one_bus([50, 130], storage=Storage([1], 20, np.inf, np.inf)))
    assert_allclose(result.discharge_mw.ravel(), [0, 20], atol=1e-6)
    assert result.cost == pytest.approx(700 + 1000 + 500)


def test_a_lossy_dc_line_that_runs_backwards_is_warned_of():
    units = Generators([1, 2], 100, cost_linear=[50, 10])
    line = DcLines([1], [2], 30, -30, loss_share=0.1, loss_mw=1.0)
    result = solve_opf(Network(Buses([1, 2], [50, 0]), units, Branches([], [], []), dc_lines=line))
    assert isinstance(result, bilevel.OpfResult) and result.cost == pytest.approx(20 * 50 + 28 * 10)
    assert "runs backwards" in result.warnings[0]
    assert result.to_dict()["dc_lines"][0]["delivered_mw"] == pytest.approx(-28)


@pytest.mark.parametrize("losses", LOSSES)
@pytest.mark.parametrize(("power", "money"), [(1e3, 1e-3), (1e-3, 1e4)])
def test_units_change_nothing(losses, power, money):
    day = random_day(4)
    units, lines, store, links = day.generators, day.branches, day.storage, day.dc_lines

    def scaled(table, names, **others):
        columns = {name: power * getattr(table, name) for name in names.split()}
        if hasattr(table, "cost_linear"):
            columns["cost_linear"] = money * table.cost_linear
        return replace(table, **columns, **others)

    other = replace(
        day,
        generators=scaled(units, "p_max_mw p_min_mw ramp_up_mw ramp_down_mw"),
        branches=scaled(lines, "rating_mw", x=lines.x / power, r=lines.r / power),
        storage=scaled(store, "energy_mwh charge_mw discharge_mw inflow_mw initial_mwh"),
        dc_lines=scaled(links, "p_max_mw p_min_mw"),
    ).with_periods(demand_mw=power * day.by_period("buses.demand_mw"))
    ours, theirs = solve_opf(day, losses), solve_opf(other, losses)
    assert theirs.status == ours.status
    assert theirs.cost == pytest.approx(ours.cost * power * money, rel=1e-9)


def test_a_market_clears_again_at_other_demand():
    day = random_day(5)
    market, more = bilevel.Market(day), with_more_demand(day, 2, 3, 15.0)
    market.solve()
    again = market.solve(demand_mw={4: more.by_period("buses.demand_mw")[:, 3]})
    assert again.cost == pytest.approx(solve_opf(more).cost, rel=1e-9)


def test_results_are_labelled_tables():
    pandas = pytest.importorskip("pandas")
    stamps = pandas.date_range("2030-01-01", periods=2, freq="30min")
    day = one_bus([0, 0]).with_periods(stamps, demand_mw=pandas.DataFrame({1: [50, 150]}, stamps))
    result = solve_opf(day)
    assert result.to_pandas("lmp")[1].to_dict() == pytest.approx({stamps[0]: 10, stamps[1]: 50})
    assert result.cost == pytest.approx(0.5 * (500 + 3500))
    assert result.period(stamps[1]).cost == pytest.approx(3500)
    assert result.to_dict()["generators"][3]["period"] == "2030-01-01 00:30"


CONTRADICTIONS = {
    "generator row 1 in period 1 must make at most 10 MW, but can ramp down only to 55 MW": one_bus(
        [70, 70], ramps=[5, np.inf]
    ).with_periods(generators={"p_min_mw": {1: [60, 0]}, "p_max_mw": {1: [100, 10]}}),
    "storage row 1 in period 1 must hold at least 50 MWh, but can fill only to 20 MWh": one_bus(
        [70, 70], storage=Storage([1], 80, 10, 10, final_mwh=50)
    ),
    "the network is short of 30 MW of supply in period 1": one_bus([70, 230]),
    "bus 1 is .* by 40 MW in period .; .* the ramp limit of generator row": one_bus(
        [10, 70], ramps=10
    ),
}


@pytest.mark.parametrize("losses", LOSSES)
@pytest.mark.parametrize("message", CONTRADICTIONS)
def test_no_solution_names_the_element_and_the_period(message, losses):
    result = solve_opf(CONTRADICTIONS[message], losses)
    if losses != "none" and "nearest" in result.message and result.status == "unknown":
        assert "with no losses there is none either" in result.message
    else:
        assert result.status == "infeasible"
    assert re.search(message, result.message), result.message


def test_a_market_that_lacks_some_of_its_source_is_never_infeasible():
    result = solve_opf(replace(one_bus([70, 230]), left_out=("Reserves are left out.",)))
    assert result.status == "unknown" and "Reserves are left out." in result.warnings
    hour = replace(bilevel.load_case("pjm5").with_demand([900] * 5), left_out=("So is this.",))
    assert solve_opf(hour).status == "unknown"


def test_trade_without_limit_is_unbounded():
    day = one_bus([10, 10], most=(np.inf, 5), bids=Bids([1], np.inf, 20))
    assert solve_opf(day, "none").status == "unbounded"


def test_a_horizon_past_the_limit_is_refused():
    year = replace(bilevel.load_case("paper118"), storage=Storage([1], 1, 1, 1)).with_periods(8760)
    with pytest.raises(bilevel.InputError, match="8760 periods of 359 elements are past the limit"):
        solve_opf(year)


@pytest.mark.parametrize("losses", LOSSES)
def test_load_that_is_cut_off_has_the_shedding_price(losses):
    case = bilevel.load_case("pjm5")
    case = replace(case, buses=replace(case.buses, shedding_price=500.0))
    result = solve_opf(case.with_periods(branches={"in_service": {1: [1, 0], 4: [1, 0]}}), losses)
    assert result.shed_mw[:, 1] == pytest.approx([0, 300], abs=1e-6)
    assert result.lmp[1, 1] == pytest.approx(500)


@pytest.mark.parametrize("seeds", [range(40), pytest.param(range(40, 400), marks=pytest.mark.slow)])
def test_ties_and_empty_limits_give_the_simplex_method_s_verdict(seeds):
    statuses = set()
    for seed in (seed for seed in seeds if seed % 3):
        solver = HorizonSolver(awkward_day(seed), "none", "resistance")
        result, problem = solve_opf(solver.network, "none"), solver.pose(solver.inputs)
        theirs = vertex(problem.program, 10)
        statuses.add(result.status)
        assert result.status == ("optimal" if theirs else "infeasible"), seed
        if theirs:
            # Some costs pass 1e9, where rounding alone is more than 1e-4.
            cost = HorizonClearing(problem, theirs).cost
            assert result.cost == pytest.approx(cost, abs=1e-4, rel=1e-12), seed
    assert len(statuses) == 2


@pytest.mark.parametrize(("losses", "way"), [("none", 1), ("nodal", -1)])
def test_many_ramps_are_met_though_few_are_stated(losses, way):
    case = bilevel.load_case("paper118")
    ramp = 0.06 * case.generators.p_max_mw
    day = replace(case, generators=replace(case.generators, ramp_up_mw=ramp, ramp_down_mw=ramp))
    day = day.with_periods(load_scale=[0.7, 0.8, 0.9, 0.9, 0.9, 0.9, 0.9][::way])
    result, solver = solve_opf(day, losses), HorizonSolver(day, losses, "resistance")
    problem = solver.pose(solver.inputs)
    whole = HorizonClearing(problem, solve(problem.program, problem.layout.system))
    assert np.count_nonzero(result.ramp_price) > 10
    assert (np.abs(np.diff(result.dispatch_mw, axis=0)) <= ramp + 1e-6).all()
    assert result.cost == pytest.approx(whole.cost, rel=1e-10)


def test_a_local_optimum_is_not_called_optimal_unless_a_global_solver_agrees():
    """At a negative price losses pay, and either end of the line can be the one that sends."""
    units = Generators([1, 2], 300, cost_linear=[-10.0, -10.2])
    day = Network(Buses([1, 2], [100, 100]), units, Branches([1], [2], 0.1, 0.05)).with_periods(2)
    assert solve_opf(day, "branch", method="fast").status == "feasible"
    proven = solve_opf(day, "branch", method="general")
    assert (proven.status, proven.optimality) == ("optimal", "global_solve")
    assert_allclose(proven.dispatch_mw[:, 0], 0, atol=1e-6)
