"""The conventional DC OPF, Eq. 1–4: P = Bδ."""

import numpy as np

from bilevel.arrays import Floats, Ints
from bilevel.opf.losses.base import LossModel, LossTerms, PowerFlow, Room
from bilevel.opf.losses.equations import NetworkEquations
from bilevel.opf.losses.rows import NetworkRows


class NoLosses(LossModel):
    """Understates cost by the losses, and overstates the output of remote generators."""

    name = "none"
    is_linear = True
    stationarity_label = "A.2"
    balance_label = "A.4"

    def power_flow(self, injection: Floats, near: PowerFlow | None = None) -> PowerFlow:
        return self._linear_flow(injection, np.zeros_like(injection))

    def multipliers(self, flow: PowerFlow, mu: Floats, gamma: Floats) -> tuple[Floats, Floats]:
        lam = self._balance_multipliers(mu, gamma)
        return lam, lam

    def jacobian(self, flow: PowerFlow, branches: Ints, buses: Ints) -> Floats:
        rows = [factors[buses] for factors in self.shift_factors(branches)]
        return np.vstack([-self._island_rows(buses), *rows])

    def hessian(self, flow: PowerFlow, lam: Floats, buses: Ints, convex: bool = False) -> Floats:
        return np.zeros((len(buses), len(buses)))

    def tangent(
        self, flow: PowerFlow, lam: Floats, change: Floats, convex: bool = False
    ) -> tuple[Floats, Floats]:
        return self._flow_change(change), np.zeros_like(change)

    def is_convex(self, lam: Floats, buses: Ints, curvature: Floats) -> bool:
        return bool((curvature >= 0).all())

    def curvature_floor(self, lam: Floats, room: Room) -> float:
        return 0.0

    def add_rows(self, network: NetworkRows) -> None:
        network.add_outflow(network.supply)

    add_relaxed_rows = add_rows

    def declare(self, circuits: NetworkEquations) -> LossTerms:
        return LossTerms(circuits.nothing(), price=lambda lam: lam)
