"""pandapower networks against pandapower's own DC OPF."""

import json
import sys
from copy import deepcopy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandapower.io_utils import to_dict_of_dfs

from bilevel.errors import InputError
from bilevel.grid import load_case
from bilevel.opf import solve_opf

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@pytest.fixture(scope="module")
def meshed():
    """A congested mesh with one of nearly everything, on a base of 37 MVA."""
    net = pp.create_empty_network(sn_mva=37, name="meshed")
    for index, kv in {3: 220, 5: 110, 8: 110, 9: 110, 12: 110, 20: 20, 21: 110}.items():
        pp.create_bus(net, kv, index=index)
    pp.create_bus(net, 110, index=30, in_service=False)
    line = {"std_type": "149-AL1/24-ST1A 110.0", "max_loading_percent": 100}
    pp.create_line(net, 5, 8, 20, **line | {"max_loading_percent": 25}, parallel=2, df=0.9)
    for start, end, km in ((9, 12, 15), (5, 12, 60), (5, 9, 5), (8, 9, 1), (12, 30, 5)):
        pp.create_line(net, start, end, km, **line)
    pp.create_line(net, 5, 12, 1, **line, in_service=False)
    pp.create_switch(net, 8, 9, "b")
    pp.create_switch(net, 9, 3, "l", closed=False)
    pp.create_switch(net, 12, 21, "b", z_ohm=0.5)
    pp.create_impedance(net, 5, 21, 0.01, 0.4, 100)
    pp.create_transformer(net, 3, 5, "100 MVA 220/110 kV", tap_pos=3, max_loading_percent=100)
    pp.create_transformer_from_parameters(
        net, 3, 12, 80, 225, 108, 0.3, 14, 50, 0.1, shift_degree=4, parallel=2
    )
    pp.create_transformer3w_from_parameters(
        net, 3, 8, 20, 220, 110, 20, 60, 40, 30, 30, 32, 31, 0.3, 0.3, 0.3, 30, 0.1
    )
    pp.create_load(net, 9, 100, scaling=1.2)
    pp.create_load(net, 21, 45)
    pp.create_load(net, 20, 12)
    pp.create_load(net, 30, 99)
    pp.create_shunt(net, 12, 5, p_mw=1.5, step=2, max_step=2)
    pp.create_ward(net, 5, 2, 0, 1, 0)
    pp.create_motor(net, 20, 2, 0.9, efficiency_percent=80)
    pp.create_sgen(net, 20, 8, scaling=0.5)
    pp.create_storage(net, 5, 3, 10)
    pp.create_gen(net, 5, 7, controllable=False, min_p_mw=0, max_p_mw=50)
    free = {"controllable": True, "min_p_mw": 0, "min_q_mvar": -9, "max_q_mvar": 9}
    for element, index, slope in (
        ("ext_grid", pp.create_ext_grid(net, 3, min_p_mw=0, max_p_mw=500), 10),
        ("gen", pp.create_gen(net, 9, 0, max_p_mw=150, index=7, **free), 40),
        ("sgen", pp.create_sgen(net, 12, 0, max_p_mw=10, **free), 12),
        ("load", pp.create_load(net, 5, 0, max_p_mw=15, **free), -60),
        ("storage", pp.create_storage(net, 9, 0, 9, max_p_mw=4, **free | {"min_p_mw": -5}), -20),
    ):
        pp.create_poly_cost(net, index, element, slope)
    return net


@pytest.fixture
def net(meshed):
    return deepcopy(meshed)


def assert_same_opf(net):
    network = load_case(net)
    result = solve_opf(network, losses="none")
    pp.rundcopp(net)
    assert result.cost == pytest.approx(net.res_cost, rel=1e-6)
    shared = np.intersect1d(network.buses.number, net.bus.index)
    assert_allclose(result.lmp[network.positions(shared)], net.res_bus.lam_p[shared], atol=1e-3)
    is_line = network.branches.row <= len(net.line)
    flows = net.res_line.p_from_mw[net.line.index[network.branches.row[is_line] - 1]]
    assert_allclose(result.flow_mw[is_line], np.nan_to_num(flows), atol=1e-3)
    return result


