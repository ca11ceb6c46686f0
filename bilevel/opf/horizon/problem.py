"""A horizon at given inputs: its program, and what that stands for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bilevel.arrays import Floats
from bilevel.grid.network import Network
from bilevel.opf.horizon.inputs import HorizonInputs, OfferBlocks
from bilevel.opf.horizon.layout import Layout, Scales
from bilevel.opf.horizon.posing import Poser
from bilevel.solvers.qcqp.program import Qcqp


@dataclass(frozen=True, eq=False)
class HorizonProblem:
    network: Network
    blocks: OfferBlocks
    scales: Scales
    poser: Poser
    inputs: HorizonInputs
    layout: Layout
    program: Qcqp

    @cached_property
    def injections(self) -> sparse.csr_array:
        """What each device's column injects, with a row for each period and bus."""
        supply = self.layout.rows["supply"].ravel()
        return self.program.rows.matrix[supply][:, : self.layout.device_columns]

    def unit(self, family: str) -> float:
        """What takes a column to MW; for `level`, to MWh."""
        scales = self.scales
        return scales.power * (scales.hours if family == "level" else 1.0)

    def price_unit(self, family: str) -> Floats:
        """What takes a multiplier to $/MWh: for an hour of its period, or for a MWh in store."""
        scales = self.scales
        if family in ("level", "storage"):
            return np.array(scales.price * scales.weight / scales.hours)
        return np.array(
            scales.price / scales.emissions
            if family == "emitted"
            else scales.price / self.poser.weights
        )

    def in_period(self, period: int | np.integer) -> str:
        """For a message. A market of one hour has no period to name."""
        periods = self.network.periods
        return f" in period {periods.labels[int(period)]}" if periods else ""
