"""The direct solve: a network that clears again and again as demand and charges change."""

import time
from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.grid import load_case
from bilevel.grid.network import Generators
from bilevel.grid.topology import summed
from bilevel.opf.clearing import Clearing, NoClearing, Optimality
from bilevel.opf.direct.check import TOLERANCE, kkt_residuals
from bilevel.opf.direct.diagnosis import short_island, violations
from bilevel.opf.direct.newton import newton
from bilevel.opf.direct.optimality import is_saddle
from bilevel.opf.direct.problem import FAR, Offers, Point, Problem, flow_limits
from bilevel.opf.direct.sqp import Outcome, sqp
from bilevel.opf.direct.start import economic_dispatch
from bilevel.opf.losses import loss_model
from bilevel.opf.losses.none import NoLosses
from bilevel.opf.result import OpfResult
from bilevel.solvers.threads import one_thread
from bilevel.status import Status

METHODS = ("auto", "fast", "general")
_MOST_BUSES_FOR_FALLBACK = 300
ByBus = Mapping[int, float] | ArrayLike


class Market:
    """A network ready to clear. It keeps its factorisations and last answer, so re-solves are fast.

    Args:
        case: anything that `load_case` takes.
        losses: `none` (Eq. 1–4), `nodal` (the Modified DCOPF, Eq. 15–18) or `branch`.
        b_loss: `resistance` (Eq. 8) or `conductance` (Eq. 7).
        reference_bus: replaces the reference bus of its island.
    """

    def __init__(
        self,
        case: Any,
        losses: str = "nodal",
        b_loss: str = "resistance",
        reference_bus: int | None = None,
    ) -> None:
        network = load_case(case)
        if network.cost_problem:
            raise InputError(network.cost_problem)
        self.network = network if reference_bus is None else network.with_reference(reference_bus)
        self.losses, self.b_loss = losses, b_loss
        self._physics = loss_model(self.network, losses, b_loss)
        self._limits = flow_limits(network.branches, network.base_mva)
        self._offers = Offers.of(network)
        self._generator_bus = network.positions(network.generators.bus)
        self._last: Clearing | None = None

    def solve(
        self, demand_mw: ByBus | None = None, charges: ByBus | None = None, method: str = "auto"
    ) -> OpfResult:
        """Clear the market.

        Args:
            demand_mw: Pd for every bus in order, or for some by number. The rest keep the case's.
            charges: $/MWh on the generators at each bus, given in the same way.
            method: `fast`; `general`, the Pyomo follower in SCIP; or `auto`, which tries `fast`
                and falls back on networks of up to 300 buses.
        """
        started = time.perf_counter()
        if method not in METHODS:
            raise InputError(f"method is {method!r}; choose from {', '.join(METHODS)}")
        buses = self.network.buses
        demand = self._by_bus("demand_mw", demand_mw, buses.demand_mw)
        charge = self._by_bus("charges", charges, np.zeros(len(buses)))[self._generator_bus]
        with one_thread():
            cleared = clear(self, demand, charge, method=method)
            return OpfResult.of(self.network, self.losses, self.b_loss, cleared, started)

    def _by_bus(self, name: str, given: ByBus | None, default: Floats) -> Floats:
        if given is None:
            return default
        try:
            if isinstance(given, Mapping):
                values = default.copy()
                values[self.network.positions(list(given))] = list(given.values())
            else:
                values = np.array(given, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name}: {error}") from None
        if values.shape != default.shape or not np.isfinite(values).all():
            raise InputError(f"{name} needs a finite number for each of {len(default)} buses")
        return values


def solve_opf(
    case: Any,
    losses: str = "nodal",
    b_loss: str = "resistance",
    reference_bus: int | None = None,
    method: str = "auto",
) -> OpfResult:
    """Solve the DC OPF of `case` once. The arguments are those of `Market` and `Market.solve`."""
    network = load_case(case)
    started = time.perf_counter()
    result = Market(network, losses, b_loss, reference_bus).solve(method=method)
    return replace(result, solve_seconds=time.perf_counter() - started)


def with_generators(market: Market, generators: Generators) -> Market:
    """A market with other generators that shares this one's factorisations."""
    other = copy(market)
    other.network = replace(market.network, generators=generators)
    other._offers = Offers.of(other.network)
    other._generator_bus = other.network.positions(generators.bus)
    return other


def forgetful(market: Market) -> Market:
    """A market with this one's factorisations, but no last answer to start from."""
    other = copy(market)
    other._last = None
    return other


