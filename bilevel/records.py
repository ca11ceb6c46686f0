"""Results as plain data, which is all that JSON, pandas and Jupyter need of them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any

from bilevel.errors import InputError, import_extra

Record = dict[str, Any]
_ROWS_SHOWN = 12


def plain(value: Any) -> Any:
    """`value` in JSON's types. A number that is not finite becomes None."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else None
    return str(value) if isinstance(value, str) else value


def records(**columns: Any) -> list[Record]:
    """Columns of one length as a list of rows."""
    rows = zip(*(plain(column) for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def cell(value: Any) -> str:
    """A value as a table shows it."""
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        if value and abs(value) < 1e-3:
            return f"{value:.1e}"
        return f"{value:,.1f}" if abs(value) >= 1e4 else f"{value:.3f}"
    if isinstance(value, list):
        return ", ".join(cell(item) for item in value)
    if isinstance(value, dict):
        return ", ".join(f"{key}: {cell(item)}" for key, item in value.items())
    return str(value)


class Tabular(ABC):
    """A result that converts to a dictionary and to pandas, and displays as tables in Jupyter."""

    @abstractmethod
    def to_dict(self) -> Record:
        """The result in JSON's types: what the command prints with `--json`."""

    def tables(self) -> dict[str, list[Record]]:
        """The result's tables by name, each a list of rows."""
        return {key: value for key, value in self.to_dict().items() if _is_table(value)}

    def to_pandas(self, table: str | None = None) -> Any:
        """One of `tables()`, by default the first, as a DataFrame."""
        pandas = import_extra("pandas", "pandas", "to_pandas")
        tables = self.tables()
        name = table or next(iter(tables), None)
        if name not in tables:
            raise InputError(f"no table {name!r}; this result has: {', '.join(tables) or 'none'}")
        return pandas.DataFrame(tables[name])

    def _repr_html_(self) -> str:
        tables = self.tables()
        summary: Record = {}
        for key, value in self.to_dict().items():
            if key == "certificate":
                summary |= {name: item for name, item in value.items() if item not in ([], "", {})}
            elif key not in tables and not isinstance(value, dict) and value not in (None, [], ""):
                summary[key] = value
        parts = [_html(type(self).__name__, (), [list(pair) for pair in summary.items()])]
        tables.pop("history", None)  # It is for plotting.
        for name, rows in tables.items():
            more = f" (first {_ROWS_SHOWN} of {len(rows)})" if len(rows) > _ROWS_SHOWN else ""
            parts.append(_html(name + more, rows[0], [row.values() for row in rows[:_ROWS_SHOWN]]))
        return "".join(parts)


def _is_table(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], dict)


def _html(caption: str, header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    head = "".join(f"<th>{escape(name)}</th>" for name in header)
    body = "".join(
        "<tr>" + "".join(f"<td>{escape(cell(value))}</td>" for value in row) + "</tr>"
        for row in rows
    )
    return (
        f"<table><caption><b>{escape(caption)}</b></caption>"
        f"<thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    )
