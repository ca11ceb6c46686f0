"""Time series as users hold them, in pandas tables, dictionaries or arrays, as `Periods`."""

from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.grid.element_table import ElementTable
from bilevel.grid.names import by_number
from bilevel.grid.periods import Label, Periods, Series, SeriesByName, as_label

SWITCH_ON = ("generators.availability", "generators.p_max_mw", "generators.in_service")
"""The series that say when a generator can run, and so put one in service that is not."""


def _index_of(given: Any) -> Any:
    """A pandas table's labels, unless they only count its rows."""
    index = getattr(given, "index", None) if hasattr(given, "iloc") else None
    return None if index is None or list(index) == list(range(len(index))) else index


def _parts(given: Any) -> list[Any]:
    return list(given.values()) if isinstance(given, Mapping) else [given]


def horizon_of(periods: Any, hours: Any, weights: Any, tables: Sequence[Any]) -> Periods:
    """With no `periods`, the tables say how many there are, and what they are called."""
    parts = [part for table in (*tables, hours, weights) for part in _parts(table)]
    if periods is None:
        indexes = [index for index in map(_index_of, parts) if index is not None]
        counts = [len(part) for part in parts if np.ndim(part)]
        if not counts:
            raise InputError("give the number of periods, their labels, or a series")
        periods = indexes[0] if indexes else counts[0]
    if isinstance(periods, str) or (not isinstance(periods, Integral) and not np.ndim(periods)):
        raise InputError(f"periods is {periods!r}; give their number, or their labels")
    labels = [
        as_label(one) for one in (range(periods) if isinstance(periods, Integral) else periods)
    ]
    if not labels:
        raise InputError("a horizon needs at least one period")
    return retimed(Periods(_steps(labels) if hours is None else np.ones(1), labels), hours, weights)


def is_placeholder(periods: Periods) -> bool:
    """Whether this is one period with no data, which says no more than how long a period is."""
    return len(periods) == 1 and not periods.series


def retimed(periods: Periods, hours: Any, weights: Any) -> Periods:
    """The same periods and series, with other lengths or weights."""
    lengths = periods.hours if hours is None else by_period("hours", hours, periods)
    weights = None if weights is None else by_period("weights", weights, periods)
    return Periods(lengths, periods.labels, weights, series=periods.series)


def units_named(given: Mapping[str, Any]) -> list[Any]:
    return [key for name in SWITCH_ON if hasattr(given.get(name), "keys") for key in given[name]]


def series_without(prefix: str, series: SeriesByName) -> SeriesByName:
    return {name: one for name, one in series.items() if not name.startswith(prefix)}


def _steps(labels: Sequence[Label]) -> Any:
    """The length that time stamps imply. Other labels stand for hours."""
    try:
        stamps = [datetime.fromisoformat(one) for one in labels]  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return 1.0
    steps = [(after - before).total_seconds() / 3600 for before, after in pairwise(stamps)]
    for label, step in zip(labels[1:], steps, strict=True):
        if step != steps[0] or step <= 0:
            raise InputError(
                f"period {label} starts {step:g} hours after the one before, so the time stamps "
                "do not rise in equal steps; give each period's length as `hours`"
            )
    return steps[0] if steps else 1.0


def by_period(name: str, given: Any, periods: Periods, dimensions: int = 1) -> Floats:
    """`given` as an array with a row for each period. One number stands for them all."""
    index = _index_of(given)
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from None
    if not values.ndim and dimensions == 1:
        return np.full(len(periods), values)
    if values.ndim != dimensions:
        wanted = "a row for each period and a column for each element"
        raise InputError(
            f"{name} needs {wanted if dimensions == 2 else 'a number for each period'}"
        )
    if len(values) != len(periods):
        raise InputError(f"{name} has {len(values)} values, but there are {len(periods)} periods")
    if index is None or periods.labels == tuple(range(len(periods))):
        return values
    places = {as_label(label): at for at, label in enumerate(index)}
    for label in periods.labels:
        if label not in places:
            raise InputError(f"{name} has no value for period {label}")
    return values[[places[label] for label in periods.labels]]


def series_of(
    name: str, given: Any, periods: Periods, table: ElementTable, find: Callable[[Any], int]
) -> Series:
    """From a DataFrame or a dictionary by element, or an array with a column for every element."""
    if not (isinstance(given, Mapping) or hasattr(given, "columns")):
        values = by_period(name, given, periods, 2)
        if values.shape[1] != len(table):
            raise InputError(f"{name} has {values.shape[1]} columns, for {len(table)} elements")
        return Series(table.keys, values)
    try:
        numbered = by_number(given.items(), find)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    columns = [
        by_period(f"{name} of {table.noun} {k}", one, periods) for k, one in numbered.items()
    ]
    values = np.reshape(columns, (len(columns), len(periods))).T
    return Series(np.array(list(numbered), dtype=np.int64), values)


def merged(old: Series | None, new: Series) -> Series:
    """Both, with the new series of an element in place of its old one."""
    if old is None:
        return new
    kept = ~np.isin(old.keys, new.keys)
    return Series(np.append(old.keys[kept], new.keys), np.hstack([old.values[:, kept], new.values]))
