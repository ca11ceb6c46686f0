"""A case's table of periods, and its tables of series such as `generators-availability`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.files.headings import squashed
from bilevel.files.numerals import FLAGS
from bilevel.files.table import column_name
from bilevel.files.tables import Table
from bilevel.files.timeline import TIME_MARKS, Timeline, is_time_heading
from bilevel.grid.io.assemble import Rows, kept_series
from bilevel.grid.names import Directory
from bilevel.grid.network import Network
from bilevel.grid.periods import VARYING, Periods, Series, is_varying

TableReader = Callable[[Sequence[str]], Table]
"""Reads one table, given the columns that mark its header."""


def series_tables(names: Iterable[str]) -> dict[str, str]:
    """Those of these tables that hold a series, each with its "table.column"."""
    found = {}
    for name in names:
        for table in VARYING:
            start, _, column = column_name(name).replace(".", "_").partition(f"{table}_")
            if not start and is_varying(table, column):
                found[name] = f"{table}.{column}"
    return found


def periods_of(timeline: Timeline, series: Mapping[str, Series] | None = None) -> Periods:
    lengths: list[Any] = [timeline.weights(one) for one in ("weight", "emission_weight")]
    hours, labels = timeline.hours, timeline.labels
    try:
        return Periods(hours, labels, lengths[0], lengths[1], series or {})
    except InputError as error:
        raise InputError(f"{timeline.table.source}: {error}") from None


def series_from(timeline: Timeline, name: str, find: Callable[[str], int]) -> Series:
    """The table's columns as the series "table.column". `find` gives each heading's element."""
    table, columns = timeline.table, dict[int, str]()
    for column in timeline.data:
        try:
            key = find(table.headings[column])
        except InputError as error:
            raise InputError(f"{table.source}, column {table.headings[column]}: {error}") from None
        if columns.setdefault(key, column) != column:
            raise InputError(f"{table.source}: {columns[key]} and {column} are one and the same")
    if not columns:
        raise InputError(f"{table.source}: no column is named after an element")
    values = np.column_stack([_values(table, column, name) for column in columns.values()])
    return Series(np.array(list(columns), dtype=np.int64), values)


def _values(table: Table, column: str, name: str) -> Floats:
    if name.endswith(".in_service"):
        return table.converted(column, _flag)
    return table.shares(column) if name.endswith(".availability") else table.numbers(column)


def _flag(cell: str) -> float:
    if cell.lower() not in FLAGS:
        raise InputError(f"{cell[:40]!r} is neither 1 nor 0")
    return float(FLAGS[cell.lower()])


def periods_from_tables(
    tables: Mapping[str, TableReader],
    elements: Mapping[str, Rows],
    network: Network,
    buses_have_only_names: bool,
) -> Periods | None:
    """With no table `periods`, the series with the most rows gives them."""
    found: dict[str, tuple[Timeline, Series]] = {}
    for file, name in series_tables(tables).items():
        part = name.partition(".")[0]
        if part not in elements:
            raise InputError(f"{network.name} has the table {file}, but none of {part}")
        columns = elements[part].columns
        count, names = len(elements[part].in_service), list(columns.get("name", ()))
        keys = columns.get("number", columns.get("row", np.arange(1, count + 1)))
        noun = network.table(part).noun
        directory = Directory(network.name, noun, keys.astype(int).tolist(), names)
        timeline = Timeline.of(tables[file]([*TIME_MARKS, *name_marks(names)]))
        find = partial(_find, directory, part == "buses" and buses_have_only_names)
        found[name] = timeline, series_from(timeline, name, find)
    if "periods" in tables:
        base = Timeline.of(tables["periods"](TIME_MARKS))
        for column in base.data:
            raise InputError(f"{base.table.source}: unknown column {column}")
    elif found:
        base = max((timeline for timeline, _ in found.values()), key=len)
    else:
        return None
    series = {
        name: Series(one.keys, one.values[timeline.rows_for(base)])
        for name, (timeline, one) in found.items()
    }
    return periods_of(base, kept_series(network, series))


def name_marks(names: Iterable[str]) -> list[str]:
    """The names that can mark a header: a number could stand in any row."""
    return [name for name in names if not squashed(name).isdecimal()]


def _find(directory: Directory, has_only_names: bool, heading: str) -> int:
    if has_only_names:
        return directory.find(f"name:{heading}")
    return directory.find(int(heading) if heading.isdecimal() else heading)


def period_tables(network: Network) -> dict[str, list[Sequence[Any]]]:
    """The header and rows of `periods` and of each series, as `periods_from_tables` reads them."""
    periods = network.periods or network.source_periods
    if periods is None:
        return {}
    lengths = {"hours": periods.hours}
    if (periods.weights != periods.hours).any():
        lengths["weight"] = periods.weights
    if (periods.emission_weights != periods.weights).any():
        lengths["emission_weight"] = periods.emission_weights
    tables = {"periods": _by_period(periods, list(lengths), np.column_stack([*lengths.values()]))}
    for name, (keys, values) in periods.series.items():
        headings = element_headings(network, name.partition(".")[0], keys.tolist())
        tables[name.replace(".", "-")] = _by_period(periods, headings, values)
    return tables


def _by_period(periods: Periods, headings: Sequence[Any], values: Floats) -> list[Sequence[Any]]:
    rows = zip(periods.labels, values.tolist(), strict=True)
    return [["period", *headings], *([label, *row] for label, row in rows)]


def element_headings(network: Network, part: str, keys: Sequence[int]) -> Sequence[int | str]:
    """The elements' names if no reader could take one for anything else, and else their numbers."""
    table = network.table(part)
    plain = [squashed(name) for name in table.name]
    is_clear = len(set(plain)) == len(table) and all(
        one and not one.isdecimal() and not is_time_heading(one) for one in plain
    )
    if not is_clear or any(name[0] in "#%'" for name in table.name):
        return keys
    names = dict(zip(table.keys.tolist(), table.name, strict=True))
    return [names[key] for key in keys]
