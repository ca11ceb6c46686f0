"""Filling the user's import Suffixes, as a solver would."""

from collections.abc import Iterator

from pyomo.common.collections import ComponentMap
from pyomo.core import Constraint, Var
from pyomo.core.base.component import ComponentData

import kkt
from bilevel.mpec.model.reading import BilevelModel
from kkt.conditions import Row
from kkt.families import lies_in

_KINDS = {"dual": Constraint, "rc": Var}


def fill_suffixes(model: BilevelModel) -> list[str]:
    """From the multipliers of an answer that has been loaded. Returns notes on what is left out."""
    notes = []
    values = ComponentMap()
    if any(suffix.local_name in _KINDS for suffix in model.suffixes):
        for follower in model.followers:
            if follower.has_integers:
                notes.append(f"'{follower.block.name}' has integer variables, and so no duals.")
                continue
            for source, value in _sensitivities(kkt.derive(follower.block)):
                values[source] = values.get(source, 0.0) + value
    for suffix in model.suffixes:
        kind, scope = _KINDS.get(suffix.local_name), suffix.parent_block()
        if kind is None:
            notes.append(f"The Suffix '{suffix.name}' was not filled: only dual and rc are.")
            continue
        suffix.clear_all_values()
        suffix.update((c, v) for c, v in values.items() if c.ctype is kind and lies_in(c, scope))
        if kind is Constraint and model.leader.constraints and scope is model.leader.block:
            notes.append(f"'{suffix.name}' holds the followers' duals; the leader has none.")
    return notes


def _sensitivities(system: kkt.KktSystem) -> Iterator[tuple[ComponentData, float]]:
    """The rise in the follower's objective per unit added to a limit, as Pyomo signs it."""
    yield from ((variable, 0.0) for variable in system.variables)
    for row in system.rows:
        price = row.multiplier.value or 0.0
        yield row.source, int(system.objective.sense) * _sign(row) * price + 0.0


def _sign(row: Row) -> int:
    """+1 if the slack rises with what Pyomo takes for the body."""
    if row.side is not None:
        return 1 if row.side == "lower" else -1
    lower, body, _ = row.source.to_bounded_expression()
    if not row.equality:
        return -1 if lower is None else 1
    # With variables on both sides, the body is the left one less the right one.
    if body is not row.larger and body is not row.smaller:
        body = row.source.expr.arg(0)
    return 1 if body is row.larger else -1
