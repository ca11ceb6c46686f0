"""Units, deadlines, Ctrl-C, and answers that make no sense."""

import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest
from networks import pglib, two_roots, two_towns
from price_steps import market, with_units

from bilevel import Branches, Buses, Generators, Market, Network, load_case, solve_opf
from bilevel.opf.direct.solver import DirectSolver
from bilevel.opf.fallback import clear_by
from bilevel.solvers.clock import Clock

LOSSES = ["none", "nodal", "branch"]


def in_units(network, base, mw, money):
    """The same market with the base power, every MW and every $/MWh multiplied by these."""
    buses, units, lines = network.buses, network.generators, network.branches
    curves = [[(mw * p, mw * money * c) for p, c in curve] for curve in units.cost_curve]
    return replace(
        network,
        base_mva=base * network.base_mva,
        buses=replace(buses, demand_mw=mw * buses.demand_mw, shunt_mw=mw * buses.shunt_mw),
        generators=replace(
            units,
            p_min_mw=mw * units.p_min_mw,
            p_max_mw=mw * units.p_max_mw,
            cost_quadratic=money / mw * units.cost_quadratic,
            cost_linear=money * units.cost_linear,
            cost_constant=mw * money * units.cost_constant,
            cost_curve=curves,
        ),
        branches=replace(
            lines, x=base / mw * lines.x, r=base / mw * lines.r, rating_mw=mw * lines.rating_mw
        ),
    )


def markets_of_every_status():
    yield from (market(name) for name in ("pjm5", "rts24", "free24", "bids", "islands", "paper118"))
    yield from (market("random", seed) for seed in range(4))
    yield load_case(pglib("118_ieee__api"))
    yield with_units(two_roots(), cost_linear=-10)
    yield two_roots(126)
    yield with_units(two_towns(), p_max_mw=[200, 39.99])
    yield with_units(two_towns(), p_max_mw=[50, 49.99])
    yield with_units(two_towns(), p_max_mw=np.inf)


@pytest.mark.parametrize("losses", LOSSES)
def test_no_status_depends_on_units(losses):
    rng, statuses = np.random.default_rng(0), set()
    for network in markets_of_every_status():
        usual = solve_opf(network, losses, method="fast")
        statuses.add(usual.status)
        extremes = [(1, 1e-4, 1e-4), (1, 1e6, 1e-4), (1e-2, 1e6, 1e6), (1e3, 1e-4, 1e6)]
        for base, mw, money in [*extremes, *10 ** rng.uniform([-2, -4, -4], [3, 6, 6], (3, 3))]:
            result = solve_opf(in_units(network, base, mw, money), losses, method="fast")
            place = network.name, base, mw, money
            assert result.status == usual.status, place
            assert len(result.warnings) == len(usual.warnings), place
            cost = result.cost / (mw * money)
            assert cost == pytest.approx(usual.cost, rel=1e-8, abs=1e-6, nan_ok=True), place
    assert statuses >= {"optimal", "infeasible"} and ("feasible" in statuses or losses == "none")


@pytest.mark.parametrize("scales", [(1, 1e-4, 1e-4), (1e-2, 1e6, 1e6)])
def test_nor_does_the_general_routes(scales):
    """Paid to generate, the market takes the root with more losses."""
    network = in_units(with_units(two_roots(), cost_linear=-10), *scales)
    result = solve_opf(network, method="general")
    assert result.status == "optimal"
    assert result.dispatch_mw / scales[1] == pytest.approx([361.803], abs=1e-3)
    assert solve_opf(in_units(two_roots(126), *scales), method="general").status == "infeasible"


@pytest.mark.parametrize("method", ["auto", "fast", "general"])
def test_a_cost_with_no_limit(method):
    network = with_units(two_towns(np.inf), p_min_mw=[0, -np.inf], p_max_mw=[np.inf, 0])
    assert solve_opf(network, "none", method=method).status == "unbounded"


@pytest.mark.parametrize(
    "limit", [{"p_max_mw": [1e12, 1]}, {"cost_quadratic": [1e-12, 0]}, {"rating_mw": 1e12}]
)
def test_a_distant_limit_is_a_limit(limit):
    network = two_towns(limit.get("rating_mw", np.inf)).with_demand([0, 1])
    units = {"p_min_mw": [0, -np.inf], "p_max_mw": [np.inf, 0]} | limit
    units.pop("rating_mw", None)
    result = solve_opf(with_units(network, **units), "none", method="fast")
    assert result.status == ("optimal" if "p_max_mw" in limit else "unknown")


