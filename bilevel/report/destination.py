"""Whether a result may be saved in a folder: what it would replace there, and whose that is."""

from collections.abc import Collection, Iterable
from pathlib import Path

from bilevel.errors import InputError
from bilevel.files.atomic import check_writable, is_same_file
from bilevel.files.text import PathLike
from bilevel.grid.io.columns import TABLES as CASE_TABLES
from bilevel.grid.io.saving import case_files
from bilevel.planning.verification.solution_file import read_json
from bilevel.records import Record

FORMAT = "bilevel-opf result"
RESULT_FILE, NETWORK_FOLDER = "result.json", "network"
_STUDY_TABLES = ("scenarios", "prices", "generators")
_TABLES = {
    "opf": ("buses", "generators", "branches"),
    "pricing": (*_STUDY_TABLES, "charges", "demand_charges"),
    "expand": (*_STUDY_TABLES, "plan"),
    "evaluate": ("scenarios",),
}
_ALL_TABLES = sorted({name for names in _TABLES.values() for name in names})
_ADVICE = "choose another folder, or pass --overwrite (in Python, overwrite=True)"


def check_destination(
    folder: PathLike,
    command: str,
    inputs: Collection[PathLike],
    overwrite: bool,
    tables: Iterable[str] = (),
) -> None:
    """Raise unless a result of `command` can be saved here with nothing of the user's lost.

    Args:
        inputs: the files that the result is made from.
        overwrite: replace whatever is in the way.
        tables: any that the result has beyond the usual ones.
    """
    check_writable(folder, is_folder=True)
    path = Path(folder)
    if not path.is_dir():
        return
    written = files_written(path, command, tables)
    for file in written:
        check_writable(file)
    if overwrite:
        return
    earlier, own = _earlier_result(path), tables_of_earlier_result(path)
    for file in filter(Path.exists, [*written, *(path / name for name in own)]):
        if any(is_same_file(file, one) for one in inputs):
            raise InputError(
                f"cannot write {folder}: that would replace the input {file}; {_ADVICE}"
            )
    if earlier is not None and earlier.get("command") != command:
        raise InputError(
            f"cannot write {folder}: it holds a result of `bilevel {earlier.get('command')}`, "
            f"which one of `bilevel {command}` would replace; {_ADVICE}"
        )
    if earlier is None:
        # With these beside it, the result would pass for a case, or they for its tables.
        names = [RESULT_FILE, NETWORK_FOLDER, *(f"{name}.csv" for name in _ALL_TABLES)]
        foreign = [*written, *(path / name for name in names)]
    else:
        foreign = [file for file in written if file.parent == path and file.suffix == ".csv"]
    for file in foreign:
        if file.exists() and not (file.parent == path and file.name in own):
            raise InputError(
                f"cannot write {folder}: it holds {file.relative_to(path)}, which is not from a "
                f"saved result; {_ADVICE}"
            )


def files_written(folder: Path, command: str, tables: Iterable[str] = ()) -> list[Path]:
    """The files that a result of `command` may have."""
    return [
        folder / RESULT_FILE,
        *(folder / f"{name}.csv" for name in dict.fromkeys((*_TABLES[command], *tables))),
        *(folder / NETWORK_FOLDER / f"{name}.csv" for name in CASE_TABLES),
        *case_files(folder / NETWORK_FOLDER),
    ]


def tables_of_earlier_result(folder: Path) -> list[str]:
    """The names of the CSV files that belong to the result that was saved here before."""
    listed = (_earlier_result(folder) or {}).get("tables")
    names = listed if isinstance(listed, list) else []
    return [f"{name}.csv" for name in names if isinstance(name, str) and name.isidentifier()]


def _earlier_result(folder: Path) -> Record | None:
    try:
        content = read_json(folder / RESULT_FILE)
    except InputError:
        return None
    return content if content.get("format") == FORMAT else None
