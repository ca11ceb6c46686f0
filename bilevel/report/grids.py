"""A result's arrays as tables with a row for each period and a column for each element."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bilevel.errors import InputError
from bilevel.files.tables import read_table
from bilevel.grid.io.period_tables import element_headings
from bilevel.grid.network import Network
from bilevel.opf.horizon.result import ELEMENTS

GRIDS = {"prices": "lmp", "dispatch": "dispatch_mw", "flows": "flow_mw", "shed": "shed_mw"}
GRIDS |= {"charge": "charge_mw", "discharge": "discharge_mw", "levels": "level_mwh"}
GRIDS |= {"dc_flows": "dc_flow_mw", "served_bids": "bid_mw"}
"""The array that each file holds."""
MOST_ROWS = 400_000
"""In all the tables of one result, so that its JSON stays well within what we read."""


def grid_names(network: Network) -> list[str]:
    """Those that a result over the network's periods has."""
    has_shedding = np.isfinite(network.by_period("buses.shedding_price")).any()
    names = (name for name, array in GRIDS.items() if len(network.table(ELEMENTS[array])))
    return [name for name in names if network.periods and (name != "shed" or has_shedding)]


def grid_of(result: Any, name: str) -> tuple[Sequence[Any], Iterator[list[Any]]]:
    """Its header and rows. A cell is empty where there is no answer."""
    part = ELEMENTS[GRIDS[name]]
    headings = element_headings(result.network, part, result.network.table(part).keys.tolist())
    rows = (
        [label, *(None if cell != cell else cell + 0.0 for cell in row.tolist())]
        for label, row in zip(result.periods, getattr(result, GRIDS[name]), strict=True)
    )
    return ["period", *headings], rows


def grid_difference(result: Any, name: str, folder: Path, tolerance: float) -> str | None:
    """Where the saved file first differs from the result's array."""
    table, fresh = read_table(folder / f"{name}.csv", ["period"]), getattr(result, GRIDS[name])
    columns = table.columns[1:]
    if (len(table), len(columns)) != fresh.shape:
        return f"it has {len(table)} rows of {len(columns)}, not {len(fresh)} of {fresh.shape[1]}"
    stored = np.column_stack([table.numbers(column, np.nan) for column in columns])
    for row, at in np.argwhere(~np.isclose(stored, fresh, tolerance, tolerance, equal_nan=True)):
        place = f"period {result.periods[row]}, column {table.headings[columns[at]]}"
        return f"{place} is saved as {stored[row, at]:.9g}, not {fresh[row, at]:.9g}"
    return None


def check_row_count(network: Network) -> None:
    """Raise if a row for each element in each period would be too many to write."""
    count, units = len(network.horizon), network.generators
    elements = len(network.buses) + len(units) + len(network.branches)
    elements += sum(len(curve) for curve in units.cost_curve)
    if count > 1 and count * elements > MOST_ROWS:
        raise InputError(
            f"{network.name}: {count} periods of {elements} elements and offer blocks are past the "
            f"limit of {MOST_ROWS:,} rows in one result. With --window (in Python, solve_rolling) "
            f"it has compact tables, and --window {count} still clears all periods together"
        )
