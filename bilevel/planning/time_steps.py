"""How long the rows of a table of scenarios last, where only their time stamps say so."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.files.tables import Table

_HOUR, _DAY = 3600, 86400
_CLOCK = re.compile(r"(?<![\d:+])(\d{1,2})[:h](\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m\b)?", re.I)
_DATE = re.compile(r"(?<![\d.])(\d{4}|\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d?)(?!\d)")
_DATE_ORDERS = ((0, 1, 2), (2, 1, 0), (2, 0, 1))
"""Where the year, the month and the day stand."""
_COUNTERS = ("time", "timestamp", "datetime")


def row_hours(table: Table, columns: Sequence[str]) -> float:
    """The step of an even series of less than an hour, and otherwise one hour.

    Raises:
        InputError: if the stamps in `columns` show that rows do not last an hour, but not how long.
    """
    seconds = _stamps(table, columns) if len(table) > 1 else None
    if seconds is None:
        return 1.0
    steps, moments = np.abs(np.diff(seconds)), np.unique(seconds)
    if len(moments) > 1 and (shortest := np.diff(moments).min()) < _HOUR:
        if np.all(steps == shortest):
            return float(shortest) / _HOUR
        row = int(np.argmax(steps != shortest)) + 1
        raise _ask(table.place(row), f"rows are {shortest / 60:g} minutes apart, but not evenly")
    # A few picked hours last one each. An even series of longer steps may be samples, or means.
    lengths, counts = np.unique(steps[steps > 0], return_counts=True)
    if counts.max(initial=0) >= max(2, len(steps) / 2) and lengths[0] > _HOUR:
        raise _ask(table.source, f"rows are {lengths[counts.argmax()] / _HOUR:g} hours apart")
    return 1.0


def _ask(place: str, cause: str) -> InputError:
    return InputError(f"{place}: {cause}; add a column hours that says how long each row lasts")


def _stamps(table: Table, columns: Sequence[str]) -> Floats | None:
    """Each row's time in whole seconds, from any origin."""
    texts = [table.texts(column) for column in columns]
    dates = _matches(texts, _DATE)
    clocks = _matches([_with_midnights(cells) for cells in texts], _CLOCK)
    days = _days(dates) if dates else None
    if clocks:
        times = np.array([_time_of_day(clock) for clock in clocks])
        if days is None:
            days = np.cumsum([0, *(np.diff(times) < 0)])
        return np.rint(_DAY * days + times)
    if "hour" in columns:
        hours = _numbers(table, "hour")
        # Whole numbers are labels, and may be any.
        return np.rint(_HOUR * hours) if hours is not None and (hours % 1).any() else None
    for column in _COUNTERS:
        if column in columns and (values := _numbers(table, column)) is not None:
            _require_hourly(table, column, values)
            return None
    return None if days is None else _DAY * days


def _with_midnights(cells: list[str]) -> list[str]:
    """Some programs write a stamp at midnight as the date alone."""
    if not any(map(_CLOCK.search, cells)):
        return []
    return [f"{cell} 0:00" if _DATE.fullmatch(cell) else cell for cell in cells]


def _matches(texts: Sequence[list[str]], pattern: re.Pattern[str]) -> list[re.Match[str]]:
    """The matches in the first column that has the pattern in each cell, and is not constant."""
    for cells in texts:
        matches = list(filter(None, map(pattern.search, cells)))
        if len(matches) == len(cells) and len({match.string for match in matches}) > 1:
            return matches
    return []


def _time_of_day(clock: re.Match[str]) -> float:
    hour, minute, second, half = clock.groups()
    hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
    return _HOUR * hours + 60 * int(minute) + float(second or 0)


def _days(dates: Sequence[re.Match[str]]) -> Floats | None:
    """Day numbers. Where day and month could be swapped, the reading that spans least."""
    parts = [[int(part) for part in match.group(1, 3, 4)] for match in dates]
    readings = []
    for year, month, day in _DATE_ORDERS:
        with suppress(ValueError):
            days = [date(one[year] or 2000, one[month], one[day]).toordinal() for one in parts]
            readings.append(np.array(days, dtype=float))
    return min(readings, key=np.ptp, default=None)


def _numbers(table: Table, column: str) -> Floats | None:
    try:
        values = table.numbers(column)
    except InputError:
        return None
    return values if np.isfinite(values).all() else None


def _require_hourly(table: Table, column: str, values: Floats) -> None:
    """Bare numbers may count hours, seconds, milliseconds, or days as a spreadsheet does."""
    steps = np.abs(np.diff(values))
    is_even = len(steps) > 1 and steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.05)
    if is_even and not np.isclose(steps.mean(), [1, _HOUR, 1000 * _HOUR, 1 / 24], rtol=0.05).any():
        raise _ask(f"{table.source}, column {column}", f"it goes in steps of {steps[0]:g}")
