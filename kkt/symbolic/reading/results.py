"""The sides of a row, from whatever a rule returns: a relation, a tuple or an expression."""

from numbers import Real
from typing import Any

from kkt.symbolic.algebra.nodes import Compare, Node
from kkt.symbolic.reading.traced import Traced, added_up, operand


def settled(result: Any) -> Any:
    """What a rule returns, with formulas in place of traced values and numbers."""
    if isinstance(result, tuple | list):
        return tuple(map(settled, result))
    if not isinstance(result, Traced | Real):
        return None
    node, loops = operand(result)
    if isinstance(node, Compare):
        return Compare(
            node.operator, (added_up(node.args[0], loops), added_up(node.args[1], loops))
        )
    return added_up(node, loops)


def expression_of(result: Any, _: Any) -> tuple[Node] | None:
    return None if result is None or isinstance(result, tuple) else (result,)


def bound_of(result: Any, side: str | None, variable: Node) -> tuple[Node, Node] | None:
    lower, upper = result if isinstance(result, tuple) else (result, result)
    return relation_of((lower, variable, upper), side, False)


def relation_of(result: Any, side: str | None, equality: bool) -> tuple[Node, Node] | None:
    """The smaller and larger sides, if the rule's result has a row of this kind."""
    if isinstance(result, Compare):
        is_kind = (result.operator == "==") == equality and side is None
        return (result.args[:: -1 if result.operator == ">=" else 1]) if is_kind else None  # type: ignore[return-value]
    if not isinstance(result, tuple):
        return None
    if len(result) == 2 or equality:
        return result[:2] if equality else None
    lower, body, upper = result
    is_lower = side == "lower" or (side is None and upper is None)
    pair = (lower, body) if is_lower else (body, upper)
    return None if None in pair else pair