def pose(market: Market, demand_mw: Floats, charges: Floats) -> Problem:
    """The market's problem at this Pd per bus and these charges per generator."""
    network, offers = market.network, market._offers
    fixed = summed(market._generator_bus, offers.fixed, len(demand_mw))
    fixed = fixed - (demand_mw + network.buses.shunt_mw) / network.base_mva
    linear = offers.linear + charges[offers.generator]
    return Problem(market._physics, offers, linear, fixed, *market._limits)


def clear(
    market: Market,
    demand_mw: Floats,
    charges: Floats,
    near: Clearing | None = None,
    method: str = "auto",
) -> Clearing | NoClearing:
    """Clear the market from `near`, which may be of a similar network, or from its last answer."""
    network, problem = market.network, pose(market, demand_mw, charges)
    reason = short_island(network, problem)
    if reason:
        return NoClearing(Status.INFEASIBLE, reason)

    def accepted(outcome: Outcome | None, proven: Optimality = "local") -> Clearing | NoClearing:
        if outcome is None:
            return NoClearing(
                Status.UNKNOWN, "the power flow has no solution at any dispatch tried"
            )
        if not outcome.converged:
            status = Status.INFEASIBLE if outcome.infeasible else Status.UNKNOWN
            return NoClearing(status, violations(network, problem, outcome.point))
        runaway = problem.offers.generator[np.abs(outcome.point.x) >= FAR]
        if len(runaway):
            row = network.generators.row[runaway[0]]
            return NoClearing(Status.UNKNOWN, f"the output of generator row {row} has no limit")
        residuals = kkt_residuals(problem, outcome.point)
        worst = max(residuals, key=residuals.__getitem__)
        if not residuals[worst] <= TOLERANCE * max(1.0, 1e-3 * np.abs(outcome.point.lam).max()):
            return NoClearing(Status.UNKNOWN, f"Eq. {worst} is off by {residuals[worst]:.2g}")
        point = outcome.point
        market._last = Clearing(network, demand_mw, charges, problem, point, residuals, proven)
        return market._last

    cleared: Clearing | NoClearing = NoClearing(Status.UNKNOWN, "the general solver gave up")
    if method != "general":
        near = near or market._last
        outcome = _warm(problem, near) if near else None
        if outcome is None or not (outcome.converged or outcome.infeasible):
            outcome = _cold(problem)
        cleared = accepted(outcome)
        is_settled = isinstance(cleared, Clearing) or cleared.status != Status.UNKNOWN
        if is_settled or method == "fast" or len(demand_mw) > _MOST_BUSES_FOR_FALLBACK:
            return cleared

    from bilevel.opf.general import solve_generally  # Pyomo is slow to import

    status, dispatch = solve_generally(network, market.losses, market.b_loss, demand_mw, charges)
    if dispatch is None:
        assert isinstance(cleared, NoClearing)
        message = cleared.message if method == "auto" else f"the general solver finds it {status}"
        return NoClearing(status, message)
    x = problem.offers.taken_for(dispatch / network.base_mva)
    outcome = _from(problem, x, economic_dispatch(problem)[1], np.zeros(len(network.branches)))
    slack = 1e-6 * (1.0 + abs(problem.cost(x)))
    agrees = outcome is not None and problem.cost(outcome.point.x) <= problem.cost(x) + slack
    return accepted(outcome, "global_solve" if status == Status.OPTIMAL and agrees else "local")


def _from(problem: Problem, x: Floats, mu: Floats, gamma: Floats) -> Outcome | None:
    flow = problem.power_flow(x)
    return sqp(problem, problem.point(x, mu, gamma, flow)) if flow else None


def _cold(problem: Problem) -> Outcome | None:
    x, mu = economic_dispatch(problem)
    gamma = np.zeros(len(problem.flow_lower))
    if problem.physics.needs_lossless_start:
        lossless = NoLosses(problem.physics.topology, np.zeros_like(gamma))
        start = _from(replace(problem, physics=lossless), x, mu, gamma)
        if start is not None:
            x, mu, gamma = start.point.x, start.point.mu, start.point.gamma
    return _from(problem, x, mu, gamma)


def _warm(problem: Problem, near: Clearing) -> Outcome | None:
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
    start: Point = problem.point(x, old.lam[references], gamma, flow)
    finished = newton(problem, start)
    if finished is not None and not is_saddle(problem, finished):
        return Outcome(finished, converged=True)
    return sqp(problem, start)
