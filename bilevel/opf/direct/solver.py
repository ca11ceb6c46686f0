"""The direct solve of one network, at any inputs and from any start."""

from dataclasses import replace

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.grid.network import Network
from bilevel.grid.topology import summed
from bilevel.opf.direct.check import TOLERANCE, kkt_residuals
from bilevel.opf.direct.clearing import Clearing, NoClearing
from bilevel.opf.direct.diagnosis import crossed_limits, short_island, violations
from bilevel.opf.direct.inputs import MarketInputs
from bilevel.opf.direct.newton import newton
from bilevel.opf.direct.optimality import is_saddle
from bilevel.opf.direct.problem import FAR, DispatchProblem, Offers, flow_limits
from bilevel.opf.direct.sqp import SqpResult, sqp
from bilevel.opf.direct.start import economic_dispatch
from bilevel.opf.losses import loss_model
from bilevel.opf.losses.none import NoLosses
from bilevel.status import Status


class DirectSolver:
    """Keeps a network's factorisations, but no answer: each solve starts where its caller says.

    Attributes:
        inputs: the case's own.
    """

    def __init__(self, network: Network, losses: str, b_loss: str) -> None:
        if network.cost_problem:
            raise InputError(network.cost_problem)
        self.network, self.losses, self.b_loss = network, losses, b_loss
        self.inputs = MarketInputs.of(network)
        self.physics = loss_model(network, losses, b_loss)
        self.generator_bus = network.positions(network.generators.bus)
        self._limits = flow_limits(network.branches, network.base_mva)
        self._offers = Offers.of(network, self.inputs.capacities_mw)

    def pose(self, inputs: MarketInputs) -> DispatchProblem:
        """The problem at these inputs. What is still the case's own array costs nothing."""
        network, own, base = self.network, self.inputs, self.network.base_mva
        offers, limits = self._offers, self._limits
        if inputs.capacities_mw is not own.capacities_mw:
            offers = Offers.of(network, inputs.capacities_mw)
        if inputs.quadratic_offers is not own.quadratic_offers:
            offers = replace(offers, quadratic=inputs.quadratic_offers[offers.generator] * base)
        if inputs.ratings_mw is not own.ratings_mw:
            limits = flow_limits(network.branches, base, inputs.ratings_mw)
        fixed = summed(self.generator_bus, offers.fixed, len(inputs.demand_mw))
        fixed -= (inputs.demand_mw + network.buses.shunt_mw) / base
        linear = offers.curve_slope + (inputs.offers + inputs.charges)[offers.generator]
        return DispatchProblem(self.physics, offers, linear, fixed, *limits)

    def clear(self, inputs: MarketInputs, near: Clearing | None = None) -> Clearing | NoClearing:
        """Clear the market from `near`, which may be of a similar network, or else cold."""
        problem = self.pose(inputs)
        if refusal := self.refusal(inputs, problem):
            return refusal
        found = _warm(problem, near) if near else None
        if found is None or not (found.converged or found.infeasible):
            found = _cold(problem)
        return self._checked(inputs, problem, found)

    def clear_from(self, inputs: MarketInputs, dispatch_mw: Floats) -> Clearing | NoClearing:
        """Clear the market from a dispatch that has no multipliers."""
        problem = self.pose(inputs)
        x = problem.offers.taken_for(dispatch_mw / self.network.base_mva)
        gamma = np.zeros(len(problem.flow_lower))
        found = _from(problem, x, economic_dispatch(problem)[1], gamma)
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

    def _checked(
        self, inputs: MarketInputs, problem: DispatchProblem, found: SqpResult | None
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
        runaway = problem.offers.generator[np.abs(point.x) >= FAR]
        if len(runaway):
            row = network.generators.row[runaway[0]]
            return NoClearing(Status.UNKNOWN, f"the output of generator row {row} has no limit")
        residuals = kkt_residuals(problem, point)
        worst = max(residuals, key=residuals.__getitem__)
        if not residuals[worst] <= TOLERANCE * max(1.0, 1e-3 * np.abs(point.lam).max()):
            return NoClearing(Status.UNKNOWN, f"Eq. {worst} is off by {residuals[worst]:.2g}")
        return Clearing(network, inputs, problem, point, residuals)


def _from(problem: DispatchProblem, x: Floats, mu: Floats, gamma: Floats) -> SqpResult | None:
    flow = problem.power_flow(x)
    return sqp(problem, problem.point(x, mu, gamma, flow)) if flow else None


def _cold(problem: DispatchProblem) -> SqpResult | None:
    x, mu = economic_dispatch(problem)
    gamma = np.zeros(len(problem.flow_lower))
    if problem.physics.needs_lossless_start:
        lossless = NoLosses(problem.physics.topology, np.zeros_like(gamma))
        start = _from(replace(problem, physics=lossless), x, mu, gamma)
        if start is not None:
            x, mu, gamma = start.point.x, start.point.mu, start.point.gamma
    return _from(problem, x, mu, gamma)


def _warm(problem: DispatchProblem, near: Clearing) -> SqpResult | None:
    old, offers = near.point, problem.offers
    references = problem.physics.topology.references
    if near.problem.offers is offers:
        x = old.x
    elif len(near.problem.offers.fixed) == len(offers.fixed):
        x = offers.taken_for(near.problem.offers.dispatch(old.x))
    else:
        return None
    gamma = old.gamma
    if near.problem.physics is not problem.physics:
        gamma = np.zeros(len(problem.flow_lower))
        shared = min(len(gamma), len(old.gamma))
        gamma[:shared] = old.gamma[:shared]
        gamma[np.isinf(np.where(gamma > 0, problem.flow_upper, problem.flow_lower))] = 0.0
    flow = problem.power_flow(x, old.flow)
    if flow is None:
        return None
    start = problem.point(x, old.lam[references], gamma, flow)
    finished = newton(problem, start)
    if finished is not None and not is_saddle(problem, finished):
        return SqpResult(finished, converged=True)
    return sqp(problem, start)
