"""Words for an OPF with no solution: the short island, or the overloaded lines."""

import numpy as np

from bilevel.errors import listed
from bilevel.grid.network import Network
from bilevel.grid.topology import summed
from bilevel.opf.direct.inputs import MarketInputs
from bilevel.opf.direct.problem import DispatchProblem, Point
from bilevel.tolerances import MARKET_INFEASIBLE

_SHOWN = 5


def crossed_limits(network: Network, inputs: MarketInputs, problem: DispatchProblem) -> str | None:
    """The first generator or branch whose upper limit is below its lower one."""
    units, branches = network.generators, network.branches
    clear = MARKET_INFEASIBLE * problem.power_scale
    for index in np.flatnonzero(inputs.capacities_mw < units.p_min_mw - clear * network.base_mva):
        return f"the capacity of generator row {units.row[index]} is below its least output"
    for index in np.flatnonzero(problem.flow_upper < problem.flow_lower - clear):
        return f"no flow is within all the limits of branch row {branches.row[index]}"
    return None


def short_island(network: Network, problem: DispatchProblem) -> str | None:
    """Why some island cannot balance whatever the lines can carry, if that is plain."""
    physics, offers, base = problem.physics, problem.offers, network.base_mva
    island = physics.topology.island
    fixed = summed(island, problem.fixed_injection)
    clear, at = MARKET_INFEASIBLE * problem.power_scale, island[offers.bus]
    most = fixed + summed(at, np.where(offers.upper < offers.far, offers.upper, np.inf), len(fixed))
    least = fixed + summed(
        at, np.where(offers.lower > -offers.far, offers.lower, -np.inf), len(fixed)
    )
    for label in (most < -clear).nonzero()[0]:
        # Losses can only deepen a shortage, unless a resistance is negative.
        if (physics.conductance[island[physics.topology.from_position] == label] < 0).any():
            continue
        place = _island_name(network, problem, label)
        if label not in island[network.positions(network.generators.bus)]:
            return f"{place} has {-most[label] * base:.6g} MW of load, cut off from all generation"
        return f"{place} is short of {-most[label] * base:.6g} MW of generating capacity"
    if physics.is_linear:  # losses could absorb a surplus
        for label in (least > clear).nonzero()[0]:
            place = _island_name(network, problem, label)
            return f"{place} must generate {least[label] * base:.6g} MW more than its demand"
    return None


def violations(network: Network, problem: DispatchProblem, point: Point) -> str:
    """The limits that the least infeasible dispatch found still breaks."""
    branches, base = network.branches, network.base_mva
    excess = np.abs(problem.overload(point.flow)) * base
    # The search stops short of full precision, which leaves traces on the limits that only bind.
    trace = max(
        MARKET_INFEASIBLE * problem.power_scale * base,
        0.01 * max(excess.max(initial=0), np.abs(point.flow.imbalance).max() * base),
    )
    worst = np.argsort(-excess)[: (excess > trace).sum()]
    parts = [
        f"{_island_name(network, problem, label)} is "
        f"{'short' if value > 0 else 'in surplus'} by {abs(value) * base:.4g} MW"
        for label, value in enumerate(point.flow.imbalance)
        if abs(value) * base > trace
    ][:_SHOWN]

    def name(index: int) -> str:
        return f"{branches.from_bus[index]}-{branches.to_bus[index]} (row {branches.row[index]})"

    # A flow limit is the tighter of the rating and an angle limit.
    side = np.where(excess > trace, problem.overload(point.flow), point.gamma)
    limit = np.where(side > 0, problem.flow_upper, -problem.flow_lower) * base
    is_angle = (limit < branches.rating_mw) & ~np.isclose(limit, branches.rating_mw)
    degrees = np.degrees(excess / base * np.abs(branches.x * branches.tap))
    if lines := [f"{name(at)} by {excess[at]:.4g} MW" for at in worst[~is_angle[worst]]]:
        parts.append(f"overloaded lines: {listed(lines)}")
    if lines := [f"{name(at)} by {degrees[at]:.4g} degrees" for at in worst[is_angle[worst]]]:
        parts.append(f"lines past their angle limits: {listed(lines)}")
    if not len(worst) and point.gamma.any():
        binding = np.argsort(-np.abs(point.gamma))[: np.count_nonzero(point.gamma)]
        lines = [name(at) + " in angle" * bool(is_angle[at]) for at in binding]
        parts.append(f"lines at their limits: {listed(lines)}")
    return (
        "at the nearest dispatch, " + "; ".join(parts) if parts else "the search did not converge"
    )


def _island_name(network: Network, problem: DispatchProblem, label: int | np.integer) -> str:
    buses = network.buses.number[problem.physics.topology.island == label]
    if len(buses) == len(network.buses):
        return "the network"
    return f"the island of bus{'es' if len(buses) > 1 else ''} {listed(buses.tolist())}"
