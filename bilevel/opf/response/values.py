"""Which variable of a follower block holds which quantity of a solution."""

from collections.abc import Iterator
from itertools import count

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Constraint, Var
from pyomo.core.base.var import VarData

from bilevel.grid.network import Network
from bilevel.opf.follower.model import OpfFollower
from bilevel.opf.losses import loss_model
from bilevel.opf.response.quantities import BlockLayout, Place, Quantities, Solution
from kkt.multipliers import multiplier_at, store_of
from kkt.sides import constraint_sides

_BY_GENERATOR = ("generation", "generation_min", "generation_max", "curve_cost")
_BY_BRANCH = ("circuit_flow", "flow", "angle", "ohm")


def layout_of(follower: OpfFollower) -> BlockLayout:
    block, circuits, existing = follower.block, follower.circuits, len(follower.network.branches)
    limits = circuits.limits
    return BlockLayout(
        circuits.network,
        existing,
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
    block, network, store = follower.block, follower.circuits.network, store_of(follower.block)
    buses, units, branches = (
        dict(zip(keys.tolist(), count()))
        for keys in (network.buses.number, network.generators.row, network.branches.row)
    )
    for component in block.component_objects((Var, Constraint), descend_into=False):
        family = component.local_name
        if family == "curve_segment":
            positions = dict(zip(component, count()))
        elif family in _BY_GENERATOR:
            positions = units
        else:
            by_branch = family == "circuit_flow" or family.rpartition("_")[0] in _BY_BRANCH
            positions = branches if by_branch else buses
        for key, member in component.items():
            if component.ctype is Constraint:
                for side in constraint_sides(member):
                    yield Place(family, positions[key]), multiplier_at(store, family, key, side)
            elif not member.fixed:
                yield Place(family, positions[key]), member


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
