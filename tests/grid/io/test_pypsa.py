"""PyPSA networks against PyPSA's own optimisation and linear power flow."""

import numpy as np
import pypsa
import pytest
from numpy.testing import assert_allclose

from bilevel.errors import InputError
from bilevel.grid import load_case
from bilevel.opf import solve_opf

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@pytest.fixture
def grid():
    """A congested mesh over two voltages and two snapshots."""
    grid = pypsa.Network()
    grid.set_snapshots(["peak", "night"])
    grid.add("Bus", ["north", "east", "south", "west"], v_nom=[380, 380, 110, 110])
    grid.add("Line", "a", bus0="north", bus1="east", x=30, r=3, s_nom=200, s_max_pu=[0.3, 1])
    grid.add("Line", "off", bus0="north", bus1="east", x=1, s_nom=200, active=False)
    typed = {"type": "149-AL1/24-ST1A 110.0", "length": 30, "num_parallel": 2}
    grid.add("Line", "b", bus0="south", bus1="west", s_nom=150, **typed)
    grid.add(
        "Transformer", "t", bus0="east", bus1="south", x=0.1, r=0.01, s_nom=300, tap_ratio=1.05
    )
    grid.add(
        "Transformer", "u", bus0="north", bus1="west", type="160 MVA 380/110 kV", tap_position=2
    )
    grid.add("Load", "town", bus="south", p_set=[180, 40])
    grid.add("Load", ["mill", "closed"], bus="east", p_set=25, active=[True, False])
    grid.add("Generator", "coal", bus="north", p_nom=400, marginal_cost=10)
    grid.add("Generator", "gas", bus="south", p_nom=300, p_min_pu=0.1, marginal_cost=[50, 30])
    grid.add("Generator", "wind", bus="west", p_nom=100, p_max_pu=[0.2, 0.9])
    grid.add("Generator", "must run", bus="west", p_nom=30, p_set=7, marginal_cost=90)
    grid.add("Generator", "pump", bus="north", p_nom=12, sign=-1, marginal_cost=-25)
    return grid


@pytest.mark.parametrize("quadratic", [0.0, 0.01])
def test_the_first_snapshot_has_pypsas_optimum(grid, quadratic):
    grid.generators.loc["coal", "marginal_cost_quadratic"] = quadratic
    network = load_case(grid)
    assert grid.lines.x["b"] == 0, "the given network must stay as it was"
    result = solve_opf(network, losses="none")

    grid.remove("Line", "off")  # PyPSA 1.2 would keep it in its voltage law, with no flow
    grid.optimize(snapshots=grid.snapshots[:1], log_to_console=False)

    assert result.cost == pytest.approx(grid.objective, rel=1e-6)
    assert np.ptp(result.lmp) > 10
    assert_allclose(result.lmp, grid.buses_t.marginal_price.iloc[0], atol=1e-3)
    assert_allclose(
        result.dispatch_mw, grid.generators_t.p.iloc[0] * grid.generators.sign, atol=1e-3
    )
    assert_allclose(result.flow_mw[:2], grid.lines_t.p0.iloc[0][["a", "b"]], atol=1e-3)
    assert load_case(grid).warnings == (
        "Buses are numbered in PyPSA's order: north is 1, east is 2, south is 3, west is 4.",
        "Only the first of 2 snapshots is read: peak.",
    )


def test_phase_shifts_and_shunts_follow_pypsas_power_flow(grid):
    grid.remove("Line", "off")
    grid.transformers.loc["t", "phase_shift"] = 3.0
    grid.add("ShuntImpedance", "s", bus="west", g=2 / 110**2)
    network = load_case(grid)
    result = solve_opf(network, losses="none")
    grid.generators["p_set"] = result.dispatch_mw * grid.generators.sign
    grid.lpf(grid.snapshots[:1])
    flows = [*grid.lines_t.p0.iloc[0], *grid.transformers_t.p0.iloc[0]]
    assert_allclose(result.flow_mw, flows, atol=1e-6)
    assert "Phase shifts apply" in " ".join(network.warnings)


def test_saved_files(grid, tmp_path, assert_same):
    grid.export_to_netcdf(tmp_path / "grid.nc")
    grid.export_to_csv_folder(tmp_path / "grid")
    for name in ("grid.nc", "grid"):
        assert_same(load_case(tmp_path / name), load_case(grid))


def test_numeric_bus_names_are_kept():
    grid = pypsa.Network()
    grid.add("Bus", ["7", "0"])
    assert load_case(grid).buses.number.tolist() == [7, 0]


def test_what_is_left_out_is_said(grid):
    grid.add("Link", "cable", bus0="north", bus1="south", p_nom=10)
    grid.add("StorageUnit", "lake", bus="north", p_nom=10)
    grid.add("GlobalConstraint", "co2", sense="<=", constant=0)
    warnings = " ".join(load_case(grid).warnings)
    assert all(f": {name}." in warnings for name in ("cable", "lake", "co2"))


@pytest.mark.parametrize(
    ("table", "name", "column", "value", "message"),
    [
        ("generators", "gas", "committable", True, r"unit commitment \(gas\)"),
        ("lines", "a", "s_nom_extendable", True, r"extendable lines \(a\)"),
        ("buses", "north", "carrier", "DC", "carrier is not AC"),
        ("lines", "a", "x", 0, "line a: x = 0"),
        ("lines", "a", "s_nom", 0, "line a: the rating is 0"),
        ("loads", "town", "bus", "nowhere", "town: there is no bus nowhere"),
    ],
)
def test_refusals_name_the_element(grid, table, name, column, value, message):
    getattr(grid, table).loc[name, column] = value
    with pytest.raises(InputError, match=message):
        load_case(grid)
