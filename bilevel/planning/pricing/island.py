"""One island's market in the offers alone, with the angles and λ eliminated.


Around the incumbent's dispatch, with s the change in generation and v = B_Loss·s, each island's
balance and each flow is exactly  c(0) + J·s + Σ_b w_b·s_b·v_b,  where w is 1 for the balance and
minus the shift factor for a flow. Powers are in per unit.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from bilevel.arrays import Floats, Ints
from bilevel.opf.direct.clearing import Clearing
from bilevel.planning.pricing.response import Tariffs

Side = tuple[int, int]
"""A limited branch, by its place among an island's, and 1 for its upper limit or −1."""


@dataclass(frozen=True)
class Variation:
    """A dispatch x̂, and the least room that any linearisation predicts there on each line."""

    name: str
    move: Floats
    margins: dict[Side, float]


@dataclass
class Island:
    """One island in one scenario. `buses` lists those with offers first, then other loads."""

    name: str
    scenario: int
    offers: Ints
    slot: Ints
    buses: Ints
    start: Floats
    down: Floats
    up: Floats
    quadratic: Floats
    slope: Floats
    group: Ints
    energy_price: float
    slopes: Floats
    weights: Floats
    b_loss: Floats
    room: dict[Side, float]
    sides: list[Side]
    """The limits that may bind."""
    variations: list[Variation] = field(default_factory=list)

    @property
    def sources(self) -> int:
        return int(self.slot.max()) + 1


def islands_of(tariffs: Tariffs, scenario: int, cleared: Clearing) -> list[Island]:
    problem, point = cleared.problem, cleared.point
    offers, physics, grid = problem.offers, problem.physics, problem.physics.topology
    is_limited = np.isfinite(problem.flow_lower) | np.isfinite(problem.flow_upper)
    is_priced = (cleared.demand_mw != 0) & (tariffs.study.objective != "revenue")
    group = np.where(tariffs.pays.any(axis=0), np.arange(tariffs.count) @ tariffs.pays, -1)
    uncharged = offers.curve_slope + cleared.inputs.offers[offers.generator]
    islands = []
    for label in np.unique(grid.island[offers.bus]):
        own = np.flatnonzero(grid.island[offers.bus] == label)
        sources, slot = np.unique(offers.bus[own], return_inverse=True)
        loads = np.setdiff1d(np.flatnonzero(is_priced & (grid.island == label)), sources)
        buses = np.concatenate([sources, loads])
        lines = np.flatnonzero(is_limited & (grid.island[grid.from_position] == label))
        slopes = physics.jacobian(point.flow, lines, buses)
        factors = [-row[buses] for row in physics.shift_factors(lines)]
        flows, start = point.flow.flows[lines], point.x[own]
        rooms = {1: problem.flow_upper[lines] - flows, -1: flows - problem.flow_lower[lines]}
        room = {
            (line, sign): max(float(space), 0.0)
            for sign, spaces in rooms.items()
            for line, space in enumerate(spaces)
            if math.isfinite(space)
        }
        b_loss = 0.5 * physics.hessian(point.flow, np.ones(grid.size), buses)[:, : len(sources)]
        islands.append(
            Island(
                name=f"{scenario}.{label}",
                scenario=scenario,
                offers=own,
                slot=slot,
                buses=buses,
                start=start,
                down=offers.lower[own] - start,
                up=offers.upper[own] - start,
                quadratic=offers.quadratic[own],
                slope=2.0 * offers.quadratic[own] * start + uncharged[own],
                group=group[offers.generator[own]].astype(np.int64),
                energy_price=float(point.mu[label]),
                slopes=np.vstack([slopes[label], slopes[len(point.mu) :]]),
                weights=np.vstack([np.ones(len(buses)), *factors]),
                b_loss=b_loss,
                room=room,
                sides=list(room),
            )
        )
    return islands
