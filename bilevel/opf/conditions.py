"""The KKT conditions of a case on its own, to print or to check."""

from typing import Any

from pyomo.core import Block, ConcreteModel

import kkt
from bilevel.grid import Network, load_case
from bilevel.opf.embedding import add_opf
from bilevel.opf.follower.model import OpfFollower

_MOST_BUSES_DENSE = 300
"""Beyond this B_Loss is not written out, and the sparse form's own equations are labelled 8."""
_MOST_BUS_PERIODS_SHOWN = 3000


def periods_to_show(network: Network) -> int:
    """The formulas are the same for any number of periods from three: first, between and last."""
    return min(len(network.horizon), max(3, _MOST_BUS_PERIODS_SHOWN // len(network.buses)), 168)


def opf_conditions(
    case: Any, losses: str = "nodal", b_loss: str = "resistance", **terms: Any
) -> tuple[OpfFollower, kkt.KktSystem]:
    """The OPF as a follower in a model of its own, in the paper's form if it is small enough."""
    network, model = load_case(case), ConcreteModel()
    model.market = Block()
    is_small = len(network.buses) ** 2 * len(network.horizon) <= _MOST_BUSES_DENSE**2
    form = "paper" if is_small and network.by_period("branches.in_service").all() else "sparse"
    follower = add_opf(model.market, network, losses, b_loss, form=form, **terms)
    return follower, kkt.derive(model.market)
