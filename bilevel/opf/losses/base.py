"""What a loss model provides to the direct solve and to the Pyomo follower.

Everything is in per unit. The direct solve works in the injections P alone: the angles follow from
P, each island has one balance `losses − ΣP = 0` with multiplier μ, and each branch has a flow with
a signed multiplier γ = γ_U − γ_L.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from bilevel.arrays import Floats, Ints
from bilevel.grid.topology import Topology, summed
from bilevel.opf.losses.equations import NetworkEquations
from bilevel.opf.losses.rows import NetworkRows
from bilevel.tolerances import MARKET_CURVATURE


@dataclass
class PowerFlow:
    """The network at one vector of injections; the reference buses absorb `imbalance`.

    `angles` is the topology's state.
    """

    injection: Floats
    angles: Floats
    flows: Floats
    bus_losses: Floats
    imbalance: Floats
    workspace: Any = None


@dataclass(frozen=True)
class Room:
    """How far the free generation at `buses` and the branch flows can move from a point.

    `curvature` is the second derivative, per bus, of the rest of the Lagrangian.
    """

    buses: Ints
    curvature: Floats
    down: Floats
    up: Floats
    flows: Floats


@dataclass(frozen=True)
class LossTerms:
    """A loss model's part of the Pyomo follower, by bus number.

    Attributes:
        at_bus: the loss that each bus's balance carries.
        price: given each bus's balance multiplier, its nodal price.
    """

    at_bus: Mapping[int, Any]
    price: Callable[[Mapping[int, Any]], Mapping[int, Any]]


class LossModel(ABC):
    """The physics of one network under one model of losses."""

    name: ClassVar[str]
    is_linear: ClassVar[bool] = False
    is_quadratic: ClassVar[bool] = True
    """Whether the balances and flows are exactly quadratic in P, as the pricing bound needs."""
    needs_lossless_start: ClassVar[bool] = False
    """Whether the power flow can fail far from a feasible dispatch."""
    stationarity_label: ClassVar[str] = "20"
    balance_label: ClassVar[str] = "22"
    sending_share: ClassVar[float] = 0.0
    """The share of a branch's loss by which its sending flow exceeds Hδ."""

    def __init__(self, topology: Topology, conductance: Floats) -> None:
        self.topology = topology
        self.conductance = conductance
        self._shift_factors: dict[int, Floats] = {}

    @abstractmethod
    def power_flow(self, injection: Floats, near: PowerFlow | None = None) -> PowerFlow | None:
        """Angles and losses at these injections, or None if there are none."""

    @abstractmethod
    def multipliers(self, flow: PowerFlow, mu: Floats, gamma: Floats) -> tuple[Floats, Floats]:
        """λ, and the nodal price: minus the gradient in P of μᵀ·imbalance + γᵀ·flows."""

    @abstractmethod
    def jacobian(self, flow: PowerFlow, branches: Ints, buses: Ints) -> Floats:
        """Gradients in P at `buses`: a row per island's imbalance, then one per branch's flow."""

    @abstractmethod
    def hessian(self, flow: PowerFlow, lam: Floats, buses: Ints, convex: bool = False) -> Floats:
        """The Lagrangian's Hessian in P at `buses`; with `convex`, a near one that is PSD."""

    @abstractmethod
    def tangent(
        self, flow: PowerFlow, lam: Floats, change: Floats, convex: bool = False
    ) -> tuple[Floats, Floats]:
        """For a change in P at every bus: that in the flows, and `hessian` times it."""

    @abstractmethod
    def is_convex(self, lam: Floats, buses: Ints, curvature: Floats) -> bool:
        """Whether the Lagrangian is convex when the generation at `buses` has this curvature."""

    @abstractmethod
    def curvature_floor(self, lam: Floats, room: Room) -> float:
        """A lower bound, at most 0, on the Lagrangian's second-order term within `room`."""

    @abstractmethod
    def declare(self, circuits: NetworkEquations) -> LossTerms:
        """Add the model's variables and equations to the follower block."""

    @abstractmethod
    def add_rows(self, network: NetworkRows) -> None:
        """Add the model's columns and rows to the direct solve of a horizon."""

    def add_relaxed_rows(self, network: NetworkRows) -> None:
        """Linear rows that allow all that `add_rows` does: here, any losses of a positive sum."""
        lost = network.add_columns("loss", with_references=True)
        network.builder.add(network.supply, lost, -1.0)
        network.add_outflow(network.supply)
        if (self.conductance >= 0).all():
            grid, total = self.topology, network.add_rows(lost.shape)
            network.builder.add(total[:, grid.references[grid.island]], lost, 1.0)
            network.builder.add(total, network.add_columns("positive_loss", True), -1.0)

    @cached_property
    def typical_susceptance(self) -> float:
        """The mean: rounding in a sum over a bus's branches follows the largest."""
        sizes = np.abs(self.topology.susceptance)
        return float(sizes.mean()) if len(sizes) else 1.0

    def loss_pull(self, flow: PowerFlow, lam: Floats) -> Floats | float:
        """The derivative of λᵀ·losses in each branch's angle difference: what Eq. A.3 gains."""
        return 0.0

    def price(self, injection: Floats, lam: Floats) -> Floats:
        """The nodal prices that go with these balance multipliers."""
        return lam

    def follower_values(self, injection: Floats, lam: Floats) -> dict[str, Floats]:
        """Per bus, the values of what `declare` added: variables and multipliers by name."""
        return {}

    def _linear_flow(self, injection: Floats, bus_losses: Floats) -> PowerFlow:
        grid = self.topology
        net = injection - bus_losses
        angles = grid.solve(net + grid.shift_injection)
        flows = grid.flows(angles)
        return PowerFlow(injection, angles, flows, bus_losses, -summed(grid.island, net))

    def _flow_change(self, net: Floats) -> Floats:
        grid = self.topology
        return grid.susceptance * (grid.across @ grid.solve(net))

    def _balance_multipliers(self, mu: Floats, gamma: Floats) -> Floats:
        """λ from Eq. A.3."""
        grid = self.topology
        if not gamma.any():
            return mu[grid.island]
        return mu[grid.island] - grid.solve(grid.across_t @ (grid.susceptance * gamma), True)

    def _branch_columns(self, branches: Ints) -> Floats:
        """The columns of Hᵀ for these branches."""
        grid = self.topology
        if grid.coordinates:
            return grid.across[branches].toarray().T * grid.susceptance[branches]
        columns = np.zeros((grid.size, len(branches)), order="F")
        count = np.arange(len(branches))
        columns[grid.from_position[branches], count] += grid.susceptance[branches]
        columns[grid.to_position[branches], count] -= grid.susceptance[branches]
        return columns

    def _unit_columns(self, buses: Ints) -> Floats:
        columns = np.zeros((self.topology.size, len(buses)), order="F")
        columns[buses, np.arange(len(buses))] = 1.0
        return columns

    def shift_factors(self, branches: Ints) -> list[Floats]:
        """The rows of H·B⁻¹ for these branches."""
        return remembered(
            self._shift_factors,
            branches,
            lambda new: self.topology.solve(self._branch_columns(new), transposed=True),
        )

    def _island_rows(self, buses: Ints) -> Floats:
        grid = self.topology
        return (grid.island[buses] == np.arange(len(grid.references))[:, None]).astype(float)


