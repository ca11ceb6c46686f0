"""Warnings for an answer that meets the loss model's equations, but that no network could have."""

import numpy as np

from bilevel.opf.losses.base import LossModel, PowerFlow
from bilevel.tolerances import MARKET_KKT_POWER

_MOST_LOSS = 0.25
"""Share of what is supplied. Real networks lose 1 to 10%."""
_MOST_LOSS_MISMATCH = 2.0
"""A ratio. The two sums differ by a few percent where the nodal approximation holds."""


def loss_warnings(
    physics: LossModel, flow: PowerFlow, power_scale: float, base: float
) -> tuple[str, ...]:
    """A sentence if the losses are negative, vast, or not what the flows would lose."""
    if physics.is_linear:
        return ()
    lost = flow.bus_losses.sum()
    by_flows = physics.conductance @ (flow.flows / physics.topology.susceptance) ** 2
    supplied = np.maximum(flow.injection, 0.0).sum()
    rounding = MARKET_KKT_POWER * power_scale
    if lost < -rounding:
        fault = f"are negative, {lost * base:.6g} MW: the network makes power"
    elif lost > _MOST_LOSS * supplied + rounding:
        fault = f"are implausible: {lost * base:.6g} MW of the {supplied * base:.6g} MW injected"
    elif (
        max(lost, by_flows) > _MOST_LOSS_MISMATCH * min(lost, by_flows) + 0.01 * supplied + rounding
    ):
        fault = (
            f"are implausible: {lost * base:.6g} MW, where the flows lose {by_flows * base:.6g} MW"
        )
    else:
        return ()
    advice = "Compare with another loss model before you trust the cost or the prices."
    if negative := np.count_nonzero(physics.conductance < 0):
        advice = f"The resistance is negative on {negative} of the branches. {advice}"
    return (f"The {physics.name} losses {fault}. {advice}",)
