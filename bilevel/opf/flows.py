"""Angles, flows and losses in the user's units, and the power flow of Eq. 12."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bilevel.arrays import Floats
from bilevel.errors import InputError, listed
from bilevel.grid import load_case
from bilevel.grid.names import Key
from bilevel.grid.network import Network
from bilevel.grid.snapshot import snapshot
from bilevel.grid.topology import summed
from bilevel.opf.losses import loss_model
from bilevel.opf.losses.base import LossModel, PowerFlow
from bilevel.records import Record, Tabular, plain, records


@dataclass(frozen=True, eq=False, repr=False)
class Flows(Tabular):
    """The state of a network at a dispatch. Arrays follow the network's tables.

    Attributes:
        dispatch_mw: each generator's output.
        angle_deg: δ.
        flow_mw: Hδ, the flow that ratings limit, positive from `from_bus` to `to_bus`.
        sending_mw: the flow at the from end, Eq. 13.
        receiving_mw: the flow at the to end, Eq. 14.
        loss_share_mw: the loss that each bus carries, Eq. 10.
        marginal_loss: MW of loss per MW injected at each bus and taken at the reference, Eq. 9.
    """

    network: Network
    dispatch_mw: Floats
    angle_deg: Floats
    flow_mw: Floats
    sending_mw: Floats
    receiving_mw: Floats
    loss_share_mw: Floats
    marginal_loss: Floats

    @property
    def middle_mw(self) -> Floats:
        """The mean of the sending and receiving flows."""
        return 0.5 * (self.sending_mw + self.receiving_mw)

    @property
    def losses_mw(self) -> float:
        """The total loss."""
        return float(self.loss_share_mw.sum()) if len(self.loss_share_mw) else np.nan

    def to_dict(self) -> Record:
        found = flow_columns(self, self.network.buses.demand_mw, self.network.branches.rating_mw)
        tables = {name: records(**columns) for name, columns in found.items()}
        return {"case": self.network.name, "losses_mw": plain(self.losses_mw), **tables}


def flow_columns(found: Any, demand_mw: Floats, rating_mw: Floats) -> dict[str, Record]:
    """The columns of the tables of a `Flows`, or of a result with its arrays by period."""
    network = found.network
    return {
        "buses": {
            "bus": network.buses.number,
            **network.buses.name_column(),
            "demand_mw": demand_mw,
            "angle_deg": found.angle_deg,
            "loss_share_mw": found.loss_share_mw,
            "marginal_loss": found.marginal_loss,
        },
        "generators": {
            "row": network.generators.row,
            **network.generators.name_column(),
            "bus": network.generators.bus,
            "p_mw": found.dispatch_mw,
        },
        "branches": {
            "row": network.branches.row,
            **network.branches.name_column(),
            "from_bus": network.branches.from_bus,
            "to_bus": network.branches.to_bus,
            "rating_mw": rating_mw,
            "flow_mw": found.flow_mw,
            "sending_mw": found.sending_mw,
            "receiving_mw": found.receiving_mw,
            "middle_mw": 0.5 * (found.sending_mw + found.receiving_mw),
        },
    }


def flow_fields(physics: LossModel, flow: PowerFlow, base_mva: float) -> dict[str, Floats]:
    """The fields of `Flows` that follow from a power flow."""
    grid = physics.topology
    branch_losses = physics.conductance * (flow.flows / grid.susceptance) ** 2
    sending = flow.flows + physics.sending_share * branch_losses
    _, delivered = physics.multipliers(flow, np.ones(len(grid.references)), np.zeros_like(sending))
    return {
        "angle_deg": np.degrees(grid.angles(flow.angles)),
        "flow_mw": flow.flows * base_mva,
        "sending_mw": sending * base_mva,
        "receiving_mw": (sending - branch_losses) * base_mva,
        "loss_share_mw": flow.bus_losses * base_mva,
        "marginal_loss": 1.0 - delivered,
    }


def power_flow(
    case: Any,
    dispatch_mw: ArrayLike,
    losses: str = "nodal",
    b_loss: str = "resistance",
    reference_bus: Key | None = None,
) -> Flows:
    """The modified power flow of Eq. 12–14 for a dispatch, in MW per generator.

    The first generator at each reference bus takes up its island's mismatch and losses. Any
    storage, DC lines and bids are idle, and of several periods the first is taken.
    """
    network = snapshot(load_case(case))
    if reference_bus is not None:
        network = network.with_reference(reference_bus)
    dispatch = np.array(dispatch_mw, dtype=float)
    if dispatch.shape != (len(network.generators),) or not np.isfinite(dispatch).all():
        raise InputError(
            f"dispatch_mw needs a finite number for each of {len(network.generators)} generators"
        )
    physics, buses = loss_model(network, losses, b_loss), network.buses
    at_bus = network.positions(network.generators.bus)
    injection = summed(at_bus, dispatch, len(buses)) - buses.demand_mw - buses.shunt_mw
    flow = physics.power_flow(injection / network.base_mva)
    if flow is None:
        raise InputError(f"{network.name}: the power flow has no solution at this dispatch")
    for island, reference in enumerate(physics.topology.references):
        missing = flow.imbalance[island] * network.base_mva
        slack = np.flatnonzero(at_bus == reference)
        if len(slack):
            dispatch[slack[0]] += missing
        elif abs(missing) > 1e-6:
            members = listed(buses.number[physics.topology.island == island].tolist())
            raise InputError(
                f"{network.name}: reference bus {buses.number[reference]} has no generator to take "
                f"up the {missing:.6g} MW that buses {members} lack; choose another reference_bus"
            )
    return Flows(network, dispatch, **flow_fields(physics, flow, network.base_mva))
