"""The network: the buses, generators and branches that are in service."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from bilevel.arrays import Ints
from bilevel.errors import InputError
from bilevel.grid.checks import require
from bilevel.grid.elements import Branches, Buses, Generators, array_columns
from bilevel.grid.names import Directory, Key


@dataclass(frozen=True)
class Candidate:
    """A circuit that could be built up to `max_circuits` times, at `cost` dollars each.

    Its buses may be given by name. Studies and networks hold it with their numbers.
    """

    from_bus: int
    to_bus: int
    x: float
    r: float = 0.0
    rating_mw: float = np.inf
    cost: float = 0.0
    max_circuits: int = 1
    tap: float = 1.0
    shift_deg: float = 0.0
    angle_min_deg: float = -np.inf
    angle_max_deg: float = np.inf


@dataclass(frozen=True, eq=False)
class Network:
    """A power network in MW, $/h and degrees, with buses known by their numbers in the file.

    Attributes:
        candidates: circuits that the file offers for expansion.
        cost_problem: why the costs are unusable, if so. A power flow still works; an OPF raises it.
        warnings: what the reader left out or approximated, as sentences.
        is_renumbered: the source has only names for its buses, so their numbers are ours.
        sources: the files that it was read from, which no saved result may replace.
    """

    buses: Buses
    generators: Generators
    branches: Branches
    base_mva: float = 100.0
    name: str = "network"
    candidates: tuple[Candidate, ...] = ()
    cost_problem: str | None = None
    warnings: tuple[str, ...] = ()
    is_renumbered: bool = field(default=False, kw_only=True, repr=False)
    sources: tuple[Path, ...] = field(default=(), kw_only=True, repr=False)

    def __post_init__(self) -> None:
        base = self.base_mva
        if not (isinstance(base, Real) and 0 < float(base) < np.inf):
            raise InputError(f"{self.name}: the MVA base is {base}, but must be a positive number")
        if not len(self.buses):
            raise InputError(f"{self.name} has no bus in service")
        known = np.sort(self.buses.number)
        for table, buses in (
            ("Generators", self.generators.bus),
            ("Branches", self.branches.from_bus),
            ("Branches", self.branches.to_bus),
        ):
            nearest = known.take(known.searchsorted(buses), mode="clip")
            require(table, nearest == buses, "there is no bus {}", buses)
        object.__setattr__(self, "candidates", tuple(map(self.numbered, self.candidates)))

    @cached_property
    def bus_directory(self) -> Directory:
        numbers = self.buses.number.tolist()
        return Directory(self.name, "bus", numbers, self.buses.name, self.is_renumbered)

    @cached_property
    def _row_directories(self) -> dict[str, Directory]:
        return {
            kind: Directory(self.name, f"{kind} row", table.row.tolist(), table.name)
            for kind, table in (("generator", self.generators), ("branch", self.branches))
        }

    def bus_number(self, bus: Key) -> int:
        """The number of the bus that has this name, or this number."""
        return self.bus_directory.find(bus)

    def generator_row(self, generator: Key) -> int:
        """The row of the generator that has this name, or this row."""
        return self._row_directories["generator"].find(generator)

    def branch_row(self, branch: Key) -> int:
        """The row of the branch that has this name, or this row."""
        return self._row_directories["branch"].find(branch)

    def numbered(self, candidate: Candidate) -> Candidate:
        """`candidate`, with numbers for any buses that it gives by name."""
        start, end = candidate.from_bus, candidate.to_bus
        if isinstance(start, str) or isinstance(end, str):
            return replace(candidate, from_bus=self.bus_number(start), to_bus=self.bus_number(end))
        return candidate

    @cached_property
    def _bus_order(self) -> Ints:
        return np.argsort(self.buses.number, kind="stable")

    def positions(self, numbers: ArrayLike | Sequence[Key]) -> Ints:
        """The rows of `buses` that hold these bus numbers or names."""
        wanted = np.asarray(numbers)
        if wanted.dtype.kind not in "iu":
            # As objects, since NumPy would turn the numbers among names into text.
            keys = np.asarray(numbers, dtype=object)
            found = [self.bus_number(key) for key in keys.flat]
            wanted = np.array(found, dtype=np.int64).reshape(keys.shape)
        order = self._bus_order
        slots = np.searchsorted(self.buses.number, wanted, sorter=order)
        rows = order[np.minimum(slots, len(order) - 1)]
        for missing in wanted[self.buses.number[rows] != wanted].tolist():
            self.bus_number(missing)  # raises
        return rows

    def with_demand(self, demand_mw: ArrayLike) -> "Network":
        """A copy with this Pd at each bus."""
        return replace(self, buses=replace(self.buses, demand_mw=np.asarray(demand_mw)))

    def with_reference(self, bus: Key) -> "Network":
        """A copy in which `bus` is the reference of its island."""
        position = self.positions([bus])[0]
        island = island_labels(self)
        is_reference = self.buses.is_reference & (island != island[position])
        is_reference[position] = True
        return replace(self, buses=replace(self.buses, is_reference=is_reference))

    def with_circuits(self, candidates: Sequence[Candidate], counts: Iterable[int]) -> "Network":
        """A copy with `counts[k]` circuits of `candidates[k]` built, after the other branches."""
        pairs = zip(candidates, counts, strict=True)
        built = [self.numbered(one) for one, count in pairs for _ in range(count)]
        # The table is made in one go, because planning calls this for every plan.
        added: dict[str, Any] = {
            name: [getattr(one, name, 0.0) for one in built] for name, _ in array_columns(Branches)
        }
        added["row"] = self.branches.row.max(initial=0) + np.arange(1, len(built) + 1)
        columns: dict[str, Any] = {
            name: np.concatenate([getattr(self.branches, name), values])
            for name, values in added.items()
        }
        names = self.branches.name and (*self.branches.name, *[""] * len(built))
        return replace(self, branches=Branches(**columns, name=names))


def island_labels(network: Network) -> Ints:
    """For each bus, the number of its island, from 0."""
    size = len(network.buses)
    ends = network.positions(network.branches.from_bus), network.positions(network.branches.to_bus)
    links = sparse.csr_array((np.ones(len(ends[0])), ends), shape=(size, size))
    return connected_components(links, directed=False)[1].astype(np.int64)
