"""When the rows of a table start, and so how long they last, by its time stamps or its calendar."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import NamedTuple

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.files.tables import Table

HOUR, _DAY = 3600, 86400
CALENDAR = ("year", "month", "day")
_CLOCK = re.compile(r"(?<![\d:+])(\d{1,2})[:h](\d\d)(?::(\d\d(?:\.\d+)?))?\s*([ap]m\b)?", re.I)
_DATE = re.compile(r"(?<![\d.])(\d{4}|\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d?)(?!\d)")
_ZONED = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.]*(?:Z|[-+]\d\d(?::?\d\d)?)")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED_MONTH = re.compile(
    rf"(?:(\d\d?)[-. ]+)?({'|'.join(_MONTHS)})[a-z]*[-. ]+(?:(\d\d?),? )?(\d{{4}})", re.IGNORECASE
)
_DATE_ORDERS = ((0, 1, 2), (2, 1, 0), (2, 0, 1))
"""Where the year, the month and the day stand."""
_COUNTERS = ("time", "timestamp", "datetime")
_PERIODS_A_DAY = (48, 96, 144, 288, 1440)


class Moments(NamedTuple):
    """Each row's start in whole seconds. With `is_dated` they count from day 0 of the calendar,
    in UTC if `is_zoned`; otherwise from any origin."""

    seconds: Floats
    is_dated: bool = False
    is_zoned: bool = False

    def as_text(self) -> list[str]:
        start = datetime.min
        return [(start + timedelta(-1, one)).isoformat(" ") for one in self.seconds.tolist()]


def row_hours(table: Table, columns: Sequence[str]) -> float:
    """The step of an even series of less than an hour, and otherwise one hour.

    Raises:
        InputError: if the stamps in `columns` show that rows do not last an hour, but not how long.
    """
    if all(one in columns for one in CALENDAR):
        return calendar(table, columns)[1] / HOUR
    found = stamps(table, columns) if len(table) > 1 else None
    if found is None:
        return 1.0
    steps, moments = np.abs(np.diff(found.seconds)), np.unique(found.seconds)
    if len(moments) > 1 and (shortest := np.diff(moments).min()) < HOUR:
        if np.all(steps == shortest):
            return float(shortest) / HOUR
        row = int(np.argmax(steps != shortest)) + 1
        raise ask(table.place(row), f"rows are {shortest / 60:g} minutes apart, but not evenly")
    # A few picked hours last one each. An even series of longer steps may be samples, or means.
    lengths, counts = np.unique(steps[steps > 0], return_counts=True)
    if counts.max(initial=0) >= max(2, len(steps) / 2) and lengths[0] > HOUR:
        raise ask(table.source, f"rows are {lengths[counts.argmax()] / HOUR:g} hours apart")
    return 1.0


def ask(place: str, cause: str) -> InputError:
    return InputError(f"{place}: {cause}; add a column hours that says how long each row lasts")


def calendar(table: Table, columns: Sequence[str]) -> tuple[Moments, float]:
    """For a year, month and day, or a date, with a period or an hour: also the step in seconds."""
    days, is_dated = _calendar_days(table, columns)
    if "hour" in columns:
        hours = _whole(table, "hour", 0, 24)
        minutes = _whole(table, "minute", 0, 59) if "minute" in columns else np.zeros(1)
        times = HOUR * (hours - (hours.max() == 24)) + 60 * minutes  # 1 to 24 name the hours' ends
        step = 60.0 * np.gcd.reduce([60, *np.diff(np.unique(minutes)).astype(int)])
    elif "period" in columns:
        counts = _whole(table, "period", 0, np.inf)
        if np.ptp(days) and counts.max() > 25 and (np.diff(counts) == 1).all():  # never reset
            counts = counts - counts[np.searchsorted(days, days)]
        counts = counts - (counts.min() > 0)
        step = _period_seconds(table, int(counts.max()) + 1)
        times = step * counts
    else:
        clocks = _matches([table.texts(column) for column in columns], _CLOCK)
        times = np.array([_time_of_day(clock) for clock in clocks] or [0.0])
        step = float(np.diff(np.unique(times)).min(initial=HOUR)) if clocks else _DAY
    return Moments(np.rint(_DAY * days + times), is_dated), step


def has_calendar(table: Table, columns: Sequence[str]) -> bool:
    if all(one in columns for one in CALENDAR):
        return True
    counter = next((one for one in ("hour", "period") if one in columns), None)
    has_count = counter is not None and all(map(str.isdecimal, table.texts(counter)))
    return has_count and bool(_dates_alone(table, columns))


def _dates_alone(table: Table, columns: Sequence[str]) -> list[re.Match[str]]:
    for column in columns:
        # A workbook's dates come with a time of day.
        cells = (
            cell.removesuffix(" 00:00:00") for cell in _with_month_numbers(table.texts(column))
        )
        if len(dates := list(filter(None, map(_DATE.fullmatch, cells)))) == len(table):
            return dates
    return []


def _calendar_days(table: Table, columns: Sequence[str]) -> tuple[Floats, bool]:
    if not all(one in columns for one in CALENDAR):
        if found := _days(_dates_alone(table, columns)):
            return found
        raise InputError(f"{table.source}: some of its dates do not exist")
    days = []
    parts = (_whole(table, one, 1, 9999).astype(int).tolist() for one in CALENDAR)
    for row, (year, month, day) in enumerate(zip(*parts, strict=True)):
        try:
            days.append(date(year, month, day).toordinal())
        except ValueError:
            raise InputError(f"{table.place(row)}: {year}-{month}-{day} is no date") from None
    return np.array(days, dtype=float), True


def _whole(table: Table, column: str, least: float, most: float) -> Floats:
    values = table.numbers(column)
    is_fit = (
        np.isfinite(values) & (values == np.rint(values)) & (least <= values) & (values <= most)
    )
    for row in np.flatnonzero(~is_fit).tolist():
        raise table.cell_error(column, row, f"{values[row]:g} is no {column}")
    return values


def _period_seconds(table: Table, count: int) -> float:
    """A day on which the clocks go back has an hour more."""
    if count <= 25:
        return HOUR
    for usual in _PERIODS_A_DAY:
        if count in (usual, usual * 25 // 24):
            return _DAY / usual
    raise ask(table.source, f"{count} periods do not divide a day in a usual way")


def stamps(table: Table, columns: Sequence[str]) -> Moments | None:
    """The rows' starts, if these columns hold dates, times of day or fractions of hours."""
    texts = [_with_month_numbers(table.texts(column)) for column in columns]
    for cells in texts:
        if all(map(_ZONED.fullmatch, cells)):
            with suppress(ValueError):
                unix = np.rint([datetime.fromisoformat(cell).timestamp() for cell in cells])
                return Moments(unix + _DAY * date(1970, 1, 1).toordinal(), True, True)
    dates = _matches(texts, _DATE)
    clocks = _matches([_with_midnights(cells) for cells in texts], _CLOCK)
    if clocks and not dates:
        dates = _dates_alone(table, columns)
    days, is_dated = _days(dates) or (None, False)
    if clocks:
        times = np.array([_time_of_day(clock) for clock in clocks])
        if days is None:
            days = np.cumsum([0, *(np.diff(times) < 0)])
        return Moments(np.rint(_DAY * days + times), is_dated)
    if "hour" in columns:
        hours = _numbers(table, "hour")
        # Whole numbers are labels, and may be any.
        return Moments(np.rint(HOUR * hours)) if hours is not None and (hours % 1).any() else None
    for column in _COUNTERS:
        if column in columns and (values := _numbers(table, column)) is not None:
            require_hourly(table, column, values)
            return None
    return None if days is None else Moments(_DAY * days, is_dated)


