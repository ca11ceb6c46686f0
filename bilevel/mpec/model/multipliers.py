"""Every multiplier that the model uses must be bound by some follower's conditions."""

import math
from collections.abc import Iterable, Sequence

from pyomo.core.base.component import ComponentData
from pyomo.core.base.var import VarData

import kkt
from bilevel.errors import InputError
from kkt.algebra.translate import Alias
from kkt.families import is_store
from kkt.nested import InnerMultiplier
from kkt.walk import Expr, variables_in


class Multipliers:
    """Attributes:
    idle: those that are zero whatever happens.
    aliases: those of blocks inside a follower, by id, in terms of the follower's own.
    dependent: both kinds.
    """

    def __init__(self, systems: Sequence[kkt.KktSystem]) -> None:
        self.dependent: list[InnerMultiplier] = []
        self._bound: set[int] = set()
        for system in systems:
            self.dependent += [InnerMultiplier(v, None, 0.0) for v in system.idle_multipliers()]
            self.dependent += system.inner_multipliers()
            for row in system.rows:
                if row.binds:
                    self._bound.add(id(row.multiplier))
                    if _is_restricted(row.multiplier, row.equality):
                        raise _restricted(f"The multiplier of '{row.name}'")
        self.idle = [one.variable for one in self.dependent if one.target is None]
        self._bound.update(map(id, self.idle))
        self.aliases = {}
        for variable, target, factor in self.dependent:
            if target is not None:
                if _is_restricted(variable, target.lb is None):
                    raise _restricted(f"The multiplier '{variable.name}'")
                self.aliases[id(variable)] = Alias(target, factor)

    def refuse_free(self, used: Iterable[VarData]) -> None:
        """To a solver it would be a variable of the leader, who would set its own prices."""
        for variable in used:
            if id(variable) not in self._bound and is_store(variable.parent_block()):
                owner = variable.parent_block().parent_block()
                raise InputError(
                    f"The model uses '{variable.name}', a multiplier of '{owner}', which is not "
                    "a follower and lies in none. List it in followers=."
                )

    def refuse_without_unit(self, owner: ComponentData, expr: Expr) -> None:
        for key, variable in variables_in(expr).items():
            if key in self.aliases and math.isnan(self.aliases[key].factor):
                inner = variable.parent_block().parent_block()
                raise InputError(
                    f"'{owner.name}' uses a multiplier of '{inner.name}', which has no meaning: "
                    "the objective of the follower around that block does not hold the block's "
                    "own objective times a positive number. Add up the blocks' objectives, or "
                    "ask for the follower's multiplier with kkt.multiplier."
                )


def _is_restricted(multiplier: VarData, equality: bool) -> bool:
    return multiplier.fixed or multiplier.bounds != (None if equality else 0, None)


def _restricted(what: str) -> InputError:
    return InputError(
        f"{what} is fixed or has bounds. State that as a constraint of the leader instead."
    )
