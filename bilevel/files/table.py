"""A table of cells under named columns, whose errors say where the cell is."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice

import numpy as np

from bilevel.arrays import Bools, Floats
from bilevel.errors import InputError, listed
from bilevel.files.headings import (
    Column,
    HeadingError,
    match_headings,
    refuse_stand_ins,
    spellings,
    squashed,
)
from bilevel.files.numerals import CELL_BREAK, FLAGS, decimal_marks, parse_number

Record = tuple[int, list[str]]
"""A row's line number and its cells."""

FORMULA_STARTS = ("=", "+", "-", "@")
_ROWS_AT_ONCE = 256
_SUMMARY = re.compile(r"(?:grand )?(?:total|sum|average|mean)s?:?", re.IGNORECASE)


def column_name(cell: str) -> str:
    """A heading in lower case with underscores: "From Bus" is `from_bus`."""
    return re.sub(r"\s+|(?<=[a-z])-(?=[a-z])", "_", cell.strip(" \t\n\xa0\u200b\ufeff").lower())


class Table:
    """The rows under a header, blank ones left out.

    Attributes:
        source: the file, and the sheet in a workbook.
        columns: the headings as `column_name` spells them, in order. One that is empty is
            `unnamed:_2`, as in pandas, unless its column is empty too.
        headings: each column's heading as it is written.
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
        unnamed = {at: f"unnamed:_{at}" for at, name in enumerate(names) if not name}
        names = [unnamed.get(at, name) for at, name in enumerate(names)]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise InputError(f"{self._header_place}: the column {twice} appears twice")
        self._lines: list[int] = []
        # One string a column: a year of loads at thousands of buses is too many objects to keep.
        pieces: list[list[str]] = [[] for _ in names]
        rows = (self._fitted(record, len(names)) for record in records)
        while chunk := list(islice(rows, _ROWS_AT_ONCE)):
            for piece, cells in zip(pieces, zip(*chunk, strict=True), strict=True):
                piece.append(CELL_BREAK.join(cells))
        self._cells = {
            name: CELL_BREAK.join(piece) for name, piece in zip(names, pieces, strict=True)
        }
        for name in unnamed.values():
            if not self._cells[name].strip(CELL_BREAK):
                del self._cells[name]
        self.columns = tuple(self._cells)
        written = dict(zip(names, header[1], strict=False))
        self.headings = {name: written[name] or name for name in self.columns}
        self._adopted: dict[str, str] = {}

    def __len__(self) -> int:
        return len(self._lines)

    def __contains__(self, column: str) -> bool:
        return self.heading_of(column) in self._cells

    def heading_of(self, column: str) -> str:
        """What the file calls one of our columns, as `column_name` spells it."""
        return self._adopted.get(column) or column_name(column)

    def place(self, row_index: int) -> str:
        """The file and line of a row, counted from 0."""
        return f"{self.source}, {self._line_word} {self._lines[row_index]}"

    def texts(self, column: str) -> list[str]:
        """The column's cells, trimmed, and without the apostrophe that guards against formulas."""
        return [
            cell[1:] if cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS) else cell
            for cell in self._joined(column).split(CELL_BREAK)[: len(self)]
        ]

    def first(self, column: str) -> str:
        """The column's top cell."""
        return self._joined(column).partition(CELL_BREAK)[0]

    def numbers(self, column: str, default: float | None = None) -> Floats:
        """The column's values, `inf` allowed. `default` fills empty cells or a missing column."""
        if default is not None and column not in self:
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
        for row, cell in enumerate(self.texts(column) if column in self else ()):
            if cell and cell.lower() not in FLAGS:
                raise self.cell_error(column, row, f"{cell[:40]!r} is neither 1 nor 0")
            values[row] = FLAGS.get(cell.lower(), default)
        return values

    def converted(self, column: str, convert: Callable[[str], float]) -> Floats:
        """`convert` of each cell. It may raise an InputError, which gets the cell's place."""
        values = np.zeros(len(self))
        for row, cell in enumerate(self.texts(column)):
            if not cell:
                raise self.cell_error(column, row, "the cell is empty")
            try:
                values[row] = convert(cell)
            except InputError as error:
                raise self.cell_error(column, row, str(error)) from None
        return values

    def shares(self, column: str) -> Floats:
        """The column's values, with 60% as 0.6."""
        cells = self.texts(column)
        if not any(cell.endswith("%") for cell in cells):
            return self.numbers(column)
        for row, cell in enumerate(cells):
            if cell and not cell.endswith("%"):
                raise self.cell_error(column, row, f"{cell[:40]!r} stands among percentages")
        bare = enumerate(cell[:-1].strip() for cell in cells)
        return np.array([self._number(column, row, cell, None) for row, cell in bare]) / 100

    def adopt(self, columns: Mapping[str, Column]) -> list[str]:
        """Let our names reach the columns that have other headings for them. Returns the rest."""
        try:
            self._adopted = match_headings(self.columns, columns, self.texts)
        except HeadingError as error:
            raise InputError(f"{self._header_place}: {error}") from None
        taken = set(self._adopted.values())
        return [name for name in self.columns if name not in taken]

    def refuse_stand_ins(
        self, unread: Iterable[str], columns: Mapping[str, Column], essential: Sequence[str] = ()
    ) -> None:
        """Raise if one of the `unread` may hold a column that would silently take its default."""
        absent = {
            name: column
            for name, column in columns.items()
            if name not in self or not self._joined(name).strip(CELL_BREAK)
        }
        # A column that is there but empty shows that the user knows its name.
        essential = [name for name in essential if name not in self]
        known = spellings(columns)
        unread = [name for name in unread if squashed(name) not in known]
        try:
            refuse_stand_ins(unread, absent, essential, self.texts)
        except HeadingError as error:
            raise InputError(f"{self._header_place}: {error}") from None

    def refuse_summary_row(self, names: Sequence[str], kind: str) -> None:
        """Raise if the last of the rows' `names` is one such as "Total"."""
        if len(names) > 1 and _SUMMARY.fullmatch(names[-1].strip()):
            raise InputError(f"{self.place(len(names) - 1)}: {names[-1]!r} is no {kind}; delete it")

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
        if column not in self:
            raise InputError(
                f"{self._header_place}: the column {column} is missing; "
                f"the header has {listed(self.columns, 12)}"
            )
        return self._cells[self.heading_of(column)]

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
                raise self.cell_error(column, row, "the cell is empty")
            return default
        try:
            return parse_number(cell, self._decimal_mark)
        except ValueError as error:
            raise self.cell_error(column, row, f"{cell[:40]!r} {error}") from None

    def cell_error(self, column: str, row: int, cause: str) -> InputError:
        return InputError(f"{self.place(row)}, column {self.heading_of(column)}: {cause}")
