"""Islands, reference buses and the sparse matrices of the DC model, in per unit."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from bilevel.arrays import Floats, Ints
from bilevel.errors import InputError
from bilevel.grid.couplers import Coordinates, Couplers, coordinates, reactances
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
    """A network's matrices. Flows are `susceptance * (across @ state − shift)`.

    The state is the angles δ, and `across` the incidence matrix, unless there are couplers. Then
    `coordinates` says what it is, and a coupler's own angle is `stiffness` times its entry.
    """

    def __init__(self, network: Network, couplers: Couplers | None = None) -> None:
        branches = network.branches
        self.name = network.name
        self.size = len(network.buses)
        self.from_position = network.positions(branches.from_bus)
        self.to_position = network.positions(branches.to_bus)
        reactance = reactances(branches)
        self.susceptance: Floats = 1.0 / reactance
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
        self.across, self.across_t = self.incidence, self.incidence_t
        self.stiffness: Floats = np.ones(count)
        self.coordinates: Coordinates | None = None
        couplers = couplers or Couplers.of(branches)
        if len(couplers.rows) and len(
            chosen := np.flatnonzero(np.isin(branches.row, couplers.rows))
        ):
            self._couple(reactance, chosen, ranking, couplers.typical_reactance)
        self.shift_injection: Floats = self.incidence_t @ (self.susceptance * self.shift)

    def _couple(self, reactance: Floats, couplers: Ints, ranking: Ints, typical: float) -> None:
        ends = self.from_position, self.to_position
        self.coordinates = found = coordinates(
            ends, reactance, self.shift, couplers, ranking, typical
        )
        self.stiffness[couplers] = reactance[couplers] / typical
        self.susceptance = self.stiffness / reactance
        self.shift = (self.shift - self.incidence @ found.offset) / self.stiffness
        self.shift[found.branches] = 0.0
        self.across = sparse.diags_array(1 / self.stiffness) @ (self.incidence @ found.matrix)
        largest = np.repeat(abs(self.across).max(axis=1).toarray(), np.diff(self.across.indptr))
        self.across.data[np.abs(self.across.data) < 1e-17 * largest] = 0.0
        self.across.eliminate_zeros()
        self.across_t = self.across.T.tocsr()

    def flows(self, state: Floats) -> Floats:
        return self.susceptance * (self.across @ state - self.shift)

    def angles(self, state: Floats, is_shifted: bool = True) -> Floats:
        found = self.coordinates
        return state if found is None else found.matrix @ state + is_shifted * found.offset

    def state(self, angles: Floats, flows: Floats) -> Floats:
        """The state in which the network has these angles and flows."""
        state = angles.copy()
        if found := self.coordinates:
            state[found.buses] = flows[found.branches] / self.susceptance[found.branches]
        return state

    def laplacian(self, weights: Floats) -> sparse.csc_array:
        """The Hessian of ½Σ weights·(across @ state)², with the references grounded."""
        if self.coordinates:
            return self._grounded(self.across_t @ sparse.diags_array(weights))
        return self._branch_matrix(weights, -weights, -weights, weights)

    def outflow_matrix(self, slope: Floats | float = 0.0) -> sparse.csc_array:
        """B, grounded. With `slope`, each end of a branch also loses that much of its angle."""
        b = self.susceptance
        if self.coordinates:
            lost = abs(self.incidence_t) @ sparse.diags_array(slope + 0.0 * b)
            return self._grounded(self.incidence_t @ sparse.diags_array(b) + lost)
        return self._branch_matrix(b + slope, -b - slope, slope - b, b - slope)

    def _grounded(self, by_branch: sparse.csr_array) -> sparse.csc_array:
        is_reference = np.isin(np.arange(self.size), self.references)
        free = sparse.diags_array(1.0 * ~is_reference)
        matrix = free @ by_branch @ self.across @ free + sparse.diags_array(1.0 * is_reference)
        return sparse.csc_array(matrix)

    def _branch_matrix(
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
            return self.factorise(self.outflow_matrix())
        except RuntimeError:
            raise InputError(
                f"{self.name}: the susceptance matrix is singular; "
                "look for parallel branches whose reactances cancel"
            ) from None

    def solve(self, injections: Floats, transposed: bool = False) -> Floats:
        """B⁻¹·injections, with zeros at the reference buses. Takes a vector or columns."""
        state = self._factors.solve(injections, "T" if transposed and self.coordinates else "N")
        state[self.references] = 0.0
        return state

    def __getstate__(self) -> dict[str, object]:
        # SuperLU factors cannot be pickled or copied; they are made again on first use.
        return {key: value for key, value in vars(self).items() if key != "_factors"}
