"""The columns of a table that give load, by bus or by area."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import InputError, listed
from bilevel.files.headings import Column, squashed
from bilevel.files.tables import Table
from bilevel.files.time_steps import CALENDAR
from bilevel.grid.io.period_tables import name_marks
from bilevel.grid.names import Directory
from bilevel.grid.network import Network

LOAD_SCALE = Column(
    "load_factor scale scaling scale_factor load_scaling load_multiplier",
    "pu",
    r"scal|factor|multipl|^(?:load|demand)(?: level| pct| percent)?$",
)
LOAD_BY = ("bus", "area")
_TOTALS = ("load_mw", "demand_mw", "total_mw", "total_load_mw", "system_load_mw")
_HEADING = re.compile(r"(?:(bus|area)[\s_:-]*)?(.+?)(?:[\s_]*[(\[]mw[)\]]|[\s_]mw)?", re.I | re.S)
_SPELLED_OUT = ("name:", "number:")


class Loads(NamedTuple):
    """`values` has a row for each of the table's, and Pd at each of `buses`."""

    buses: list[int]
    values: Floats
    columns: list[str]


def load_marks(network: Network) -> list[str]:
    """The headings that show a row to be the header of a table of loads."""
    buses, areas = network.buses, set(network.buses.area)
    prefixed = [*(f"bus_{bus}" for bus in buses.number), *(f"area_{area}" for area in areas)]
    return [*prefixed, *name_marks([*buses.name, *areas]), *_TOTALS]


def read_loads(
    table: Table, columns: Sequence[str], network: Network, load_by: str | None, buses_win: bool
) -> Loads:
    """Those of `columns` that name a bus, an area or the whole network. The load of an area is
    shared among its buses as in the case.

    Args:
        load_by: what a heading such as `1` stands for. If None, whatever it can only be.
        buses_win: a heading that is both a bus and an area is the bus. Not beside a year, month
            and day, which is how RTS-GMLC gives the load of its areas.
    """
    if load_by not in (None, *LOAD_BY):
        raise InputError(f"load_by is {load_by!r}; choose from {', '.join(LOAD_BY)}")
    areas = {one.casefold() for one in network.buses.area} - {""}
    found = {one: _subject(table.headings[one], network.bus_directory, areas) for one in columns}
    keys = {column: subject for column, subject in found.items() if subject}
    bare = [key for kind, key in keys.values() if not kind]
    load_by = load_by or _meaning(table, bare, network, areas, buses_win)
    taken, blocks = dict[int, str](), [np.zeros((len(table), 0))]
    for column, (kind, key) in keys.items():
        try:
            shares = _shares(network, kind or load_by, key)
            for bus in shares:
                if taken.setdefault(bus, column) != column:
                    raise InputError(f"bus {bus} has two columns")
        except InputError as error:
            cause = str(error).replace(f"no bus {key} in", "no such bus in")
            raise InputError(f"{table.source}, column {column}: {cause}") from None
        blocks.append(np.outer(table.numbers(column), list(shares.values())))
    return Loads(list(taken), np.hstack(blocks), list(keys))


def _subject(heading: str, buses: Directory, areas: set[str]) -> tuple[str, str] | None:
    """Whether it gives the load of a "bus", an "area", the "total" or "" for either; and which."""

    def is_known(key: str) -> bool:
        return buses.has_name(key) or key.casefold() in areas

    kind, key = "", heading
    if not is_known(key) and squashed(key) in map(squashed, _TOTALS):
        return "total", key
    if not is_known(key) and (parts := _HEADING.fullmatch(key)):
        kind, key = (parts[1] or "").lower(), parts[2]
    if key.lower().startswith(_SPELLED_OUT):
        return "bus", key
    if key.isdecimal() or buses.has_name(key):
        return kind, key
    return (kind or "area", key) if is_known(key) else None


def _shares(network: Network, kind: str, key: str) -> dict[int, float]:
    """How such a load falls on the buses."""
    if kind == "bus":
        return {network.bus_directory.find_written(key): 1.0}
    buses = network.buses
    demand = buses.demand_mw
    if kind == "area":
        is_in = np.array([one.casefold() == key.casefold() for one in buses.area])
        if not is_in.any():
            names = [one for one in dict.fromkeys(buses.area) if one]
            raise InputError(f"{network.name} has no area {key}; it has {listed(names) or 'none'}")
        demand = demand * is_in
    if demand.sum() <= 0:
        raise InputError("the case has no load there, by which to share this one out")
    places = np.flatnonzero(demand)
    return dict(zip(buses.number[places].tolist(), demand[places] / demand.sum(), strict=True))


def _meaning(
    table: Table, bare: Sequence[str], network: Network, areas: set[str], buses_win: bool
) -> str:
    are_buses = all(map(network.bus_directory.has, bare))
    are_areas = all(key.casefold() in areas for key in bare)
    is_as_rts = all(one in table for one in CALENDAR) and all(map(str.isdecimal, bare))
    if bare and are_buses and (is_as_rts or (are_areas and len(areas) > 1 and not buses_win)):
        raise InputError(
            f"{table.source}: do the columns {listed(bare)} stand for areas or for buses? Pass "
            "--load-by area or --load-by bus (in Python or a study file, load_by), or write "
            f"headings such as area_{bare[0]} or bus_{bare[0]}"
        )
    return "area" if are_areas and not are_buses else "bus"
