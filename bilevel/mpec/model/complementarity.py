"""A leader's `pyomo.mpec.Complementarity`, as constraints and ordered sets."""

from typing import NamedTuple

from pyomo.core import Block, ConstraintList, NonNegativeReals, VarList
from pyomo.core.base.block import BlockData
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from bilevel.errors import InputError
from kkt.walk import Expr


class SpecialOrderedSet(NamedTuple):
    """Variables in order, fixed or not. At most `level`, next to each other, are not zero."""

    name: str
    variables: list[VarData]
    level: int


class Restated(NamedTuple):
    """`block` is detached from the user's model, and keeps its components alive."""

    block: BlockData
    variables: list[VarData]
    constraints: list[ConstraintData]
    ordered_sets: list[SpecialOrderedSet]


def restate(condition: BlockData) -> Restated:
    """From the two expressions that the user gave, which Pyomo's transformations leave in place."""
    block = Block(concrete=True, name=condition.name)
    block.slack, block.rows = VarList(domain=NonNegativeReals), ConstraintList()
    sets = []

    def slack(expression: Expr) -> VarData:
        variable = block.slack.add()
        block.rows.add(variable == expression)
        return variable

    def either(one: VarData, other: VarData) -> None:
        sets.append(SpecialOrderedSet(condition.name, [one, other], 1))

    sides = [condition._canonical_expression(side) for side in condition._args]
    if equalities := [side for side in sides if len(side) == 2]:
        block.rows.add(equalities[0][0] == equalities[0][1])
    else:
        first, second = map(_slacks, sides)
        if len(first) + len(second) != 2:
            raise InputError(
                f"The Complementarity '{condition.name}' must have exactly two finite bounds."
            )
        if first and second:
            either(slack(first[0]), slack(second[0]))
        else:  # The free side is positive only at the lower limit, negative only at the upper.
            above, below = block.slack.add(), block.slack.add()
            block.rows.add(above - below == sides[bool(first)][1])
            for part, room in zip((above, below), first or second, strict=True):
                either(part, slack(room))
    return Restated(block, list(block.slack.values()), list(block.rows.values()), sets)


def _slacks(side: tuple[Expr, Expr, Expr]) -> list[Expr]:
    lower, body, upper = side
    return ([] if lower is None else [body - lower]) + ([] if upper is None else [upper - body])
