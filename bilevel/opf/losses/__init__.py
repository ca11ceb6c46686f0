"""The loss models, one file each. A new one is a subclass of `LossModel` listed here."""

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.grid.couplers import Couplers, reactances
from bilevel.grid.network import Branches, Network
from bilevel.grid.topology import Topology
from bilevel.opf.losses.base import LossModel
from bilevel.opf.losses.branch import BranchLosses
from bilevel.opf.losses.nodal import NodalLosses
from bilevel.opf.losses.none import NoLosses

LOSS_MODELS: dict[str, type[LossModel]] = {
    "none": NoLosses,
    "nodal": NodalLosses,
    "branch": BranchLosses,
}
B_LOSS_FORMULAS = ("resistance", "conductance")


def conductances(branches: Branches, b_loss: str) -> Floats:
    """G of each branch: r/(x·tap)² for `resistance` (Eq. 8), r/(r² + x²) otherwise (Eq. 7)."""
    if b_loss not in B_LOSS_FORMULAS:
        raise InputError(f"b_loss is {b_loss!r}; choose from {', '.join(B_LOSS_FORMULAS)}")
    if b_loss == "resistance":
        return branches.r / reactances(branches) ** 2
    return branches.r / (branches.r**2 + (reactances(branches) / branches.tap) ** 2)


def loss_model(
    network: Network, losses: str, b_loss: str, couplers: Couplers | None = None
) -> LossModel:
    """The physics of `network` under the named loss model."""
    if losses not in LOSS_MODELS:
        raise InputError(f"losses is {losses!r}; choose from {', '.join(LOSS_MODELS)}")
    model = LOSS_MODELS[losses]
    grid = Topology(network, couplers)
    conductance = conductances(network.branches, b_loss) * grid.stiffness**2
    return model(grid, np.zeros_like(conductance) if model.is_linear else conductance)
