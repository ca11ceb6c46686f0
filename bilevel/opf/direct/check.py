"""The paper's KKT conditions in closed form. Every answer of every route must pass them."""

import numpy as np

from bilevel.grid.topology import summed
from bilevel.opf.direct.problem import DispatchProblem, Point
from bilevel.tolerances import MARKET_KKT_POWER, MARKET_KKT_PRICE


def kkt_residuals(problem: DispatchProblem, point: Point) -> dict[str, float]:
    """The largest residual of each equation, in per unit, with multipliers in $/MWh."""
    physics, offers, flow = problem.physics, problem.offers, point.flow
    grid, x = physics.topology, point.x
    reduced = problem.reduced_cost(point)
    sigma_lower = np.where(x <= offers.lower, np.maximum(reduced, 0), 0)
    sigma_upper = np.where(x >= offers.upper, np.maximum(-reduced, 0), 0)
    injection = problem.fixed_injection + summed(offers.bus, x, grid.size)
    flows = grid.flows(flow.angles)
    below, above = problem.flow_lower - flows, flows - problem.flow_upper
    pushes_up, pushes_down = point.gamma < 0, point.gamma > 0
    angle_pull = grid.susceptance * (grid.incidence @ point.lam + point.gamma)
    residuals = {
        physics.stationarity_label: reduced - sigma_lower + sigma_upper,
        physics.balance_label: grid.incidence_t @ flows - injection + flow.bus_losses,
        "A.3": grid.across_t @ (angle_pull + physics.loss_pull(flow, point.lam)),
        "A.5": np.maximum(offers.lower - x, 0),
        "A.6": np.maximum(x - offers.upper, 0),
        "A.7": np.maximum(below, 0),
        "A.8": np.maximum(above, 0),
        "A.9": sigma_lower * (offers.lower - x),
        "A.10": sigma_upper * (x - offers.upper),
        "A.11": point.gamma[pushes_up] * below[pushes_up],
        "A.12": point.gamma[pushes_down] * above[pushes_down],
    }
    return {label: float(np.abs(values).max(initial=0)) for label, values in residuals.items()}


def missed_equation(
    problem: DispatchProblem, point: Point, residuals: dict[str, float]
) -> str | None:
    """An equation whose residual is too large for its unit, if there is one."""
    physics = problem.physics
    price = problem.price_unit(point)
    power_limit, price_limit = MARKET_KKT_POWER * problem.power_scale, MARKET_KKT_PRICE * price
    slack_limit = power_limit * np.abs(point.gamma).max(initial=0)
    limits = {
        physics.stationarity_label: price_limit,
        "A.3": price_limit * physics.typical_susceptance,
        "A.11": slack_limit,
        "A.12": slack_limit,
    }
    for label, residual in residuals.items():
        if not residual <= limits.get(label, power_limit):
            return label
    return None
