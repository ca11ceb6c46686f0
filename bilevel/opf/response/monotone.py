"""What a market can do near offers at which it was solved, even though it is not convex.

Two global optima at offers a < b have (b − a)·(g_b − g_a) <= 0, since each is at least as cheap as
the other at its own offer. So between two answers the output lies between theirs. Off its limits,
the generator's price is its offer at that output.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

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


class OfferEnd(NamedTuple):
    """A global optimum at one value of the parameter, as the offer's own unit sees it."""

    parameter: float
    offer: float
    output: float
    price: float
    has_one_price: Callable[[], bool]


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
    shown = np.eye(3)[:, [0, *(1 + known.index(place) for place in outputs)]]
    fixed, slope = offers.fixed[generator], 2.0 * offers.quadratic[offer]

    def end(parameter: float, cleared: Clearing) -> OfferEnd:
        return OfferEnd(
            parameter,
            cleared.problem.linear[offer] - slope * fixed,
            fixed + cleared.point.x[offer],
            cleared.point.price[offers.bus[offer]],
            lambda: not (dispatch_ties(cleared) or price_ties(cleared)),
        )

    limits = fixed + offers.lower[offer] + near, fixed + offers.upper[offer] - near
    return pieces_between([end(*one) for one in ends], slope, limits, shown, problem.price_scale)


def pieces_between(
    ends: Sequence[OfferEnd],
    slope: float,
    limits: tuple[float, float],
    shown: Floats,
    price_scale: float = 1.0,
) -> list[Piece] | None:
    """The marginal offer is `offer` + `slope`·output. An output beyond `limits` is at a bound.

    `shown` takes the parameter, the output and the price to the columns of the pieces.
    """
    cheap, dear = sorted(ends, key=lambda end: end.offer)
    least, most = sorted(end.output for end in ends)
    none = np.zeros((0, 3))
    along_offer = np.array([[dear.parameter - cheap.parameter, 0.0, dear.offer - cheap.offer]])
    along_output = (most - least) * np.array([[0.0, 1.0, slope]])
    origin = np.array([cheap.parameter, least, cheap.offer + slope * least])
    at_one_price = along_offer * [1.0, 0.0, 0.0]
    # An answer at a limit is also optimal at the end that favours it, whose price it then has.
    # A unit that is off earns nothing at any price, so that is not worth looking into.
    is_floor_priced = least <= limits[0] and least != 0 and dear.has_one_price()
    found = []
    if least < limits[1] and not (is_floor_priced and most <= limits[0]):
        found.append((origin, np.vstack([along_offer, along_output]), none))
    if is_floor_priced:
        found.append((np.array([cheap.parameter, least, dear.price]), at_one_price, none))
    elif least <= limits[0]:
        found.append((origin, along_offer, np.array([[0.0, 0.0, -price_scale]])))
    if most >= limits[1]:
        if not cheap.has_one_price():
            return None
        found.append((np.array([cheap.parameter, most, cheap.price]), at_one_price, none))
    return [Piece(start @ shown, edges @ shown, rays @ shown) for start, edges, rays in found]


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
