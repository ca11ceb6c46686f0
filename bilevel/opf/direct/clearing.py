"""One cleared market in the solver's own terms. Leaders work on these; users get an `OpfResult`."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from bilevel.arrays import Floats
from bilevel.grid.network import Network
from bilevel.opf.direct.inputs import MarketInputs
from bilevel.opf.direct.optimality import is_lagrangian_convex, lagrangian_floor
from bilevel.opf.direct.plausibility import loss_warnings
from bilevel.opf.direct.problem import DispatchProblem, Point, generation_costs
from bilevel.status import Status
from bilevel.tolerances import MARKET_SAVING

Optimality = Literal["convex", "lagrangian", "global_solve", "local"]


@dataclass(frozen=True)
class NoClearing:
    """A market with no answer: `infeasible` or `unbounded` if that is proven, else `unknown`."""

    status: Status
    message: str


@dataclass(frozen=True)
class Clearing:
    """A point that has passed the KKT check.

    `network` is the case as it was given, whatever `inputs` change. `proven` is what is known
    of its optimality from elsewhere.
    """

    network: Network
    inputs: MarketInputs
    problem: DispatchProblem
    point: Point
    residuals: dict[str, float] = field(repr=False)
    proven: Optimality = "local"

    @property
    def demand_mw(self) -> Floats:
        return self.inputs.demand_mw

    @property
    def charges(self) -> Floats:
        return self.inputs.charges

    @cached_property
    def dispatch_mw(self) -> Floats:
        return self.problem.offers.dispatch(self.point.x) * self.network.base_mva

    @cached_property
    def cost(self) -> float:
        """Generation cost in $/h at the case's own costs: without charges, whatever is offered."""
        return float(generation_costs(self.network, self.dispatch_mw).sum())

    @cached_property
    def optimality(self) -> Optimality:
        """Why this is the global optimum, by the test on the Lagrangian's Hessian."""
        if self.problem.physics.is_linear:
            return "convex"
        if is_lagrangian_convex(self.problem, self.point):
            return "lagrangian"
        return self.proven

    @cached_property
    def possible_saving(self) -> float:
        """The most, in $/h, by which another dispatch could be cheaper. Slow to find."""
        if self.optimality != "local":
            return 0.0
        problem, point = self.problem, self.point
        gap = problem.cost(point.x) - lagrangian_floor(problem, point)
        # The point may miss its limits by a hair, which puts a valid floor that far above its cost.
        misses = np.abs(point.mu) @ np.abs(point.flow.imbalance)
        misses += np.abs(point.gamma) @ np.abs(problem.overload(point.flow))
        if not gap >= -misses - MARKET_SAVING * problem.cost_scale(point.x):
            return np.inf  # A floor above the cost of a feasible point is no floor.
        return max(gap, 0.0) * self.network.base_mva

    @property
    def best_optimality(self) -> Optimality:
        """`optimality`, with the Lagrangian taken over the generators' limits only."""
        if self.optimality != "local":
            return self.optimality
        rounding = MARKET_SAVING * self.problem.cost_scale(self.point.x) * self.network.base_mva
        return "lagrangian" if self.possible_saving <= rounding else "local"

    @property
    def warnings(self) -> tuple[str, ...]:
        """Doubts about this answer, as sentences. Those about the case are the network's."""
        problem, base = self.problem, self.network.base_mva
        return loss_warnings(problem.physics, self.point.flow, problem.power_scale, base)

    @property
    def generator_prices(self) -> Floats:
        return self.point.price[self.network.positions(self.network.generators.bus)]

    @property
    def consumer_payment(self) -> float:
        """Σ price·Pd in $/h."""
        return float(self.point.price @ self.demand_mw)

    @property
    def congestion_rent(self) -> float:
        """Σ γ·flow in $/h: what the binding limits earn."""
        return float(self.point.gamma @ self.point.flow.flows) * self.network.base_mva

    @property
    def generator_profits(self) -> Floats:
        """Each generator's income at its nodal price, less its charge and cost, in $/h."""
        income = (self.generator_prices - self.charges) * self.dispatch_mw
        return np.asarray(income - generation_costs(self.network, self.dispatch_mw))
