"""Multipliers that were asked of a block inside the follower, such as one hour of a day.

Such a multiplier is in the units of the inner block's own objective. If the follower minimises a
weighted sum of those, it is the follower's multiplier of the same row, over the weight.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from pyomo.core import Objective, Var
from pyomo.core import expr as ex
from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from kkt.algebra.columns import Columns
from kkt.algebra.translate import Translator
from kkt.conditions import Row
from kkt.families import Places
from kkt.follower import contents_of
from kkt.gradient import Gradient
from kkt.sides import constraint_sides, orient
from kkt.walk import Evaluator, Expr, is_leaf, variables_in


class InnerMultiplier(NamedTuple):
    """`variable` is `factor` times `target`, the follower's own; with no target it is zero.

    The factor is NaN if the follower's objective does not hold the inner block's.
    """

    variable: VarData
    target: VarData | None
    factor: float


def inner_multipliers(
    follower: BlockData, objective: ObjectiveData, rows: Sequence[Row]
) -> Iterator[InnerMultiplier]:
    stores = {id(store.parent_block()): store for store in contents_of(follower).stores}
    stores.pop(id(follower), None)
    if not stores:
        return
    inside: dict[int, list[Row]] = {key: [] for key in stores}
    for row in rows:
        block = row.source.parent_block()
        while block is not follower and block is not None:
            inside.get(id(block), []).append(row)
            block = block.parent_block()
    weights = _Weights(objective)
    for key, store in stores.items():
        inner = store.parent_block()
        variables = contents_of(inner).variables
        place, gradient, weight = Places(inner), Gradient(variables), weights.of(inner, variables)
        left = {id(variable): variable for variable in store.component_data_objects(Var)}
        for row in inside[key]:
            family, index = place(row.source)
            variable = store._kkt_families.existing(family, row.side, index)
            if variable is not None and row.binds:
                del left[id(variable)]
                yield InnerMultiplier(variable, row.multiplier, _sign(row, gradient) / weight)
        yield from (InnerMultiplier(variable, None, 0.0) for variable in left.values())


def _sign(row: Row, inner: Gradient) -> float:
    """Which side of an equality is its body depends on whose variables count."""
    if not row.equality:
        return 1.0
    (side,) = constraint_sides(row.source)
    _, body, _ = orient(side, row.source, inner.first_variable, inner.position)
    return 1.0 if body is row.larger else -1.0


class _Weights:
    def __init__(self, objective: ObjectiveData) -> None:
        self._objective, self._translate = objective, Translator(Columns())
        self._terms = _terms(objective)

    def of(self, inner: BlockData, variables: list[VarData]) -> float:
        """The weight of the inner block's objective in the follower's; 1 if it has none."""
        goals = list(inner.component_data_objects(Objective, descend_into=False))
        if not goals:
            return 1.0
        found = (self._of_goal(goal, variables) for goal in goals)
        return _common(weight for weight in found if weight > 0)

    def _of_goal(self, goal: ObjectiveData, variables: list[VarData]) -> float:
        """First by the very terms that were added up, since others may stand beside them."""
        weight = _common(self._terms.get(key, 0.0) / w for key, w in _terms(goal).items() if w)
        if weight > 0:
            return weight
        translate = self._translate
        whole, part = translate(self._objective.expr), translate(goal.expr)
        moving = translate.columns.depending_on(map(translate.column, variables))
        ratio = _common(whole.get(m, 0.0) / c for m, c in part.items() if moving.intersection(m))
        return ratio * int(goal.sense) * int(self._objective.sense)


def _common(numbers: Iterable[float]) -> float:
    """Their value if they are all the same, and NaN otherwise."""
    first, *rest = list(numbers) or [math.nan]
    return first if all(math.isclose(first, other) for other in rest) else math.nan


def _terms(objective: ObjectiveData) -> dict[int, float]:
    """What is minimised, as the weights of the nodes that it adds up, by id."""
    value = Evaluator()
    weights: dict[int, float] = {}
    stack: list[tuple[Expr, float]] = [(objective.expr, float(objective.sense))]

    def is_number(node: Expr) -> bool:
        return all(variable.fixed for variable in variables_in(node).values())

    while stack:
        node, weight = stack.pop()
        is_product = node.__class__ is ex.ProductExpression
        if isinstance(node, ex.SumExpression) or (
            not is_leaf(node) and node.is_named_expression_type()
        ):
            stack += [(child, weight) for child in node.args]
        elif isinstance(node, ex.NegationExpression):
            stack.append((node.arg(0), -weight))
        elif is_number(node):
            continue
        elif is_product and is_number(node.arg(0)):
            stack.append((node.arg(1), weight * value(node.arg(0))))
        elif is_product and is_number(node.arg(1)):
            stack.append((node.arg(0), weight * value(node.arg(1))))
        elif isinstance(node, ex.DivisionExpression) and is_number(node.arg(1)):
            stack.append((node.arg(0), weight / (value(node.arg(1)) or math.nan)))
        else:
            weights[id(node)] = weights.get(id(node), 0.0) + weight
    return weights
