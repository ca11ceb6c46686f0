"""A pandapower network as a Network.

pandapower itself works out the per-unit branches, the switches and the fixed loads.
"""

import json
from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from bilevel.arrays import Floats, Ints
from bilevel.errors import InputError, import_extra
from bilevel.grid.io.assemble import Rows, assemble, branch_conventions
from bilevel.grid.io.foreign import library_call, refuse, remark
from bilevel.grid.io.matpower.reader import (
    BRANCH_COLUMNS,
    BRANCH_STATUS,
    BUS_COLUMNS,
    BUS_TYPE,
    ISOLATED,
)
from bilevel.grid.io.pandapower.devices import dc_line_rows, storage_rows
from bilevel.grid.io.pandapower.units import generator_rows, is_flexible, names_of, unit_warnings
from bilevel.grid.network import Network

_REFUSED = {"tcsc": "thyristor-controlled series capacitors"}
_DC_GRID = {
    "vsc": "converters to a DC grid",
    "vsc_stacked": "converters to a DC grid",
    "vsc_bipolar": "converters to a DC grid",
    "b2b_vsc": "back-to-back converters",
    "line_dc": "the lines of a DC grid",
    "load_dc": "the loads of a DC grid",
    "source_dc": "the sources of a DC grid",
}
_LEFT_OUT = {
    "svc": "Static var compensators are left out; they carry no active power",
    "ssc": "Static synchronous compensators are left out; they carry no active power",
    "controller": "Controllers are not run; taps and set points stay as saved",
}
_UNBALANCED = ("asymmetric_load", "asymmetric_sgen")
_SWITCH_RX_RATIO = 0.5  # as in rundcopp; the power flows use 2
_PURPOSE = "Reading a pandapower network"
_BUS_REFERENCES = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")


def network_from_pandapower(net: Any, source: str, name: str, has_levels: bool = False) -> Network:
    """The network that `pandapower.rundcopp` would solve. `net` is not changed.

    Args:
        has_levels: give storage its level, where `rundcopp` takes it as a generator.
    """
    with library_call("pandapower", source):
        _require_sound(net, source)
        passive = _passive_part(net)
        bus_table, branch_table, position = _matpower_tables(passive)
        numbers = _bus_numbers(net, position, len(bus_table))
        units = generator_rows(net, source)
        warnings = _warnings(net, numbers[position[net.bus.index]], numbers, bus_table)
        devices = {"dc_lines": dc_line_rows(net, source, warnings)} if len(net.dcline) else {}
        if has_levels and len(net.storage):
            devices["storage"], units = storage_rows(net, units, source, warnings)
        has_costs = len(net.poly_cost) or len(net.pwl_cost)
        return assemble(
            _buses(net, bus_table, position, numbers, source),
            _at(numbers[position], units),
            _branches(passive, branch_table, numbers, source),
            source=source,
            name=name,
            base_mva=float(net.sn_mva),
            cost_problem=None if has_costs else f"{source} has no poly_cost or pwl_cost for an OPF",
            warnings=warnings,
            devices={part: _at(numbers[position], rows) for part, rows in devices.items()},
            left_out=tuple(
                one
                for element, what in _DC_GRID.items()
                for one in remark(_active(net, element), f"In net.{element}, {what} are left out")
            ),
        )


def _at(numbers: Ints, rows: Rows) -> Rows:
    """`rows`, with the number of each bus in place of pandapower's index."""
    ends = {k: numbers[one.astype(int)] for k, one in rows.columns.items() if k.endswith("bus")}
    return replace(rows, columns=rows.columns | ends)


def _active(net: Any, element: str) -> Any:
    table = net.get(element)
    return [] if table is None else table.index[table.in_service.astype(bool)]


def _require_sound(net: Any, source: str) -> None:
    if not len(_active(net, "bus")):
        raise InputError(f"{source} has no bus in service")
    for element, what in _REFUSED.items():
        remedy = f"take them out of service in net.{element} to solve without them"
        refuse(source, _active(net, element), what, remedy)
    for element, table in net.items():
        if element.startswith(("res_", "_")) or not hasattr(table, "in_service"):
            continue
        for column in table.columns.intersection(_BUS_REFERENCES):
            for index, bus in table[column][~table[column].isin(net.bus.index)].items():
                raise InputError(f"{source}, {element} {index}: there is no bus {bus}")


def _passive_part(net: Any) -> Any:
    """A copy with only branches, shunts and fixed loads."""
    pandapower = import_extra("pandapower", "pandapower", _PURPOSE)
    passive = deepcopy(net)
    removed = ("ext_grid", "gen", "sgen", "storage", "poly_cost", "pwl_cost", "dcline")
    for element in (one for one in (*removed, *_REFUSED, *_DC_GRID, *_LEFT_OUT) if one in passive):
        passive[element] = passive[element].iloc[:0]
    passive.load = passive.load[~is_flexible(net, "load")]
    for element in ("line", "trafo", "trafo3w"):
        # Without this column the conversion makes up a rating.
        passive[element]["max_loading_percent"] = passive[element].get("max_loading_percent", 0.0)
    # pandapower drops whatever no slack reaches, load included. So every bus gets a slack.
    pandapower.create_ext_grid(passive, _active(net, "bus")[0])
    slacks = passive.ext_grid.iloc[np.zeros(len(net.bus), int)].reset_index(drop=True)
    passive.ext_grid = slacks.assign(bus=net.bus.index.to_numpy())
    return passive


