"""PyPSA networks saved as netCDF, CSV or xlsx, which PyPSA itself opens."""

from pathlib import Path
from typing import Any

from bilevel.errors import import_extra
from bilevel.files.text import note_read
from bilevel.grid.io.foreign import library_call


def read_pypsa(path: Path) -> Any:
    pypsa = import_extra("pypsa", "pypsa", f"Reading {path}")
    for file in path.glob("*.csv") if path.is_dir() else [path]:
        note_read(file)
    # PyPSA would otherwise go online to look for a newer version of itself.
    offline = pypsa.option_context("general.allow_network_requests", False)
    with library_call("PyPSA", str(path)), offline:
        if path.is_dir() or path.suffix.lower() == ".nc":
            return pypsa.Network(path.resolve())
        network = pypsa.Network()
        network.import_from_excel(path.resolve(), engine="openpyxl")
        return network