_CACHE_NUMBERS = 40_000_000
BLOCK_COLUMNS = 32
"""Right-hand sides per sparse solve: few enough to stay in the processor's cache."""


def remembered(
    cache: dict[int, Floats], keys: Ints, compute: Callable[[Ints], Floats]
) -> list[Floats]:
    """The vectors for `keys`; `compute` gives the missing ones as columns. Memory is bounded."""
    wanted = keys.tolist()
    if cache and len(cache) * len(next(iter(cache.values()))) > _CACHE_NUMBERS:
        for stale in cache.keys() - set(wanted):
            del cache[stale]
    missing = [key for key in dict.fromkeys(wanted) if key not in cache]
    for start in range(0, len(missing), BLOCK_COLUMNS):
        chunk = missing[start : start + BLOCK_COLUMNS]
        cache.update(zip(chunk, np.ascontiguousarray(compute(np.array(chunk)).T), strict=True))
    return [cache[key] for key in wanted]


def is_semidefinite(matrix: Floats) -> bool:
    """Whether a symmetric matrix is positive semidefinite, up to rounding."""
    rounding = MARKET_CURVATURE * np.abs(matrix.diagonal()) + 1e-300
    try:
        np.linalg.cholesky(matrix + np.diag(rounding))
    except np.linalg.LinAlgError:
        return False
    return True
