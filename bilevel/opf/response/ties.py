"""A clearing's ties as moves of the quantities that a leader uses."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bilevel.arrays import Floats
from bilevel.opf.direct.clearing import Clearing
from bilevel.opf.response.link import Place
from bilevel.opf.response.quantities import ClearedQuantities
from bilevel.opf.ties import DispatchTies, PriceTies
from bilevel.tolerances import ACTIVE, RANK
from kkt.parametric import TieSet

PRIMAL = (
    "generation",
    "curve_cost",
    "angle",
    "circuit_flow",
    "lossless_angle",
    "half_marginal_loss",
)
_PRICES = ("balance", "price", "lossless_flow", "loss_spread")
_LIMITS = ("generation_min", "generation_max", "flow_min", "flow_max")
DUAL = (*_PRICES, *_LIMITS)
"""With `PRIMAL`, the families whose ties are known."""


def dispatch_moves(
    here: ClearedQuantities, ties: DispatchTies | None, outputs: Sequence[Place]
) -> TieSet:
    if ties is None:
        return TieSet.single(len(outputs))
    point, problem = ties.cleared.point, ties.cleared.problem
    moves = np.zeros((len(outputs), ties.directions.shape[1]))
    for column, direction in enumerate(ties.directions.T):
        # A tie leaves the losses as they are, so every quantity is linear along it.
        flow = problem.power_flow(point.x + direction, point.flow) or point.flow
        moved = problem.point(point.x + direction, point.mu, point.gamma, flow)
        there = ClearedQuantities(here.layout, replace(ties.cleared, point=moved), here.in_service)
        rise = problem.offers.dispatch(problem.offers.curve_slope * direction)
        there.curve_cost = here.curve_cost + rise - problem.offers.fixed
        for row, (family, at) in enumerate(outputs):
            if family in PRIMAL:
                moves[row, column] = there[family][at] - here[family][at]
    moves[np.abs(moves) < RANK] = 0.0
    return TieSet(moves, ties.limits, ties.room)


def price_moves(
    here: ClearedQuantities, cleared: Clearing, ties: PriceTies | None, outputs: Sequence[Place]
) -> tuple[TieSet, list[Place]]:
    """Also the quantities whose two limits coincide: each adds a last direction, by its `min`."""
    count = ties.directions.shape[1] if ties else 0
    changes = _price_changes(here, cleared, ties) if ties else {}
    none = np.zeros(count)
    moves = np.zeros((len(outputs), count))
    pinned: dict[Place, Floats] = {}
    rises: list[tuple[int, Place]] = []
    for row, (family, at) in enumerate(outputs):
        if family in _PRICES and ties:
            moves[row] = changes[family][at]
        elif family in _LIMITS:
            kind, side = family.split("_")
            signed = changes[kind][at] if ties else none
            at_lower, at_upper = _reached(here, cleared, kind, at)
            if at_lower and at_upper:
                pinned[Place(f"{kind}_min", at)] = signed
                rises.append((row, Place(f"{kind}_min", at)))
            if side == "min" and at_lower:
                moves[row] = signed
            elif side == "max" and at_upper and not at_lower:
                moves[row] = -signed
    together = np.zeros((len(outputs), len(pinned)))
    for row, place in rises:
        together[row, list(pinned).index(place)] = 1.0
    signed = np.reshape(list(pinned.values()), (len(pinned), count))
    own, unit = ties.limits if ties else np.zeros((0, 0)), np.eye(len(pinned))
    limits = np.block(
        [[own, np.zeros((len(own), len(pinned)))], [-signed, -unit], [0.0 * signed, -unit]]
    )
    room = [
        *(ties.room if ties else ()),
        *(here[family][at] for family, at in pinned),
        *(here[family.replace("min", "max")][at] for family, at in pinned),
    ]
    moves[np.abs(moves) < RANK] = 0.0
    matters = limits.any(axis=1)
    return TieSet(np.hstack([moves, together]), limits[matters], np.array(room)[matters]), [*pinned]


def _price_changes(
    here: ClearedQuantities, cleared: Clearing, ties: PriceTies
) -> dict[str, Floats]:
    """By family, a column per direction. For limits, the lower multiplier less the upper."""
    point, physics, layout = cleared.point, cleared.problem.physics, here.layout
    columns: list[dict[str, Floats]] = []
    for direction in ties.directions.T:
        gamma = np.zeros_like(point.gamma)
        gamma[ties.rows] = direction[len(point.mu) :]
        lam, price = physics.multipliers(point.flow, direction[: len(point.mu)], gamma)
        across = (lam[layout.ends[1]] - lam[layout.ends[0]]) * layout.is_disjunctive
        columns.append(
            physics.follower_values(point.flow.injection, lam)
            | {"balance": lam, "price": price, "generation": -price[layout.generator_bus]}
            | {"flow": -np.where(here.in_service, here.spread(gamma), across)}
        )
    return {family: np.column_stack([one[family] for one in columns]) for family in columns[0]}


def _reached(here: ClearedQuantities, cleared: Clearing, kind: str, at: int) -> tuple[bool, bool]:
    """Whether a generator or a branch is at its lower limit, and whether at its upper one."""
    layout, problem = here.layout, cleared.problem
    if kind == "generation":
        if layout.is_fixed[at]:
            return False, False
        base, now = layout.network.base_mva, here.generation[at]
        lower = layout.network.generators.p_min_mw[at] / base
        upper = cleared.inputs.capacities_mw[at] / base
    elif here.in_service[at]:
        built = int(here.in_service[:at].sum())
        now = cleared.point.flow.flows[built]
        lower, upper = problem.flow_lower[built], problem.flow_upper[built]
    else:
        return (bool(layout.is_disjunctive[at]),) * 2
    near = ACTIVE * problem.power_scale
    return bool(now <= lower + near), bool(now >= upper - near)
