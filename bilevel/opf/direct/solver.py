"""The direct solve of one network, at any inputs and from any start."""

from dataclasses import replace

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.grid.couplers import Couplers
from bilevel.grid.network import Network
from bilevel.grid.topology import summed
from bilevel.opf.direct.check import kkt_residuals, missed_equation
from bilevel.opf.direct.clearing import Clearing, NoClearing
from bilevel.opf.direct.deadline import Deadline, NoDeadline
from bilevel.opf.direct.diagnosis import crossed_limits, short_island, violations
from bilevel.opf.direct.inputs import MarketInputs
from bilevel.opf.direct.optimality import is_saddle
from bilevel.opf.direct.pivoting import FEW_PIVOTS
from bilevel.opf.direct.problem import (
    DispatchProblem,
    Offers,
    SearchResult,
    flow_limits,
    typical_power,
)
from bilevel.opf.direct.sqp import finish, sqp
from bilevel.opf.direct.start import economic_dispatch, warm_start
from bilevel.opf.direct.unbounded import proves_unbounded
from bilevel.opf.losses import loss_model
from bilevel.opf.losses.none import NoLosses
from bilevel.status import Status

_NO_LIMIT = NoDeadline()


class DirectSolver:
    """Keeps a network's factorisations, but no answer: each solve starts where its caller says.

    Attributes:
        inputs: the case's own.
    """

    def __init__(
        self, network: Network, losses: str, b_loss: str, couplers: Couplers | None = None
    ) -> None:
        if network.cost_problem:
            raise InputError(network.cost_problem)
        self.network, self.losses, self.b_loss = network, losses, b_loss
        self.inputs = MarketInputs.of(network)
        self.physics = loss_model(network, losses, b_loss, couplers)
        self.generator_bus = network.positions(network.generators.bus)
        self._limits = flow_limits(network.branches, network.base_mva)
        self._power_scale = typical_power(network, self.inputs)
        self._most_demand = 100.0 * np.abs(self.inputs.demand_mw).sum()
        self._offers = Offers.of(network, self.inputs.capacities_mw, self._power_scale)

    def pose(self, inputs: MarketInputs, power_scale: float | None = None) -> DispatchProblem:
        """The problem at these inputs. What is still the case's own array costs nothing."""
        network, own, base = self.network, self.inputs, self.network.base_mva
        offers, limits, power = self._offers, self._limits, self._power_scale
        has_outgrown = np.abs(inputs.demand_mw).sum() > self._most_demand
        if power_scale or has_outgrown or inputs.capacities_mw is not own.capacities_mw:
            power = power_scale or typical_power(network, inputs)
            offers = Offers.of(network, inputs.capacities_mw, power)
        if inputs.quadratic_offers is not own.quadratic_offers:
            offers = replace(offers, quadratic=inputs.quadratic_offers[offers.generator] * base)
        if inputs.ratings_mw is not own.ratings_mw:
            limits = flow_limits(network.branches, base, inputs.ratings_mw)
        fixed = summed(self.generator_bus, offers.fixed, len(inputs.demand_mw))
        fixed -= (inputs.demand_mw + network.buses.shunt_mw) / base
        linear = offers.curve_slope + (inputs.offers + inputs.charges)[offers.generator]
        return DispatchProblem(self.physics, offers, linear, fixed, *limits, power)

    def clear(
        self, inputs: MarketInputs, near: Clearing | None = None, clock: Deadline | None = None
    ) -> Clearing | NoClearing:
        """Clear the market from `near`, which may be of a similar network, or else cold.

        The search stops, with `unknown`, at its first step after `clock` is over.
        """
        problem, clock = self.pose(inputs), clock or _NO_LIMIT
        if refusal := self.refusal(inputs, problem):
            return refusal
        found = _warm(problem, near, clock) if near else None
        if found is None or not found.is_verdict:
            found = _cold(problem, clock)
        while found and self._is_cramped(inputs, problem, found.point.x) and not clock.over:
            problem = self.pose(inputs, power_scale=0.1 * problem.offers.far)
            found = _cold(problem, clock)
        if clock.over and not (found and found.is_verdict):
            return NoClearing(Status.UNKNOWN, "the search was stopped before it ended")
        return self._checked(inputs, problem, found)

    def clear_from(self, inputs: MarketInputs, dispatch_mw: Floats) -> Clearing | NoClearing:
        """Clear the market from a dispatch that has no multipliers."""
        problem = self.pose(inputs)
        x = problem.offers.taken_for(dispatch_mw / self.network.base_mva)
        gamma = np.zeros(len(problem.flow_lower))
        found = _from(problem, x, economic_dispatch(problem)[1], gamma, _NO_LIMIT)
        return self._checked(inputs, problem, found)

    def refusal(self, inputs: MarketInputs, problem: DispatchProblem) -> NoClearing | None:
        """Why there is nothing to search for, if that is plain."""
        network = self.network
        reason = crossed_limits(network, inputs, problem) or short_island(network, problem)
        if reason:
            return NoClearing(Status.INFEASIBLE, reason)
        if (problem.offers.quadratic < 0).any():
            return NoClearing(Status.UNKNOWN, "a quadratic offer is negative")
        return None

    def _is_cramped(self, inputs: MarketInputs, problem: DispatchProblem, x: Floats) -> bool:
        """Whether an output has reached what stands in for a limit that is large but finite."""
        far, generator = problem.offers.far, problem.offers.generator
        if np.abs(x).max(initial=0) < far:
            return False
        most = inputs.capacities_mw[generator[x >= far]]
        least = self.network.generators.p_min_mw[generator[x <= -far]]
        return bool(np.isfinite(most).any() or np.isfinite(least).any())

    def _checked(
        self, inputs: MarketInputs, problem: DispatchProblem, found: SearchResult | None
    ) -> Clearing | NoClearing:
        network = self.network
        if found is None:
            return NoClearing(
                Status.UNKNOWN, "the power flow has no solution at any dispatch tried"
            )
        point = found.point
        if not found.converged:
            status = Status.INFEASIBLE if found.infeasible else Status.UNKNOWN
            return NoClearing(status, violations(network, problem, point))
        residuals = kkt_residuals(problem, point)
        if worst := missed_equation(problem, point, residuals):
            return NoClearing(Status.UNKNOWN, f"Eq. {worst} is off by {residuals[worst]:.2g}")
        runaway = problem.offers.generator[np.abs(point.x) >= problem.offers.far]
        if len(runaway):
            units = network.generators
            is_proven = proves_unbounded(problem, point, units.p_min_mw, inputs.capacities_mw)
            message = f"the output of generator row {units.row[runaway[0]]} has no limit"
            return NoClearing(Status.UNBOUNDED if is_proven else Status.UNKNOWN, message)
        return Clearing(network, inputs, problem, point, residuals)


def _from(
    problem: DispatchProblem, x: Floats, mu: Floats, gamma: Floats, clock: Deadline
) -> SearchResult | None:
    flow = problem.power_flow(x)
    return sqp(problem, problem.point(x, mu, gamma, flow), clock) if flow else None


def _cold(problem: DispatchProblem, clock: Deadline) -> SearchResult | None:
    x, mu = economic_dispatch(problem)
    gamma = np.zeros(len(problem.flow_lower))
    if problem.physics.needs_lossless_start:
        lossless = NoLosses(problem.physics.topology, np.zeros_like(gamma))
        start = _from(replace(problem, physics=lossless), x, mu, gamma, clock)
        if start is not None:
            x, mu, gamma = start.point.x, start.point.mu, start.point.gamma
    return _from(problem, x, mu, gamma, clock)


def _warm(problem: DispatchProblem, near: Clearing, clock: Deadline) -> SearchResult | None:
    start = warm_start(problem, near.problem, near.point)
    if start is None:
        return None
    found = finish(problem, start, FEW_PIVOTS, clock)
    if found and not (found.converged and is_saddle(problem, found.point)):
        return found
    return sqp(problem, start, clock)
