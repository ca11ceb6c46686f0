"""Branch losses: each branch loses G·(δ_from − δ_to − shift)², half at each end."""

import numpy as np
from scipy.sparse.linalg import SuperLU

from bilevel.arrays import Floats, Ints
from bilevel.grid.topology import summed
from bilevel.opf.losses.base import LossModel, LossTerms, PowerFlow, Room
from bilevel.opf.losses.equations import NetworkEquations
from bilevel.opf.losses.rows import NetworkRows

_NEWTON_STEPS = 30
_EXACT = 1e-15
"""Radians left to go."""
_SLOW = 0.02
"""Factors are renewed when a step is more than this share of the last."""


class BranchLosses(LossModel):
    """Independent of the reference bus. Its power flow takes a few Newton steps."""

    name = "branch"
    is_quadratic = False
    needs_lossless_start = True
    sending_share = 0.5

    def power_flow(self, injection: Floats, near: PowerFlow | None = None) -> PowerFlow | None:
        grid = self.topology
        angles = near.angles if near else grid.solve(injection + grid.shift_injection)
        # Nearby factors give steps that are almost as good as Newton's, at a fraction of the cost.
        factors, step_size, error = near.workspace if near else None, np.inf, np.inf
        for _ in range(_NEWTON_STEPS):
            difference = grid.across @ angles - grid.shift
            half_loss = 0.5 * self.conductance * difference**2
            bus_losses = summed(grid.from_position, half_loss, grid.size) + summed(
                grid.to_position, half_loss, grid.size
            )
            flows = grid.susceptance * difference
            mismatch = grid.incidence_t @ flows + bus_losses - injection
            imbalance = mismatch[grid.references]
            mismatch[grid.references] = 0.0
            if error < _EXACT:
                return PowerFlow(injection, angles, flows, bus_losses, imbalance)
            is_fresh = factors is None
            try:
                factors = factors or self._factorise(difference)
            except RuntimeError:
                return None
            step = factors.solve(mismatch)
            step_size, last_size = np.abs(step).max(), step_size
            if not step_size < 1e3:
                return None
            rate = step_size / last_size if last_size < np.inf else _SLOW
            error = 0.1 * step_size**2 if is_fresh else step_size * rate
            if step_size < 1e-13:
                error = 0.0
            elif rate > _SLOW:
                factors = None
            angles = angles - step
        return None

    def _factorise(self, difference: Floats) -> SuperLU:
        return self.topology.factorise(self.topology.outflow_matrix(self.conductance * difference))

    def _solve(self, flow: PowerFlow, columns: Floats, transposed: bool = False) -> Floats:
        """Solve with the Jacobian of the power flow at `flow`."""
        grid = self.topology
        if flow.workspace is None:
            flow.workspace = self._factorise(flow.flows / grid.susceptance)
        solution = flow.workspace.solve(columns, "T" if transposed else "N")
        solution[grid.references] = 0.0
        return solution

    def _loss_gradient(self, flow: PowerFlow) -> Floats:
        """The gradient in δ of the total loss."""
        grid = self.topology
        return grid.across_t @ (2.0 * self.conductance * flow.flows / grid.susceptance)

    def multipliers(self, flow: PowerFlow, mu: Floats, gamma: Floats) -> tuple[Floats, Floats]:
        grid = self.topology
        energy = mu[grid.island]
        pull = energy * self._loss_gradient(flow) + grid.across_t @ (grid.susceptance * gamma)
        lam = energy - self._solve(flow, pull, transposed=True)
        return lam, lam

    def jacobian(self, flow: PowerFlow, branches: Ints, buses: Ints) -> Floats:
        columns = np.column_stack([self._loss_gradient(flow), self._branch_columns(branches)])
        rows = self._solve(flow, columns, transposed=True)[buses].T
        return np.vstack([self._island_rows(buses) * (rows[0] - 1.0), rows[1:]])

    def _weights(self, lam: Floats) -> Floats:
        """The Lagrangian's second derivative in each branch's angle difference."""
        return self.conductance * (
            lam[self.topology.from_position] + lam[self.topology.to_position]
        )

    def loss_pull(self, flow: PowerFlow, lam: Floats) -> Floats:
        return self._weights(lam) * flow.flows / self.topology.susceptance

    def hessian(self, flow: PowerFlow, lam: Floats, buses: Ints, convex: bool = False) -> Floats:
        weights = np.abs(self._weights(lam)) if convex else self._weights(lam)
        angles = self._solve(flow, self._unit_columns(buses))
        hessian = angles.T @ (self.topology.laplacian(weights) @ angles)
        return 0.5 * (hessian + hessian.T)

    def tangent(
        self, flow: PowerFlow, lam: Floats, change: Floats, convex: bool = False
    ) -> tuple[Floats, Floats]:
        grid = self.topology
        weights = np.abs(self._weights(lam)) if convex else self._weights(lam)
        difference = grid.across @ self._solve(flow, change)
        pull = self._solve(flow, grid.across_t @ (weights * difference), transposed=True)
        return grid.susceptance * difference, pull

    def is_convex(self, lam: Floats, buses: Ints, curvature: Floats) -> bool:
        weights = self._weights(lam)
        if (weights >= 0).all():
            return True
        rounding = 1e-12 * np.abs(weights).max()
        try:
            factors = self.topology.factorise(self.topology.laplacian(weights + rounding), 0.0)
        except RuntimeError:
            return False
        # With symmetric pivots, the signs of the pivots are those of the eigenvalues.
        return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())

    def curvature_floor(self, lam: Floats, room: Room) -> float:
        if self.is_convex(lam, room.buses, room.curvature):
            return 0.0
        weights = self._weights(lam)
        concave = weights < 0
        reach = room.flows[concave] / self.topology.susceptance[concave]
        return 0.5 * float(weights[concave] @ reach**2)

    def add_rows(self, network: NetworkRows) -> None:
        grid, flows = self.topology, network.flows
        network.add_outflow(network.supply)
        half = 0.5 * network.power * self.conductance / grid.susceptance**2
        for end in (grid.from_position, grid.to_position):
            network.builder.add_products(network.supply[:, end], flows, flows, -half)

    def add_relaxed_rows(self, network: NetworkRows) -> None:
        if (self.conductance < 0).any():
            return super().add_relaxed_rows(network)
        network.add_outflow(network.supply)
        return network.builder.add(network.supply, network.add_columns("positive_loss", True), -1.0)

    def declare(self, circuits: NetworkEquations) -> LossTerms:
        return LossTerms(circuits.half_losses(), price=lambda lam: lam)
