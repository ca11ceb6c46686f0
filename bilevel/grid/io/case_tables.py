"""A network as a folder of CSV tables, or as the sheets of a workbook."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from bilevel.errors import InputError, listed
from bilevel.files.headings import header_marks
from bilevel.files.table import column_name
from bilevel.files.tables import Table, read_table, sheet_table
from bilevel.files.workbook import Sheet
from bilevel.grid.io.assemble import assemble
from bilevel.grid.io.candidates import candidates_from_table, check_candidate
from bilevel.grid.io.columns import BRANCHES, BUSES, CANDIDATES, GENERATORS, SETTINGS
from bilevel.grid.io.element_tables import branch_rows, bus_rows, generator_rows, has_costs
from bilevel.grid.network import Network

TableReader = Callable[[Sequence[str]], Table]
"""Reads one table, given the columns that mark its header."""

_REQUIRED_TABLES = ("buses", "generators", "branches")
_TABLE_ALIASES = {"bus": "buses", "gen": "generators", "generator": "generators"}
_TABLE_ALIASES |= {"branch": "branches", "candidate": "candidates", "ne_branch": "candidates"}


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
    unread = [one for one in tables if one not in (*_REQUIRED_TABLES, "candidates", "settings")]
    warnings = [f"The table {one} is not read." for one in unread]
    base_mva, was_renumbered = 100.0, False
    if "settings" in tables:
        settings = tables["settings"](header_marks(SETTINGS))
        name, base_mva = _settings(settings, name, warnings)
        was_renumbered = bool(settings.flags("renumbered", False).any())
    buses, find_bus, is_renumbered = bus_rows(tables["buses"](header_marks(BUSES)), name, warnings)
    _refuse_stand_in_tables(source, unread, has_demand=buses.columns["demand_mw"].any())
    units = tables["generators"](header_marks(GENERATORS))
    generators = generator_rows(units, find_bus, warnings)
    branches = branch_rows(tables["branches"](header_marks(BRANCHES)), find_bus, warnings)
    cost_problem = f"{units.source} has no costs: an OPF needs a column such as cost_linear"
    network = assemble(
        buses,
        generators,
        branches,
        source=source,
        name=name,
        base_mva=base_mva,
        cost_problem=None if has_costs(units) else cost_problem,
        warnings=warnings,
        is_renumbered=is_renumbered or was_renumbered,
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


def _settings(table: Table, name: str, warnings: list[str]) -> tuple[str, float]:
    table.refuse_stand_ins(table.adopt(SETTINGS), SETTINGS, essential=["base_mva"])
    if "warning" in table:
        warnings += filter(None, table.texts("warning"))
    bases = table.numbers("base_mva", np.nan)
    given = np.flatnonzero(~np.isnan(bases))
    if len(given) > 1:
        raise InputError(f"{table.place(given[1])}: base_mva is given a second time")
    names = table.texts("name") if "name" in table else []
    return next(filter(None, names), name), float(bases[given[0]]) if len(given) else 100.0
