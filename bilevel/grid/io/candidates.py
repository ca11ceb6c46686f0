"""Candidate circuits: reading them from a table, and checking them against a network."""

from collections.abc import Mapping
from dataclasses import fields, replace
from numbers import Real
from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.files.headings import header_marks
from bilevel.files.tables import Table, read_table
from bilevel.files.text import PathLike
from bilevel.grid.checks import Place, is_whole, located, require
from bilevel.grid.io.assemble import branch_conventions
from bilevel.grid.io.columns import CANDIDATES
from bilevel.grid.io.rows import (
    BusFinder,
    apply_foreign_conventions,
    number_columns,
    require_filled,
)
from bilevel.grid.network import Branches, Candidate, Network

CANDIDATE_COLUMNS = tuple(one.name for one in fields(Candidate))
_WHOLE = ("from_bus", "to_bus", "max_circuits")


def read_candidates(path: PathLike, network: Network | None = None) -> tuple[Candidate, ...]:
    """The candidates in a CSV or xlsx table. With a `network`, buses may be given by name."""
    buses = network.bus_directory.find_written if network and network.buses.name else None
    return candidates_from_table(read_table(path, header_marks(CANDIDATES)), buses)


def candidates_from_table(table: Table, buses: BusFinder | None) -> tuple[Candidate, ...]:
    """One that is out of service keeps its place in a plan, with no circuits to build."""
    unread = table.adopt(CANDIDATES)
    columns = number_columns(table, Candidate, buses)
    used = apply_foreign_conventions(table, columns)
    unread = [name for name in unread if name not in used]
    table.refuse_stand_ins(unread, CANDIDATES, essential=("cost", "rating_mw"))
    columns["max_circuits"] = np.where(table.flags("in_service", True), columns["max_circuits"], 0)
    if "cost" in table:
        require_filled(table, "cost", columns["max_circuits"] > 0, "write 0 if the circuit is free")
    return candidates_from_columns(columns, table.place)


def candidates_from_columns(columns: dict[str, Floats], place: Place) -> tuple[Candidate, ...]:
    """One checked candidate per row. A rating of 0 is unlimited, as in MATPOWER."""
    columns = branch_conventions(columns)
    _check_values(columns, place)
    values = {
        name: column.astype(int if name in _WHOLE else float).tolist()
        for name, column in columns.items()
    }
    rows = zip(*values.values(), strict=True)
    return tuple(Candidate(**dict(zip(values, row, strict=True))) for row in rows)


def check_candidate(candidate: Candidate, network: Network, place: str) -> Candidate:
    """The circuit with its buses as numbers; an InputError that begins with `place` if unfit."""
    try:
        ends = {end: network.bus_number(getattr(candidate, end)) for end in ("from_bus", "to_bus")}
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    candidate, columns = replace(candidate, **ends), {}
    for name in CANDIDATE_COLUMNS:
        value = getattr(candidate, name)
        if isinstance(value, bool) or not isinstance(value, Real):
            raise InputError(f"{place}: {name} is {value!r}, not a number")
        columns[name] = np.array([value], dtype=np.float64)
    _check_values(columns, lambda _: place)
    return candidate


def _check_values(columns: Mapping[str, Any], place: Place) -> None:
    electrical = dict(columns)
    cost, count = electrical.pop("cost"), electrical.pop("max_circuits")
    with located({"Branches": place}):
        Branches(**electrical)
        require("Branches", electrical["x"] != 0, "x = 0, but a candidate needs a reactance")
        is_price = np.isfinite(cost) & (cost >= 0)
        require("Branches", is_price, "the cost is {}, but must be finite and at least 0", cost)
        is_count = is_whole(count) & (count >= 0)
        require("Branches", is_count, "max_circuits is {}, which is not a count", count)
