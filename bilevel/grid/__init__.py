"""Networks, their matrices and their file formats."""

from bilevel.grid.io.cases import load_case, save_case
from bilevel.grid.network import Branches, Buses, Candidate, Generators, Network

__all__ = ["Branches", "Buses", "Candidate", "Generators", "Network", "load_case", "save_case"]
