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
        "Only the first of 2 snapshots is read: peak. For them all, pass --periods all (in "
        'Python, periods="all").',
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
    grid.export_to_excel(tmp_path / "grid.xlsx")
    for name in ("grid.nc", "grid", "grid.xlsx"):
        assert_same(load_case(tmp_path / name), load_case(grid))


def test_numeric_bus_names_are_kept():
    grid = pypsa.Network()
    grid.add("Bus", ["7", "0"])
    assert load_case(grid).buses.number.tolist() == [7, 0]


@pytest.mark.parametrize(
    ("kind", "attributes"),
    [
        ("Link", {"bus0": "north", "bus1": "south", "bus2": "east", "p_nom": 10}),
        ("Link", {"bus0": "north", "bus1": "south", "ramp_limit_up": 0.1}),
        ("Link", {"bus0": "north", "bus1": "south", "delay": 1}),
        ("Process", {"bus0": "north", "bus1": "south"}),
        ("StorageUnit", {"bus": "north", "p_nom": 10, "p_set": 3}),
        ("StorageUnit", {"bus": "north", "p_nom": 10, "efficiency_dispatch": 0}),
        ("Store", {"bus": "north", "e_nom": 10, "marginal_cost_quadratic": 1}),
        ("Generator", {"bus": "north", "p_nom": 10, "e_sum_max": 5}),
        ("GlobalConstraint", {"sense": "==", "constant": 0}),
    ],
)
def test_what_cannot_be_modelled_is_said(grid, kind, attributes):
    grid.add(kind, "odd", **attributes)
    network = load_case(grid, periods="all")
    (sentence,) = network.left_out
    assert sentence.endswith(": odd.") and sentence in network.warnings


def test_kinds_places_and_sizes(grid):
    grid.generators.loc["wind", "carrier"], grid.buses["x"] = "onwind", [1.0, 2, 3, 4]
    first = load_case(grid)
    assert first.generators.kind[2] == "onwind" and first.buses.longitude.tolist() == [1, 2, 3, 4]
    assert (first.generators.p_max_mw[2], first.periods) == (20, None)
    calm = first.with_periods(availability={"wind": [0.5, 0.1]})
    assert calm.generators.p_max_mw[2] == 100 and calm.periods.labels == ("peak", "night")
    assert calm.by_period("generators.availability")[:, 2].tolist() == [0.5, 0.1]
    assert not any("Only the first" in one for one in calm.warnings)


def test_a_snapshot_that_weighs_nothing_leaves_the_first_readable(grid):
    grid.snapshot_weightings.loc["night"] = 0.0
    assert "cannot be read: period night" in load_case(grid).warnings[-1]
    with pytest.raises(InputError, match="snapshot_weightings: period night: hours is 0"):
        load_case(grid, periods="all")


@pytest.mark.parametrize(
    ("table", "name", "column", "value", "message"),
    [
        (
            "generators",
            "gas",
            "committable",
            True,
            r"unit commitment \(gas\); pass --dispatch-only",
        ),
        ("lines", "a", "s_nom_extendable", True, r"extendable lines \(a\); pass --dispatch-only"),
        ("lines", "a", "x", float("inf"), "line a: x is inf"),
        ("lines", "a", "s_nom", 0, "line a: the rating is 0"),
        ("loads", "town", "bus", "nowhere", "town: there is no bus nowhere"),
    ],
)
def test_refusals_name_the_element(grid, table, name, column, value, message):
    getattr(grid, table).loc[name, column] = value
    with pytest.raises(InputError, match=message):
        load_case(grid)
