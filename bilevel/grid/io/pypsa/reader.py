"""A PyPSA network as a Network: its first snapshot, with the others as `source_periods`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bilevel.arrays import Floats, Ints
from bilevel.errors import InputError
from bilevel.grid.io.assemble import Rows, assemble, kept_series
from bilevel.grid.io.foreign import library_call, refuse, remark
from bilevel.grid.io.pypsa.components import Components, split
from bilevel.grid.io.pypsa.dispatch import (
    Columns,
    generator_columns,
    link_columns,
    storage_unit_columns,
    store_columns,
)
from bilevel.grid.io.pypsa.limits import dispatch_warnings, emission_limit
from bilevel.grid.names import numbers_for
from bilevel.grid.network import FIRST_PERIOD_ONLY, Network
from bilevel.grid.periods import Periods, Series
from bilevel.grid.snapshot import first_period_warning

# PyPSA's per-unit values are on a base of 1 MVA.
_BASE_MVA = 100.0
_BRANCHES, _STORAGE = ("lines", "transformers"), ("storage_units", "stores")
_KINDS = ("generators", "loads", "shunt_impedances", "links", *_BRANCHES, *_STORAGE)


def network_from_pypsa(
    given: Any, source: str, name: str, dispatch_only: bool = False, needs_periods: bool = False
) -> Network:
    """The dispatch problem that `optimize` solves. `given` is not changed.

    Args:
        dispatch_only: take extendable components at their size, and relax committable ones.
        needs_periods: raise if only the first snapshot can be read.
    """
    with library_call("PyPSA", source), np.errstate(all="ignore"):
        refuse(source, given.scenarios, "stochastic scenarios", "pass one, from get_scenario")
        remedy = "pass a single-period network"
        refuse(source, given.investment_periods, "investment periods", remedy)
        numbers, is_renumbered = numbers_for(list(given.buses.index))
        parts = {kind: Components(given, kind, np.array(numbers), source) for kind in _KINDS}
        pairs = [
            f"{name} is {number}" for name, number in zip(given.buses.index, numbers, strict=True)
        ]
        warnings = remark(pairs * is_renumbered, "Buses are numbered in PyPSA's order")
        warnings += dispatch_warnings(parts, source, dispatch_only) + _warnings(given, parts)
        left_out = _left_out(given, parts)
        tonnes, cap = emission_limit(given, parts, left_out)
        tables, series = _tables(given, parts, np.array(numbers), tonnes, source, left_out)
        warnings += _make_room_for_initial_levels(tables["storage"], series)
        network = assemble(
            tables.pop("buses"),
            tables.pop("generators"),
            tables.pop("branches"),
            source=source,
            name=name,
            base_mva=_BASE_MVA,
            warnings=warnings,
            devices=tables,
            is_renumbered=is_renumbered,
            emission_cap=cap,
            left_out=tuple(left_out),
        )
        return _with_snapshots(network, given, series, source, needs_periods)


def _tables(
    given: Any,
    parts: Mapping[str, Components],
    numbers: Ints,
    tonnes: Any,
    source: str,
    left_out: list[str],
) -> tuple[dict[str, Rows], dict[str, Series]]:
    hours = given.snapshot_weightings.stores.to_numpy(float)[:, None]
    hours = hours if np.ptp(hours) else hours[:1]
    units = generator_columns(parts["generators"], hours, tonnes)
    sizes = units.pop("size")[0]
    storage = (
        storage_unit_columns(parts["storage_units"], left_out),
        store_columns(parts["stores"], left_out),
    )
    made = {
        "buses": ([_bus_columns(given, parts, numbers)], ()),
        "generators": ([units], ["generators"]),
        "branches": (_branch_columns(given, parts), _BRANCHES),
        "dc_lines": ([link_columns(parts["links"], left_out)], ["links"]),
        "storage": (list(storage), _STORAGE),
    }
    tables, series = {}, dict[str, Series]()
    for table, (columns, kinds) in made.items():
        labels = [label for kind in kinds for label in parts[kind].labels]
        labels = labels if kinds else [f"bus {name}" for name in given.buses.index]
        tables[table], own = split(table, columns, labels, source)
        series |= own
    return tables, series | _as_availability(units["p_max_mw"], sizes)


def _as_availability(most: Floats, sizes: Floats) -> dict[str, Series]:
    """The output that is available as a size and a share of it, wherever it is such a share."""
    shares = most / sizes
    is_share = np.isfinite(sizes) & ((shares >= 0) & (shares <= 1)).all(axis=0)
    varies = (most != most[0]).any(axis=0)
    if not varies.any():
        return {}
    rows, limits = np.arange(1, len(sizes) + 1), np.where(is_share, sizes, most)
    return {
        "generators.p_max_mw": Series(rows[varies], limits[:, varies]),
        "generators.availability": Series(rows[varies & is_share], shares[:, varies & is_share]),
    }


def _make_room_for_initial_levels(storage: Rows, series: Mapping[str, Series]) -> list[str]:
    """A level may start above the first snapshot's limit, but our table holds the capacity."""
    if (limits := series.get("storage.energy_mwh")) is None:
        return []
    columns, places = storage.columns, limits.keys - 1
    start = columns["initial_mwh"][places]
    places = places[(limits.values[0] < start) & (start <= limits.values.max(axis=0))]
    columns["energy_mwh"][places] = columns["initial_mwh"][places]
    sentence = f"{FIRST_PERIOD_ONLY} the snapshots is read, without its limit on the level of"
    return remark(columns["name"][places], sentence)


