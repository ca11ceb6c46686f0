"""Save a network as tables, with nothing of the user's lost."""

import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from bilevel.errors import InputError
from bilevel.files.atomic import check_writable, whole_folder
from bilevel.files.table import column_name
from bilevel.files.tables import read_table, write_csv
from bilevel.files.text import PathLike
from bilevel.files.timeline import TIME_MARKS
from bilevel.files.workbook import read_sheets, write_sheets
from bilevel.grid.io.case_tables import workbook_tables
from bilevel.grid.io.columns import TABLES
from bilevel.grid.io.period_tables import TableReader
from bilevel.grid.io.table_writer import is_case_table, is_written_column, tables_of
from bilevel.grid.network import Network


def save_case(network: Network, path: PathLike, *, overwrite: bool = False) -> None:
    """Write an `.xlsx` workbook, or else a folder of CSV tables, whole or not at all.

    Args:
        overwrite: also replace tables that hold more than, or other things than, a saved case.
    """
    if not isinstance(network, Network):
        raise InputError("save_case takes a Network; get one from load_case")
    suffix, tables = Path(path).suffix.lower(), tables_of(network)
    if suffix != ".xlsx" and suffix[1:2].isalpha() and not os.path.isdir(path):  # noqa: PTH112
        raise InputError(f"cannot write {path}: give an .xlsx file, or a folder for CSV tables")
    check_writable(path, is_folder=suffix != ".xlsx")
    if not overwrite and (loss := _what_saving_would_lose(Path(path))):
        raise InputError(
            f"cannot write {path}: that would replace {loss}; choose another place, or pass "
            "overwrite=True"
        )
    if suffix == ".xlsx":
        write_sheets(path, tables)
    else:
        # Beside buses.csv, a Buses.csv would make the folder unreadable.
        old = [file.name for file in case_files(Path(path))]
        with whole_folder(path, remove=old) as draft:
            for name, (header, *rows) in tables.items():
                write_csv(draft / f"{name}.csv", header, rows)


def case_files(folder: Path) -> list[Path]:
    """The files in `folder` that would be read as tables of a case."""
    files = (file for file in folder.glob("*") if file.suffix.lower() == ".csv")
    return [file for file in files if is_case_table(file.stem)]


def _what_saving_would_lose(path: Path) -> str | None:
    """Anything at `path` that `save_case` would replace, and could not have written."""
    if path.name == "network" and path.is_dir() and (path.parent / "result.json").is_file():
        return "the network of a saved result"
    try:
        if path.is_dir():
            found: Mapping[str, TableReader] = {
                column_name(file.stem): partial(read_table, file) for file in case_files(path)
            }
        elif path.exists() and path.stat().st_size:
            found = workbook_tables(path, read_sheets(path))
        else:
            return None
        for name, read in found.items():
            if not is_case_table(name):
                return f"the sheet {name}"
            if name not in TABLES:
                if "periods" not in found or read(TIME_MARKS).columns[0] != "period":
                    return f"the series {name}"
                continue
            for column in read(list(TABLES[name])).columns:
                if not is_written_column(name, column):
                    return f"the column {column} of the table {name}"
    except InputError as error:
        return f"what is not a saved case ({error})"
    return None
