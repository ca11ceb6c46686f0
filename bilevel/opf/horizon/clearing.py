"""A cleared horizon in the solver's own terms. Leaders work on these; users get a result."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bilevel.arrays import Bools, Floats
from bilevel.opf.direct.clearing import NoClearing, Optimality
from bilevel.opf.horizon.problem import HorizonProblem
from bilevel.opf.losses.base import PowerFlow
from bilevel.solvers.qcqp.program import Solution, read
from bilevel.status import Status
from bilevel.tolerances import MARKET_CONVERGED, MARKET_KKT_POWER, MARKET_KKT_PRICE, MARKET_SAVING


@dataclass(frozen=True, eq=False)
class HorizonClearing:
    """A point that has passed the KKT check. Arrays have a row for each period.

    `proven` is what is known of its optimality from elsewhere.
    """

    problem: HorizonProblem
    solution: Solution
    proven: Optimality = "local"

    def mw(self, family: str) -> Floats:
        return self.problem.unit(family) * read(
            self.solution.x, self.problem.layout.columns[family]
        )

    def price(self, family: str = "supply") -> Floats:
        """The multipliers of a family of rows. Those of `supply` are the nodal prices."""
        return read(self.solution.y, self.problem.layout.rows[family]) * self.problem.price_unit(
            family
        )

    def limit_price(self, family: str) -> Floats:
        """For a family of columns, the multiplier of the upper limit less that of the lower."""
        solution = self.solution
        held = solution.reduced_costs * ((solution.side != 0) | solution.program.is_pinned)
        return 0.0 - read(held, self.problem.layout.columns[family]) * self.problem.price_unit(
            family
        )

    @property
    def emission_cap_price(self) -> float:
        return float(self.limit_price("emitted").item()) if self.problem.scales.emissions else 0.0

    @cached_property
    def injection_mw(self) -> Floats:
        problem = self.problem
        supply = problem.layout.rows["supply"]
        made = problem.injections @ self.solution.x[: problem.layout.device_columns]
        return problem.scales.power * (made.reshape(supply.shape) - problem.program.right[supply])

    def power_flow(self, period: int) -> PowerFlow:
        """In per unit, with only the branches in service."""
        layout, base = self.problem.layout, self.problem.network.base_mva
        grid, injection = layout.physics[period].topology, self.injection_mw[period] / base
        state = layout.angle_units[period] * self._states[period]
        flows = self._flows[period, layout.branches_on[period]] / base
        here = PowerFlow(
            injection,
            state,
            flows,
            injection - grid.incidence_t @ flows,
            np.zeros(len(grid.references)),
        )
        return layout.physics[period].power_flow(injection, here) or here

    @cached_property
    def _states(self) -> Floats:
        return read(self.solution.x, self.problem.layout.columns["angle"])

    @cached_property
    def _flows(self) -> Floats:
        return self.mw("flow")

    @property
    def residuals(self) -> dict[str, float]:
        """The largest of stationarity and of the rows, in $/MWh and per unit."""
        problem, (rows, _, slopes) = self.problem, self.solution.errors(MARKET_KKT_POWER)
        physics, power = problem.layout.physics[0], problem.scales.power / problem.network.base_mva
        return {
            physics.stationarity_label: float(slopes.max(initial=0.0)) * problem.scales.price,
            physics.balance_label: float(rows.max()) * power,
        }

    @property
    def is_cycling(self) -> Bools:
        """Where storage charges and discharges at once."""
        hair = MARKET_KKT_POWER * self.problem.scales.power
        return np.minimum(self.mw("charge"), self.mw("discharge")) > hair

    @property
    def offered_cost(self) -> float:
        """What the market minimises, in $, without its constant."""
        scales = self.problem.scales
        return (
            self.problem.program.value(self.solution.x)
            * scales.power
            * scales.price
            * scales.weight
        )

    def is_as_cheap_as(self, other: "HorizonClearing", share: float = MARKET_SAVING) -> bool:
        ours, theirs = (one.problem.program.value(one.solution.x) for one in (self, other))
        return ours <= theirs + share * (1.0 + abs(theirs))

    @cached_property
    def optimality(self) -> Optimality:
        """Global if each period's Lagrangian is convex over the devices' limits.

        The rows that join the periods are linear, so they add nothing to it. A column that a
        reduced cost r holds at a limit gains r·s ≥ r·s²/range from a move s, which counts too.
        """
        problem, solution = self.problem, self.solution
        program, layout, scales = problem.program, problem.layout, problem.scales
        if program.rows.is_linear:
            return "convex"
        own = slice(layout.device_columns)
        span = np.where(program.is_pinned, 1.0, program.upper - program.lower)
        curvature = 2.0 * (
            program.quadratic + np.abs(solution.reduced_costs * solution.side) / span
        )
        shares = problem.injections
        buses_fed = np.bincount(shares.indices, minlength=shares.shape[1])
        with np.errstate(divide="ignore", over="ignore"):
            give = np.where(program.is_pinned[own], 0.0, np.maximum(buses_fed, 1) / curvature[own])
            by_bus = (shares.power(2) @ np.minimum(give, 1e200)).reshape(
                layout.rows["supply"].shape
            )
        lam = read(solution.y, layout.rows["balance"])
        lam[np.abs(lam) < 10.0 * MARKET_CONVERGED] = 0.0
        per_unit = problem.network.base_mva / scales.power
        for physics, multipliers, soft in zip(layout.physics, lam, by_bus, strict=True):
            buses = np.flatnonzero(soft)
            if not physics.is_convex(multipliers, buses, per_unit / soft[buses]):
                return self.proven
        return "lagrangian"

    @cached_property
    def costs(self) -> dict[str, Floats]:
        """By table, what each element costs in $/h at the case's own costs. A bid's is negative."""
        network, blocks, mw = self.problem.network, self.problem.blocks, self.mw

        def polynomial(table: str, family: str) -> Floats:
            square, linear = (
                network.by_period(f"{table}.cost_{it}") for it in ("quadratic", "linear")
            )
            return (square * mw(family) + linear) * mw(family)

        standing = network.generators.cost_constant + blocks.start_cost
        generators = (
            polynomial("generators", "generation") + standing * self.problem.inputs.units_on
        )
        np.add.at(generators.T, blocks.unit, (blocks.prices * mw("block")).T)
        storage = polynomial("storage", "discharge")
        for family, column in (("charge", "charge"), ("spill", "spill"), ("level", "holding")):
            storage += network.by_period(f"storage.{column}_cost") * mw(family)
        bought, shed = mw("bid"), mw("shed")
        return {
            "generators": generators,
            "storage": storage,
            "dc_lines": polynomial("dc_lines", "dc_flow") + network.dc_lines.cost_constant,
            "bids": (
                0.5 * network.by_period("bids.slope") * bought - network.by_period("bids.price")
            )
            * bought,
            "buses": np.where(shed != 0, network.by_period("buses.shedding_price"), 0.0) * shed,
        }

    @property
    def period_costs(self) -> Floats:
        """In $/h, without charges and emission payments, whatever is offered."""
        return np.sum([one.sum(axis=1) for one in self.costs.values()], axis=0)

    @property
    def cost(self) -> float:
        return float(self.problem.network.horizon.weights @ self.period_costs)


def checked(problem: HorizonProblem, found: Solution) -> HorizonClearing | NoClearing:
    """Every answer must pass the KKT conditions, whatever found it."""
    rows, bounds, slopes = (one.max(initial=0.0) for one in found.errors(0.01 * MARKET_KKT_POWER))
    if max(rows, bounds) <= MARKET_KKT_POWER and slopes <= MARKET_KKT_PRICE * found.price_unit:
        return HorizonClearing(problem, found)
    return NoClearing(
        Status.UNKNOWN, f"the KKT conditions are off by {max(rows, bounds, slopes):.2g}"
    )
