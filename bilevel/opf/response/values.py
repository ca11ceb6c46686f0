"""Which variable of a follower block holds which quantity of a solution."""

from collections.abc import Iterable, Iterator
from itertools import count

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base.var import VarData

from bilevel.grid.network import Network
from bilevel.opf.follower.model import OpfFollower
from bilevel.opf.losses import loss_model
from bilevel.opf.response.link import Member, Place, block_members
from bilevel.opf.response.quantities import BlockLayout, Quantities, Solution

_BY_GENERATOR = ("generation", "generation_min", "generation_max", "curve_cost")
_BY_BRANCH = ("circuit_flow", "flow", "angle", "ohm")


def layout_of(follower: OpfFollower, period: int = 0) -> BlockLayout:
    block, limits, grid = follower.block, follower.circuits.limits, follower.circuits.grids[period]
    units, branches = (
        [follower.terms.index.at(row, period) for row in table.row.tolist()]
        for table in (grid.network.generators, grid.network.branches)
    )
    return BlockLayout(
        grid.network,
        len(grid.existing.branches),
        np.array([block.generation[key].fixed for key in units], dtype=bool),
        np.array([key in block.circuit_flow for key in branches], dtype=bool),
        np.array(
            [key in limits["angle_min"] or key in limits["angle_max"] for key in branches],
            dtype=bool,
        ),
    )


def placed(
    follower: OpfFollower, members: Iterable[Member], period: int = 0
) -> Iterator[tuple[Place, VarData]]:
    network = follower.circuits.grids[period].network
    buses, units, branches = (
        dict(zip(keys.tolist(), count()))
        for keys in (network.buses.number, network.generators.row, network.branches.row)
    )
    segments = dict(zip(getattr(follower.block, "curve_segment", ()), count()))
    for family, key, variable in members:
        if family == "curve_segment":
            positions = segments
        elif family in _BY_GENERATOR:
            positions = units
        else:
            by_branch = family == "circuit_flow" or family.rpartition("_")[0] in _BY_BRANCH
            positions = branches if by_branch else buses
        yield Place(family, positions[follower.terms.index.split(key)[0]]), variable


def values_of(follower: OpfFollower, solution: Solution, network: Network) -> ComponentMap:
    """The values of a follower with no candidate circuits, for a solution on `network`."""
    physics = loss_model(network, *follower.model)
    quantities = Quantities(layout_of(follower), solution, network, physics)
    families: dict[str, list[float]] = {}
    values = ComponentMap()
    for (family, position), variable in placed(follower, block_members(follower.block)):
        if family not in families:
            families[family] = quantities[family].tolist()
        values[variable] = families[family][position]
    for g, output in zip(follower.block.generation.values(), quantities.generation, strict=True):
        values[g] = float(output)
    return values