def is_stamp(cell: str) -> bool:
    (text,) = _with_month_numbers([cell])
    return bool(_DATE.fullmatch(text) or _CLOCK.search(text))


def _with_month_numbers(cells: list[str]) -> list[str]:
    def numbered(found: re.Match[str]) -> str:
        day, month = found[1] or found[3], _MONTHS.index(found[2].lower()) + 1
        return f"{found[4]}-{month}-{day}" if day else found[0]

    if not (cells and _NAMED_MONTH.search(cells[0])):
        return cells
    return [_NAMED_MONTH.sub(numbered, cell) for cell in cells]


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
    return HOUR * hours + 60 * int(minute) + float(second or 0)


def iso_dates(table: Table, column: str) -> list[str]:
    """The column's dates as "2030-07-15"; nothing, unless they can be read in only one way."""
    dates = _dates_alone(table, [column])
    readings = {tuple(one.tolist()) for one in _readings(dates)}
    if len(readings) != 1 or any(max(map(len, one.group(1, 4))) < 4 for one in dates):
        return []
    return [date.fromordinal(int(day)).isoformat() for day in readings.pop()]


def _readings(dates: Sequence[re.Match[str]]) -> list[Floats]:
    """The day numbers under each order of year, month and day that fits them all."""
    parts = [[int(part) for part in match.group(1, 3, 4)] for match in dates]
    readings = []
    for year, month, day in _DATE_ORDERS if parts else ():
        with suppress(ValueError):
            days = [date(one[year] or 2000, one[month], one[day]).toordinal() for one in parts]
            readings.append(np.array(days, dtype=float))
    return readings


def _days(dates: Sequence[re.Match[str]]) -> tuple[Floats, bool] | None:
    """Day numbers, and whether they are beyond doubt. Where day and month could be swapped, the
    reading that spans least."""
    if not (readings := _readings(dates)):
        return None
    best = min(readings, key=np.ptp)
    rivals = {one[0] for one in readings if np.ptp(one) == np.ptp(best)}
    return best, len(rivals) == 1 and max(map(int, dates[0].group(1, 3, 4))) > 999


def _numbers(table: Table, column: str) -> Floats | None:
    try:
        values = table.numbers(column)
    except InputError:
        return None
    return values if np.isfinite(values).all() else None


def require_hourly(table: Table, column: str, values: Floats, least_steps: int = 2) -> None:
    """Bare numbers may count hours, seconds, milliseconds, or days as a spreadsheet does."""
    steps = np.abs(np.diff(values))
    is_even = len(steps) >= least_steps and steps[0] > 0 and np.allclose(steps, steps[0], rtol=0.05)
    if is_even and not np.isclose(steps.mean(), [1, HOUR, 1000 * HOUR, 1 / 24], rtol=0.05).any():
        raise ask(f"{table.source}, column {column}", f"it goes in steps of {steps[0]:g}")
