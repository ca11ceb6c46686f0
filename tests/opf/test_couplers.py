"""Branches with no reactance, or almost none, against networks with small ordinary ones."""

from dataclasses import replace

import numpy as np
import pytest
from networks import pglib
from numpy.testing import assert_allclose

import bilevel
from bilevel import Branches, Buses, Generators, Network, solve_opf

LOSSES = ("none", "nodal", "branch")


def substation(x):
    """Couplers in a chain to the reference, in a loop, at their rating, and with a phase shift."""
    lines = Branches(
        [1, 1, 2, 3, 4, 5, 6, 6],
        [2, 3, 3, 4, 5, 3, 1, 5],
        [0.1, 0.1, 0.1, x, 2 * x, x, x, 0.3],
        r=[0.01, 0.01, 0.01, 0.002, 0.0, 0.001, 0.001, 0.02],
        rating_mw=[np.inf, 80, np.inf, 22, np.inf, np.inf, np.inf, np.inf],
        shift_deg=[0, 0, 0, 0, 0, 0, 1.0, 0],
    )
    buses = Buses(range(1, 7), [0, 0, 70, 50, 30, 10], is_reference=np.arange(6) == 5)
    units = Generators([1, 2, 4], 200, cost_linear=[10, 30, 45], cost_quadratic=0.01)
    return Network(buses, units, lines)


@pytest.mark.parametrize("losses", LOSSES)
@pytest.mark.parametrize("periods", [None, 1])
@pytest.mark.parametrize("x", [1e-7, 1e-9, 1e-14])
def test_tiny_reactances_continue_small_ones(x, periods, losses):
    near, far = (solve_opf(substation(small), losses) for small in (2e-5, 4e-5))
    result = solve_opf(substation(x), losses, periods=periods)
    result = result.period(0) if periods else result
    assert result.status == "optimal" and result.gamma_upper[3] > 1
    for name in ("cost", "lmp", "flow_mw", "angle_deg", "receiving_mw", "marginal_loss"):
        one, other = getattr(near, name), getattr(far, name)
        line = one + (other - one) * (x - 2e-5) / 2e-5
        assert_allclose(getattr(result, name), line, rtol=1e-6, atol=2e-6, err_msg=name)


@pytest.mark.parametrize("losses", LOSSES)
def test_no_reactance_is_the_limit_of_equal_ones(losses):
    lines = substation(1e-13).branches
    equal, none = (
        replace(substation(1), branches=replace(lines, x=np.where(lines.x < 0.01, x, lines.x)))
        for x in (1e-13, 0.0)
    )
    assert_allclose(solve_opf(none, losses).flow_mw, solve_opf(equal, losses).flow_mw, atol=1e-8)
    assert bilevel.verify(none, losses).passed


@pytest.mark.slow
@pytest.mark.parametrize("losses", LOSSES)
def test_a_real_network_with_no_reactance_in_places(losses):
    network = bilevel.load_case(pglib("1803_snem"))
    lines = network.branches
    nearly = replace(network, branches=replace(lines, x=np.where(lines.x == 0, 2e-5, lines.x)))
    assert solve_opf(network, losses).cost == pytest.approx(
        solve_opf(nearly, losses).cost, rel=1e-5
    )


@pytest.mark.parametrize("losses", LOSSES)
def test_a_branch_beside_one_with_no_reactance_carries_nothing(losses):
    lines = Branches([1, 1, 2], [2, 2, 3], [0.0, 0.1, 0.1], 0.01, rating_mw=90)
    network = Network(Buses([1, 2, 3], [0, 20, 50]), Generators([1], 100, cost_linear=10), lines)
    assert solve_opf(network, losses).flow_mw[1] == pytest.approx(0, abs=1e-12)
    assert bilevel.verify(network, losses).passed
