"""`add_opf`: the market as a follower inside any Pyomo model."""

from collections.abc import Mapping, Sequence
from typing import Any

from pyomo.core.base.block import BlockData

import kkt
from bilevel.errors import InputError
from bilevel.grid import load_case
from bilevel.grid.names import Key
from bilevel.grid.network import Candidate
from bilevel.opf.follower.model import OpfFollower
from bilevel.opf.follower.terms import Expr, Terms
from bilevel.opf.response.parametric import ParametricMarket

FORMS = ("sparse", "paper")


def add_opf(
    block: Any,
    case: Any,
    losses: str = "nodal",
    b_loss: str = "resistance",
    *,
    demand: Mapping[Any, Expr] | None = None,
    offers: Mapping[Any, Expr] | None = None,
    quadratic_offers: Mapping[Any, Expr] | None = None,
    capacities: Mapping[Any, Expr] | None = None,
    ratings: Mapping[Any, Expr] | None = None,
    charges: Mapping[Any, Expr] | None = None,
    circuits: Sequence[tuple[Candidate, Expr]] = (),
    reference_bus: Key | None = None,
    form: str = "sparse",
) -> OpfFollower:
    """Fill an empty Block with the OPF of `case`, to pass to `solve` as a follower.

    Each mapping replaces the case's values with numbers or expressions in the leader's variables.
    Buses go by their numbers, generators and branches by their rows in the case, from 1; or any
    of them by its name in the source.

    Args:
        demand: Pd in MW, by bus.
        offers: the linear cost in $/MWh that a generator offers, by row.
        quadratic_offers: the quadratic cost in $/MW²h that it offers, by row.
        capacities: Pmax in MW, by row.
        ratings: branch ratings in MW, by row.
        charges: $/MWh that the generators at a bus pay, by bus.
        circuits: pairs of a candidate and a binary that builds one circuit of it.
        form: `sparse` has two more variables per bus for B_Loss. `paper` is Eq. 15–18 as printed,
            with B_Loss dense; it takes no `circuits`.
    """
    if not isinstance(block, BlockData) or any(True for _ in block.component_objects()):
        raise InputError("add_opf needs one empty Block, such as model.market = Block()")
    if form not in FORMS:
        raise InputError(f"form is {form!r}; choose from {', '.join(FORMS)}")
    if form == "paper" and circuits:
        raise InputError("B_Loss changes with the circuits built, so they need form='sparse'")
    network = load_case(case)
    if network.cost_problem:
        raise InputError(network.cost_problem)
    terms = Terms.of(
        network if reference_bus is None else network.with_reference(reference_bus),
        circuits,
        demand=demand,
        offers=offers,
        quadratic_offers=quadratic_offers,
        capacities=capacities,
        ratings=ratings,
        charges=charges,
    )
    follower = OpfFollower(block, terms, losses, b_loss, is_compact=form == "paper")
    kkt.attach_direct_solve(block, ParametricMarket(follower))
    return follower
