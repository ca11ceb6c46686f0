import numpy as np
import pytest
from pypower.case9 import case9
from scipy.io import savemat

from bilevel.errors import InputError
from bilevel.grid import Candidate, load_case

INF = np.inf
FIRST_COST = "2 0 0 3 0.01 10 5 0 0 0"
NE_BRANCH = """\
%column_names% t_bus f_bus br_x rate_a br_status construction_cost
mpc.ne_branch = [
  1 20 0.1 0 1 40;
  1 20 0 0 0 40;
  300 20 0.2 90 1 60;
];
"""


def test_conventions(load_edited):
    network = load_edited()
    assert network.buses.number.tolist() == [1, 20, 300]
    assert network.buses.shunt_mw.tolist() == [0, 2, 0]
    assert network.buses.is_reference.tolist() == [True, False, False]
    assert network.generators.p_max_mw.tolist() == [200, INF]
    assert network.generators.cost_curve == ((), ((0, 0), (50, 1000), (100, 2500)))
    assert network.branches.rating_mw.tolist() == [80, INF, 70]
    assert network.branches.tap.tolist() == [1, 0.95, 1]
    assert network.branches.angle_min_deg.tolist() == [-INF, -INF, 0]
    assert network.branches.angle_max_deg.tolist() == [INF, INF, 30]


def test_a_type_4_bus_takes_its_units_and_branches_along(load_edited):
    network = load_edited(("300 2 60.5", "300 4 60.5"))
    assert network.generators.row.tolist() == network.branches.row.tolist() == [1]
    assert "60.5 MW of load is left out" in network.warnings[0]


def test_faults_in_rows_that_are_off_do_not_matter(load_edited):
    network = load_edited(
        (FIRST_COST, "2 0 0 4 1 1 1 1 0 0"), then="mpc.gen(1, 8) = 0; mpc.branch(1, [4 11]) = 0;"
    )
    assert network.generators.row.tolist() == [2]
    assert network.branches.row.tolist() == [2, 3]


def test_cut_off_load_and_every_reference_are_kept(load_edited):
    network = load_edited(then="mpc.branch(1:2, 11) = 0; mpc.bus(3, 2) = 3;")
    assert network.buses.demand_mw.tolist() == [0, 90, 60.5]
    assert network.buses.is_reference.tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("row", "coefficients", "curve"),
    [
        ("2 0 0 5 0 0 0.5 7 3 0", [0.5, 7, 3], ()),
        ("2 0 0 2 7 3 99 99 99 99", [0, 7, 3], ()),
        ("2 0 0 1 3 0 0 0 0 0", [0, 0, 3], ()),
        ("1 0 0 2 -50 -900 0 0 0 0", [0, 0, 0], ((-50, -900), (0, 0))),
        ("1 0 0 3 0 0 9 90 9 90", [0, 0, 0], ((0, 0), (9, 90))),
        ("1 0 0 3 0 0 1 3.334 3 10", [0, 0, 0], ((0, 0), (1, 3.334), (3, 10))),
    ],
)
def test_cost_forms(load_edited, row, coefficients, curve):
    units = load_edited((FIRST_COST, row)).generators
    assert [units.cost_quadratic[0], units.cost_linear[0], units.cost_constant[0]] == coefficients
    assert units.cost_curve[0] == curve


def test_reactive_costs_are_ignored(load_edited, assert_same):
    network = load_edited(then="mpc.gencost = [mpc.gencost; 9 * ones(2, 10)];")
    assert_same(network, load_edited())


