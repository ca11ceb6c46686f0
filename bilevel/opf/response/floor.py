"""A floor under the market's objective that holds whichever circuits are open."""

import math

import numpy as np

from bilevel.arrays import Floats
from bilevel.opf.direct.inputs import MarketInputs
from bilevel.opf.direct.problem import DispatchProblem, generation_costs
from bilevel.opf.direct.solver import DirectSolver
from bilevel.opf.direct.start import economic_dispatch


def block_value(solver: DirectSolver, inputs: MarketInputs, x: Floats) -> float:
    """The follower block's objective when these offers are taken: $/h over the base power."""
    network, units = solver.network, solver.network.generators
    output = solver.pose(inputs).offers.dispatch(x) * network.base_mva
    beyond_case = (inputs.quadratic_offers - units.cost_quadratic) * output
    beyond_case += inputs.offers + inputs.charges - units.cost_linear
    cost = (generation_costs(network, output) - units.cost_constant).sum() + beyond_case @ output
    return float(cost) / network.base_mva


def least_value(solver: DirectSolver, inputs: MarketInputs) -> float:
    """From the economic dispatch of the network with every circuit; −∞ if that proves nothing."""
    problem = solver.pose(inputs)
    offers, physics = problem.offers, problem.physics
    if (physics.conductance < 0).any() or (offers.quadratic < 0).any():
        return -math.inf
    price = economic_dispatch(problem)[1]
    # Any price gives a floor by duality; losses only add to what must be generated.
    price = (price if physics.is_linear else np.maximum(price, 0.0))[physics.topology.island]
    x = _most_profitable(problem, price[offers.bus])
    if (np.abs(x) >= offers.far).any():
        return -math.inf
    surplus = price[offers.bus] @ x + price @ problem.fixed_injection
    return block_value(solver, inputs, x) - float(surplus)


def _most_profitable(problem: DispatchProblem, price: Floats) -> Floats:
    offers, margin = problem.offers, price - problem.linear
    wanted = np.where(margin > 0, np.inf, np.where(margin < 0, -np.inf, 0.0))
    np.divide(margin, 2 * offers.quadratic, out=wanted, where=offers.quadratic > 0)
    return np.clip(wanted, offers.lower, offers.upper)
