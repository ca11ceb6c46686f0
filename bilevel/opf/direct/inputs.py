"""What may change between two solves of one network."""

from dataclasses import dataclass

import numpy as np

from bilevel.arrays import Floats
from bilevel.grid.network import Network


@dataclass(frozen=True, eq=False)
class MarketInputs:
    """Arrays in the order of the network's tables. Change them with `dataclasses.replace`.

    A clearing keeps its inputs, so never write into an array that has been cleared.

    Attributes:
        demand_mw: Pd, per bus.
        charges: $/MWh that each generator pays.
        offers: each generator's linear offer in $/MWh, on top of any cost curve.
        quadratic_offers: in $/MW²h.
        capacities_mw: Pmax. At Pmin the generator is fixed; below it there is no solution.
        ratings_mw: per branch. No limit is an infinite one, and 0 allows no flow.
    """

    demand_mw: Floats
    charges: Floats
    offers: Floats
    quadratic_offers: Floats
    capacities_mw: Floats
    ratings_mw: Floats

    @classmethod
    def of(cls, network: Network) -> "MarketInputs":
        """The case's own values, with no charges."""
        units = network.generators
        return cls(
            network.buses.demand_mw,
            np.zeros(len(units)),
            units.cost_linear,
            units.cost_quadratic,
            units.p_max_mw,
            network.branches.rating_mw,
        )
