"""What the Pyomo follower offers to a loss model that declares its equations, with no Pyomo."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from bilevel.arrays import Floats

Expr = Any
"""A number or a Pyomo expression."""


@dataclass(frozen=True)
class Circuit:
    """A branch in per unit. A candidate's `susceptance` and `conductance` include its `switch`."""

    key: int
    from_bus: int
    to_bus: int
    susceptance: Expr
    conductance: Expr
    shift: float
    switch: Expr


class NetworkEquations(Protocol):
    """The follower's network side. `follower.circuits.Circuits` describes each member."""

    block: Any
    buses: list[int]
    all: list[Circuit]
    is_compact: bool
    plain_injection: Mapping[int, Expr]
    angle_difference: dict[int, Expr]

    def potential(self, name: str, symbol: str, latex: str, label: str = "8") -> Any: ...

    def laplacian_times(self, weight: str, potential: Any) -> dict[int, Expr]: ...

    def solve_for(
        self, potential: Any, right: Mapping[int, Expr], name: str, symbol: str
    ) -> Callable[[int], Expr]: ...

    def injection_sums(self, name: str, symbol: str, matrix: Floats) -> Any: ...
