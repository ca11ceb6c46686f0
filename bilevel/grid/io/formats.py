"""Which format a source is in, and so which reader it goes to."""

import os
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NamedTuple

from bilevel.errors import InputError
from bilevel.files.headings import header_marks
from bilevel.files.tables import WORKBOOK_SUFFIXES
from bilevel.files.workbook import read_sheets
from bilevel.grid.io.bundled import bundled_cases, data_folder
from bilevel.grid.io.case_tables import (
    folder_tables,
    network_from_tables,
    workbook_tables,
)
from bilevel.grid.io.columns import BUSES
from bilevel.grid.io.matpower.case import Case
from bilevel.grid.io.matpower.files import read_m, read_mat
from bilevel.grid.io.matpower.reader import network_from_matpower
from bilevel.grid.io.pandapower.files import read_pandapower_json, read_pandapower_sheets
from bilevel.grid.io.pandapower.reader import network_from_pandapower
from bilevel.grid.io.psse import network_from_psse
from bilevel.grid.io.pypsa.files import read_pypsa
from bilevel.grid.io.pypsa.reader import network_from_pypsa
from bilevel.grid.network import Network

_FORMATS = ".m, .mat, .xlsx, PSS/E .raw, pandapower .json, PyPSA .nc, or a folder of CSV tables"
_PICKLE_SUFFIXES = (".p", ".pkl", ".pickle", ".h5", ".hdf5")
_PYPSA_TABLES = ("network", "snapshots", "lines", "loads")


class Reading(NamedTuple):
    """The choices that a reader must know of."""

    dispatch_only: bool
    has_periods: bool
    drops_storage: bool

    def pypsa(self, given: Any, source: str, name: str) -> Network:
        return network_from_pypsa(given, source, name, self.dispatch_only, self.has_periods)

    def pandapower(self, given: Any, source: str, name: str) -> Network:
        return network_from_pandapower(given, source, name, self.has_periods or self.drops_storage)


def read_source(source: object, folder: Path, reading: Reading) -> Network:
    if isinstance(source, Network):
        return source
    if isinstance(source, str | os.PathLike):
        return _load_path(_locate(os.fspath(source), folder), reading)
    libraries = {kind.__module__.partition(".")[0] for kind in type(source).__mro__}
    name = str(getattr(source, "name", "") or "network")
    if "pandapower" in libraries:
        return reading.pandapower(source, "the pandapower network", name)
    if "pypsa" in libraries:
        return reading.pypsa(source, "the PyPSA network", name)
    if isinstance(source, Mapping):
        return network_from_matpower(Case(source, "the case dictionary"), name)
    raise InputError(
        f"cannot load a case from a value of type {type(source).__name__}: give a name, a path, "
        "a MATPOWER dictionary, or a pandapower or PyPSA network"
    )


def _locate(name: str, folder: Path) -> Path:
    if not name.strip():
        raise InputError("the name of the case is empty")
    path = folder / os.path.expanduser(name)  # noqa: PTH111 (Path.expanduser may raise)
    if name in bundled_cases() and not (path.is_file() or _holds_case(path)):
        bundled = data_folder() / "networks" / name
        return bundled if bundled.is_dir() else bundled.with_suffix(".m")
    if path.exists():
        return path
    neighbours = [one.name for one in path.parent.iterdir()] if path.parent.is_dir() else []
    near = get_close_matches(path.name.lower(), bundled_cases(), 2)
    near += [str(Path(name).with_name(one)) for one in get_close_matches(path.name, neighbours, 2)]
    raise InputError(
        f"{path}: no such file or bundled case. "
        + (f"Did you mean {' or '.join(near)}? " if near else "")
        + f"The bundled cases are {', '.join(bundled_cases())}"
    )


def _holds_case(folder: Path) -> bool:
    # Results are saved under the same table names, but never with a case's own columns.
    if not folder.is_dir() or "buses" not in (tables := folder_tables(folder)):
        return False
    try:
        return "lmp" not in tables["buses"](header_marks(BUSES))
    except InputError:
        return False


def _is_pypsa(tables: Mapping[str, Any]) -> bool:
    return "branches" not in tables and not tables.keys().isdisjoint(_PYPSA_TABLES)


def _load_path(path: Path, reading: Reading) -> Network:
    source, suffix, name = str(path), path.suffix.lower(), path.stem
    if path.is_dir():
        tables, name = folder_tables(path), path.resolve().name
        if _is_pypsa(tables):
            return reading.pypsa(read_pypsa(path), source, name)
        return network_from_tables(tables, source, name)
    if suffix in WORKBOOK_SUFFIXES:
        sheets = read_sheets(path)
        if {"bus", "parameters", "dtypes"} <= sheets.keys():
            return reading.pandapower(read_pandapower_sheets(path, sheets), source, name)
        if _is_pypsa(sheets) and "network" in sheets:
            return reading.pypsa(read_pypsa(path), source, name)
        return network_from_tables(workbook_tables(path, sheets), source, name)
    if suffix in (".m", ".txt", ""):
        return network_from_matpower(read_m(path), name)
    if suffix == ".mat":
        return network_from_matpower(read_mat(path), name)
    if suffix == ".raw":
        return network_from_psse(path, name)
    if suffix == ".json":
        return reading.pandapower(read_pandapower_json(path), source, name)
    if suffix == ".nc":
        return reading.pypsa(read_pypsa(path), source, name)
    if suffix in _PICKLE_SUFFIXES:
        raise InputError(
            f"{path} is not read: pickles, and the HDF5 files of pandas, can run code when opened. "
            "If you trust it, open it in pandapower or PyPSA and pass the network to load_case, "
            "or save it as .json or .nc"
        )
    hint = "give the folder that holds it" if suffix == ".csv" else f"the formats are {_FORMATS}"
    raise InputError(f"{path}: a {suffix} file is not a case; {hint}")
