"""`add_opf`: the market as a follower inside any Pyomo model."""

from collections.abc import Mapping, Sequence
from typing import Any

from pyomo.core.base.block import BlockData

import kkt
from bilevel.errors import InputError
from bilevel.grid import load_case
from bilevel.grid.names import Key
from bilevel.grid.network import Candidate
from bilevel.grid.periods import Selection
from bilevel.opf.follower.model import OpfFollower
from bilevel.opf.follower.terms import Terms
from bilevel.opf.horizon.solver import check_size
from bilevel.opf.losses.equations import Expr
from bilevel.opf.response.horizon.link import ParametricHorizon
from bilevel.opf.response.link import MarketLink
from bilevel.opf.response.parametric import ParametricMarket
from kkt.annotations import annotations_of

FORMS = ("sparse", "paper")
MOST_ELEMENT_PERIODS = 200_000
"""Periods × (buses + generators + branches + storage) of one follower."""
ByKey = Mapping[Any, Expr] | None


def add_opf(
    block: Any,
    case: Any,
    losses: str = "nodal",
    b_loss: str = "resistance",
    *,
    demand: ByKey = None,
    offers: ByKey = None,
    quadratic_offers: ByKey = None,
    offer_blocks: ByKey = None,
    capacities: ByKey = None,
    units_in_service: ByKey = None,
    ratings: ByKey = None,
    branches_in_service: ByKey = None,
    charges: ByKey = None,
    bids: ByKey = None,
    bid_quantities: ByKey = None,
    storage_mw: ByKey = None,
    storage_mwh: ByKey = None,
    dc_ratings: ByKey = None,
    emission_price: Expr = None,
    emission_cap: Expr = None,
    circuits: Sequence[tuple[Candidate, Expr]] = (),
    reference_bus: Key | None = None,
    periods: Selection = None,
    form: str = "sparse",
) -> OpfFollower:
    """Fill an empty Block with the OPF of `case`, to pass to `solve` as a follower.

    Each mapping replaces the case's values with numbers or expressions in the leader's variables.
    Buses go by their numbers and other elements by their rows in the case, from 1; or any of them
    by its name in the source. With periods, one follower clears them all. A value then holds in
    every period, unless it is a list or an indexed variable with one for each, or its key is a
    pair of the element and a period.

    Args:
        demand: Pd in MW, by bus.
        offers: the linear cost in $/MWh that a generator offers.
        quadratic_offers: the quadratic cost in $/MW²h that it offers.
        offer_blocks: the $/MWh of one block, by generator and the block's number from 1.
        capacities: Pmax in MW, which any availability then scales.
        units_in_service, branches_in_service: a binary, by generator and by branch.
        ratings: branch ratings in MW.
        charges: $/MWh that the generators at a bus pay, by bus.
        bids, bid_quantities: a bid's $/MWh and its MW.
        storage_mw: a storage unit's power. Its limit on charging keeps its ratio to that.
        storage_mwh: its capacity.
        dc_ratings: a DC line's limit in MW, each way if it runs both ways.
        emission_price, emission_cap: $ per tonne, and tonnes over all periods.
        circuits: pairs of a candidate and a binary that builds one circuit of it.
        periods: "all" of the case's, the first so many, or a slice. By default, the network's.
        form: `sparse` has two more variables per bus for B_Loss. `paper` is Eq. 15–18 as printed,
            with B_Loss dense; it takes no branches that are switched or out.
    """
    given = dict(locals())
    for name in ("block", "case", "losses", "b_loss", "reference_bus", "periods", "form"):
        del given[name]
    if not isinstance(block, BlockData) or any(True for _ in block.component_objects()):
        raise InputError("add_opf needs one empty Block, such as model.market = Block()")
    if form not in FORMS:
        raise InputError(f"form is {form!r}; choose from {', '.join(FORMS)}")
    network = load_case(case).select_periods(periods)
    if network.cost_problem:
        raise InputError(network.cost_problem)
    if form == "paper" and (
        circuits or branches_in_service or not network.by_period("branches.in_service").all()
    ):
        raise InputError("B_Loss changes with the circuits built, so they need form='sparse'")
    check_size(network, MOST_ELEMENT_PERIODS, "Give each day a follower of its own, with periods=.")
    terms = Terms.of(
        network if reference_bus is None else network.with_reference(reference_bus), **given
    )
    follower = OpfFollower(block, terms, losses, b_loss, is_compact=form == "paper")
    kkt.attach_direct_solve(
        block, (ParametricMarket if terms.is_plain else ParametricHorizon)(follower)
    )
    return follower


def clearing_of(follower: OpfFollower) -> Any:
    link = annotations_of(follower.block).uncopied.direct_solve
    assert isinstance(link, MarketLink)
    return link.clearing()
