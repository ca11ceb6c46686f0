"""A market of one period as a plain one that it contains, whose dispatches give it ceilings."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bilevel.grid.checks import curve_lines
from bilevel.grid.network import Generators, Network
from bilevel.opf.direct.solver import DirectSolver
from bilevel.opf.horizon.inputs import HorizonInputs, joins_periods
from bilevel.opf.horizon.solver import HorizonSolver


class PlainHour(NamedTuple):
    """The block's objective is `weight` × (that of a plain block + `offset`)."""

    solver: DirectSolver
    weight: float
    offset: float


def plain_hour(whole: HorizonSolver, inputs: HorizonInputs) -> PlainHour | None:
    """Shed load and bids become generators, and DC lines rest. Every branch is in service."""
    network, column = whole.network, whole.network.by_period
    units, buses = network.generators, network.buses
    slopes = [slope for curve in units.cost_curve if curve for slope in curve_lines(curve)[0]]
    is_joined = joins_periods(network, whole.ramps, whole.latitude.has_cap)
    can_rest = (inputs.dc_min <= 0).all() and (inputs.dc_max >= 0).all()
    has_own_blocks = np.array_equal(inputs.block_prices, [slopes]) and (inputs.units_on == 1).all()
    is_sound = (
        (inputs.p_min <= inputs.p_max).all()
        and (inputs.ratings > 0).all()
        and (inputs.quadratic_offers >= 0).all()
    )
    if (
        len(network.horizon) > 1
        or is_joined
        or not (can_rest and has_own_blocks and is_sound)
        or whole.latitude.repriced
    ):
        return None
    sheds, none = inputs.sheddable[0] > 0, np.zeros(len(network.bids))
    offers = inputs.offers + inputs.charges + inputs.emission_price * column("generators.emissions")
    plain = Generators(
        np.concatenate([units.bus, buses.number[sheds], network.bids.bus]),
        np.concatenate([inputs.p_max[0], inputs.sheddable[0, sheds], none]),
        np.concatenate([inputs.p_min[0], np.zeros(sheds.sum()), -inputs.bid_max[0]]),
        np.concatenate(
            [inputs.quadratic_offers[0], np.zeros(sheds.sum()), 0.5 * column("bids.slope")[0]]
        ),
        np.concatenate([offers[0], column("buses.shedding_price")[0, sheds], inputs.bid_prices[0]]),
        cost_curve=units.cost_curve + ((),) * (int(sheds.sum()) + len(none)),
    )
    case = Network(
        replace(buses, demand_mw=inputs.demand[0], shunt_mw=whole.poser.drawn),
        plain,
        replace(network.branches, rating_mw=inputs.ratings[0]),
        network.base_mva,
    )
    offset = -float(whole.blocks.start_cost.sum()) / network.base_mva
    return PlainHour(
        DirectSolver(case, "none", whole.b_loss), float(network.horizon.weights[0]), offset
    )