def _with_snapshots(
    network: Network, given: Any, series: dict[str, Series], source: str, needs_periods: bool
) -> Network:
    weightings = given.snapshot_weightings[["stores", "objective", "generators"]].to_numpy(float)
    if len(weightings) == 1 and (weightings == 1).all():
        return network
    hours, weights, emission_weights = weightings.T
    series = {name: one for name, one in kept_series(network, series).items() if len(one.keys)}
    try:
        periods = Periods(hours, list(given.snapshots), weights, emission_weights, series)
    except InputError as error:
        if needs_periods:
            raise InputError(f"{source}, snapshot_weightings: {error}") from None
        warning = f"The snapshots after the first cannot be read: {error}."
        return replace(network, warnings=(*network.warnings, warning))
    warnings = [first_period_warning(periods, "snapshots")] * (len(periods) > 1)
    return replace(network, source_periods=periods, warnings=(*network.warnings, *warnings))


def _bus_columns(given: Any, parts: Mapping[str, Components], numbers: Ints) -> Columns:
    table, loads, shunts = given.buses, parts["loads"], parts["shunt_impedances"]
    voltage, units = table.v_nom.to_numpy(float), parts["generators"]

    def drawn(components: Components, attribute: str) -> Floats:
        values = np.where(components.is_active, -components["sign"] * components[attribute], 0.0)
        total = np.zeros((len(table), len(values)))
        np.add.at(total, components.positions("bus"), values.T)
        return total.T

    slack_buses = units.static.bus[units.is_active & (units.static.control == "Slack")]
    has_places = table[["x", "y"]].to_numpy().any()
    areas = [table[one].to_numpy(object) for one in ("area", "country") if one in table]
    return {
        "number": numbers,
        "name": table.index,
        "demand_mw": drawn(loads, "p_set"),
        "demand_mvar": drawn(loads, "q_set")[0],
        "shunt_mw": drawn(shunts, "g") * voltage**2,
        "shunt_mvar": drawn(shunts, "b") * voltage**2,
        "is_reference": (table.control == "Slack") | table.index.isin(slack_buses),
        "base_kv": voltage,
        "v_min": table.v_mag_pu_min.where(table.v_mag_pu_min > 0, 0.9),
        "v_max": table.v_mag_pu_max.where(table.v_mag_pu_max < np.inf, 1.1),
        "in_service": np.ones(len(table)),
        **({"longitude": table.x, "latitude": table.y} if has_places else {}),
        **({"area": areas[0]} if areas else {}),
    }


def _branch_columns(given: Any, parts: Mapping[str, Components]) -> list[Columns]:
    ends = {kind: (parts[kind].buses("bus0"), parts[kind].buses("bus1")) for kind in _BRANCHES}
    # PyPSA works out standard types and per-unit values in place, so it gets a copy.
    copy = type(given)()
    for kind in ("buses", "line_types", "transformer_types", *_BRANCHES):
        copy.components[kind].static = given.components[kind].static.copy()
    copy.calculate_dependent_values()
    columns = []
    for kind in _BRANCHES:
        table = copy.components[kind].static
        tap, size = table.get("tap_ratio", np.ones(len(table))), table.s_nom.to_numpy(float)
        # Voltages in a DC grid follow the resistances as angles follow reactances.
        x = table.x_pu_eff.where(table.bus0.map(given.buses.carrier) != "DC", table.r_pu_eff)
        is_unbuilt = table.s_nom_extendable.to_numpy(bool) & (size == 0)
        columns.append(
            {
                "name": table.index,
                "from_bus": ends[kind][0],
                "to_bus": ends[kind][1],
                "x": x / tap * _BASE_MVA,
                "r": table.r_pu_eff / tap * _BASE_MVA,
                "charging": table.b_pu / _BASE_MVA,
                "rating_mw": size * parts[kind]["s_max_pu"],
                "tap": tap,
                "shift_deg": table.get("phase_shift", np.zeros(len(table))),
                "in_service": parts[kind].is_active & ~is_unbuilt,
            }
        )
    return columns


def _left_out(given: Any, parts: Mapping[str, Components]) -> list[str]:
    units = parts["generators"]
    has_budget = np.isfinite(units.static[["e_sum_min", "e_sum_max"]]).any(axis=1)
    processes = getattr(given, "processes", None)
    return remark(
        units.active(has_budget), "Limits on the energy of these generators are left out"
    ) + remark(
        [] if processes is None else processes.index[processes.active.astype(bool)],
        "Processes are left out",
    )


def _warnings(given: Any, parts: Mapping[str, Components]) -> list[str]:
    shunts, lines, transformers = (parts[one] for one in ("shunt_impedances", *_BRANCHES))
    shift = transformers.static.type.map(given.transformer_types.phase_shift)
    angle_limited = [
        name
        for one in (lines, transformers)
        for name in one.active((one.static.v_ang_min > -360) | (one.static.v_ang_max < 360))
    ]
    remarks = {
        "Angle limits are left out, as in the optimisation of PyPSA 1.2": angle_limited,
        "Phase shifts apply, as in PyPSA's lpf; the optimisation of PyPSA 1.2 ignores them": (
            transformers.active(shift.fillna(transformers.static.phase_shift) != 0)
        ),
        "Shunt conductances draw power, as in PyPSA's lpf; its optimisation ignores them": (
            shunts.active(shunts.static.g != 0)
        ),
        "These lines are taken as AC; PyPSA shares out their flows by resistance, since their "
        "buses' carrier is not named AC": (
            lines.active(~lines.static.bus0.map(given.buses.carrier).isin(["AC", "DC"]))
        ),
    }
    return [one for sentence, names in remarks.items() for one in remark(names, sentence)]
