"""PyPSA networks over their snapshots, against PyPSA's own optimisation."""

import numpy as np
import pandas as pd
import pypsa
import pytest

from bilevel import InputError, load_case, solve_opf

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def sectors(seed, count=6):
    """AC and DC grids, hydrogen and heat, with nearly every attribute varying in time."""
    random, grid = np.random.default_rng(seed), pypsa.Network()
    grid.set_snapshots(pd.date_range("2030-01-01", periods=count, freq="h"))
    for name in ("objective", "stores", "generators"):
        grid.snapshot_weightings[name] = random.uniform(0.5, 3, count)

    def between(low, high):
        return random.uniform(low, high, count)

    def add(kind, name, **attributes):
        grid.add(kind, name, **attributes)

    grid.add("Carrier", ["coal", "gas"], co2_emissions=[0.34, 0.2])
    grid.add("Bus", [*"abcxyz", "H2", "heat"], carrier=[*["AC"] * 3, *["DC"] * 3, "H2", "heat"])
    for ends in ("ab", "bc", "ca", "xy", "yz", "zx"):
        x, r = random.uniform(0.01, 0.1, 2)
        add("Line", ends, bus0=ends[0], bus1=ends[1], x=x, r=r, s_nom=50, s_max_pu=between(0.5, 1))
    for bus in ("a", "b", "c", "z", "heat"):
        add("Load", bus, bus=bus, p_set=between(20, 70))
        add("Generator", f"dear {bus}", bus=bus, p_nom=200, marginal_cost=between(90, 120))
    ramps = {"ramp_limit_up": between(0.05, 0.1), "ramp_limit_down": 0.08, "p_init": 30}
    coal = {"carrier": "coal", "efficiency": between(0.3, 0.4), "marginal_cost": 15}
    add("Generator", "coal", bus="a", p_nom=200, **coal, **ramps)
    gas = {"carrier": "gas", "efficiency": 0.5, "p_min_pu": between(0, 0.1), "marginal_cost": 40}
    add("Generator", "gas", bus="b", p_nom=100, **gas)
    add("Generator", "wind", bus="x", p_nom=150, p_max_pu=between(0, 1))
    add("Generator", "set", bus="c", p_nom=9, p_set=[np.nan, 3, *[np.nan] * (count - 2)])
    pump = {"sign": -1, "ramp_limit_up": 0.05, "p_init": 0, "marginal_cost": [-190] * 4 + [0, 0]}
    add("Generator", "pump", bus="c", p_nom=20, p_max_pu=between(0.5, 1), **pump)
    add("Link", "ax", bus0="a", bus1="x", p_nom=60, p_min_pu=-between(0.5, 1), efficiency=0.97)
    add("Link", "in", bus0="a", bus1="H2", p_nom=40, efficiency=between(0.6, 0.8))
    add("Link", "out", bus0="H2", bus1="c", p_nom=40, efficiency=0.6, marginal_cost=between(0, 3))
    add("Link", "heat pump", bus0="b", bus1="heat", p_nom=12, efficiency=between(2, 3))
    tank = {"e_max_pu": [0.5, *between(0.6, 1)[1:]], "e_min_pu": between(0, 0.1), "e_initial": 55}
    add("Store", "tank", bus="H2", e_nom=100, marginal_cost=between(0, 2), **tank)
    add("Store", "pit", bus="heat", e_nom=40, e_cyclic=True, standing_loss=between(0, 0.05))
    lake = {"inflow": between(0, 60), "spill_cost": 1, "marginal_cost_storage": 0.1, "p_min_pu": 0}
    add("StorageUnit", "lake", bus="b", p_nom=20, max_hours=2, state_of_charge_initial=9, **lake)
    cell = {"efficiency_store": between(0.8, 1), "efficiency_dispatch": between(0.8, 1)}
    cell |= {"state_of_charge_set": [*[np.nan] * (count - 1), 12], "standing_loss": 0.01}
    add("StorageUnit", "cell", bus="y", p_nom=25, p_max_pu=between(0.5, 1), **cell)
    add("StorageUnit", "off", bus="y", p_nom=99, inflow=between(50, 60), active=False)
    cap = 60 * grid.snapshot_weightings.generators.sum()
    add("GlobalConstraint", "co2", sense="<=", constant=cap)
    return grid


def optimum(grid, **options):
    assert grid.optimize(log_to_console=False, **options)[0] == "ok"
    return grid.objective


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 7))]
)
def test_all_snapshots_cost_what_pypsa_finds(seed):
    grid = sectors(seed)
    result = solve_opf(grid, "none", periods="all")
    assert result.status == "optimal" and not result.network.left_out
    assert result.cost == pytest.approx(optimum(grid), rel=1e-7)
    assert result.emission_cap_price == pytest.approx(-grid.global_constraints.mu["co2"], abs=1e-4)
    assert result.emission_cap_price > 0
    prices = result.to_pandas("lmp")[["a", "b", "c", "heat"]]
    np.testing.assert_allclose(prices, grid.buses_t.marginal_price[prices.columns], atol=1e-4)


def test_the_first_snapshot_alone_is_in_dollars_an_hour():
    grid = sectors(0)
    grid.stores.loc["tank", "e_initial"] = 20
    grid.global_constraints["constant"] = 25 * grid.snapshot_weightings.generators.iloc[0]
    result, weight = solve_opf(grid, "none"), grid.snapshot_weightings.objective.iloc[0]
    assert result.emission_cap_price > 0
    assert result.cost * weight == pytest.approx(optimum(grid, snapshots=grid.snapshots[:1]))


def test_dispatch_only_takes_given_sizes_and_lets_units_stop():
    grid = pypsa.Network()
    grid.add("Bus", ["a", "b"])
    grid.add("Line", ["old", "new"], bus0="a", bus1="b", x=1, s_nom=[30, 0], s_nom_extendable=True)
    grid.add("Load", "town", bus="b", p_set=50)
    grid.add("Generator", "big", bus="a", p_nom=400, p_min_pu=0.5, committable=True)
    grid.add("Generator", "gas", bus="b", p_nom=40, p_nom_extendable=True, marginal_cost=7)
    with pytest.raises(InputError, match="--dispatch-only"):
        load_case(grid)
    result = solve_opf(load_case(grid, dispatch_only=True), "none")
    assert result.cost == pytest.approx(20 * 7) and "anywhere from 0 MW" in result.warnings[-1]


@pytest.mark.slow
def test_scigrid(reference_dir):
    network = load_case(reference_dir.parent / "outside" / "pypsa" / "scigrid-de.nc")
    assert solve_opf(network, "none").cost == pytest.approx(332_383.51, abs=0.01)
    assert solve_opf(network, "none", periods="all").cost == pytest.approx(6_684_817.32, abs=0.05)
