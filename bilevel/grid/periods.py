"""A horizon: its periods' lengths and labels, and the values that differ from one to the next."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from bilevel.arrays import Floats, Ints
from bilevel.errors import InputError, listed
from bilevel.grid.checks import RowError, curve_lines, require
from bilevel.grid.element_table import ElementTable, array_columns

Label = int | str
Selection = int | str | slice | range | None
"""Some periods: "all", the first so many, a slice of their positions, also as "48:72", or how
their labels start, as in "2030-07" or "2030-07-15"."""

VARYING: dict[str, tuple[str, ...]] = {
    "buses": ("demand_mw", "shedding_price"),
    "generators": (
        *("availability", "in_service", "p_max_mw", "p_min_mw", "cost_linear", "cost_quadratic"),
        *("ramp_up_mw", "ramp_down_mw", "emissions"),
    ),
    "branches": ("rating_mw", "in_service"),
    "storage": (
        *("energy_mwh", "energy_min_mwh", "discharge_mw", "charge_mw", "inflow_mw"),
        *("discharge_efficiency", "charge_efficiency", "standing_loss"),
        *("cost_linear", "cost_quadratic", "charge_cost", "spill_cost", "holding_cost"),
    ),
    "dc_lines": ("p_max_mw", "p_min_mw", "loss_share", "cost_linear", "cost_quadratic"),
    "bids": ("quantity_mw", "price", "slope"),
}
"""The columns that may differ by period. `availability` is a share of `p_max_mw`, and
`in_service` is 0 or 1; both are 1 with no series. Generators also have `block_1`, `block_2` and
so on: the prices of their offer blocks."""
LARGEST_SHARE = 1.001
"""Output over capacity, as files round the two."""
BLOCK = re.compile(r"block_([1-9][0-9]*)")
_STAMP = re.compile(r"(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(?::00(?:\.0+)?)?(?=$|[-+Z])(.*))?")


class Series(NamedTuple):
    """`values` has a row for each period, and a column for each of `keys`: bus numbers or rows."""

    keys: Ints
    values: Floats


SeriesByName = Mapping[str, Series]


def is_varying(table: str, column: str) -> bool:
    is_block = table == "generators" and BLOCK.fullmatch(column) is not None
    return is_block or column in VARYING.get(table, ())


def check_varying(name: str) -> None:
    table, _, column = name.partition(".")
    if not is_varying(table, column):
        choices = f"those of {table} are " + ", ".join(VARYING.get(table, ()))
        if table not in VARYING:
            choices = f"write table.column, with one of the tables {', '.join(VARYING)}"
        raise InputError(f"{name} is not a column that can differ by period; {choices}")


def as_label(given: object) -> Label:
    """A whole number as itself, a time as "2030-01-31 18:00", and anything else as text."""
    if isinstance(given, Integral):
        return int(given)
    text = str(given).strip()
    if re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text):
        return int(text)
    stamp = _STAMP.fullmatch(text)
    return f"{stamp[1]} {stamp[2] or '00:00'}{stamp[3] or ''}" if stamp else text


@dataclass(frozen=True, eq=False, repr=False)
class Periods:
    """The periods of a network. `Network.with_periods` makes them from tables.

    Attributes:
        hours: each one's length, over which storage fills and units ramp.
        labels: whole numbers or text; by default 0, 1, 2 and so on.
        weights: the hours for which each one's cost counts; by default its length.
        emission_weights: the same for its emissions; by default `weights`.
        series: by "table.column", what replaces the tables' values in each period.
    """

    hours: Floats
    labels: Sequence[Label] = ()
    weights: Floats = None  # type: ignore[assignment]
    emission_weights: Floats = None  # type: ignore[assignment]
    series: SeriesByName = field(default_factory=dict)

    def __post_init__(self) -> None:
        count = len(self.labels) or np.size(self.hours)
        if not count:
            raise InputError("a horizon needs at least one period")
        labels = tuple(map(as_label, self.labels)) if len(self.labels) else tuple(range(count))
        object.__setattr__(self, "labels", labels)
        if len(self._positions) < count:
            twice = next(one for at, one in enumerate(labels) if self._positions[one] != at)
            raise InputError(f"period {twice} is listed twice")
        before = None
        for name in ("hours", "weights", "emission_weights"):
            given = getattr(self, name)
            before = self._lengths(name, before if given is None else given)
            object.__setattr__(self, name, before)
        checked = {name: self._checked(name, *one) for name, one in self.series.items()}
        object.__setattr__(self, "series", {k: one for k, one in checked.items() if len(one.keys)})

    def _lengths(self, name: str, given: Any) -> Floats:
        try:
            values = np.broadcast_to(np.array(given, dtype=float), len(self))
        except (TypeError, ValueError):
            raise InputError(
                f"{name} needs one number, or one for each of {len(self)} periods"
            ) from None
        is_fine = np.isfinite(values) & (
            (values >= 0) if name == "emission_weights" else values > 0
        )
        for at in np.flatnonzero(~is_fine).tolist():
            raise InputError(f"period {self.labels[at]}: {name} is {values[at]:g}, not above 0")
        return values

    def _checked(self, name: str, keys: Any, values: Any) -> Series:
        check_varying(name)
        keys, values = np.array(keys, dtype=np.int64), np.array(values, dtype=float)
        if values.shape != (len(self), len(keys)):
            raise InputError(
                f"{name} has the shape {values.shape}, for {len(self)} periods and "
                f"{len(keys)} elements"
            )
        if len(set(keys.tolist())) < len(keys):
            raise InputError(f"{name} has two series for one element")
        values.setflags(write=False)
        return Series(keys, values)

    def __len__(self) -> int:
        return len(self.labels)

    def __repr__(self) -> str:
        return f"Periods({len(self)}, from {self.labels[0]} to {self.labels[-1]})"

    @cached_property
    def _positions(self) -> dict[Label, int]:
        return {label: at for at, label in enumerate(self.labels)}

    @property
    def has_time_stamps(self) -> bool:
        return all(isinstance(one, str) and _STAMP.fullmatch(one) for one in self.labels)

    def position(self, period: object) -> int:
        """Of the period with this label. Where no label is a number, a number is a position."""
        label = as_label(period)
        if label in self._positions:
            return self._positions[label]
        is_numbered = any(isinstance(one, int) for one in self.labels)
        if isinstance(label, int) and not is_numbered and 0 <= label < len(self):
            return label
        raise InputError(
            f"there is no period {period}: they run from {self.labels[0]} to {self.labels[-1]}"
        )

    def select(self, which: Selection) -> "Periods":
        if isinstance(which, str) and which.lower() == "all":
            return self
        if isinstance(which, str):
            which = self._written(which.strip())
        if isinstance(which, Integral) and not isinstance(which, bool):
            if int(which) < 1:
                raise InputError(f"periods is {which}, but must be at least 1")
            which = slice(0, int(which))
        if not isinstance(which, slice | range):
            raise InputError(f"periods is {which!r}; give 'all', a count, a slice or a date")
        part = slice(which.start, which.stop, which.step)
        if (which.stop or 0) > len(self) or not self.labels[part]:
            raise InputError(
                f"periods {which.start or 0} up to {which.stop} were asked for, "
                f"but there are {len(self)}, counted from 0"
            )
        series = {name: Series(one.keys, one.values[part]) for name, one in self.series.items()}
        lengths = self.weights[part], self.emission_weights[part]
        return Periods(self.hours[part], self.labels[part], *lengths, series)

    def _written(self, text: str) -> int | slice:
        if re.fullmatch(r"-?[0-9]+", text):
            return int(text)
        if ends := re.fullmatch(r"([0-9]*):([0-9]*)", text):
            return slice(*(int(end) if end else None for end in ends.groups()))
        start = re.compile(re.escape(text) + r"\b")
        found = [at for at, one in enumerate(self.labels) if text and start.match(str(one))]
        if not found or found[-1] - found[0] >= len(found):
            raise InputError(
                f"periods is {text!r}; give all, a count, positions such as 48:72, or a date "
                f"among the periods, which run from {self.labels[0]} to {self.labels[-1]}"
            )
        return slice(found[0], found[-1] + 1)

    def values(self, name: str, table: ElementTable) -> Floats:
        """The column "table.column" of `table`, with a row for each period. Do not write to it."""
        static = _static(table, name.partition(".")[2])
        values = np.broadcast_to(static, (len(self), len(static)))
        if name in self.series:
            values = values.copy()
            values[:, places_of(table, self.series[name].keys)] = self.series[name].values
        return values

    def check(self, owner: str, name: str, table: ElementTable) -> None:
        """Raise if the series of this table do not fit it in some period."""
        own = {key: one for key, one in self.series.items() if key.startswith(name + ".")}
        if not own:
            return
        for key, one in own.items():
            if len(missing := np.setdiff1d(one.keys, table.keys)):
                raise InputError(
                    f"{owner} has no {table.noun} {listed(missing.tolist())}, which {key} names"
                )
        places = places_of(table, np.unique(np.concatenate([one.keys for one in own.values()])))
        kind: type = type(table)
        columns = {column for column, _ in array_columns(kind)} | set(VARYING[name])
        columns.update(key.partition(".")[2] for key in own)
        try:
            _check(
                table,
                places,
                {one: self.values(f"{name}.{one}", table)[:, places].ravel() for one in columns},
                own,
            )
        except RowError as error:
            period, at = divmod(error.index, len(places))
            raise InputError(
                f"{owner}: {table.label(places[at])}, period {self.labels[period]}: {error.cause}"
            ) from None


def places_of(table: ElementTable, keys: Ints) -> Ints:
    order = np.argsort(table.keys, kind="stable")
    return order[np.searchsorted(table.keys, keys, sorter=order)]


def available(capacity: Floats, share: Floats) -> Floats:
    """capacity·share, where no share of an unlimited capacity is none."""
    return np.where(share == 0, 0.0, capacity) * share


def _static(table: Any, column: str) -> Floats:
    if block := BLOCK.fullmatch(column):
        at = int(block[1]) - 1
        slopes = (curve_lines(curve)[0] if curve else () for curve in table.cost_curve)
        return np.array([own[at] if at < len(own) else np.nan for own in slopes])
    return np.asarray(getattr(table, column, np.ones(len(table))))


def _check(
    table: ElementTable, places: Ints, columns: dict[str, Floats], own: Mapping[str, Series]
) -> None:
    for key, one in own.items():
        column = key.partition(".")[2]
        values = columns[column]
        is_given = np.resize(np.isin(table.keys[places], one.keys), len(values))
        require("", ~(is_given & np.isnan(values)), f"{column} is not a number (NaN)")
        if BLOCK.fullmatch(column):
            exists = np.resize(~np.isnan(_static(table, column)[places]), len(values))
            require("", exists | ~is_given, f"the unit has no offer {column.replace('_', ' ')}")
            require("", ~np.isinf(values), column + " is {}", values)
    if "in_service" in columns:
        state = columns["in_service"]
        require("", (state == 0) | (state == 1), "in_service is {}, not 0 or 1", state)
    if "availability" in columns:
        share = columns["availability"]
        cause = "availability is {}, not a share from 0 to 1; a series in MW is one of p_max_mw"
        require("", (share >= 0) & (share <= LARGEST_SHARE), cause, share)
        most = available(columns["p_max_mw"], share)
        least = np.where(columns["in_service"] > 0, columns["p_min_mw"], np.minimum(most, 0.0))
        columns |= {"p_min_mw": least, "p_max_mw": most}
    table.check(SimpleNamespace(**columns))
