"""The tables of buses, generators, branches and devices, as people write them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bilevel.arrays import Bools
from bilevel.errors import InputError
from bilevel.files.headings import Column
from bilevel.files.numerals import parse_number
from bilevel.files.tables import Table
from bilevel.grid.checks import CostCurve
from bilevel.grid.element_table import text_columns
from bilevel.grid.elements import Branches, Buses, Generators
from bilevel.grid.io.assemble import Rows, branch_conventions, checked_bus_numbers
from bilevel.grid.io.columns import BRANCHES, BUSES, GENERATORS
from bilevel.grid.io.rows import (
    BusFinder,
    apply_foreign_conventions,
    number_columns,
    require_filled,
    unread_warning,
)
from bilevel.grid.names import Directory, numbers_for

COSTS = ("cost_quadratic", "cost_linear", "cost_constant")
_PLACE = ("longitude", "latitude")
_MAX_CURVE_POINTS = 1000
_BUS_TYPES = {"1": 1, "pq": 1, "2": 2, "pv": 2, "3": 3, "ref": 3, "slack": 3, "swing": 3}
_BUS_TYPES |= {"4": 4, "isolated": 4, "0": 1, "": 1}


def bus_rows(table: Table, owner: str, warnings: list[str]) -> tuple[Rows, BusFinder | None, bool]:
    """The buses; how the other tables find them, if by name too; and if the numbers are ours."""
    unread = table.adopt(BUSES)
    names = table.texts("name") if "name" in table else []
    is_keyed_by_name = "name" in table and "number" not in table
    if "number" in table and table.heading_of("number") != "number" and not names:
        names = table.texts("number")
        is_keyed_by_name = any(name[:1].isalpha() for name in names)
        names = names * is_keyed_by_name
    columns: dict[str, Any] = number_columns(table, Buses, but=("number", "is_reference", *_PLACE))
    for name in _PLACE:
        try:
            columns[name] = table.numbers(name, np.nan)
        except InputError:  # only plots use it
            unread.append(table.heading_of(name))
    if "area" in table:
        columns["area"] = table.texts("area")
    is_renumbered = False
    if is_keyed_by_name:
        _require_distinct_names(table, names)
        table.refuse_summary_row(names, "bus")
        numbers, is_renumbered = numbers_for(names)
        columns["number"] = np.array(numbers, dtype=float)
    else:
        columns["number"] = table.numbers("number")
    used, types = apply_foreign_conventions(table, columns), np.ones(len(table))
    for column in ("type", "bus_type", "control"):
        cells = (
            [cell.lower().removesuffix(".0") for cell in table.texts(column)]
            if column in unread
            else []
        )
        if any(cells) and set(cells) <= _BUS_TYPES.keys():
            types = np.array([_BUS_TYPES[cell] for cell in cells])
            used.append(column)
    unread = [name for name in unread if name not in used]
    table.refuse_stand_ins(unread, BUSES, essential=["demand_mw"])
    warnings += unread_warning(table, unread)
    is_reference = table.flags("is_reference", False) if "is_reference" in table else types == 3
    in_service = table.flags("in_service", True) if "in_service" in table else types != 4
    columns |= {"is_reference": is_reference} | ({"name": names} if names else {})
    rows = Rows(columns, in_service, table.place)
    if not any(names):
        return rows, None, False
    directory = Directory(owner, "bus", checked_bus_numbers(rows), names)

    def find(cell: str) -> float:
        # Tables whose buses have no numbers cannot be referring to the ones that we give them.
        if is_renumbered:
            return directory.find(f"name:{cell}")
        try:
            return parse_number(cell, None)
        except ValueError:
            return directory.find(cell)

    return rows, find, is_renumbered


def _require_distinct_names(table: Table, names: Sequence[str]) -> None:
    seen = {""}
    for row, name in enumerate(names):
        if name in seen:
            cause = f"bus {name!r} is listed twice" if name else "the bus has no name or number"
            raise InputError(f"{table.place(row)}: {cause}")
        seen.add(name)


def generator_rows(table: Table, buses: BusFinder | None, warnings: list[str]) -> Rows:
    headings = curve_headings(curve_points(table))
    known = GENERATORS | dict.fromkeys(headings, Column())
    table.adopt(known)
    essential = ["cost_linear"] if has_costs(table) and not headings else []
    rows = element_rows(table, Generators, known, buses, essential, warnings)
    curves = curves_of(table, headings)
    if has_costs(table):
        column = next(one for one in ("cost_linear", *headings, *COSTS) if one in table)
        is_free: Bools = (rows.columns["cost_quadratic"] == 0) & np.array(
            [not one for one in curves], bool
        )
        is_free &= rows.columns["cost_constant"] == 0
        advice = "write a cost_linear of 0 if the output is free"
        require_filled(table, column, rows.in_service & is_free, advice)
        # A unit that is off needs no cost, and without one no series can put it in service.
        rows.columns["cost_linear"][is_free & (np.array(table.texts(column)) == "")] = np.nan
    return replace(rows, columns=rows.columns | {"cost_curve": curves})


def branch_rows(table: Table, buses: BusFinder | None, warnings: list[str]) -> Rows:
    rows = element_rows(table, Branches, BRANCHES, buses, ["rating_mw"], warnings)
    return replace(rows, columns=branch_conventions(rows.columns))


def has_costs(table: Table) -> bool:
    return bool(curve_points(table)) or any(one in table for one in COSTS)


def element_rows(
    table: Table,
    kind: type,
    known: Mapping[str, Column],
    buses: BusFinder | None,
    essential: Sequence[str],
    warnings: list[str],
) -> Rows:
    unread = table.adopt(known)
    columns: dict[str, Any] = number_columns(table, kind, buses)
    used = apply_foreign_conventions(table, columns)
    unread = [name for name in unread if name not in used]
    table.refuse_stand_ins(unread, known, essential)
    warnings += unread_warning(table, unread)
    columns |= {name: table.texts(name) for name in text_columns(kind) if name in table}
    if kind not in (Generators, Branches):
        table.refuse_summary_row(columns.get("name", ()), "element")
    if "source_row" in table:
        columns["row"] = _source_rows(table)
    return Rows(columns, table.flags("in_service", True), table.place)


def _source_rows(table: Table) -> Any:
    """A row that was added after the case was saved follows the others."""
    rows = table.numbers("source_row", np.nan)
    is_added = np.isnan(rows)
    rows[is_added] = np.nanmax(rows, initial=0) + np.arange(1, is_added.sum() + 1)
    for at in np.setdiff1d(np.arange(len(rows)), np.unique(rows, return_index=True)[1]).tolist():
        raise table.cell_error("source_row", at, f"{rows[at]:g} is used twice; empty this cell")
    return rows


def curve_headings(points: int) -> list[str]:
    return [f"curve_{part}_{point + 1}" for point in range(points) for part in ("mw", "cost")]


def curve_points(table: Table) -> int:
    """The highest point number among the curve columns."""
    places = enumerate(curve_headings(_MAX_CURVE_POINTS))
    return max((place // 2 + 1 for place, name in places if name in table.columns), default=0)


def curves_of(table: Table, headings: Sequence[str]) -> list[CostCurve]:
    if not headings:
        return [()] * len(table)
    cells = np.column_stack([table.numbers(name, np.nan) for name in headings])
    # Half a point stays in, so that the checks report it.
    return [
        tuple((power, cost) for power, cost in row if not (np.isnan(power) and np.isnan(cost)))
        for row in cells.reshape(len(table), len(headings) // 2, 2)
    ]
