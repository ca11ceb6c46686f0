"""What the Pyomo follower offers to a loss model that declares its equations, with no Pyomo."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from bilevel.arrays import Floats

Expr = Any
"""A number or a Pyomo expression."""
Index = Any
"""A bus's number or an element's row; with periods, a pair of that and the period's position."""


@dataclass(frozen=True)
class Circuit:
    """A branch in per unit. A candidate's `susceptance` and `conductance` include its `switch`.

    `across` gives the weights of the angles in its angle difference: those of its two ends,
    unless the network has couplers.
    """

    key: Index
    from_bus: Index
    to_bus: Index
    susceptance: Expr
    conductance: Expr
    shift: float
    switch: Expr
    across: tuple[tuple[Index, float], ...]


class NetworkEquations(Protocol):
    """The follower's network side. `follower.circuits.Circuits` describes each member."""

    block: Any
    buses: list[Index]
    buses_by_period: list[list[Index]]
    is_compact: bool
    plain_injection: Mapping[Index, Expr]

    def potential(self, name: str, symbol: str, meaning: str, label: str = "8") -> Any: ...

    def products(
        self, one: Mapping[Index, Expr], other: Mapping[Index, Expr]
    ) -> Mapping[Index, Expr]: ...

    def nothing(self) -> Mapping[Index, Expr]: ...

    def half_losses(self) -> Mapping[Index, Expr]: ...

    def conductance_times(self, potential: Any) -> Mapping[Index, Expr]: ...

    def solve_for(
        self,
        potential: Any,
        right: Mapping[Index, Expr],
        name: str,
        symbol: str,
        transposed: bool = False,
    ) -> Callable[[Index], Expr]: ...

    def injection_sums(self, name: str, symbol: str, matrix: Floats) -> Any: ...
