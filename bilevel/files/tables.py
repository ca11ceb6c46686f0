"""Read one table from a CSV file or a sheet as people save it, and write one as CSV."""

import csv
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np

from bilevel.errors import InputError, listed
from bilevel.files.atomic import whole_file
from bilevel.files.headings import squashed
from bilevel.files.numerals import is_ambiguous
from bilevel.files.table import FORMULA_STARTS, Record, Table
from bilevel.files.text import PathLike, read_text
from bilevel.files.workbook import Sheet, read_sheets

__all__ = ["INDEX", "WORKBOOK_SUFFIXES", "Table", "read_table", "sheet_table", "write_csv"]

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
MAX_TITLE_ROWS = 50
INDEX = "unnamed:_0"
"""The column in which pandas writes an index that has no name. If it is among the known columns,
a row that starts with its empty heading may be the header."""
_COLUMNS_TO_SUGGEST = 4

# A header of one column fits them all. The comma comes late, to stay free as a decimal mark.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_SEPARATOR = re.compile(r"[\t;|,]")
_Split = tuple[Record, Iterator[Record]]


def read_table(path: PathLike, known_columns: Collection[str]) -> Table:
    """The table in a CSV file or a workbook. Its header is the first row with a known column."""
    known = list(known_columns)
    if Path(path).suffix.lower() in WORKBOOK_SUFFIXES:
        return _only_table(str(path), read_sheets(path), known)
    lines = read_text(path).split("\n")
    marks = _marks(known)
    delimiter = max(_DELIMITERS, key=lambda one: _fit(str(path), lines, one, marks))
    records = _records(str(path), lines, delimiter)
    header, records = _require_header(str(path), records, known)
    if delimiter == " ":
        records = _unshifted(str(path), records, len(header[1]))
    # Semicolons are what spreadsheets write where the comma marks decimals.
    return Table(str(path), header, records, usual_decimal_mark=None if delimiter == ";" else ".")


def sheet_table(path: str, name: str, sheet: Sheet, known_columns: Sequence[str]) -> Table:
    """The table on one sheet of the workbook at `path`."""
    source, records = f"{path}, sheet {name}", _sheet_records(sheet)
    return Table(source, *_require_header(source, records, known_columns), line_word="row")


def write_csv(path: PathLike, header: Sequence[object], rows: Iterable[Iterable[object]]) -> None:
    """Write UTF-8 CSV. Text that a spreadsheet would run as a formula gets an apostrophe."""
    with (
        whole_file(path) as draft,
        draft.open("w", encoding="utf-8", errors="replace", newline="") as stream,
    ):
        writer = csv.writer(stream)
        writer.writerow(map(_guarded, header))
        writer.writerows(map(_guarded, row) for row in rows)


def _guarded(cell: object) -> object:
    if isinstance(cell, np.generic):
        cell = cell.item()
    if cell is None or isinstance(cell, int | float):
        return cell
    text = str(cell)
    is_risky = text.lstrip().startswith(FORMULA_STARTS) or text.startswith(("\t", "\r"))
    return f"'{text}" if is_risky else text


def _records(source: str, lines: list[str], delimiter: str) -> Iterator[Record]:
    trimmed = (line.removeprefix("# ").strip() if delimiter == " " else line for line in lines)
    reader = csv.reader(
        (line + "\n" for line in trimmed), delimiter=delimiter, skipinitialspace=True
    )
    start = 1
    try:
        for row in reader:
            # A quote that is never closed would swallow every later row.
            if reader.line_num == len(lines) > start and row and row[-1].endswith("\n"):
                raise csv.Error("a quotation mark is never closed")
            if any(cells := list(map(str.strip, row))):
                yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, line {start}: {error}") from None


def _sheet_records(sheet: Sheet) -> Iterator[Record]:
    for number, row in enumerate(sheet, 1):
        if any(cells := [_cell_text(cell) for cell in row]):
            yield number, cells


def _cell_text(cell: object) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        return text + "0" if is_ambiguous(text) else text
    return "" if cell is None else str(cell).strip()


def _marks(known: Iterable[str]) -> set[str]:
    return set(map(squashed, known)) - {""}


def _find_header(records: Iterator[Record], known: set[str]) -> _Split | None:
    """The header, and the rows below it. A title may be one known word; a header then has more."""
    found: Record | None = None
    below: list[Record] = []
    top: list[Record] = []
    for line, cells in islice(records, MAX_TITLE_ROWS + 1):
        top.append((line, cells))
        count = _count(cells, known)
        is_title = found is None or sum(map(bool, found[1])) == 1
        if count > (0 if is_title else 1):
            found, below = (line, _unmarked(cells)), []
        elif found:
            below.append((line, cells))
        if count > 1:
            break
    if found is None and squashed(INDEX) in known:
        for at, (upper, lower) in enumerate(pairwise(top)):
            if not upper[1][0] and lower[1][0]:
                return upper, chain(top[at + 1 :], records)
    return found and (found, chain(below, records))


def _unmarked(cells: list[str]) -> list[str]:
    """NumPy and MATLAB write the header as a comment."""
    return [re.sub(r"^[#%]\s*(?=\w)", "", cells[0]), *cells[1:]]


def _count(cells: list[str], known: set[str]) -> int:
    whole = (cell for cell in _unmarked(cells) if not _SEPARATOR.search(cell))
    return len(known.intersection(map(squashed, whole)))


def _require_header(source: str, records: Iterator[Record], known: Sequence[str]) -> _Split:
    if split := _find_header(records, _marks(known)):
        return split
    examples = ", ".join(known[:_COLUMNS_TO_SUGGEST])
    raise InputError(f"{source} has no header row: expected a column such as {examples}")


def _fit(source: str, lines: list[str], delimiter: str, known: set[str]) -> tuple[int, int]:
    """How many known columns the delimiter finds in a header, and how early."""
    records = _records(source, lines, delimiter)
    try:
        header, records = _find_header(records, known) or (None, records)
        # The words of a title may be column names; a header is as wide as the row below it.
        if header is None or (delimiter == " " and len(next(records)[1]) != len(header[1])):
            return 0, 0
    except (InputError, StopIteration):
        return 0, 0
    return _count(header[1], known) + 1, -header[0]


def _unshifted(source: str, records: Iterator[Record], width: int) -> Iterator[Record]:
    for line, cells in records:
        if len(cells) < width:
            raise InputError(
                f"{source}, line {line}: {len(cells)} values for {width} columns, and with spaces "
                "as separators there is no telling which is missing"
            )
        yield line, cells


def _only_table(path: str, sheets: dict[str, Sheet], known: Sequence[str]) -> Table:
    for marks in (_marks(known) - {squashed(INDEX)}, _marks(known)):
        if names := [name for name in sheets if _find_header(_sheet_records(sheets[name]), marks)]:
            break
    if len(names) > 1:
        raise InputError(f"{path}: the sheets {listed(names)} could each be the table; keep one")
    name = names[0] if names else next(iter(sheets), "")
    return sheet_table(path, name, sheets.get(name, []), known)
