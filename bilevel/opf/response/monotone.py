"""What a market can do near offers at which it was solved, even though it is not convex.

Two global optima at offers a < b have (b − a)·(g_b − g_a) <= 0, since each is at least as cheap as
the other at its own offer. So between two answers the output lies between theirs. Off its limits,
the generator's price is its offer at that output.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bilevel.arrays import Floats
from bilevel.opf.direct.clearing import Clearing
from bilevel.opf.direct.optimality import is_lagrangian_convex
from bilevel.opf.losses.base import LossModel
from bilevel.opf.response.link import Place
from bilevel.opf.ties import dispatch_ties, price_ties
from bilevel.tolerances import ACTIVE
from kkt.parametric import Neighbourhood, Piece

_SHARES = (0.95, 0.5)
"""Of the moved generators' own curvature, the shares that the Lagrangian is asked to spare."""


def pieces(
    ends: Sequence[tuple[float, Clearing]], generator: int, outputs: Sequence[Place]
) -> list[Piece] | None:
    """`ends` are two parameters with their clearings. None unless the outputs are its own."""
    problem = ends[0][1].problem
    offers, near = problem.offers, ACTIVE * problem.power_scale
    own = np.flatnonzero(offers.generator == generator)
    if len(own) != 1 or any(cleared.best_optimality == "local" for _, cleared in ends):
        return None
    offer = int(own[0])
    outputs = _with_prices(outputs, ends[0][1])
    known = [Place("generation", generator), Place("price", int(offers.bus[offer]))]
    if not set(outputs) <= set(known):
        return None
    shown = [0, *(1 + known.index(place) for place in outputs)]
    (cheap_at, cheap), (dear_at, dear) = sorted(ends, key=lambda end: end[1].problem.linear[offer])
    least, most = sorted(float(one.point.x[offer]) for one in (cheap, dear))
    rise = dear.problem.linear[offer] - cheap.problem.linear[offer]
    slope, none = 2.0 * offers.quadratic[offer], np.zeros((0, 3))

    # Columns: the parameter, the output, the price.
    along_offer = np.array([[dear_at - cheap_at, 0.0, rise]])
    origin = np.array(
        [cheap_at, offers.fixed[generator] + least, cheap.problem.linear[offer] + slope * least]
    )
    along_output = (most - least) * np.array([[0.0, 1.0, slope]])
    found = []
    if least < offers.upper[offer] - near:
        found.append((origin, np.vstack([along_offer, along_output]), none))
    if least <= offers.lower[offer] + near:
        found.append((origin, along_offer, np.array([[0.0, 0.0, -problem.price_scale]])))
    if most >= offers.upper[offer] - near:
        # An answer at capacity is also optimal at the cheaper end, whose price it then has.
        if dispatch_ties(cheap) or price_ties(cheap):
            return None
        at_capacity = origin + along_output[0]
        at_capacity[2] = cheap.point.price[offers.bus[offer]]
        found.append((at_capacity, along_offer * [1.0, 0.0, 0.0], none))
    return [Piece(start[shown], edges[:, shown], rays[:, shown]) for start, edges, rays in found]


def neighbourhood(
    cleared: Clearing, slopes: Floats, outputs: Sequence[Place]
) -> Neighbourhood | None:
    """`slopes` is each generator's offer per parameter. None unless the outputs are their own.

    If the Lagrangian stays convex without b·d² for the moved generators, every other dispatch costs
    that much more here. The optimum at other offers must make it up through them.
    """
    problem, point = cleared.problem, cleared.point
    offers = problem.offers
    own = np.flatnonzero(slopes[offers.generator].any(axis=1))
    generators, quadratic = offers.generator[own], offers.quadratic[own]
    if len(np.unique(generators)) < len(own) or not len(own) or not (quadratic > 0).all():
        return None
    for share in _SHARES:
        rest = offers.quadratic.copy()
        rest[own] *= 1.0 - share
        if is_lagrangian_convex(replace(problem, offers=replace(offers, quadratic=rest)), point):
            break
    else:
        return None
    origin, by_parameter = np.zeros(len(outputs)), np.zeros((len(outputs), slopes.shape[1]))
    by_move, rays = np.zeros((2, len(outputs), len(own)))
    for row, (family, at) in enumerate(_with_prices(outputs, cleared)):
        matches = np.flatnonzero((generators if family == "generation" else offers.bus[own]) == at)
        if family not in ("generation", "price") or not len(matches):
            return None
        k = matches[0]
        if family == "generation":
            origin[row], by_move[row, k] = offers.fixed[at] + point.x[own[k]], 1.0
        else:
            origin[row] = problem.marginal_cost(point.x)[own[k]]
            by_parameter[row], by_move[row, k] = slopes[generators[k]], 2.0 * quadratic[k]
            rays[row, k] = -1.0
    down, up = (offers.lower - point.x)[own], (offers.upper - point.x)[own]
    return Neighbourhood(
        share * quadratic, slopes[generators], down, up, origin, by_parameter, by_move, rays
    )


def _with_prices(outputs: Sequence[Place], cleared: Clearing) -> list[Place]:
    """Under some loss models λ is the price."""
    is_price = type(cleared.problem.physics).price is LossModel.price
    return [
        one._replace(family="price") if is_price and one.family == "balance" else one
        for one in outputs
    ]
