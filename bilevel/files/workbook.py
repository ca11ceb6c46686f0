"""The cells of xlsx workbooks."""

import io
import warnings
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from bilevel.errors import InputError, import_extra
from bilevel.files.atomic import whole_file
from bilevel.files.text import MAX_UNPACKED_BYTES, PathLike, read_bytes

Sheet = list[tuple[Any, ...]]

MAX_CELLS = 50_000_000
_SHEET_ROWS, _SHEET_COLUMNS = 2**20, 2**14


def read_sheets(path: PathLike) -> dict[str, Sheet]:
    """Every sheet's rows, from row 1. A formula gives its saved value, or else its own text."""
    openpyxl = import_extra("openpyxl", "xlsx", f"Reading {path}")
    content = read_bytes(path)
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        if unpacked > MAX_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MB")
        sheets = _cells(openpyxl, content, saved_values=False)
        if any(_is_formula(cell) for rows in sheets.values() for row in rows for cell in row):
            for name, saved in _cells(openpyxl, content, saved_values=True).items():
                sheets[name] = [
                    tuple(map(_saved_or_formula, *pair))
                    for pair in zip(saved, sheets[name], strict=True)
                ]
    except Exception as error:  # openpyxl passes on whatever its zip and XML layers raise
        raise InputError(f"cannot read {path} as an xlsx workbook: {error}") from None
    return sheets


def _cells(openpyxl: Any, content: bytes, saved_values: bool) -> dict[str, Sheet]:
    sheets: dict[str, Sheet] = {}
    count = 0
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=saved_values)
        with closing(book):
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some writers state a wrong size
                rows = sheets[sheet.title] = []
                for row in sheet.iter_rows(values_only=True):
                    count += len(row) + 1
                    if count > MAX_CELLS:
                        raise ValueError(f"it has more than the limit of {MAX_CELLS:,} cells")
                    rows.append(tuple(row))
    return sheets


def _is_formula(cell: object) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else hasattr(cell, "ref")


def _saved_or_formula(saved: object, written: object) -> object:
    # A formula that was never calculated must not pass for an empty cell.
    return getattr(written, "text", written) if saved is None else saved


def write_sheets(path: PathLike, sheets: Mapping[str, Iterable[Sequence[object]]]) -> None:
    """Write a workbook in which no text is taken for a formula."""
    openpyxl = import_extra("openpyxl", "xlsx", f"Writing {path}")
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for number, row in enumerate(rows, 1):
            if number > _SHEET_ROWS or len(row) > _SHEET_COLUMNS:
                raise InputError(f"cannot write {path}: {name} is too large for a sheet; use CSV")
            for column, value in enumerate(row, 1):
                if isinstance(value, str) or (isinstance(value, float) and not np.isfinite(value)):
                    text = openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.sub(" ", str(value))
                    sheet.cell(number, column, text).data_type = "s"
                elif isinstance(value, float):
                    # openpyxl would round a number to 16 digits, and some need 17.
                    sheet.cell(number, column, repr(float(value))).data_type = "n"
                else:
                    sheet.cell(number, column, value)
    with whole_file(path) as draft:
        book.save(draft)
