"""A table of cells under named columns, whose errors say where the cell is."""

import re
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from difflib import get_close_matches
from functools import cached_property
from itertools import islice

import numpy as np

from bilevel.arrays import Bools, Floats
from bilevel.errors import InputError, listed
from bilevel.files.numerals import CELL_BREAK, decimal_marks, parse_number

Record = tuple[int, list[str]]
"""A row's line number and its cells."""

FORMULA_STARTS = ("=", "+", "-", "@")
_FLAGS = dict.fromkeys(("1", "1.0", "1,0", "true", "yes", "y", "on"), True)
_FLAGS |= dict.fromkeys(("0", "0.0", "0,0", "false", "no", "n", "off"), False)
_ROWS_AT_ONCE = 256


def column_name(cell: str) -> str:
    """A heading in lower case with underscores: "From Bus" is `from_bus`."""
    return re.sub(r"\s+|(?<=[a-z])-(?=[a-z])", "_", cell.strip(" \t\n\xa0\u200b\ufeff").lower())


class Table:
    """The rows under a header, blank ones left out.

    Attributes:
        source: the file, and the sheet in a workbook.
        columns: the headings as `column_name` spells them, in order.
    """

    def __init__(
        self,
        source: str,
        header: Record,
        records: Iterable[Record],
        *,
        line_word: str = "line",
        usual_decimal_mark: str | None = ".",
    ) -> None:
        self.source = source
        self._line_word = line_word
        self._usual_decimal_mark = usual_decimal_mark
        self._header_place = f"{source}, {line_word} {header[0]}"
        names = [column_name(cell) for cell in header[1]]
        while not names[-1]:
            names.pop()
        self.columns = tuple(name for name in names if name)
        if len(set(self.columns)) < len(self.columns):
            twice = next(name for name in self.columns if names.count(name) > 1)
            raise InputError(f"{self._header_place}: the column {twice} appears twice")
        self._lines: list[int] = []
        # One string a column: a year of loads at thousands of buses is too many objects to keep.
        pieces: list[list[str]] = [[] for _ in names]
        rows = (self._fitted(record, len(names)) for record in records)
        while chunk := list(islice(rows, _ROWS_AT_ONCE)):
            for piece, cells in zip(pieces, zip(*chunk, strict=True), strict=True):
                piece.append(CELL_BREAK.join(cells))
        self._cells = {
            name: CELL_BREAK.join(piece) for name, piece in zip(names, pieces, strict=True) if name
        }

    def __len__(self) -> int:
        return len(self._lines)

    def place(self, row_index: int) -> str:
        """The file and line of a row, counted from 0."""
        return f"{self.source}, {self._line_word} {self._lines[row_index]}"

    def texts(self, column: str) -> list[str]:
        """The column's cells, trimmed, and without the apostrophe that guards against formulas."""
        return [
            cell[1:] if cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS) else cell
            for cell in self._joined(column).split(CELL_BREAK)[: len(self)]
        ]

    def numbers(self, column: str, default: float | None = None) -> Floats:
        """The column's values, `inf` allowed. `default` fills empty cells or a missing column."""
        if default is not None and column_name(column) not in self._cells:
            return np.full(len(self), float(default))
        joined, mark = self._joined(column), self._decimal_mark
        if mark and not any(odd in joined for odd in ("_", "," if mark == "." else ".")):
            with suppress(ValueError):
                values = np.array(joined.replace(",", ".").split(CELL_BREAK), dtype=np.float64)
                if not np.isnan(values).any():
                    return values
        cells = enumerate(self.texts(column))
        return np.array([self._number(column, row, cell, default) for row, cell in cells], float)

    def flags(self, column: str, default: bool) -> Bools:
        """A column of 1 and 0, true and false, or yes and no."""
        values = np.full(len(self), default)
        for row, cell in enumerate(self.texts(column) if column in self._cells else ()):
            if cell and cell.lower() not in _FLAGS:
                raise self._cell_error(column, row, f"{cell[:40]!r} is neither 1 nor 0")
            values[row] = _FLAGS.get(cell.lower(), default)
        return values

    def unread_columns(self, known: Collection[str]) -> list[str]:
        """The columns that are not `known`. One that looks like a slip for a known one is refused.

        Otherwise a misspelt optional column would silently take its default.
        """
        unread = [name for name in self.columns if name not in known]
        absent = [name for name in known if name not in self._cells]
        for name in unread:
            stem = re.split(r"[_(\[]", name)[0]
            meant = get_close_matches(name, absent, 1, 0.8) or [
                one for one in absent if one.split("_")[0] == stem
            ]
            if meant:
                raise InputError(
                    f"{self._header_place}: unknown column {name}; "
                    f"did you mean {' or '.join(meant)}? If not, rename or remove it"
                )
        return unread

    def _fitted(self, record: Record, width: int) -> list[str]:
        line, cells = record
        self._lines.append(line)
        if extra := next(filter(None, cells[width:]), None):
            raise InputError(
                f"{self.place(-1)}: {extra[:40]!r} lies beyond the header's {width} columns; "
                "look for a decimal comma or a stray separator"
            )
        return cells[:width] + [""] * (width - len(cells))

    def _joined(self, column: str) -> str:
        if column_name(column) not in self._cells:
            raise InputError(
                f"{self._header_place}: the column {column} is missing; "
                f"the header has {listed(self.columns, 12)}"
            )
        return self._cells[column_name(column)]

    @cached_property
    def _decimal_mark(self) -> str | None:
        columns: Sequence[str] = list(self._cells.values())
        if self._usual_decimal_mark == "." and not any("," in column for column in columns):
            return "."
        marks = decimal_marks(columns)
        if not marks:
            return self._usual_decimal_mark
        return marks.pop() if len(marks) == 1 else None

    def _number(self, column: str, row: int, cell: str, default: float | None) -> float:
        if not cell:
            if default is None:
                raise self._cell_error(column, row, "the cell is empty")
            return default
        try:
            return parse_number(cell, self._decimal_mark)
        except ValueError as error:
            raise self._cell_error(column, row, f"{cell[:40]!r} {error}") from None

    def _cell_error(self, column: str, row: int, cause: str) -> InputError:
        return InputError(f"{self.place(row)}, column {column}: {cause}")
