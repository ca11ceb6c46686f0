"""Load a network from any source."""

import re
from pathlib import Path

import numpy as np

from bilevel.grid.bundled import bundled_cases, data_folder
from bilevel.grid.matpower import Case, network_from_matpower
from bilevel.grid.network import Network
from bilevel.grid.text import PathLike, read_text


def load_case(source: object, *, relative_to: PathLike | None = None) -> Network:
    """The network in a MATPOWER file, or the bundled one of that name."""
    if isinstance(source, Network):
        return source
    path = Path(relative_to or "") / str(source)
    if not path.is_file() and source in bundled_cases():
        path = data_folder() / "networks" / f"{source}.m"
    text = re.sub("%.*", "", read_text(path))
    fields: dict[str, object] = dict(re.findall(r"mpc\.(version|baseMVA) = '?([\d.]+)", text))
    for name, body in re.findall(r"mpc\.(\w+) = \[([^\]]*)\]", text):
        fields[name] = np.loadtxt(body.replace(";", "\n").split("\n"), ndmin=2)
    return network_from_matpower(Case(fields, str(path)), path.stem)
