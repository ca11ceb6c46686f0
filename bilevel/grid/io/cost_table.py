"""Generators' costs from a table of their own, for a format that has none."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bilevel.errors import InputError, listed
from bilevel.files.headings import Column, header_marks
from bilevel.files.tables import Table, read_table
from bilevel.grid.checks import located
from bilevel.grid.elements import Generators
from bilevel.grid.io.columns import GENERATORS
from bilevel.grid.io.element_tables import COSTS, curve_headings, curve_points, curves_of, has_costs
from bilevel.grid.io.rows import unread_warning
from bilevel.grid.names import Directory
from bilevel.grid.network import Network

_EXTRAS = ("ramp_up_mw", "ramp_down_mw", "emissions")
_COLUMNS = {name: GENERATORS[name] for name in ("name", "bus", *COSTS, *_EXTRAS, "kind")} | {
    "id": Column("gen_id unit_id machine_id", kind="text"),
    "row": Column("source_row", kind="text"),
}


def costs_beside(case: Path) -> Path | None:
    """The table named as the case, with `_costs`, if there is one."""
    names = {f"{case.stem}{mark}costs{end}".lower() for mark in "_-." for end in (".csv", ".xlsx")}
    found = sorted(file for file in case.parent.iterdir() if file.name.lower() in names)
    if len(found) > 1:
        raise InputError(f"{listed(found)} could each hold the costs; choose one with --costs")
    return found[0] if found else None


def with_cost_table(network: Network, path: Path) -> Network:
    """Each row replaces one generator's costs. If the network has none, every unit needs a row."""
    table = read_table(path, header_marks(_COLUMNS))
    headings = curve_headings(curve_points(table))
    known = _COLUMNS | dict.fromkeys(headings, Column())
    unread = table.adopt(known)
    table.refuse_stand_ins(unread, {name: known[name] for name in COSTS})
    if not has_costs(table):
        raise InputError(f"{table.source} has no column of costs, such as cost_linear")
    units = network.generators.joined(network.idle_generators)
    places = _places(table, units, network.name)
    cells = np.column_stack([table.numbers(name, np.nan) for name in COSTS])
    curves = curves_of(table, headings)
    is_priced = np.array([bool(curve) for curve in curves], bool) | ~np.isnan(cells).all(axis=1)
    given = dict(zip(COSTS, np.nan_to_num(cells, posinf=np.inf, neginf=-np.inf).T, strict=True))
    given |= {name: table.numbers(name, np.nan) for name in _EXTRAS}
    rows = {place: row for row, place in enumerate(places) if is_priced[row]}
    is_active = np.arange(len(units)) < len(network.generators)
    lacks_cost = np.full(len(units), network.cost_problem is not None)
    lacks_cost[list(rows)] = False
    if lacking := [units.label(at) for at in np.flatnonzero(lacks_cost & is_active).tolist()]:
        raise InputError(f"{table.source} gives no cost for {listed(lacking)}; write 0 for none")
    columns: dict[str, Any] = {name: getattr(units, name).copy() for name in given}
    columns |= {"cost_curve": list(units.cost_curve), "kind": list(units.kind or [""] * len(units))}
    kinds = table.texts("kind") if "kind" in table else [""] * len(table)
    for row, place in enumerate(places):
        for name in _EXTRAS + COSTS * bool(is_priced[row]):
            if not np.isnan(given[name][row]):
                columns[name][place] = given[name][row]
        columns["kind"][place] = kinds[row] or columns["kind"][place]
        if is_priced[row]:
            columns["cost_curve"][place] = curves[row]
    with located({"Generators": lambda index: table.place(places.index(index))}):
        units = replace(units, **columns)
    return replace(
        network,
        generators=units.only(is_active),
        idle_generators=units.only(~is_active & ~lacks_cost),
        cost_problem=None,
        warnings=(*network.warnings, *unread_warning(table, unread)),
    )


def _places(table: Table, units: Generators, owner: str) -> list[int]:
    """Where the generator of each of the table's rows stands in `units`."""
    directory = Directory(owner, units.noun, units.row.tolist(), units.name)
    keys: list[Any]
    if "bus" in table and "id" in table:
        pairs = zip(table.numbers("bus"), table.texts("id"), strict=True)
        keys = [f"name:{bus:.15g}_{own.strip(chr(39)).strip()}" for bus, own in pairs]
    elif "name" in table:
        keys = [f"name:{name}" for name in table.texts("name")]
    elif "row" in table:
        keys = table.numbers("row").tolist()
    else:
        raise InputError(f"{table.source} needs the columns bus and id, or name, or row")
    index, rows = {row: at for at, row in enumerate(units.row.tolist())}, dict[int, int]()
    for row, key in enumerate(keys):
        try:
            place = index[directory.find(key)]
        except InputError as error:
            raise InputError(f"{table.place(row)}: {error}") from None
        if rows.setdefault(place, row) != row:
            raise InputError(f"{table.place(row)}: {units.label(place)} has a row above, too")
    return list(rows)
