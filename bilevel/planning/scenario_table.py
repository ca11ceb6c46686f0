"""Scenarios from a table with a row for each."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.files.headings import Column, header_marks
from bilevel.files.tables import INDEX, Table, read_table
from bilevel.files.text import PathLike
from bilevel.files.time_steps import CALENDAR, is_stamp, iso_dates, row_hours
from bilevel.grid.io.load_columns import LOAD_SCALE, load_marks, read_loads
from bilevel.grid.network import Network
from bilevel.planning.scenarios import Scenario, offered_periods, timed

_COLUMNS = {
    "load_scale": LOAD_SCALE,
    "hours": Column(
        "duration_h duration_hours weighting weightings snapshot_weightings",
        "h",
        r"durat|weight|probab|resolution|^(?:length|step|dt|interval length|time step)$",
    ),
}
_RUN_COLUMNS = {"periods": Column(), "repeats": Column()}
"""For a case with periods, beside `day` or `date`."""
_MOMENTS = ("hour", "time", "timestamp", "datetime", "snapshot", "period", "minute")
_LABELS = ("name", "hour", "time", "timestamp", "datetime", "date", "scenario", "snapshot")
_CALENDAR_LABELS = (*CALENDAR, "period", "minute")
_AMOUNT = r"[-+−]?[.,]?\d[\d.,' ’\xa0\u202f]*+(?:e[-+]?\d+)?\s*"
_LOAD = re.compile(rf"(?!\d\d?\.\d\d?\.\d{{4}}){_AMOUNT}(?:[kmg](?:wh?|va))?", re.IGNORECASE)
_WITH_UNIT = {
    "load_scale": re.compile(rf"{_AMOUNT}(?:%|‰|percent|pct|p\.?u\.?|x|×)|[x×]\s*{_AMOUNT}", re.I),
    "hours": re.compile(
        rf"{_AMOUNT}(?:h|hrs?|hours?|min|mins|minutes?|s|sec|seconds?|d|days?|weeks?)"
        r"|PT?\d+[DHMS]|\d+ days?,? [\d:]+",
        re.IGNORECASE,
    ),
}


class _Loads(Mapping[Any, float]):
    """One row of a load table: thousands of these share the index of buses."""

    def __init__(self, index: dict[int, int], loads: Floats) -> None:
        self._index, self._loads = index, loads

    def __getitem__(self, bus: int) -> float:
        return float(self._loads[self._index[bus]])

    def __iter__(self) -> Iterator[int]:
        return iter(self._index)

    def __len__(self) -> int:
        return len(self._index)

    def values(self) -> Any:
        return self._loads.tolist()


def read_scenarios(
    path: PathLike, network: Network, load_by: str | None = None
) -> tuple[Scenario, ...]:
    """One scenario per row of a CSV or xlsx table; each lasts its `hours`, or else one.

    The columns are `load_scale`, or buses (`7`, `bus_7` or a name) or areas (`area_1`) with Pd in
    MW, or both; a column such as `hour` or `timestamp` names the rows. Other columns are passed
    over if they hold only text. `load_by` says whether bare headings are each a "bus" or an "area".

    If the case has periods, a row is a run of them: its `day`, `date` or `periods`, or else all.
    It takes place `repeats` times, or once, unless it has `hours`.
    """
    known = [*_COLUMNS, *load_marks(network), *_LABELS, *header_marks(_COLUMNS), *CALENDAR, INDEX]
    table = read_table(path, [*known, *_RUN_COLUMNS])
    unread = table.adopt(_COLUMNS | _RUN_COLUMNS)
    is_calendar = all(column in unread for column in CALENDAR)
    labels = [one for one in unread if one in _LABELS or (is_calendar and one in _CALENDAR_LABELS)]
    labels += ["day"] * ("day" in unread and not is_calendar and bool(offered_periods(network)))
    runs = _runs(table, labels, network)
    rest = [one for one in unread if one not in (*labels, INDEX)]
    loads, matrix, columns = read_loads(table, rest, network, load_by, buses_win=True)
    taken = {*labels, *columns}
    others = [column for column in unread if column not in taken]
    _refuse_figures(table, [column for column in others if column != INDEX])
    if not loads and "load_scale" not in table and not runs:
        raise InputError(f"{path}: no load_scale column, and none that is named after a bus")
    if not len(table):
        raise InputError(f"{path}: the table has no rows")
    names = [" ".join(parts) for parts in zip(*map(table.texts, labels), strict=True)]
    if not labels and INDEX in table and not all(map(str.isdecimal, table.texts(INDEX))):
        names = table.texts(INDEX)
    table.refuse_summary_row(names, "scenario")
    ones = np.ones(len(table))
    if "hours" in table:
        hours = table.numbers("hours")
    else:
        hours = (
            np.array([one.hours for one in runs])
            if runs
            else ones * row_hours(table, labels + others)
        )
    scales = table.shares("load_scale") if "load_scale" in table else ones
    for cause, is_good in (
        ("hours must be finite and above 0", np.isfinite(hours) & (hours > 0)),
        ("load_scale must be finite and at least 0", np.isfinite(scales) & (scales >= 0)),
        ("every load must be finite", np.isfinite(matrix).all(axis=1)),
    ):
        if not is_good.all():
            raise InputError(f"{table.place(int(np.argmin(is_good)))}: {cause}")
    index = {bus: at for at, bus in enumerate(loads)}
    rows = zip(hours.tolist(), scales.tolist(), names or [""] * len(ones), matrix, strict=True)
    periods = [one.periods for one in runs] or [None] * len(ones)
    return tuple(
        Scenario(duration, scale, name, _Loads(index, row) if index else None, periods=run)
        for (duration, scale, name, row), run in zip(rows, periods, strict=True)
    )


def _runs(table: Table, labels: list[str], network: Network) -> list[Scenario]:
    """Each row's periods and hours; nothing, if the rows are single hours of a case with none."""
    if "hours" in table and "repeats" in table:
        raise InputError(f"{table.source}: give a column hours or repeats, not both")
    moments = [one for one in labels if one in _MOMENTS]
    days: list[str] = [one for one in ("date", "day") if one in labels and not moments]
    has_run = len(network.horizon) > 1
    if has_run and not labels and INDEX in table and any(map(is_stamp, table.texts(INDEX))):
        moments, days = ([], [INDEX]) if iso_dates(table, INDEX) else (["1"], [])
    # Where only the first period was read, a date just names its row.
    is_dated = bool(days) and (has_run or (days == ["day"] and "year" not in labels))
    if not (has_run or is_dated or "periods" in table or "repeats" in table):
        return []
    if moments and has_run and "periods" not in table:
        raise InputError(
            f"{table.source}, column {moments[0]}: each row would run all {len(network.horizon)} "
            f"periods of {network.name}. Give a column day, date or periods, or read the case "
            "with periods = 1 (--periods 1) to run each row on its first period"
        )
    key, cells = "day", [""] * len(table)
    if "periods" in table:
        key, cells = "periods", table.texts("periods")
    elif is_dated and "year" in labels:
        parts = zip(*(table.numbers(one).tolist() for one in CALENDAR), strict=True)
        cells = [f"{year:04.0f}-{month:02.0f}-{day:02.0f}" for year, month, day in parts]
    elif is_dated:
        cells = iso_dates(table, days[0]) or table.texts(days[0])
    repeats = table.numbers("repeats").tolist() if "repeats" in table else [1.0] * len(table)
    runs = []
    for row, (cell, times) in enumerate(zip(cells, repeats, strict=True)):
        if any(cells) and not cell:
            raise InputError(f"{table.place(row)}: the {key} of this row is missing")
        chosen: dict[str, Any] = {key: cell or None}
        try:
            runs.append(timed((), Scenario(repeats=times, **chosen), network))
        except InputError as error:
            raise InputError(f"{table.place(row)}: {error}") from None
    return runs


def _refuse_figures(table: Table, columns: list[str]) -> None:
    """Raise for a column that is neither ours nor plain text."""
    for column in columns:
        cells = set(table.texts(column)) - {""}
        stands_for = [
            name
            for name, pattern in _WITH_UNIT.items()
            if name not in table
            and (
                any(map(pattern.fullmatch, cells))
                or (cells and re.search(_COLUMNS[name].hints, column.replace("_", " ")))
            )
        ]
        if stands_for:
            raise InputError(
                f"{table.source}, column {column}: not known; if it stands for {stands_for[0]}, "
                "give it that name and plain numbers; if not, add that column or remove this one"
            )
        if any(map(_LOAD.fullmatch, cells)):
            raise InputError(
                f"{table.source}, column {column}: not known; the columns are load_scale, hours, "
                "a bus such as bus_7 or its name, and a label such as hour or timestamp"
            )
