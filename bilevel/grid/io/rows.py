"""The columns of a table of buses, generators or circuits, in our names and units."""

from collections.abc import Callable, Sequence
from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import listed
from bilevel.files.headings import squashed
from bilevel.files.tables import Table

BusFinder = Callable[[str], float]
"""The number of the bus that a cell names."""

# In PyPSA and pandapower, these columns change what the one with the given heading means.
_FACTORS = {
    "p_max_pu": ("p_max_mw", "pnom", 1.0),
    "s_max_pu": ("rating_mw", "snom", 1.0),
    "max_loading_percent": ("rating_mw", "snmva", 100.0),
    "scaling": ("demand_mw", "pmw", 1.0),
}
_NOT_MODELLED = {
    "sign": ("p_max_mw", "pnom", ("1", "1.0")),
    "p_set": ("p_max_mw", "pnom", ()),
    "p_nom_extendable": ("p_max_mw", "pnom", ("0", "false")),
    "committable": ("p_max_mw", "pnom", ("0", "false")),
    "controllable": ("p_max_mw", "maxpmw", ("1", "true")),
    "s_nom_extendable": ("rating_mw", "snom", ("0", "false")),
    "parallel": ("rating_mw", "snmva", ("1", "1.0")),
}
LARGEST_PLAUSIBLE_X_PU = 1.0
LOOKS_LIKE_OHMS = "this looks like ohms, as in PyPSA; give it in per unit, and name it x_pu"
NO_CAPACITY = "0 is no capacity in PyPSA, but no limit here; write inf, or set in_service to 0"


def number_columns(
    table: Table, kind: Any, buses: BusFinder | None = None, but: Sequence[str] = ()
) -> dict[str, Any]:
    """A column for each numeric field of the dataclass `kind`, with its default where absent."""
    columns: dict[str, Any] = {}
    for one in fields(kind):
        if one.kw_only or one.name in ("row", "cost_curve", *but):
            continue
        if one.name.endswith("bus") and buses is not None:
            columns[one.name] = table.converted(one.name, buses)
        elif isinstance(one.default, bool):
            columns[one.name] = table.flags(one.name, one.default)
        else:
            default = None if one.default is MISSING else one.default
            columns[one.name] = table.numbers(one.name, default)
    return columns


def apply_foreign_conventions(table: Table, columns: dict[str, Floats]) -> list[str]:
    """Read a heading of PyPSA or pandapower as its program does. Returns the columns used."""

    def is_headed(ours: str, theirs: str) -> bool:
        return ours in table and squashed(table.heading_of(ours)).startswith(theirs)

    for column, (ours, theirs, neutral) in _NOT_MODELLED.items():
        cells = table.texts(column) if column in table and is_headed(ours, theirs) else []
        for row, cell in enumerate(cells):
            if cell and cell.lower() not in neutral:
                cause = f"{cell[:40]!r} is not modelled in a table; give {ours} and remove it"
                raise table.cell_error(column, row, cause)
    used = []
    if is_headed("p_max_mw", "pnom") and "p_min_pu" in table and "p_min_mw" not in table:
        columns["p_min_mw"] = _times(table.numbers("p_min_pu", 0.0), columns["p_max_mw"])
        used.append("p_min_pu")
    for column, (ours, theirs, whole) in _FACTORS.items():
        if column in table and is_headed(ours, theirs):
            columns[ours] = _times(table.numbers(column, whole) / whole, columns[ours])
            used.append(column)
    if is_headed("rating_mw", "snom"):
        for row in np.flatnonzero(
            (columns["rating_mw"] == 0) & table.flags("in_service", True)
        ).tolist():
            raise table.cell_error("rating_mw", row, NO_CAPACITY)
    if is_headed("from_bus", "bus0") and table.heading_of("x") == "x":
        for row in np.flatnonzero(np.abs(columns["x"]) > LARGEST_PLAUSIBLE_X_PU).tolist():
            raise table.cell_error("x", row, LOOKS_LIKE_OHMS)
    return used


def unread_warning(table: Table, unread: Sequence[str]) -> list[str]:
    named = [name for name in unread if name != "unnamed:_0"]
    return [f"{table.source}: these columns are not read: {listed(named)}."] if named else []


def require_filled(table: Table, column: str, is_needed: Any, advice: str) -> None:
    """Raise for an empty cell in a row where `is_needed`."""
    is_empty = np.array([not cell for cell in table.texts(column)], dtype=bool)
    for row in np.flatnonzero(is_empty & is_needed).tolist():
        raise table.cell_error(column, row, f"the cell is empty; {advice}")


def _times(share: Floats, whole: Floats) -> Floats:
    """No share of an unlimited amount is 0, not NaN."""
    return share * np.where(share == 0, 0.0, whole)
