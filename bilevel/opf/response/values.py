"""Which variable of a follower block holds which quantity of a solution."""

from collections.abc import Iterator
from itertools import count

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core.base.var import VarData

from bilevel.grid.network import Network
from bilevel.opf.follower.model import OpfFollower
from bilevel.opf.losses import loss_model
from bilevel.opf.response.link import Place, block_members
from bilevel.opf.response.quantities import BlockLayout, Quantities, Solution

_BY_GENERATOR = ("generation", "generation_min", "generation_max", "curve_cost")
_BY_BRANCH = ("circuit_flow", "flow", "angle", "ohm")


def layout_of(follower: OpfFollower) -> BlockLayout:
    block, circuits = follower.block, follower.circuits
    limits, (grid,) = circuits.limits, circuits.grids
    return BlockLayout(
        grid.network,
        len(grid.existing.branches),
        np.array([g.fixed for g in block.generation.values()], dtype=bool),
        np.array([one.key in block.circuit_flow for one in circuits.all], dtype=bool),
        np.array(
            [
                one.key in limits["angle_min"] or one.key in limits["angle_max"]
                for one in circuits.all
            ],
            dtype=bool,
        ),
    )


def members(follower: OpfFollower) -> Iterator[tuple[Place, VarData]]:
    """The block's unfixed variables, and its rows' multipliers."""
    block, network = follower.block, follower.circuits.grids[0].network
    buses, units, branches = (
        dict(zip(keys.tolist(), count()))
        for keys in (network.buses.number, network.generators.row, network.branches.row)
    )
    segments = dict(zip(block.curve_segment, count()))
    for family, key, variable in block_members(block):
        if family == "curve_segment":
            positions = segments
        elif family in _BY_GENERATOR:
            positions = units
        else:
            by_branch = family == "circuit_flow" or family.rpartition("_")[0] in _BY_BRANCH
            positions = branches if by_branch else buses
        yield Place(family, positions[key]), variable


def values_of(follower: OpfFollower, solution: Solution, network: Network) -> ComponentMap:
    """The values of a follower with no candidate circuits, for a solution on `network`."""
    physics = loss_model(network, *follower.model)
    quantities = Quantities(layout_of(follower), solution, network, physics)
    families: dict[str, list[float]] = {}
    values = ComponentMap()
    for (family, position), variable in members(follower):
        if family not in families:
            families[family] = quantities[family].tolist()
        values[variable] = families[family][position]
    for g, output in zip(follower.block.generation.values(), quantities.generation, strict=True):
        values[g] = float(output)
    return values
