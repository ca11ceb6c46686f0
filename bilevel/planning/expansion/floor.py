"""A floor under the operating part of the objective that holds for every plan."""

import math

import numpy as np

from bilevel.opf.direct.problem import generation_costs
from bilevel.opf.direct.start import economic_dispatch
from bilevel.planning.expansion.plans import Plans


def operating_floor(plans: Plans) -> float:
    """From the economic dispatch with no line limits; −∞ where that proves nothing."""
    market = plans.market(tuple(min(most, 1) for most in plans.most))
    network, objective = market.network, plans.study.objective
    units, branches = network.generators, network.branches
    is_lossless = plans.study.losses == "none"
    # Without losses, payment = generators' income + congestion rent, and these make it ≥ cost.
    payment_covers_cost = is_lossless and not (
        units.p_min_mw.any()
        or network.buses.shunt_mw.any()
        or branches.shift_deg.any()
        or (branches.angle_min_deg > 0).any()
        or (branches.angle_max_deg < 0).any()
    )
    if objective == "total_cost" and (is_lossless or (branches.r >= 0).all()):
        fixed_cost = 0.0
    elif objective == "consumer_payment" and payment_covers_cost:
        fixed_cost = float(generation_costs(network, np.zeros(len(units))).sum())
    else:
        return -math.inf
    floor = 0.0
    for scenario, hours in enumerate(plans.hours):
        problem = market.pose(plans.inputs(market, scenario))
        offers, island = problem.offers, problem.physics.topology.island
        price = economic_dispatch(problem)[1]
        # Any price gives a floor by duality; losses only add to what must be generated.
        price = (price if is_lossless else np.maximum(price, 0.0))[island]
        margin = price[offers.bus] - problem.linear
        unlimited = np.where(margin > 0, np.inf, -np.inf)
        wanted = np.divide(margin, 2 * offers.quadratic, out=unlimited, where=offers.quadratic > 0)
        x = np.clip(wanted, offers.lower, offers.upper)
        cost = generation_costs(network, offers.dispatch(x) * network.base_mva).sum()
        surplus = price[offers.bus] @ x + price @ problem.fixed_injection
        floor += hours * (cost - surplus * network.base_mva - fixed_cost)
    return float(floor)
