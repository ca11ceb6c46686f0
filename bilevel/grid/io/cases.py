"""Load a network from any source, with its time series."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bilevel.errors import InputError
from bilevel.files.text import PathLike, files_read
from bilevel.grid.io.cost_table import costs_beside, with_cost_table
from bilevel.grid.io.formats import Reading, read_source
from bilevel.grid.io.series_files import LOAD, MEGAWATTS, SHARE, with_series_files
from bilevel.grid.network import Network
from bilevel.grid.periods import Selection

Files = PathLike | Sequence[PathLike] | None
CASE_OPTIONS = (
    *("periods", "load", "load_by", "availability", "available_mw", "series", "costs"),
    *("leave_out", "dispatch_only", "relax_minimums"),
)
"""The arguments of `load_case` that are also flags, and keys of a study file."""


def load_case(
    source: object,
    *,
    relative_to: PathLike | None = None,
    periods: Selection = None,
    load: Files = None,
    load_by: str | None = None,
    availability: Files = None,
    available_mw: Files = None,
    series: Mapping[str, Files] | None = None,
    costs: PathLike | None = None,
    leave_out: str | Sequence[str] = (),
    dispatch_only: bool = False,
    relax_minimums: bool = False,
) -> Network:
    """Read a network, and any time series for it. No code in a file is ever run.

    A series is a CSV file or a workbook with a row for each period, or a list of such files.

    Args:
        source: a bundled name; a path to a MATPOWER `.m` or `.mat` file, a PSS/E `.raw` file, a
            folder of CSV tables, a workbook, or a saved pandapower or PyPSA network; a MATPOWER
            dictionary; a pandapower or PyPSA object; or a Network. A file that exists wins over
            a bundled name.
        relative_to: the folder that a relative path starts from.
        periods: "all", the first so many, a slice, or a date such as "2020-07-15". By default a
            PyPSA network gives its first snapshot, and any other source all that it has.
        load: a series of Pd in MW, by bus or by area, or of `load_scale`.
        load_by: "bus" or "area", for headings that could be either.
        availability: a series by generator, of the share of `p_max_mw` that it can produce.
        available_mw: the same in MW.
        series: any others, by a name such as "generators.cost_linear".
        costs: a table of the generators' costs.
        leave_out: any of "dc_lines", "storage", "bids", "ramps" and "emissions".
        dispatch_only: take PyPSA's extendable components at their given size, and let its
            committable ones run anywhere from 0 MW.
        relax_minimums: let every generator go down to 0 MW.

    Raises:
        InputError: naming the file, the place and the cause.
    """
    folder = Path(relative_to or "")
    if not isinstance(series, Mapping | None):
        raise InputError('series maps names such as "generators.cost_linear" to files')
    for name, flag in (("dispatch_only", dispatch_only), ("relax_minimums", relax_minimums)):
        if flag not in (True, False):
            raise InputError(f"{name} is {flag!r}, not true or false")
    named = [
        (LOAD, load),
        (SHARE, availability),
        (MEGAWATTS, available_mw),
        *(series or {}).items(),
    ]
    files = [(name, path) for name, given in named for path in _paths(name, given, folder)]
    parts: list[Any] = list(leave_out) if isinstance(leave_out, list | tuple | set) else [leave_out]
    parts += ["minimums"] * bool(relax_minimums)
    reading = Reading(dispatch_only, periods is not None or bool(files), "storage" in parts)
    try:
        with files_read() as read:
            network = read_source(source, folder, reading)
            tables = _paths("costs", costs, folder)
            if not tables and read and read[0].suffix.lower() == ".raw":
                tables = list(filter(None, [costs_beside(read[0])]))
            for table in tables:
                network = with_cost_table(network, table)
            network = network.without(*parts)
            if files:
                network = with_series_files(network, files, load_by)
    except OSError as error:
        raise InputError(f"cannot read {source}: {error.strerror}") from None
    network = network.select_periods(periods)
    return replace(network, sources=(*network.sources, *read)) if read else network


def _paths(name: str, given: Any, folder: Path) -> list[Path]:
    files = [] if given is None else given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(file, str | os.PathLike) for file in files):
        raise InputError(
            f"{name} needs the path of a file, or a list of them; a table in memory goes to "
            "Network.with_periods"
        )
    return [folder / os.path.expanduser(file) for file in files]  # noqa: PTH111