def test_a_missing_cost_table_is_left_for_the_opf_to_raise(load_edited):
    assert "three.m has no cost table" in load_edited(("gencost", "other")).cost_problem


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (FIRST_COST, "2 0 0 4 1 1 1 1 0 0", "line 19, gencost row 1: the cost is cubic"),
        (FIRST_COST, "2 0 0 3 -1 1 1 0 0 0", "line 19, gencost row 1: the cost is not convex"),
        (FIRST_COST, "2 0 0 7 1 1 1 0 0 0", "line 19, gencost row 1: NCOST = 7"),
        (FIRST_COST, "3 0 0 3 1 1 1 0 0 0", "line 19, gencost row 1: the cost model is 3"),
        (FIRST_COST + ";", "", "gencost has 1 rows, but gen has 2"),
        ("100 2500", "100 1500", "line 20, gencost row 2: .* slope falls from 20 to 10"),
        ("0.02 0.2", "0.02 Inf", "line 15, branch row 2: x is inf"),
        ("1 300 0.03", "1 301 0.03", "line 16, branch row 3: there is no bus 301"),
        ("0 80", "0 -80", "line 14, branch row 1: the rating is -80"),
        ("300 2 60.5", "20 2 60.5", "line 7, bus row 3: bus 20 is listed twice"),
        ("300 2 60.5", "3.5 2 60.5", "line 7, bus row 3: the bus number 3.5"),
        ("300 2 60.5", "300 5 60.5", "line 7, bus row 3: the bus type is 5"),
        ("60.5", "NaN", "line 7, bus row 3: demand_mw is not a number"),
        ("60.5", "60 5", "line 7: this row has 14 values"),
        ("1.1 0.9", "1,1 0,9", "line 5: 1,1 is ambiguous"),
        ("200 10", "200 210", r"line 10, gen row 1: p_min_mw \(210\) exceeds"),
        ("= 100;", "= 0;", "the MVA base is 0"),
        ("'2'", "'3'", "the format version is 3"),
        ("mpc.branch", "mpc.lines", "it defines no branch"),
        ("mpc.version", "mpc.A = [1 0]; mpc.version", "extra linear constraints"),
    ],
)
def test_faults_are_named_with_their_place(load_edited, old, new, message):
    with pytest.raises(InputError, match=f"three.m.*{message}"):
        load_edited((old, new))


def test_lines_follow_rows_that_are_deleted_or_added(load_edited):
    with pytest.raises(InputError, match="line 16, branch row 2: x is inf"):
        load_edited(("0.03 0.3", "0.03 Inf"), then="mpc.branch(1, :) = [];")
    with pytest.raises(InputError, match="line 22, branch row 4: x is inf"):
        load_edited(then="mpc.branch(end + 1, [1 2 4 11]) = [1 20 Inf 1];")


def test_powermodels_candidates(load_edited):
    assert load_edited(then=NE_BRANCH).candidates == (
        Candidate(20, 1, 0.1, cost=40),
        Candidate(20, 300, 0.2, rating_mw=90, cost=60),
    )
    with pytest.raises(InputError, match="line 26, ne_branch row 3: three has no bus 7"):
        load_edited(then=NE_BRANCH.replace("300", "7"))


def test_solved_flows_of_version_1_are_not_angle_limits(load_edited):
    network = load_edited(
        ("mpc = three", "[baseMVA, bus, gen, branch, areas, gencost] = three"), ("mpc.", "")
    )
    assert np.isinf(network.branches.angle_max_deg).all()
    assert network.generators.cost_linear[0] == 10


@pytest.mark.parametrize("wrap", [lambda case: {"mpc": case}, lambda case: {"x": case}, dict])
@pytest.mark.parametrize("is_compressed", [False, True])
def test_mat_files(tmp_path, assert_same, wrap, is_compressed):
    case = case9()
    case |= {"gen": case["gen"][:1], "gencost": case["gencost"][:1]}
    savemat(tmp_path / "case.mat", wrap(case), do_compression=is_compressed)
    assert_same(load_case(tmp_path / "case.mat"), load_case(case))


@pytest.mark.parametrize("bus", [None, "text", [[1, 2], [3]], np.ones((2, 13)) * 1j, [[1, 3]]])
def test_a_malformed_dictionary(bus):
    with pytest.raises(InputError, match=r"the case dictionary.* bus"):
        load_case(case9() | {"bus": bus})
