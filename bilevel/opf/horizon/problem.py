"""A horizon at given inputs: its program, and what that stands for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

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

    def in_period(self, period: int | np.integer) -> str:
        """For a message. A market of one hour has no period to name."""
        periods = self.network.periods
        return f" in period {periods.labels[int(period)]}" if periods else ""
