"""A network as a folder of CSV tables, or as the sheets of a workbook."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import MISSING, astuple, fields, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bilevel.errors import InputError, listed
from bilevel.files.table import column_name
from bilevel.files.tables import Table, read_table, sheet_table
from bilevel.files.workbook import Sheet
from bilevel.grid.io.assemble import Rows, assemble, branch_conventions
from bilevel.grid.io.candidates import CANDIDATE_COLUMNS, candidates_from_table, check_candidate
from bilevel.grid.network import Branches, Buses, CostCurve, Generators, Network

TableReader = Callable[[Sequence[str]], Table]
"""Reads one table, given the columns that mark its header."""

_REQUIRED_TABLES = ("buses", "generators", "branches")
_SETTINGS_COLUMNS = ("name", "base_mva", "warning")
_COSTS = ("cost_quadratic", "cost_linear", "cost_constant")
_MAX_CURVE_POINTS = 1000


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
    read = (*_REQUIRED_TABLES, "candidates", "settings")
    warnings = [f"The table {one} is not read." for one in tables if one not in read]
    base_mva = 100.0
    if "settings" in tables:
        settings = tables["settings"](_SETTINGS_COLUMNS)
        name, base_mva = _settings(settings, name, warnings)
    buses = _rows(tables["buses"](_headings(Buses)), Buses, warnings)
    units = tables["generators"](_headings(Generators))
    generators = _rows(units, Generators, warnings, _curve_headings(_curve_points(units)))
    branches = _rows(tables["branches"](_headings(Branches)), Branches, warnings)
    has_costs = _curve_points(units) or any(one in units.columns for one in _COSTS)
    cost_problem = f"{units.source} has no costs: an OPF needs a column such as cost_linear"
    network = assemble(
        buses,
        replace(generators, columns=generators.columns | {"cost_curve": _curves(units)}),
        replace(branches, columns=branch_conventions(branches.columns)),
        source=source,
        name=name,
        base_mva=base_mva,
        cost_problem=None if has_costs else cost_problem,
        warnings=warnings,
    )
    if "candidates" not in tables:
        return network
    table = tables["candidates"](CANDIDATE_COLUMNS)
    candidates = candidates_from_table(table)
    for index, candidate in enumerate(candidates):
        check_candidate(candidate, network, table.place(index))
    return replace(network, candidates=candidates)


def tables_of(network: Network) -> dict[str, list[Sequence[Any]]]:
    """Each table's header and rows. All five are there, so that none is left from an older case."""
    branches = network.branches
    if ((branches.angle_min_deg == 0) & (branches.angle_max_deg == 0)).any():
        raise InputError(
            f"cannot save {network.name}: angle limits of (0, 0) would be read back as no limit"
        )
    generators = _columns(network.generators)
    if network.cost_problem:
        generators = {name: values for name, values in generators.items() if name not in _COSTS}
    else:
        curves = [
            [value for point in one for value in point] for one in network.generators.cost_curve
        ]
        headings = _curve_headings(max(map(len, curves), default=0) // 2)
        for place, heading in enumerate(headings):
            generators[heading] = [one[place] if place < len(one) else None for one in curves]
    return {
        "buses": _as_rows(_columns(network.buses)),
        "generators": _as_rows(generators),
        "branches": _as_rows(_columns(branches)),
        "candidates": [CANDIDATE_COLUMNS, *map(astuple, network.candidates)],
        "settings": [
            _SETTINGS_COLUMNS,
            (network.name, network.base_mva, None),
            *((None, None, warning) for warning in network.warnings),
        ],
    }


def _by_name(path: Path, readers: Iterable[tuple[str, TableReader]]) -> dict[str, TableReader]:
    tables: dict[str, TableReader] = {}
    for name, reader in readers:
        if tables.setdefault(column_name(name), reader) is not reader:
            raise InputError(f"{path} holds two tables named {column_name(name)}")
    return tables


def _headings(kind: Any) -> list[str]:
    return [one.name for one in fields(kind) if one.metadata and one.name != "row"]


def _rows(table: Table, kind: Any, warnings: list[str], others: Sequence[str] = ()) -> Rows:
    headings = _headings(kind)
    if unread := table.unread_columns([*headings, "in_service", *others]):
        warnings.append(f"{table.source}: these columns are not read: {listed(unread)}.")
    defaults = {one.name: None if one.default is MISSING else one.default for one in fields(kind)}
    columns = {
        name: table.flags(name, False)
        if name == "is_reference"
        else table.numbers(name, defaults[name])
        for name in headings
    }
    return Rows(columns, table.flags("in_service", True), table.place)


def _settings(table: Table, name: str, warnings: list[str]) -> tuple[str, float]:
    table.unread_columns(_SETTINGS_COLUMNS)
    if "warning" in table.columns:
        warnings += filter(None, table.texts("warning"))
    bases = table.numbers("base_mva", np.nan)
    given = np.flatnonzero(~np.isnan(bases))
    if len(given) > 1:
        raise InputError(f"{table.place(given[1])}: base_mva is given a second time")
    names = table.texts("name") if "name" in table.columns else []
    return next(filter(None, names), name), float(bases[given[0]]) if len(given) else 100.0


def _curve_headings(points: int) -> list[str]:
    return [f"curve_{part}_{point + 1}" for point in range(points) for part in ("mw", "cost")]


def _curve_points(table: Table) -> int:
    """The highest point number among the curve columns."""
    places = enumerate(_curve_headings(_MAX_CURVE_POINTS))
    return max((place // 2 + 1 for place, name in places if name in table.columns), default=0)


def _curves(table: Table) -> list[CostCurve]:
    headings = _curve_headings(_curve_points(table))
    if not headings:
        return [()] * len(table)
    cells = np.column_stack([table.numbers(name, np.nan) for name in headings])
    # Half a point stays in, so that the checks report it.
    return [
        tuple((power, cost) for power, cost in row if not (np.isnan(power) and np.isnan(cost)))
        for row in cells.reshape(len(table), len(headings) // 2, 2)
    ]


def _columns(table: Buses | Generators | Branches) -> dict[str, list[Any]]:
    # Adding 0 writes flags as 1 and 0, which no spreadsheet translates.
    return {name: (getattr(table, name) + 0).tolist() for name in _headings(table)}


def _as_rows(columns: Mapping[str, list[Any]]) -> list[Sequence[Any]]:
    return [list(columns), *zip(*columns.values(), strict=True)]
