"""The Modified DCOPF, Eq. 15–18: P − P∘u = Bδ with u = B_Loss·P.

B_Loss is dense and is never formed: u is two sparse solves, Bθ = P and Bu = AᵀGAθ.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from bilevel.arrays import Floats, Ints
from bilevel.grid.topology import Topology, summed
from bilevel.opf.losses.base import (
    BLOCK_COLUMNS,
    LossModel,
    LossTerms,
    PowerFlow,
    Room,
    is_semidefinite,
    remembered,
)
from bilevel.opf.losses.equations import NetworkEquations
from bilevel.opf.losses.rows import NetworkRows
from bilevel.tolerances import MARKET_CURVATURE

_FIRST_MINOR = 64


class NodalLosses(LossModel):
    """Each bus carries its share of Eq. 10. The result depends a little on the reference bus."""

    name = "nodal"

    def __init__(self, topology: Topology, conductance: Floats) -> None:
        super().__init__(topology, conductance)
        self._conductance_matrix = topology.laplacian(conductance).tocsr()
        self._columns: dict[int, Floats] = {}
        self._last_rows: tuple[bytes, Floats] = (b"", np.zeros((0, topology.size)))
        self._last_block: tuple[bytes, Floats] = (b"", np.zeros((0, 0)))

    def b_loss_times(self, vectors: Floats) -> Floats:
        """B_Loss·vectors, Eq. 7 or 8."""
        return self.topology.solve(self._conductance_matrix @ self.topology.solve(vectors), True)

    def b_loss_rows(self, buses: Ints) -> Floats:
        """The rows of B_Loss for these buses."""
        if self._last_rows[0] != buses.tobytes():
            rows = remembered(
                self._columns, buses, lambda new: self.b_loss_times(self._unit_columns(new))
            )
            self._last_rows = buses.tobytes(), np.array(rows).reshape(-1, self.topology.size)
        return self._last_rows[1]

    def power_flow(self, injection: Floats, near: PowerFlow | None = None) -> PowerFlow:
        half_marginal = self.b_loss_times(injection)
        flow = self._linear_flow(injection, injection * half_marginal)
        flow.workspace = half_marginal
        return flow

    def multipliers(self, flow: PowerFlow, mu: Floats, gamma: Floats) -> tuple[Floats, Floats]:
        lam = self._balance_multipliers(mu, gamma)
        return lam, self.price(flow.injection, lam, flow.workspace)

    def price(self, injection: Floats, lam: Floats, half_marginal: Floats | None = None) -> Floats:
        """(I − A_B)·λ, with A_B of Eq. 21."""
        if half_marginal is None:
            half_marginal = self.b_loss_times(injection)
        return lam - half_marginal * lam - self.b_loss_times(injection * lam)

    def jacobian(self, flow: PowerFlow, branches: Ints, buses: Ints) -> Floats:
        half_marginal = flow.workspace[buses]
        balance = self._island_rows(buses) * (2.0 * half_marginal - 1.0)
        if not len(branches):
            return balance
        factors = np.array(self.shift_factors(branches))
        direct = factors[:, buses] * (1.0 - half_marginal)
        factors *= flow.injection
        return np.vstack([balance, direct - factors @ self.b_loss_rows(buses).T])

    def hessian(self, flow: PowerFlow, lam: Floats, buses: Ints, convex: bool = False) -> Floats:
        block = self.b_loss_rows(buses)[:, buses]
        if convex:
            # The geometric mean of two multipliers in place of the arithmetic one.
            root = np.sqrt(2.0 * np.abs(lam[buses]))
            return block * np.outer(root, root)
        return block * np.add.outer(lam[buses], lam[buses])

    def tangent(
        self, flow: PowerFlow, lam: Floats, change: Floats, convex: bool = False
    ) -> tuple[Floats, Floats]:
        half_marginal = self.b_loss_times(change)
        flows = self._flow_change(change * (1.0 - flow.workspace) - flow.injection * half_marginal)
        if convex:
            root = np.sqrt(2.0 * np.abs(lam))
            return flows, root * self.b_loss_times(root * change)
        return flows, lam * half_marginal + self.b_loss_times(lam * change)

    def is_convex(self, lam: Floats, buses: Ints, curvature: Floats) -> bool:
        if len(buses) > 2 * _FIRST_MINOR:
            # A large network nearly always fails on a small minor, at a fraction of the cost.
            is_known = np.isin(buses, list(self._columns))
            some = np.lexsort((curvature, ~is_known))[: max(_FIRST_MINOR, is_known.sum() // 2)]
            minor = self.b_loss_rows(buses[some])[:, buses[some]]
            if not is_semidefinite(_weighted(minor, lam[buses[some]], curvature[some])):
                return False
        return is_semidefinite(_weighted(self._block(buses), lam[buses], curvature))

    def curvature_floor(self, lam: Floats, room: Room) -> float:
        hessian = _weighted(self._block(room.buses), lam[room.buses], room.curvature)
        if is_semidefinite(hessian):
            return 0.0
        width = room.down + room.up
        values, vectors = np.linalg.eigh(hessian * np.outer(width, width))
        directions = vectors[:, values < 0].T / width
        rising, falling = np.maximum(directions, 0), np.maximum(-directions, 0)
        reach = np.maximum(
            rising @ room.up + falling @ room.down, rising @ room.down + falling @ room.up
        )
        return 0.5 * float(values[values < 0] @ reach**2)

    def _block(self, buses: Ints) -> Floats:
        """B_Loss over these buses alone, without keeping whole rows."""
        if self._last_block[0] != buses.tobytes():
            block = np.empty((len(buses), len(buses)))
            for start in range(0, len(buses), BLOCK_COLUMNS):
                chunk = slice(start, start + BLOCK_COLUMNS)
                block[chunk] = self.b_loss_times(self._unit_columns(buses[chunk]))[buses].T
            self._last_block = buses.tobytes(), block
        return self._last_block[1]

    def add_rows(self, network: NetworkRows) -> None:
        builder, grid = network.builder, self.topology
        injection = network.add_columns("injection", with_references=True)
        balance = network.rows["balance"] = network.add_rows(injection.shape)
        builder.add(network.supply, injection, -1.0)
        builder.add(balance, injection, 1.0)
        network.add_outflow(balance)
        per_angle = network.angle_unit / network.power
        outflow = per_angle * grid.outflow_matrix()
        theta = network.solve_for("lossless_angle", outflow, sparse.eye_array(grid.size), injection)
        source = per_angle * network.angle_unit * self._conductance_matrix
        half_marginal = network.solve_for("half_marginal_loss", outflow.T, source, theta)
        builder.add_products(balance, injection, half_marginal, -1.0)

    def declare(self, circuits: NetworkEquations) -> LossTerms:
        if circuits.is_compact:
            return self._declare_compact(circuits)
        injection = circuits.block.injection
        theta = circuits.potential(
            "lossless_angle", "theta", "the angle that P would give without losses"
        )
        half_marginal = circuits.potential("half_marginal_loss", "u", "half the marginal loss")
        through_angles = circuits.solve_for(theta, injection, "lossless_flow", "nu")
        source = circuits.conductance_times(theta)
        circuits.solve_for(half_marginal, source, "loss_spread", "xi", transposed=True)

        def price(lam: Mapping[int, Any]) -> dict[int, Any]:
            # The multiplier of Bθ = P is B_Loss·(P∘λ).
            return {
                bus: lam[bus] * (1.0 - half_marginal[bus]) - through_angles(bus)
                for bus in circuits.buses
            }

        return LossTerms(circuits.products(injection, half_marginal), price)

    def _declare_compact(self, circuits: NetworkEquations) -> LossTerms:
        """The paper's own form, with the entries of B_Loss as coefficients."""
        injection, buses = circuits.block.injection, circuits.buses
        rows = self.b_loss_rows(np.arange(self.topology.size))
        half_marginal = circuits.injection_sums("half_marginal_loss", "u", rows)

        def price(lam: Mapping[int, Any]) -> dict[int, Any]:
            weighted = {bus: lam[bus] * circuits.plain_injection[bus] for bus in buses}
            return {
                bus: lam[bus] * (1.0 - half_marginal[bus])
                - sum(
                    entry * weighted[other] for entry, other in zip(row, own, strict=True) if entry
                )
                for own in circuits.buses_by_period
                for bus, row in zip(own, rows.tolist(), strict=True)
            }

        return LossTerms(circuits.products(injection, half_marginal), price)

    def follower_values(self, injection: Floats, lam: Floats) -> dict[str, Floats]:
        grid, weighted = self.topology, injection * lam
        spread = grid.solve(weighted)
        # Where a plan makes a bus a reference, its row holds u at 0, against its island's pull.
        spread[grid.references] = summed(grid.island, weighted)
        return {
            "lossless_angle": self.topology.solve(injection),
            "half_marginal_loss": self.b_loss_times(injection),
            "lossless_flow": self.b_loss_times(weighted),
            "loss_spread": spread,
        }


def _weighted(block: Floats, lam: Floats, curvature: Floats) -> Floats:
    """Diag(curvature) + Diag(λ)·B_Loss + B_Loss·Diag(λ), with an allowance for rounding."""
    hessian = block * np.add.outer(lam, lam)
    hessian.flat[:: len(lam) + 1] += curvature + MARKET_CURVATURE * np.abs(hessian).max(initial=0)
    return hessian
