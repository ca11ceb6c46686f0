"""Networks, their matrices and their file formats."""

from bilevel.grid.devices import Bids, DcLines, Storage
from bilevel.grid.elements import Branches, Buses, Generators
from bilevel.grid.io.cases import load_case
from bilevel.grid.io.saving import save_case
from bilevel.grid.network import Candidate, Network
from bilevel.grid.periods import Periods

__all__ = [
    "Bids",
    "Branches",
    "Buses",
    "Candidate",
    "DcLines",
    "Generators",
    "Network",
    "Periods",
    "Storage",
    "load_case",
    "save_case",
]