def test_every_kind_of_element(net):
    assert np.ptp(assert_same_opf(net).lmp) > 10


def test_quadratic_and_constant_costs(net):
    net.poly_cost.loc[:2, ["cp2_eur_per_mw2", "cp0_eur"]] = 0.02, 30
    assert_same_opf(net)


def with_piecewise_costs(net):
    net.poly_cost = net.poly_cost.iloc[:0]
    pp.create_pwl_cost(net, 0, "ext_grid", [[0, 50, 10], [50, 500, 14]])
    pp.create_pwl_cost(net, 7, "gen", [[5, 20, 30], [20, 150, 45]])
    pp.create_pwl_cost(net, 4, "load", [[0, 15, -60]])
    return net


def test_piecewise_linear_costs(net):
    assert_same_opf(with_piecewise_costs(net))


@pytest.mark.parametrize(("ends", "p_mw"), [((0, 1), 9), ((1, 0), 9), ((1, 0), -9), ((1, 0), 0)])
def test_a_dc_line(ends, p_mw):
    net = one_bus(10)
    pp.create_load(net, pp.create_bus(net, 110), 80)
    pp.create_line_from_parameters(net, 0, 1, 1, 1, 9, 0, 0.2, max_loading_percent=100)
    pp.create_poly_cost(net, pp.create_gen(net, 1, 0, min_p_mw=0, max_p_mw=99), "gen", 40)
    limits = {f"{end}_q_{side}_mvar": 0 for end in ("min", "max") for side in ("from", "to")}
    line = pp.create_dcline(net, *ends, p_mw, 4, 0.5, 1, 1, max_p_mw=12, index=3, **limits)
    pp.create_poly_cost(net, line, "dcline", 1.5)
    result = assert_same_opf(net)
    assert result.dc_flow_mw[0] == pytest.approx(net.res_dcline.p_from_mw[3], abs=1e-3)
    assert result.dc_delivered_mw[0] == pytest.approx(-net.res_dcline.p_to_mw[3], abs=1e-3)


def one_bus(price):
    net = pp.create_empty_network()
    pp.create_poly_cost(net, pp.create_ext_grid(net, pp.create_bus(net, 110)), "ext_grid", price)
    return net


@pytest.mark.parametrize("sign", [1, -1])
def test_a_load_whose_willingness_to_pay_falls(sign):
    net = one_bus(10)
    load = pp.create_load(net, 0, 0, controllable=True, min_p_mw=0, max_p_mw=90)
    pp.create_poly_cost(net, load, "load", -60, cp2_eur_per_mw2=sign * 0.5, cp0_eur=sign * 7)
    result = solve_opf(net, "none")
    assert result.cost == pytest.approx(10 * 50 - 60 * 50 + 0.5 * 50**2 + 7)
    assert result.warnings[0].endswith("load 0.")


def test_over_periods_storage_has_its_level():
    net = one_bus(10)
    pp.create_load(net, 0, 50)
    pp.create_storage(net, 0, 0, 30, soc_percent=50, controllable=True, min_p_mw=-20, max_p_mw=8)
    assert solve_opf(net, "none").cost == pytest.approx(300), "as in rundcopp, with no level"
    offers = {"cost_linear": {1: [10, 50, 40]}}
    result = solve_opf(load_case(net, periods="all").with_periods(generators=offers), "none")
    assert_allclose(result.level_mwh.ravel(), [23, 3, 0], atol=1e-6)
    assert solve_opf(load_case(net, leave_out="storage"), "none").cost == pytest.approx(500)
    assert "has no level" in load_case(net).with_periods(2).warnings[0]