@pytest.mark.parametrize("losses", LOSSES)
@pytest.mark.parametrize("vast", [1e6, 1e9, 1e15, np.inf])
def test_a_vast_capacity_does_not_widen_the_tolerances(vast, losses):
    for sizes in ([vast, vast, vast, 0], [vast, vast, vast, 1e-4]):
        units = Generators([1, 1, 1, 2], sizes, cost_linear=[10, 20, 30, 40])
        for rating, status in ((99, "infeasible"), (103, "optimal")):
            result = solve_opf(replace(two_towns(rating), generators=units), losses, method="fast")
            assert result.status == status
    network = replace(two_towns(100 - 1e-3), generators=units)
    assert solve_opf(network, "none", method="fast").status == "infeasible"


@pytest.mark.parametrize("losses", LOSSES)
@pytest.mark.parametrize("name", ["pjm5", "bids"])
@pytest.mark.parametrize("tiny", [0, 1e-12, 1e-6, 1e-3, 0.1])
def test_a_case_with_next_to_no_load(name, tiny, losses):
    network = market(name)
    network = replace(network, branches=replace(network.branches, shift_deg=0.0))
    network = replace(network, buses=replace(network.buses, shunt_mw=0.0))
    sizes = network.generators.p_max_mw
    for units in (network, with_units(network, p_max_mw=[tiny, *sizes[1:]])):
        usual = Market(units, losses)
        empty = Market(units.with_demand(np.full(len(network.buses), tiny)), losses)
        for demand in (empty.network.buses.demand_mw, network.buses.demand_mw):
            expected = usual.solve(demand, method="fast").cost
            assert empty.solve(demand, method="fast").cost == pytest.approx(expected, abs=1e-6)


def test_negative_and_implausible_losses_get_a_warning():
    network = replace(two_towns(), warnings=("Of the case.",))
    gaining = solve_opf(replace(network, branches=replace(network.branches, r=-0.02)))
    assert gaining.to_dict()["warnings"] == list(gaining.warnings)
    of_case, of_answer = gaining.warnings
    assert of_case == "Of the case." and "negative, -" in of_answer
    assert "38.1966 MW of the 138.197 MW" in solve_opf(two_roots()).warnings[0]
    for case in ("pjm5", "rts24", "paper30", "paper118"):
        assert not any(solve_opf(case, losses).warnings for losses in LOSSES)


def test_losses_that_the_flows_would_not_have_get_a_warning():
    """B_Loss knows nothing of phase shifts, and this one drives a large flow round the loop."""
    network = Network(
        Buses([1, 2], [0, 100]),
        Generators([1], [200], cost_linear=10),
        Branches([1, 1], [2, 2], x=0.1, r=0.01, shift_deg=[0, 20]),
    )
    assert "where the flows lose" in solve_opf(network, "nodal").warnings[0]
    assert not solve_opf(network, "branch").warnings


def test_a_search_stops_when_its_clock_is_over():
    solver = DirectSolver(load_case("paper118"), "nodal", "resistance")
    assert "stopped" in clear_by("auto", solver, solver.inputs, clock=Clock(0)).message


SLOW_FOR_SCIP = """
import bilevel
from bilevel.opf import general
print(flush=True)
bilevel.solve_opf("paper118", "nodal", method="general")
"""


def test_the_general_route_keeps_a_time_limit():
    solver, started = DirectSolver(load_case("paper118"), "nodal", "resistance"), time.monotonic()
    clear_by("general", solver, solver.inputs, clock=Clock(0.5))
    assert time.monotonic() - started < 8


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_gets_through_the_general_route():
    with subprocess.Popen(
        [sys.executable, "-c", SLOW_FOR_SCIP], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        try:
            child.stdout.readline()
            time.sleep(1.5)
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=10)[1]
        finally:
            child.kill()


def test_the_fast_route_does_not_wait_for_pyomo():
    code = "import bilevel, sys; bilevel.solve_opf('pjm5'); assert 'pyomo' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
