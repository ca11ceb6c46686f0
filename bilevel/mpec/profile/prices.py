"""Which prices a profile follows."""

from collections.abc import Mapping, Sequence
from typing import Any

from pyomo.core import Expression, Var

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.mpec.model.reading import BilevelModel
from bilevel.mpec.profile.steps import spread_of
from kkt.families import is_store, lies_in
from kkt.walk import Expr, fold, is_leaf, variables_in

_MOST_PRICES = 3


def checked_prices(prices: Any) -> dict[str, Expr]:
    if not isinstance(prices, Mapping) or not all(
        getattr(price, "is_numeric_type", bool)() and not price.is_indexed()
        for price in prices.values()
    ):
        raise InputError("prices maps names to single expressions, such as market.price[5]")
    return {str(name): price for name, price in prices.items()}


def prices_in(read: BilevelModel) -> dict[str, Expr]:
    """The multipliers in the leader's objective, or the followers' own expressions of them."""
    found: dict[str, Expr] = {}

    def is_price(node: Expr) -> bool:
        if getattr(node, "ctype", None) is Expression:
            is_theirs = any(lies_in(node, level.block) for level in read.followers)
            return is_theirs and any(map(is_price, variables_in(node).values()))
        return getattr(node, "ctype", None) is Var and is_store(node.parent_block())

    def note(node: Expr) -> Sequence[Expr]:
        if is_price(node):
            found[node.name.replace(".kkt_multipliers.", ": price of ")] = node
        return () if is_leaf(node) or is_price(node) else node.args

    fold(read.leader.objective.expr, note, lambda *_: (), {}, note)
    return found


def most_changed(series: dict[str, Floats]) -> dict[str, Floats]:
    chosen = sorted(series, key=lambda name: -spread_of(series[name]))[:_MOST_PRICES]
    return {name: series[name] for name in chosen if name == chosen[0] or spread_of(series[name])}
