"""The multiplier variables of a follower: made once, the same in every derivation and solve."""

from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core import Block, Constraint, NonNegativeReals, Reals, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase
from pyomo.core.base.var import VarData

from kkt.annotations import annotations_of
from kkt.errors import FollowerError
from kkt.families import Families, Places, is_store
from kkt.sides import Side, bound_sides, constraint_sides, is_constant

_STORE_NAME = "kkt_multipliers"


def store_of(follower: BlockData) -> Families:
    """The follower's multipliers. Their block is detached until a user asks for one of them."""
    uncopied = annotations_of(follower).uncopied
    if uncopied.multipliers is None:
        # A clone has the block, if it was attached, but not the reference to it.
        blocks = follower.component_objects(Block, descend_into=False)
        block = next(filter(is_store, blocks), None)
        if block is None:
            block = Block(concrete=True, name=_STORE_NAME)
            block._kkt_families = Families(block)
        uncopied.multipliers = block._kkt_families
    return uncopied.multipliers


def multiplier_at(store: Families, family: str, index: Any, side: Side) -> VarData:
    return store.variable(family, side.name, index, Reals if side.equality else NonNegativeReals)


def multiplier(follower: BlockData, component: ComponentBase, side: str | None = None) -> VarData:
    """The multiplier of a follower's constraint or variable bound, for use by the leader.

    The follower minimises f, or −f if it maximises f. Multipliers of inequalities and bounds are
    at least 0. An equality adds λ·(other side − body) to the Lagrangian, where the body is the
    side with the first-declared follower variable that is not on both sides.

    `side` is "lower" or "upper", and is needed only where there are both.
    """
    store = store_of(follower)
    ctype = getattr(component, "ctype", None)
    if ctype not in (Var, Constraint):
        raise FollowerError(f"Only a constraint or a variable has a multiplier, not '{component}'.")
    if component.is_indexed():
        raise FollowerError(f"'{component.name}' is indexed. Ask for one member's multiplier.")
    family, index = Places(follower)(component)
    sides = bound_sides(component) if ctype is Var else constraint_sides(component)
    found = multiplier_at(store, family, index, choose_side(component, sides, side))
    if store.block.parent_block() is None:
        follower.add_component(unique_component_name(follower, _STORE_NAME), store.block)
    return found


def choose_side(component: ComponentBase, sides: list[Side], wanted: str | None) -> Side:
    if wanted not in (None, "lower", "upper"):
        raise FollowerError(f"side is 'lower' or 'upper', not {wanted!r}.")
    if wanted is None and len(sides) == 2:
        raise FollowerError(
            f"'{component.name}' has two multipliers. Pass side='lower' or side='upper'."
        )
    for side in sides:
        if wanted is None or side.name == wanted:
            return side
        if side.equality:
            raise FollowerError(f"'{component.name}' is an equality: it has no {wanted} side.")
        limited = side.larger if wanted == "lower" else side.smaller
        if side.name is None and not is_constant(limited):
            return side
    limit = f"{wanted} limit" if wanted else "limit"
    raise FollowerError(f"'{component.name}' has no finite {limit}, so no such multiplier.")
