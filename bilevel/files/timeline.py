"""The periods of a table with a row for each, and which rows of two such tables go together."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bilevel.arrays import Floats, Ints
from bilevel.errors import InputError
from bilevel.files.headings import Column, header_marks, squashed
from bilevel.files.tables import INDEX, Table
from bilevel.files.time_steps import (
    CALENDAR,
    HOUR,
    Moments,
    calendar,
    has_calendar,
    is_stamp,
    require_hourly,
    stamps,
)

LENGTHS = {
    "hours": Column("duration_h duration_hours", "h"),
    "weight": Column("weights weighting weightings", "h"),
    "emission_weight": Column(),
}
_LABELS = (
    *("period", "time", "timestamp", "hour", "snapshot", "datetime", "date", *CALENDAR, "minute"),
    *("t", "step", "timestep", "interval", "index", "snapshots", "localtime", "start", "starttime"),
    *("utc", "timeutc", "utctimestamp", "timestamputc", "datetimeutc"),
)
TIME_MARKS = (*_LABELS, *header_marks(LENGTHS), INDEX)
"""The headings that show a row to be the header of such a table."""
_GAP = "{}: {}; fill in any missing rows, or add a column hours that says how long each lasts"
_REMARK = re.compile(r"(?:note|comment|remark)s?|description|weekday|season|day_?type")
_DATED = re.compile(r"\d{4}-\d\d-\d\d")
_SQUASHED_MARKS = frozenset(map(squashed, TIME_MARKS))


def is_time_heading(heading: str) -> bool:
    return squashed(heading) in _SQUASHED_MARKS


def _is_remark(table: Table, column: str) -> bool:
    return bool(_REMARK.fullmatch(column)) and not table.first(column)[:1].isdigit()


@dataclass(frozen=True, eq=False)
class Timeline:
    """The rows of `table` as periods.

    Attributes:
        columns: those that say when a row is.
        data: the others, but for the rows' lengths and weights.
    """

    table: Table
    columns: Sequence[str]
    data: Sequence[str]

    @classmethod
    def of(cls, table: Table, others: Mapping[str, Column] | None = None) -> "Timeline":
        """`others` are columns that the caller reads by name, and so are no `data`."""
        if not len(table):
            raise InputError(f"{table.source}: the table has no rows")
        unread = table.adopt({**LENGTHS, **(others or {})})
        unread = [one for one in unread if not _is_remark(table, one)]
        columns = [one for one in unread if is_time_heading(one) or is_stamp(table.first(one))]
        timeline = cls(table, columns, [one for one in unread if one not in columns])
        table.refuse_summary_row(timeline._written, "period")
        return timeline

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def _written(self) -> list[str]:
        # An index that only counts the rows adds nothing to another label.
        columns = [one for one in self.columns if one not in (INDEX, "index")] or self.columns
        return [" ".join(parts) for parts in zip(*map(self.table.texts, columns), strict=True)]

    @cached_property
    def _clock(self) -> tuple[Moments | None, float | None]:
        """The rows' starts, and their step in seconds if a calendar gives it."""
        try:
            if has_calendar(self.table, self.columns):
                return calendar(self.table, self.columns)
            return stamps(self.table, self.columns), None
        except InputError:
            if "hours" not in self.table:
                raise
            return None, None

    @property
    def moments(self) -> Moments | None:
        return self._clock[0]

    @cached_property
    def labels(self) -> list[str]:
        """Dates in one spelling, and anything else as it is written; by default 0, 1, 2, …"""
        moments = self.moments
        is_verbatim = "hours" in self.table and len(self.columns) == 1
        if moments and moments.is_dated and not (moments.is_zoned or is_verbatim):
            texts = moments.as_text()
            if len(set(texts)) == len(texts):
                return texts
        if moments and not moments.is_dated and len(set(self._written)) < len(self):
            days = (moments.seconds // (24 * HOUR)).astype(int).tolist()
            pairs = zip(days, self._written, strict=True)
            return [f"day {day - days[0] + 1} {time}" for day, time in pairs]
        if "hours" not in self.table:
            for row in (at for at, label in enumerate(self._written) if not label):
                raise InputError(f"{self.table.place(row)}: the period has no label")
        return self._written or [str(at) for at in range(len(self))]

    @cached_property
    def hours(self) -> Floats:
        """From the column `hours`, or else the step of the time stamps, or else 1."""
        if "hours" in self.table:
            return self.table.numbers("hours")
        moments, step = self._clock
        if moments is None:
            self._require_no_gaps()
            return np.ones(len(self))
        steps = np.diff(moments.seconds)
        lengths, counts = np.unique(steps[steps > 0], return_counts=True)
        usual = step or (lengths[counts.argmax()] if len(lengths) else HOUR)
        is_odd = steps != usual
        if step:  # a numbered day of 23 or 25 hours is whole
            is_odd &= (np.abs(steps - usual) != HOUR) | ~self._starts_day()
        for row in (np.flatnonzero(is_odd) + 1).tolist():
            place, gap = self.table.place(row), steps[row - 1] / HOUR
            if gap <= 0:
                raise InputError(
                    f"{place}: {self._written[row]} is not after the row above; sort the rows, "
                    "and where the clocks change, write UTC or each stamp's offset"
                )
            cause = f"it starts {gap:g} h after the row above, where {usual / HOUR:g} h is usual"
            raise InputError(_GAP.format(place, cause))
        return np.full(len(self), usual / HOUR)

    def _starts_day(self) -> np.ndarray:
        if "period" not in self.columns or "hour" in self.columns:
            return np.zeros(len(self) - 1, dtype=bool)
        return np.diff(self.table.numbers("period")) < 0

    def _require_no_gaps(self) -> None:
        """Labels that are numbers must count hours."""
        try:
            values = np.array([label.replace(",", ".") for label in self._written], dtype=float)
        except ValueError:
            return
        steps = np.diff(values)
        for row in (np.flatnonzero(~np.isclose(steps, steps[:1], rtol=0.05)) + 1).tolist():
            cause = f"period {self._written[row]} follows {self._written[row - 1]}"
            raise InputError(_GAP.format(self.table.place(row), cause))
        if len(steps):
            require_hourly(self.table, self.columns[-1], values, least_steps=1)

    def weights(self, column: str) -> Floats | None:
        return self.table.numbers(column) if column in self.table else None

    def rows_for(self, other: "Timeline") -> Ints:
        """The row that holds in each period of `other`. A longer step holds for all its parts."""
        ours, theirs, count = self.moments, other.moments, len(self)
        if self._written and self._written == other._written:
            return np.arange(count)
        if ours and theirs and ours.is_dated == theirs.is_dated:
            if ours.is_zoned != theirs.is_zoned:
                raise InputError(
                    f"only one of {self.table.source} and {other.table.source} gives its time "
                    "zone; write the time stamps of both in one way"
                )
            ends = ours.seconds + HOUR * self.hours
            rows = np.searchsorted(ours.seconds, theirs.seconds, side="right") - 1
            is_short = ends[rows] < theirs.seconds + HOUR * other.hours - 0.5
            for at in np.flatnonzero((rows < 0) | is_short).tolist():
                raise InputError(
                    f"{self.table.source} has no row for period {other.labels[at]} of "
                    f"{other.table.source}"
                )
            return rows
        return self.rows_at(self.labels, other.labels, other.table.source)

    def rows_at(self, own: Sequence[str], labels: Sequence[str], owner: str) -> Ints:
        """The same by `own` labels, spelled as the `owner` spells its `labels`; or by position."""
        rows = {label: row for row, label in enumerate(own)}
        is_dated = bool(self.moments and self.moments.is_dated and _DATED.match(labels[0]))
        missing = [label for label in labels if label not in rows]
        if missing and is_dated:
            raise InputError(f"{self.table.source} has no row for period {missing[0]} of {owner}")
        if not missing and (is_dated or len(labels) == len(self)):
            return np.array([rows[label] for label in labels])
        if len(labels) != len(self):
            raise InputError(
                f"{self.table.source} has {len(self)} rows, but {owner} has {len(labels)} periods"
            )
        return np.arange(len(self))
