"""Random markets over several periods, and the same markets written for PyPSA."""

import logging
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from bilevel import Bids, Branches, Buses, DcLines, Generators, Network, Storage


def random_day(seed, periods=6, buses=6, quadratic=False, extras=False, outages=False):
    """Storage, ramps, wind and links. With `extras` also bids, blocks, shedding and a cap."""
    rng = np.random.default_rng(seed)
    numbers = np.arange(1, buses + 1)
    start = np.append(numbers, rng.integers(1, buses + 1, buses // 2))
    end = (
        start - 1 + np.append(np.ones(buses, int), rng.integers(2, buses - 1, buses // 2))
    ) % buses + 1
    x, load = rng.uniform(0.04, 0.2, len(start)), rng.uniform(20, 80, buses)
    lines = Branches(
        start, end, x, x * rng.uniform(0.03, 0.2, len(x)), rng.uniform(45, 120, len(x))
    )
    thermal = max(buses // 2, 3)
    count = thermal + 2 + buses
    units = Generators(
        bus=np.append(rng.integers(1, buses + 1, thermal + 2), numbers),
        p_max_mw=np.append(rng.uniform(70, 170, thermal + 2), np.full(buses, 120.0)),
        p_min_mw=np.append(rng.uniform(0, 6, thermal), np.zeros(count - thermal)),
        cost_linear=[*rng.uniform(10, 50, thermal), 0.0, 0.3, *rng.uniform(70, 110, buses)],
        cost_quadratic=quadratic * rng.uniform(0.01, 0.1, count) * (np.arange(count) < thermal),
        ramp_up_mw=np.append(rng.uniform(8, 40, thermal), np.full(count - thermal, np.inf)),
        ramp_down_mw=np.append(rng.uniform(8, 40, thermal), np.full(count - thermal, np.inf)),
        emissions=np.append(rng.uniform(0.3, 1.0, thermal), np.zeros(count - thermal)),
    )
    storage = Storage(
        rng.integers(1, buses + 1, 2),
        rng.uniform(40, 120, 2),
        *rng.uniform(15, 40, (2, 2)),
        *rng.uniform(0.85, 0.98, (2, 2)),
        standing_loss=rng.uniform(0, 0.02, 2),
        inflow_mw=[0.0, rng.uniform(0, 6)],
        initial_mwh=rng.uniform(0, 30, 2),
        is_cyclic=[True, False],
        cost_linear=rng.uniform(0, 2, 2),
    )
    links = DcLines(
        [1, 2], [buses // 2 + 1, buses], [40, 25], [0, -25], [0.04, 0], cost_linear=[0.5, 0]
    )
    network = Network(
        Buses(numbers, load), units, lines, storage=storage, dc_lines=links, name="day"
    )
    series = {}
    if extras:
        network = network.with_offer_blocks({1: [(40, 12), (30, 25), (50, 41)]})
        network = replace(
            network,
            buses=replace(network.buses, shedding_price=rng.uniform(80, 200, buses)),
            bids=Bids([2, 3], [20, 35], rng.uniform(30, 70, 2), [0, 0.8 * quadratic]),
            emission_price=4.0,
            emission_cap=8.0 * periods * buses,
        )
        series["generators"] = {"block_2": {1: rng.uniform(5, 50, periods)}}
    if outages:
        is_on = np.arange(periods) != periods // 2
        series["branches"] = {"in_service": {1: is_on, 3: np.roll(is_on, 1)}}
        series["generators"] = series.get("generators", {}) | {"in_service": {2: is_on}}
    return network.with_periods(
        periods,
        hours=rng.choice([0.5, 1.0, 2.0], periods),
        demand_mw=load
        * rng.uniform(0.5, 1.3, (periods, 1))
        * rng.uniform(0.9, 1.1, (periods, buses)),
        availability={thermal + k: rng.uniform(0, 1, periods) for k in (1, 2)},
        **series,
    )


def awkward_day(seed):
    """Round numbers that tie, and limits that are zero or absent. Some have no solution."""
    rng = np.random.default_rng(seed)
    periods, buses, pick = int(rng.integers(1, 9)), int(rng.integers(2, 7)), rng.choice
    count, stores = int(rng.integers(2, 9)), int(rng.integers(0, 4))

    def somewhere(size):
        return rng.integers(1, buses + 1, size)

    start = np.append(np.arange(2, buses + 1), somewhere(2))
    end = np.append([rng.integers(1, bus) for bus in range(2, buses + 1)], start[-2:] % buses + 1)
    x = pick([0.1, 0.1, 0.2, 1e-4, 0.0], len(start))
    lines = Branches(start, end, x, pick([0, 0.01], len(x)), pick([20, 50, np.inf], len(x)))
    most, ramp = pick([0, 50, 100, 1e6, np.inf], count), pick([0, 10, 50, np.inf, np.inf], count)
    units = Generators(
        somewhere(count),
        most,
        np.minimum(pick([0, 0, 0, 10], count), most),
        pick([0, 0, 0.05], count) * (seed % 3 == 0),
        pick([-5, 0, 0, 10, 10, 30, 1000], count),
        ramp_up_mw=ramp,
        ramp_down_mw=ramp,
        p_initial_mw=pick([np.nan, np.nan, 10], count),
        emissions=np.append(1.0, pick([0, 1], count - 1)),
    )
    energy, power, kept = (pick(one, stores) for one in ([0, 20, 1e4], [0, 10, np.inf], [1, 0.9]))
    power = np.where(kept < 1, np.minimum(power, 500), power)
    storage = Storage(
        somewhere(stores),
        energy,
        power,
        power,
        kept,
        kept,
        inflow_mw=pick([0, 0, 10], stores),
        initial_mwh=energy * pick([0, 1], stores),
        is_cyclic=pick([0, 1], stores),
    )
    network = Network(
        Buses(np.arange(1, buses + 1), shedding_price=pick([np.inf, 300, 1e5])),
        units,
        lines,
        storage=storage,
        dc_lines=DcLines([1], [2], pick([0, 20]), pick([0, -20]), pick([0, 0.05])),
        bids=Bids(somewhere(1), pick([0, 30]), pick([10, 40])),
        emission_cap=pick([np.inf, np.inf, 0, 200]),
    )
    is_on = rng.random((periods, len(lines))) > pick([0, 0.15])
    return network.with_periods(
        periods,
        pick([0.25, 1, 1, 4], periods),
        weights=pick([1, 90], periods) if seed % 4 == 0 else None,
        demand_mw=pick([0, 10, 20, 50], (periods, buses)),
        branches={"in_service": is_on},
    )


def with_more_demand(network, period, bus, extra):
    demand = network.by_period("buses.demand_mw").copy()
    demand[period, bus] += extra
    return network.with_periods(demand_mw=demand)


def solved_by_pypsa(network):
    """For a day with no outages and no extras. Gives the cost and the prices."""
    import pypsa

    horizon, units, store = network.horizon, network.generators, network.storage
    model = pypsa.Network()
    model.set_snapshots(range(len(horizon)))
    model.snapshot_weightings.loc[:, :] = np.tile(horizon.hours[:, None], 3)

    def add(kind, table, **columns):
        names = [f"{kind}{key}" for key in table.keys]
        for name, values in columns.items():
            if name.startswith("bus"):
                columns[name] = [f"Bus{bus}" for bus in values]
            elif np.ndim(values) == 2:
                columns[name] = pd.DataFrame(values, model.snapshots, names)
        model.add(kind, names, **columns)

    def per_snapshot(ramp):
        return np.where(np.isfinite(ramp), horizon.hours[:, None] * ramp / units.p_max_mw, np.nan)

    lines, links = network.branches, network.dc_lines
    add("Bus", network.buses)
    add("Load", network.buses, bus=network.buses.number, p_set=network.by_period("buses.demand_mw"))
    add(
        "Line",
        lines,
        bus0=lines.from_bus,
        bus1=lines.to_bus,
        x=lines.x,
        r=lines.r,
        s_nom=lines.rating_mw,
    )
    add(
        "Generator",
        units,
        bus=units.bus,
        p_nom=units.p_max_mw,
        p_min_pu=units.p_min_mw / units.p_max_mw,
        p_max_pu=network.by_period("generators.availability"),
        marginal_cost=units.cost_linear,
        marginal_cost_quadratic=units.cost_quadratic,
        ramp_limit_up=per_snapshot(units.ramp_up_mw),
        ramp_limit_down=per_snapshot(units.ramp_down_mw),
    )
    add(
        "StorageUnit",
        store,
        bus=store.bus,
        p_nom=store.discharge_mw,
        p_min_pu=-store.charge_mw / store.discharge_mw,
        max_hours=store.energy_mwh / store.discharge_mw,
        efficiency_store=store.charge_efficiency,
        efficiency_dispatch=store.discharge_efficiency,
        standing_loss=store.standing_loss,
        inflow=network.by_period("storage.inflow_mw"),
        state_of_charge_initial=store.initial_mwh * ~store.is_cyclic,
        cyclic_state_of_charge=store.is_cyclic,
        marginal_cost=store.cost_linear,
    )
    add(
        "Link",
        links,
        bus0=links.from_bus,
        bus1=links.to_bus,
        p_nom=links.p_max_mw,
        p_min_pu=links.p_min_mw / links.p_max_mw,
        efficiency=1 - links.loss_share,
        marginal_cost=links.cost_linear,
    )
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            assert model.optimize(solver_options={"output_flag": False})[0] == "ok"
    finally:
        logging.disable(logging.NOTSET)
    return model.objective, model.buses_t.marginal_price[model.buses.index].to_numpy()
