"""Networks, their matrices and their file formats."""

from bilevel.grid.elements import Branches, Buses, Generators
from bilevel.grid.io.cases import load_case, save_case
from bilevel.grid.network import Candidate, Network

__all__ = ["Branches", "Buses", "Candidate", "Generators", "Network", "load_case", "save_case"]
