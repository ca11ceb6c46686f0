"""Candidate circuits: reading them from a table, and checking them against a network."""

from collections.abc import Mapping
from dataclasses import MISSING, fields
from numbers import Real
from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.files.tables import Table, read_table
from bilevel.files.text import PathLike
from bilevel.grid.checks import Place, is_whole, located, require
from bilevel.grid.io.assemble import branch_conventions
from bilevel.grid.network import Branches, Candidate, Network

CANDIDATE_COLUMNS = tuple(one.name for one in fields(Candidate))
_WHOLE = ("from_bus", "to_bus", "max_circuits")


def read_candidates(path: PathLike) -> tuple[Candidate, ...]:
    """The candidates in a CSV or xlsx table whose columns are named as `Candidate`'s fields."""
    return candidates_from_table(read_table(path, CANDIDATE_COLUMNS))


def candidates_from_table(table: Table) -> tuple[Candidate, ...]:
    table.unread_columns(CANDIDATE_COLUMNS)
    columns = {
        one.name: table.numbers(one.name, None if one.default is MISSING else one.default)
        for one in fields(Candidate)
    }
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


def check_candidate(candidate: Candidate, network: Network, place: str) -> None:
    """Raise an InputError that begins with `place` unless the circuit fits the network."""
    columns = {}
    for name in CANDIDATE_COLUMNS:
        value = getattr(candidate, name)
        if isinstance(value, bool) or not isinstance(value, Real):
            raise InputError(f"{place}: {name} is {value!r}, not a number")
        columns[name] = np.array([value], dtype=np.float64)
    _check_values(columns, lambda _: place)
    try:
        network.positions([candidate.from_bus, candidate.to_bus])
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _check_values(columns: Mapping[str, Any], place: Place) -> None:
    electrical = dict(columns)
    cost, count = electrical.pop("cost"), electrical.pop("max_circuits")
    with located({"Branches": place}):
        Branches(**electrical)
        is_price = np.isfinite(cost) & (cost >= 0)
        require("Branches", is_price, "the cost is {}, but must be finite and at least 0", cost)
        is_count = is_whole(count) & (count >= 0)
        require("Branches", is_count, "max_circuits is {}, which is not a count", count)
