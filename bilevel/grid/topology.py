"""Islands, reference buses and the sparse matrices of the DC model, in per unit."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from bilevel.arrays import Floats, Ints
from bilevel.errors import InputError
from bilevel.grid.network import Network, island_labels


def summed(places: Ints, values: ArrayLike, size: int = 0) -> Floats:
    """At each place from 0, the sum of the values that belong there."""
    return np.bincount(places, np.asarray(values), size).astype(np.float64, copy=False)


def reference_ranking(network: Network) -> Ints:
    """Bus positions, the fittest reference first. Each island takes its first in this order.

    Marked buses come first, in file order; then the others by generating capacity.
    """
    generators = network.generators
    capacity = summed(
        network.positions(generators.bus), np.maximum(generators.p_max_mw, 0), len(network.buses)
    )
    marked = network.buses.is_reference
    return np.lexsort((np.where(marked, 0.0, -capacity), ~marked))


class Topology:
    """A network's matrices. Flows are `susceptance * (incidence @ δ − shift)`."""

    def __init__(self, network: Network) -> None:
        branches = network.branches
        self.name = network.name
        self.size = len(network.buses)
        self.from_position = network.positions(branches.from_bus)
        self.to_position = network.positions(branches.to_bus)
        self.susceptance: Floats = 1.0 / (branches.x * branches.tap)
        self.shift: Floats = np.radians(branches.shift_deg)
        count = len(branches)
        self.incidence = sparse.csr_array(
            (
                np.tile([1.0, -1.0], count),
                np.column_stack([self.from_position, self.to_position]).ravel(),
                np.arange(0, 2 * count + 1, 2),
            ),
            shape=(count, self.size),
        )
        self.incidence_t = self.incidence.T.tocsr()
        self.island = island_labels(network)
        ranking = reference_ranking(network)
        self.references: Ints = ranking[np.unique(self.island[ranking], return_index=True)[1]]
        self.shift_injection: Floats = self.incidence_t @ (self.susceptance * self.shift)

    def laplacian(self, weights: Floats) -> sparse.csc_array:
        """Aᵀ·Diag(weights)·A, which is B for the susceptances, with the references grounded."""
        return self.branch_matrix(weights, -weights, -weights, weights)

    def branch_matrix(
        self, from_from: Floats, from_to: Floats, to_from: Floats, to_to: Floats
    ) -> sparse.csc_array:
        """The sum of one 2×2 block per branch, with identity in the reference rows and columns."""
        is_kept, slots, rows, starts = self._pattern
        entries = np.concatenate([from_from, from_to, to_from, to_to])[is_kept]
        entries = np.concatenate([entries, np.ones(len(self.references))])
        return sparse.csc_array((summed(slots, entries), rows, starts), (self.size, self.size))

    @cached_property
    def _pattern(self) -> tuple[Any, ...]:
        """Where each entry goes. Branch losses assemble a matrix at every Newton step."""
        start, end = self.from_position, self.to_position
        rows, columns = (
            np.repeat([start, end], 2, axis=0).ravel(),
            np.tile([start, end], (2, 1)).ravel(),
        )
        is_free = np.ones(self.size, dtype=bool)
        is_free[self.references] = False
        is_kept = is_free[rows] & is_free[columns]
        places = [(columns * self.size + rows)[is_kept], self.references * (self.size + 1)]
        distinct, slots = np.unique(np.concatenate(places), return_inverse=True)
        starts = np.searchsorted(distinct, self.size * np.arange(self.size + 1))
        return is_kept, slots, (distinct % self.size).astype(np.int32), starts.astype(np.int32)

    def factorise(self, matrix: sparse.csc_array, pivot_threshold: float = 0.01) -> SuperLU:
        return splu(
            matrix,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=pivot_threshold,
            relax=1,
            panel_size=1,
            options={"SymmetricMode": True},
        )

    @cached_property
    def _factors(self) -> SuperLU:
        try:
            return self.factorise(self.laplacian(self.susceptance))
        except RuntimeError:
            raise InputError(
                f"{self.name}: the susceptance matrix is singular; "
                "look for parallel branches whose reactances cancel"
            ) from None

    def solve(self, injections: Floats) -> Floats:
        """B⁻¹·injections, with zeros at the reference buses. Takes a vector or columns."""
        angles = self._factors.solve(injections)
        angles[self.references] = 0.0
        return angles

    def __getstate__(self) -> dict[str, object]:
        # SuperLU factors cannot be pickled or copied; they are made again on first use.
        return {key: value for key, value in vars(self).items() if key != "_factors"}
