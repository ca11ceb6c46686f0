from dataclasses import replace

import pytest
from networks import pglib, random_network, two_roots

from bilevel import InputError, solve_opf, verify


@pytest.mark.parametrize("losses", ["none", "nodal", "branch"])
def test_the_kkt_system_on_its_own_gives_the_direct_solve(losses):
    checked = verify("paper30" if losses == "nodal" else random_network(2), losses)
    assert checked.passed and max(checked.residuals.values()) < 1e-6
    assert checked.kkt_solve["dispatch_mw"] < 1e-3 and checked.kkt_solve["lmp"] < 1e-3


@pytest.mark.parametrize("losses", ["none", "nodal", "branch"])
def test_a_large_network_and_cost_curves(losses):
    assert verify(pglib("588_sdet"), losses).passed
    network = random_network(2)
    curves = [[(0, 0), (20, 40), (45, 200), (300, 4000)]] * len(network.generators)
    network = replace(network, generators=replace(network.generators, cost_curve=curves))
    assert verify(network, losses, solve_kkt=False).passed


@pytest.mark.parametrize(
    ("table", "row", "key", "change", "check", "place"),
    [
        ("generators", 1, "p_mw", 0.01, "22", "bus 2"),
        ("generators", 1, "sigma_upper", 0.01, "A.10", "generator row 2"),
        ("generators", 1, "sigma_lower", -0.01, "A.13", "generator row 2"),
        ("buses", 29, "angle_deg", 0.01, "22", "bus 30"),
        ("buses", 29, "lmp", 0.01, "lmp", "bus 30"),
        ("branches", 4, "gamma_upper", 0.01, "A.12", "line 2-5"),
        ("branches", 4, "flow_mw", 0.01, "flow_mw", "line 2-5"),
    ],
)
def test_a_perturbed_solution_fails_at_its_place(table, row, key, change, check, place):
    solution = solve_opf("paper30").to_dict()
    solution[table][row][key] += change
    failures = {one.check: one.where for one in verify("paper30", solution=solution).failures}
    assert place in failures[check]


def dispatch(*outputs):
    return {"generators": [{"p_mw": float(output)} for output in outputs]}


def test_a_dispatch_alone_is_enough():
    assert verify("paper30", solution=dispatch(*solve_opf("paper30").dispatch_mw)).passed
    assert not verify(
        "paper30", solution=dispatch(*solve_opf("paper30", "none").dispatch_mw)
    ).passed


def test_a_false_kkt_point_has_no_residual_and_fails():
    checked = verify(two_roots(), solution=dispatch(250 * (1 + 0.2**0.5)))
    assert max(checked.residuals.values()) < 1e-9
    assert [one.check for one in checked.failures] == ["optimality"]


@pytest.mark.parametrize(
    ("solution", "message"),
    [
        (dispatch(1, 2), "2 are given"),
        ({"generators": [{"p_mw": "138"}]}, "generators 1, p_mw"),
        ({"generators": [{"bus": 1, "p_mw": 138}]}, "the case has 2"),
        ({}, "p_mw"),
    ],
)
def test_a_malformed_solution(solution, message):
    with pytest.raises(InputError, match=message):
        verify(two_roots(), solution=solution)
