"""A network as the five tables that `save_case` writes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import Any

import numpy as np

from bilevel.errors import InputError
from bilevel.grid.element_table import array_columns
from bilevel.grid.elements import Branches, Buses, Generators
from bilevel.grid.io.candidates import CANDIDATE_COLUMNS
from bilevel.grid.io.columns import BRANCHES, BUSES, CANDIDATES, GENERATORS, SETTINGS
from bilevel.grid.io.element_tables import COSTS, curve_headings
from bilevel.grid.network import Network

TABLES = {
    "buses": BUSES,
    "generators": GENERATORS,
    "branches": BRANCHES,
    "candidates": CANDIDATES,
    "settings": SETTINGS,
}


def is_written_column(table: str, column: str) -> bool:
    """Whether `tables_of` may write this column, so that saving over it loses nothing else."""
    is_curve = table == "generators" and re.fullmatch(r"curve_(mw|cost)_\d+", column)
    return bool(is_curve) or (column in TABLES[table] and column != "in_service")


def tables_of(network: Network) -> dict[str, list[Sequence[Any]]]:
    """Each table's header and rows. All five are there, so that none is left from an older case."""
    branches = network.branches
    if ((branches.angle_min_deg == 0) & (branches.angle_max_deg == 0)).any():
        raise InputError(
            f"cannot save {network.name}: angle limits of (0, 0) would be read back as no limit"
        )
    generators = _columns(network.generators)
    if network.cost_problem:
        generators = {name: values for name, values in generators.items() if name not in COSTS}
    else:
        curves = [
            [value for point in one for value in point] for one in network.generators.cost_curve
        ]
        headings = curve_headings(max(map(len, curves), default=0) // 2)
        for place, heading in enumerate(headings):
            generators[heading] = [one[place] if place < len(one) else None for one in curves]
    return {
        "buses": _as_rows(_columns(network.buses)),
        "generators": _as_rows(generators),
        "branches": _as_rows(_columns(branches)),
        "candidates": [CANDIDATE_COLUMNS, *map(astuple, network.candidates)],
        "settings": _settings(network),
    }


def _settings(network: Network) -> list[Sequence[Any]]:
    blanks = [None] * len(network.warnings)
    columns: dict[str, list[Any]] = {
        "name": [network.name, *blanks],
        "base_mva": [network.base_mva, *blanks],
        "warning": [None, *network.warnings],
    }
    return _as_rows(columns | ({"renumbered": [1, *blanks]} if network.is_renumbered else {}))


def _columns(table: Buses | Generators | Branches) -> dict[str, list[Any]]:
    kind: type = type(table)
    # Adding 0 writes flags as 1 and 0, which no spreadsheet translates.
    columns = {name: (getattr(table, name) + 0).tolist() for name, _ in array_columns(kind)}
    for name in (
        "shedding_price",
        "longitude",
        "latitude",
        "ramp_up_mw",
        "ramp_down_mw",
        "p_initial_mw",
        "emissions",
    ):
        columns.pop(name, None)
    rows = columns.pop("row", None)
    if rows is not None and not np.array_equal(rows, np.arange(1, len(table) + 1)):
        columns["source_row"] = rows
    return columns | {name: list(names) for name, names in table.name_column().items()}


def _as_rows(columns: Mapping[str, list[Any]]) -> list[Sequence[Any]]:
    return [list(columns), *zip(*columns.values(), strict=True)]
