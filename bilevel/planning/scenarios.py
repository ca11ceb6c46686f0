"""Scenarios: how much load there is, and for how many hours."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bilevel.arrays import Floats
from bilevel.errors import listed
from bilevel.grid.network import Network

_SCENARIOS_TO_QUOTE = 3


@dataclass(frozen=True)
class Scenario:
    """`hours` of operation. `demand_mw` replaces Pd at some buses; `load_scale` multiplies all.

    Buses go by number or by name.
    """

    hours: float = 8760.0
    load_scale: float = 1.0
    name: str = ""
    demand_mw: Mapping[Any, float] | None = None

    def demand(self, network: Network) -> Floats:
        """Pd at each bus of `network`."""
        demand = network.buses.demand_mw.copy()
        if self.demand_mw:
            demand[network.positions(list(self.demand_mw))] = list(self.demand_mw.values())
        return demand * self.load_scale


def scenario_names(scenarios: Sequence[Scenario]) -> list[str]:
    """Each scenario's name, or its number from 1."""
    return [one.name or str(number) for number, one in enumerate(scenarios, 1)]


def scenario_warnings(warnings: Iterable[tuple[str, Sequence[str]]]) -> list[str]:
    """The warnings of the first few scenarios that have any, from pairs of a name and warnings."""
    doubtful = [(name, sentences) for name, sentences in warnings if sentences]
    shown, others = doubtful[:_SCENARIOS_TO_QUOTE], doubtful[_SCENARIOS_TO_QUOTE:]
    lines = [f"Scenario {name}: {one}" for name, sentences in shown for one in sentences]
    if others:
        lines.append(f"Other scenarios have such warnings: {listed([one[0] for one in others])}.")
    return lines
