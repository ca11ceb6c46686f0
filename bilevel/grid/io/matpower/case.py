"""The fields of a MATPOWER case, before they are given a meaning."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.grid.checks import Place, located, require
from bilevel.grid.io.matlab.scanner import cell_rows


@dataclass(frozen=True)
class Case:
    """The fields of a MATPOWER case.

    Attributes:
        source: what messages call the case.
        lines: for each table of a text file, the line of each row.
        column_names: for each table under a `%column_names%` comment, those names.
    """

    fields: Mapping[str, Any]
    source: str
    lines: Mapping[str, Sequence[int]] = field(default_factory=dict)
    column_names: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def has(self, name: str) -> bool:
        """Whether the field is there and not empty."""
        value = self.fields.get(name)
        if isinstance(value, Sequence | Mapping):
            return len(value) > 0
        return value is not None and 0 not in getattr(value, "shape", ())

    def place(self, name: str) -> Place:
        lines = self.lines.get(name, ())

        def of_row(index: int) -> str:
            line = f", line {lines[index]}" if index < len(lines) else ""
            return f"{self.source}{line}, {name} row {index + 1}"

        return of_row

    def names(self, table: str, count: int) -> dict[str, list[str]]:
        """The column `name` from a field such as `bus_name`."""
        names = self.texts(f"{table}_name", count)
        return {"name": names} if names else {}

    def texts(self, name: str, count: int, column: int = 0) -> list[str]:
        """A column of a cell array, if that has `count` rows."""
        given = self.fields.get(name)
        if isinstance(given, str):
            rows = cell_rows(given) or [[given]]
        elif isinstance(given, Sequence | np.ndarray):
            rows = [np.ravel(np.array(row, dtype=object)).tolist() or [""] for row in given]
        else:
            return []
        rows = [[cell] for cell in rows[0]] if len(rows) == 1 < count else rows
        texts = [row[column] for row in rows if column < len(row)]
        return texts if len(texts) == count else []

    def is_off(self, extension: str) -> bool:
        """Whether the file ends with a call such as `toggle_dcline(mpc, 'off')`."""
        return str(self.fields.get(f"toggle_{extension}")) == "off"

    def status(self, name: str, column: Floats) -> Floats:
        with located({name: self.place(name)}):
            require(name, np.isfinite(column), "the status is {}", column)
        return column

    def table(self, name: str, width: int) -> Floats:
        """The field as a matrix of at least `width` columns."""
        if name not in self.fields:
            raise InputError(f"{self.source} is not a MATPOWER case: it defines no {name}")
        try:
            given = np.asarray(self.fields[name])
            values = np.atleast_2d(given.astype(np.float64)) if np.isrealobj(given) else None
        except (TypeError, ValueError, OverflowError):
            values = None
        if values is None or values.ndim != 2:
            raise InputError(f"{self.source}: {name} is not a matrix of real numbers")
        if not values.size:
            return np.zeros((0, width))
        if values.shape[1] < width:
            raise InputError(
                f"{self.place(name)(0)} has {values.shape[1]} columns, but needs at least {width}"
            )
        return values
