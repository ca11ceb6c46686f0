"""A network as a folder of CSV tables, or as the sheets of a workbook."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bilevel.errors import InputError, listed
from bilevel.files.headings import header_marks
from bilevel.files.table import column_name
from bilevel.files.tables import Table, read_table, sheet_table
from bilevel.files.workbook import Sheet
from bilevel.grid.io.assemble import DEVICES, assemble
from bilevel.grid.io.candidates import candidates_from_table, check_candidate
from bilevel.grid.io.columns import BRANCHES, BUSES, CANDIDATES, GENERATORS, SETTINGS, TABLES
from bilevel.grid.io.element_tables import (
    branch_rows,
    bus_rows,
    element_rows,
    generator_rows,
    has_costs,
)
from bilevel.grid.io.period_tables import TableReader, periods_from_tables, series_tables
from bilevel.grid.network import Network

_REQUIRED_TABLES = ("buses", "generators", "branches")
_TABLE_ALIASES = {"bus": "buses", "gen": "generators", "generator": "generators"}
_TABLE_ALIASES |= {"branch": "branches", "candidate": "candidates", "ne_branch": "candidates"}
_TABLE_ALIASES |= {
    "dcline": "dc_lines",
    "dclines": "dc_lines",
    "dc_line": "dc_lines",
    "bid": "bids",
}


def folder_tables(folder: Path) -> dict[str, TableReader]:
    """The folder's CSV files, by their names in lower case."""
    files = sorted(file for file in folder.iterdir() if file.suffix.lower() == ".csv")
    return _by_name(folder, [(file.stem, partial(read_table, file)) for file in files])


def workbook_tables(path: Path, sheets: Mapping[str, Sheet]) -> dict[str, TableReader]:
    """The workbook's sheets, by their names in lower case."""
    readers = [(name, partial(sheet_table, str(path), name, rows)) for name, rows in sheets.items()]
    return _by_name(path, readers)


def network_from_tables(tables: Mapping[str, TableReader], source: str, name: str) -> Network:
    if missing := [one for one in _REQUIRED_TABLES if one not in tables]:
        raise InputError(
            f"{source} lacks the table {' and '.join(missing)}: a case needs "
            f"{', '.join(_REQUIRED_TABLES)}; found {listed(list(tables), 8) or 'none'}"
        )
    unread = [one for one in tables if one not in TABLES and one not in series_tables(tables)]
    warnings = [f"The table {one} is not read." for one in unread]
    settings: dict[str, Any] = {"name": name, "base_mva": 100.0}
    flags: set[str] = set()
    if "settings" in tables:
        table = tables["settings"](header_marks(SETTINGS))
        settings |= _settings(table, warnings)
        flags = {
            one for one in ("renumbered", "first_period_only") if table.flags(one, False).any()
        }
    buses, find_bus, is_renumbered = bus_rows(
        tables["buses"](header_marks(BUSES)), settings["name"], warnings
    )
    _refuse_stand_in_tables(source, unread, has_demand=buses.columns["demand_mw"].any())
    units = tables["generators"](header_marks(GENERATORS))
    generators = generator_rows(units, find_bus, warnings)
    branches = branch_rows(tables["branches"](header_marks(BRANCHES)), find_bus, warnings)
    cost_problem = f"{units.source} has no costs: an OPF needs a column such as cost_linear"
    devices = {
        part: element_rows(
            tables[part](header_marks(TABLES[part])), kind, TABLES[part], find_bus, (), warnings
        )
        for part, kind in DEVICES.items()
        if part in tables
    }
    network = assemble(
        buses,
        generators,
        branches,
        source=source,
        cost_problem=None if has_costs(units) else cost_problem,
        warnings=warnings,
        devices=devices,
        is_renumbered=is_renumbered or "renumbered" in flags,
        **settings,
    )
    elements = {"buses": buses, "generators": generators, "branches": branches, **devices}
    if periods := periods_from_tables(tables, elements, network, is_renumbered):
        is_whole = "first_period_only" not in flags
        network = replace(
            network,
            periods=periods if is_whole else None,
            source_periods=None if is_whole else periods,
        )
    if "candidates" not in tables:
        return network
    table = tables["candidates"](header_marks(CANDIDATES))
    candidates = candidates_from_table(table, find_bus)
    for index, candidate in enumerate(candidates):
        check_candidate(candidate, network, table.place(index))
    return replace(network, candidates=candidates)


def _by_name(path: Path, readers: Iterable[tuple[str, TableReader]]) -> dict[str, TableReader]:
    tables: dict[str, TableReader] = {}
    for name, reader in readers:
        if tables.setdefault(column_name(name), reader) is not reader:
            raise InputError(f"{path} holds two tables named {column_name(name)}")
    for theirs, ours in _TABLE_ALIASES.items():
        if theirs in tables and ours not in tables:
            tables[ours] = tables.pop(theirs)
    return tables


def _refuse_stand_in_tables(source: str, unread: Sequence[str], has_demand: bool) -> None:
    for name in unread:
        if name.removesuffix("s") in ("load", "demand") and not has_demand:
            advice = "the buses have no load; give it as their column demand_mw"
        elif name.removesuffix("s") in ("transformer", "trafo"):
            advice = "transformers belong among the branches; if they are there, rename the table"
        else:
            continue
        raise InputError(f"{source}: the table {name} cannot be read, and {advice}")


def _settings(table: Table, warnings: list[str]) -> dict[str, Any]:
    table.refuse_stand_ins(table.adopt(SETTINGS), SETTINGS, essential=["base_mva"])
    name, sentences, left_out = (
        tuple(filter(None, table.texts(one))) if one in table else ()
        for one in ("name", "warning", "left_out")
    )
    warnings += sentences
    settings: dict[str, Any] = {"left_out": left_out} | ({"name": name[0]} if name else {})
    for column in ("base_mva", "emission_price", "emission_cap"):
        values = table.numbers(column, np.nan)
        for row in np.flatnonzero(~np.isnan(values)).tolist():
            if column in settings:
                raise InputError(f"{table.place(row)}: {column} is given a second time")
            settings[column] = float(values[row])
    return settings