def test_places_and_a_dc_grid(tmp_path):
    net = one_bus(10)
    pp.create_bus(net, 110, geodata=(8.5, 47.25), zone="alps")
    pp.create_vsc(net, 0, pp.create_bus_dc(net, 320), 0.1, 5, 0.15)
    pp.to_json(net, str(tmp_path / "net.json"))
    for network in (load_case(net), load_case(tmp_path / "net.json")):
        assert (network.buses.latitude[1], network.buses.area[1]) == (47.25, "alps")
        assert "converters to a DC grid are left out" in network.left_out[0]


def test_a_file_that_pandapower_ships(assert_same):
    path = f"{pp.pp_dir}/networks/power_system_test_case_jsons/case118.json"
    net = pp.from_json(path)
    assert_same(load_case(path), load_case(net))
    assert_same_opf(net)


def to_excel(net, path):
    """What `pandapower.to_excel` writes, without the package xlsxwriter that it insists on."""
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        for name, table in to_dict_of_dfs(net, include_results=True).items():
            table.to_excel(writer, sheet_name=name)


@pytest.mark.parametrize(("save", "name"), [(pp.to_json, "net.json"), (to_excel, "net.xlsx")])
def test_saved_files(net, tmp_path, assert_same, save, name):
    save(with_piecewise_costs(net), str(tmp_path / name))
    assert_same(load_case(tmp_path / name), load_case(net))


def test_modules_named_in_a_file_are_not_imported(net, tmp_path):
    content = json.loads(pp.to_json(net))
    content["_object"]["extra"] = {"_module": "this", "_class": "d", "_object": "{}"}
    (tmp_path / "net.json").write_text(json.dumps(content))
    load_case(tmp_path / "net.json")
    assert "this" not in sys.modules


def test_the_given_network_is_unchanged(net, meshed):
    load_case(net)
    assert all(
        net[name].equals(meshed[name]) for name in ("bus", "gen", "ext_grid", "line", "load")
    )


def test_cut_off_load_is_kept(net):
    pp.create_load(net, pp.create_bus(net, 110, index=40), 11)
    network = load_case(net)
    assert network.buses.demand_mw[network.positions([40])] == 11


def test_what_is_changed_or_left_out_is_said(net):
    pp.create_svc(net, 5, 1, -10, 1, 140)
    net.poly_cost = net.poly_cost.iloc[:0]
    network = load_case(net)
    for words in (
        "compensators are left out",
        "merged: 9 into 8",
        "out of service are left out: 3",
    ):
        assert words in " ".join(network.warnings)
    assert "no poly_cost" in network.cost_problem


def test_a_series_controller_is_refused(net):
    pp.create_tcsc(net, 5, 12, 1, -10, 5, 140)
    with pytest.raises(InputError, match="cannot represent thyristor"):
        load_case(net)


@pytest.mark.parametrize(
    ("table", "index", "column", "value", "message"),
    [
        ("line", 2, "max_i_ka", -1, "line 2: the rating is"),
        ("gen", 7, "bus", 99, "gen 7: there is no bus 99"),
        ("gen", 7, "min_p_mw", 999, "gen 7: p_min_mw"),
        ("load", 0, "p_mw", np.nan, "bus 8: demand_mw is not a number"),
    ],
)
def test_faults_name_the_element(net, table, index, column, value, message):
    net[table].loc[index, column] = value
    with pytest.raises(InputError, match=message):
        load_case(net)


def test_unbalanced_loads_count_as_in_the_power_flow_and_say_so(meshed):
    net = deepcopy(meshed)
    pp.create_asymmetric_load(net, 5, p_a_mw=3, p_b_mw=3, p_c_mw=4)
    network, plain = load_case(net), load_case(meshed)
    assert network.buses.demand_mw.sum() - plain.buses.demand_mw.sum() == pytest.approx(10)
    (warning,) = set(network.warnings) - set(plain.warnings)
    assert "its OPF leaves them out: asymmetric_load 0" in warning