def _matpower_tables(passive: Any) -> tuple[Floats, Floats, Ints]:
    """The bus and branch tables, rows out of service included, and each bus index's row."""
    converter = import_extra("pandapower.converter.pypower", "pandapower", _PURPOSE)
    case = converter.to_ppc(passive, init="flat", mode="pf", switch_rx_ratio=_SWITCH_RX_RATIO)
    position, is_on = passive._pd2ppc_lookups["bus"], case["internal"]["branch_is"]
    # The buses that are off were sorted to the end and cut from the table.
    live = len(case["bus"])
    buses = np.pad(case["bus"].real, ((0, max(position.max() + 1 - live, 0)), (0, 0)))
    buses[live:, BUS_TYPE] = ISOLATED
    branches = np.zeros((len(is_on), case["branch"].shape[1]))
    branches[is_on] = case["branch"].real
    return buses, branches, position


def _bus_numbers(net: Any, position: Ints, count: int) -> Ints:
    """Merged buses take their lowest index. Buses that pandapower adds follow the highest."""
    indices = np.sort(net.bus.index.to_numpy())
    rows, first = np.unique(position[indices], return_index=True)
    is_added = ~np.isin(np.arange(count), rows)
    numbers = indices[-1] + np.cumsum(is_added)
    numbers[rows] = indices[first]
    return numbers


def _buses(net: Any, table: Floats, position: Ints, numbers: Ints, source: str) -> Rows:
    columns: dict[str, Any] = {name: table[:, place] for name, place in BUS_COLUMNS.items()}
    slack_gens = net.gen[net.gen.slack.astype(bool) & net.gen.in_service]
    slacks = np.array([*net.ext_grid.bus[net.ext_grid.in_service], *slack_gens.bus], dtype=int)
    columns |= {"number": numbers, "is_reference": np.isin(numbers, numbers[position[slacks]])}
    names = dict(zip(net.bus.index, names_of(net.bus), strict=True))
    columns["name"] = [names.get(number, "") for number in numbers.tolist()]
    zones = dict(zip(net.bus.index, names_of(net.bus, "zone"), strict=True))
    columns["area"] = [zones.get(number, "") for number in numbers.tolist()]
    shapes = net.bus["geo"].to_dict() if "geo" in net.bus else {}
    points = np.array([_point(shapes.get(number)) for number in numbers.tolist()])
    columns |= {"longitude": points[:, 0], "latitude": points[:, 1]}
    for ours, theirs, default in (("v_min", "min_vm_pu", 0.9), ("v_max", "max_vm_pu", 1.1)):
        columns[ours] = np.full(len(table), default)
        if theirs in net.bus:
            columns[ours][position[net.bus.index]] = net.bus[theirs].astype(float).fillna(default)
    return Rows(
        columns, table[:, BUS_TYPE] != ISOLATED, lambda row: f"{source}, bus {numbers[row]}"
    )


def _point(shape: Any) -> tuple[float, float]:
    """The coordinates of a GeoJSON point."""
    try:
        x, y = (json.loads(shape) if isinstance(shape, str) else shape)["coordinates"]
        return float(x), float(y)
    except (TypeError, ValueError, KeyError, RecursionError):
        return np.nan, np.nan


def _branches(passive: Any, table: Floats, numbers: Ints, source: str) -> Rows:
    columns: dict[str, Any] = {name: table[:, place] for name, place in BRANCH_COLUMNS.items()}
    start, end = (numbers[columns[name].astype(int)] for name in ("from_bus", "to_bus"))
    rating = np.where(np.isnan(columns["rating_mw"]), 0.0, columns["rating_mw"])
    columns |= {"from_bus": start, "to_bus": end, "rating_mw": rating}

    labels, names = [""] * len(table), [""] * len(table)
    for element, (first, last) in passive._pd2ppc_lookups["branch"].items():
        own = passive[element]
        own = own[passive._impedance_bb_switches] if element == "switch" else own
        # A three-winding transformer is three branches.
        repeats = (last - first) // max(len(own), 1)
        labels[first:last] = [f"{source}, {element} {index}" for index in own.index] * repeats
        names[first:last] = list(names_of(own)) * repeats
    columns["name"] = names
    # A branch that a closed switch bridges carries nothing.
    return Rows(
        branch_conventions(columns),
        (table[:, BRANCH_STATUS] != 0) & (start != end),
        labels.__getitem__,
    )


def _warnings(net: Any, merged_into: Ints, numbers: Ints, bus_table: Floats) -> list[str]:
    pairs = zip(net.bus.index, merged_into, strict=True)
    impedances = net.impedance.loc[_active(net, "impedance")]
    added = numbers[(numbers > net.bus.index.max()) & (bus_table[:, BUS_TYPE] != ISOLATED)]
    loads = net.load.loc[_active(net, "load")]
    return [
        *(one for name, text in _LEFT_OUT.items() for one in remark(_active(net, name), text)),
        *unit_warnings(net),
        *remark(
            [f"{index} into {number}" for index, number in pairs if index != number],
            "Buses joined by closed switches are merged",
        ),
        *remark(
            [f"{kind} {index}" for kind in _UNBALANCED for index in _active(net, kind)],
            "These count with the sum of their phases, as in pandapower's power flow; "
            "its OPF leaves them out",
        ),
        *remark(added, "Buses are added for star points, extended wards and open branch ends"),
        *remark(
            loads.index[~loads.bus.isin(_active(net, "bus"))],
            "Loads at buses that are out of service are left out",
        ),
        *remark(
            impedances.index[impedances.xft_pu != impedances.xtf_pu],
            "These asymmetric impedances have their from-to value in both directions",
        ),
    ]
