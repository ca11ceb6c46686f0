"""A network as the tables that `save_case` writes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import astuple, fields
from itertools import zip_longest
from typing import Any

import numpy as np

from bilevel.errors import InputError
from bilevel.files.table import column_name
from bilevel.grid.element_table import ElementTable, text_columns
from bilevel.grid.io.assemble import DEVICES
from bilevel.grid.io.candidates import CANDIDATE_COLUMNS
from bilevel.grid.io.columns import TABLES
from bilevel.grid.io.element_tables import COSTS, curve_headings
from bilevel.grid.io.period_tables import period_tables, series_tables
from bilevel.grid.network import Network


def is_case_table(name: str) -> bool:
    return column_name(name) in TABLES or bool(series_tables([name]))


def is_written_column(table: str, column: str) -> bool:
    """Whether `tables_of` may write this column, so that saving over it loses nothing else."""
    is_curve = table == "generators" and re.fullmatch(r"curve_(mw|cost)_\d+", column)
    return bool(is_curve) or (column in TABLES[table] and column != "in_service")


def tables_of(network: Network) -> dict[str, list[Sequence[Any]]]:
    """Each table's header and rows: the first five, and others where the network has such parts."""
    branches = network.branches
    if ((branches.angle_min_deg == 0) & (branches.angle_max_deg == 0)).any():
        raise InputError(
            f"cannot save {network.name}: angle limits of (0, 0) would be read back as no limit"
        )
    generators = _columns(network, "generators")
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
        "buses": _as_rows(_columns(network, "buses")),
        "generators": _as_rows(generators),
        "branches": _as_rows(_columns(network, "branches")),
        "candidates": [CANDIDATE_COLUMNS, *map(astuple, network.candidates)],
        "settings": _settings(network),
        **{part: _as_rows(_columns(network, part)) for part in DEVICES if len(network.table(part))},
        **period_tables(network),
    }


def _settings(network: Network) -> list[Sequence[Any]]:
    columns: dict[str, Sequence[Any]] = {
        "name": [network.name],
        "base_mva": [network.base_mva],
        "warning": [None, *network.warnings],
    }
    extras: dict[str, Sequence[Any]] = {
        "renumbered": [1] * network.is_renumbered,
        "emission_price": [float(network.emission_price)] * bool(network.emission_price),
        "emission_cap": [float(network.emission_cap)] * bool(network.emission_cap < np.inf),
        "left_out": network.left_out,
        "first_period_only": [1] * bool(network.source_periods and not network.periods),
    }
    columns |= {name: values for name, values in extras.items() if values}
    return [list(columns), *zip_longest(*columns.values())]


def _columns(network: Network, part: str) -> dict[str, list[Any]]:
    table: ElementTable = network.table(part)
    columns: dict[str, list[Any]] = {}
    for one in (one for one in fields(table) if "dtype" in one.metadata):
        values = getattr(table, one.name)
        if one.name == "row":
            if not np.array_equal(values, np.arange(1, len(table) + 1)):
                columns["source_row"] = values.tolist()
        elif not TABLES[part][one.name].is_extra or not np.array_equal(
            values, np.full(len(table), one.default), equal_nan=True
        ):
            # Adding 0 writes flags as 1 and 0, which no spreadsheet translates.
            columns[one.name] = [None if cell != cell else cell for cell in (values + 0).tolist()]
    kind: type = type(table)
    texts = {name: getattr(table, name) for name in text_columns(kind)}
    return columns | {name: list(values) for name, values in texts.items() if values}


def _as_rows(columns: Mapping[str, list[Any]]) -> list[Sequence[Any]]:
    return [list(columns), *zip(*columns.values(), strict=True)]
