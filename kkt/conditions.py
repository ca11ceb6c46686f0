"""The pieces of a KKT system. The Lagrangian is f − Σ multiplier · slack over all rows."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from pyomo.core.base.component import ComponentData
from pyomo.core.base.var import VarData

from kkt.walk import Expr


class Stationarity(NamedTuple):
    """The derivative of the Lagrangian by one follower variable, which must be zero."""

    variable: VarData
    family: str
    place: Any
    derivative: Expr


@dataclass(slots=True, eq=False)
class Row:
    """One side of a constraint or bound, `smaller <= larger`, or an equality, with its multiplier.

    An equality's body is `larger`. A row that holds no follower variable does not bind the
    follower: it must hold, and its multiplier is zero.
    """

    source: ComponentData
    family: str
    index: Any
    side: str | None
    smaller: Expr
    larger: Expr
    equality: bool
    multiplier: VarData
    binds: bool

    @property
    def slack(self) -> Expr:
        return self.larger - self.smaller

    @property
    def is_pair(self) -> bool:
        return self.binds and not self.equality

    @property
    def name(self) -> str:
        return f"{self.source.name} ({self.side})" if self.side else self.source.name
