"""The OPF as the direct solve sees it, in per unit with multipliers in $/MWh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bilevel.arrays import Floats, Ints
from bilevel.grid.checks import curve_lines
from bilevel.grid.couplers import are_couplers, reactances
from bilevel.grid.network import Branches, Network
from bilevel.grid.topology import summed
from bilevel.opf.direct.inputs import MarketInputs
from bilevel.opf.losses.base import LossModel, PowerFlow
from bilevel.tolerances import MARKET_FAR


def generation_costs(network: Network, dispatch_mw: Floats) -> Floats:
    """Each generator's cost in $/h."""
    units = network.generators
    costs = (units.cost_quadratic * dispatch_mw + units.cost_linear) * dispatch_mw
    costs += units.cost_constant
    for index, curve in enumerate(units.cost_curve):
        if curve:
            slopes, intercepts, _ = curve_lines(curve)
            costs[index] += (slopes * dispatch_mw[index] + intercepts).max()
    return costs


def angle_flow_limits(branches: Branches) -> tuple[Floats, Floats]:
    """The angle limits as limits on the flows, in per unit."""
    reactance = reactances(branches)
    one = np.radians(branches.angle_min_deg - branches.shift_deg) / reactance
    other = np.radians(branches.angle_max_deg - branches.shift_deg) / reactance
    lower, upper = np.minimum(one, other), np.maximum(one, other)
    is_free = (branches.x == 0) & (lower <= 0) & (upper >= 0)
    return np.where(is_free, -np.inf, lower), np.where(is_free, np.inf, upper)


def flow_limits(
    branches: Branches, base_mva: float, ratings_mw: Floats | None = None
) -> tuple[Floats, Floats]:
    """f^L and f^U in per unit: the tighter of the rating and the angle limits."""
    lower, upper = angle_flow_limits(branches)
    rating = (branches.rating_mw if ratings_mw is None else ratings_mw) / base_mva
    return np.maximum(lower, -rating), np.minimum(upper, rating)


def typical_power(network: Network, inputs: MarketInputs) -> float:
    """A typical unit's output in per unit, so that no tolerance depends on the case's units."""
    least, most, lines = network.generators.p_min_mw, inputs.capacities_mw, network.branches
    # What must flow whatever the offers: load, forced output, and what phase shifters drive.
    load = np.abs(inputs.demand_mw + network.buses.shunt_mw).sum()
    load += np.abs(np.minimum(np.maximum(least, 0.0), most)).sum()
    reactance = reactances(lines)
    driven = np.abs(np.radians(lines.shift_deg) / reactance)[~are_couplers(reactance)]
    load += driven.max(initial=0) * network.base_mva
    sizes = np.maximum(np.abs(most), np.abs(least))
    # A capacity that dwarfs the load stands for "no limit".
    counts = (sizes > 0) & (sizes <= 1e3 * load)
    if not counts.any():
        counts = (sizes > 0) & (sizes < np.inf)
    if not counts.any():
        return float(load / network.base_mva) or 1.0
    size = np.sort(sizes[counts])[counts.sum() // 2]
    load -= np.minimum(least[counts], 0.0).sum()
    # Rounding follows the total, which a crowd of tiny units would hide.
    return float(max(min(size, load or size), 3e-4 * load)) / network.base_mva


@dataclass(frozen=True)
class Offers:
    """What the market can choose: a generator, or one segment of its cost curve.

    A generator's output is its `fixed` part plus its offers. One with no range has no offer.
    `far` stands in for any limit beyond it.
    """

    generator: Ints
    bus: Ints
    lower: Floats
    upper: Floats
    quadratic: Floats
    curve_slope: Floats
    fixed: Floats
    far: float

    @classmethod
    def of(cls, network: Network, capacities_mw: Floats, power_scale: float) -> "Offers":
        units, base, far = network.generators, network.base_mva, MARKET_FAR * power_scale
        lower = np.maximum(units.p_min_mw / base, -far)
        upper = np.minimum(capacities_mw / base, far)
        has_range = upper > lower
        fixed = np.where(has_range, 0.0, lower)
        has_curve = np.array([bool(curve) for curve in units.cost_curve], dtype=bool)
        plain = np.flatnonzero(has_range & ~has_curve)
        pieces = [(plain, lower[plain], upper[plain], np.zeros(len(plain)))]
        for index in np.flatnonzero(has_range & has_curve):
            slopes, _, kinks = curve_lines(units.cost_curve[index])
            edges = np.clip([-far, *(kinks / base), far], lower[index], upper[index])
            kept = np.diff(edges) > 0
            starts, ends = edges[:-1][kept], edges[1:][kept]
            fixed[index] = -starts[1:].sum()
            pieces.append((np.full(len(starts), index), starts, ends, slopes[kept]))
        generator, starts, ends, slope = map(np.concatenate, zip(*pieces, strict=True))
        bus = network.positions(units.bus)[generator]
        quadratic = units.cost_quadratic[generator] * base
        return cls(generator, bus, starts, ends, quadratic, slope, fixed, far)

    def dispatch(self, x: Floats) -> Floats:
        """Each generator's output when the offers are taken at `x`."""
        return self.fixed + summed(self.generator, x, len(self.fixed))

    def taken_for(self, dispatch: Floats) -> Floats:
        """The offers taken, cheapest first, for these outputs."""
        return self.within_limits(dispatch[self.generator])

    def within_limits(self, x: Floats) -> Floats:
        return np.minimum(np.maximum(x, self.lower), self.upper)


@dataclass(frozen=True)
class Point:
    """Offers taken, multipliers (μ per island, γ per branch), and the network they imply."""

    x: Floats
    mu: Floats
    gamma: Floats
    flow: PowerFlow
    lam: Floats
    price: Floats


@dataclass(frozen=True)
class SearchResult:
    """A KKT point, or else the least infeasible point reached."""

    point: Point
    converged: bool
    infeasible: bool = False

    @property
    def is_verdict(self) -> bool:
        return self.converged or self.infeasible


@dataclass(frozen=True)
class DispatchProblem:
    """Minimise Σ quadratic·x² + linear·x within the offers' and the flows' limits, in balance."""

    physics: LossModel
    offers: Offers
    linear: Floats
    fixed_injection: Floats
    flow_lower: Floats
    flow_upper: Floats
    power_scale: float

    def cost(self, x: Floats) -> float:
        return float((self.offers.quadratic * x + self.linear) @ x)

    def cost_scale(self, x: Floats) -> float:
        """What a difference in cost near `x` is small or large against."""
        return abs(self.cost(x)) + self.price_scale * self.power_scale

    def marginal_cost(self, x: Floats) -> Floats:
        return 2.0 * self.offers.quadratic * x + self.linear

    def reduced_cost(self, point: Point) -> Floats:
        """σ_L − σ_U of Eq. 20, per offer."""
        return self.marginal_cost(point.x) - point.price[self.offers.bus]

    def power_flow(self, x: Floats, near: PowerFlow | None = None) -> PowerFlow | None:
        taken = summed(self.offers.bus, x, len(self.fixed_injection))
        return self.physics.power_flow(self.fixed_injection + taken, near)

    def point(self, x: Floats, mu: Floats, gamma: Floats, flow: PowerFlow) -> Point:
        return Point(x, mu, gamma, flow, *self.physics.multipliers(flow, mu, gamma))

    def overload(self, flow: PowerFlow) -> Floats:
        """By how much each flow is above its upper limit (positive) or below its lower one."""
        return flow.flows - np.minimum(np.maximum(flow.flows, self.flow_lower), self.flow_upper)

    def hessian(self, point: Point, offers: Ints, convex: bool = False) -> Floats:
        """The Lagrangian's Hessian over these offers."""
        hessian = self.physics.hessian(point.flow, point.lam, self.offers.bus[offers], convex)
        hessian.flat[:: len(offers) + 1] += 2.0 * self.offers.quadratic[offers]
        return hessian

    def tangent(
        self, point: Point, x: Floats, mu: Floats, gamma: Floats, convex: bool = False
    ) -> tuple[Floats, Floats]:
        """How the reduced costs and the flows change with these changes, to first order."""
        physics, offers = self.physics, self.offers
        injection = summed(offers.bus, x, len(self.fixed_injection))
        flows, pull = physics.tangent(point.flow, point.lam, injection, convex)
        price = physics.multipliers(point.flow, mu, gamma)[1] - pull
        return 2.0 * offers.quadratic * x - price[offers.bus], flows

    def price_unit(self, point: Point) -> float:
        """`price_scale`, or more where prices soar, as they do near the edge of feasibility."""
        return max(self.price_scale, 0.01 * float(np.abs(point.lam).max()))

    @cached_property
    def price_scale(self) -> float:
        """A typical marginal cost, for tolerances and penalties."""
        offers = self.offers
        reach = 10.0 * self.power_scale
        middle = np.minimum(np.maximum(0.5 * (offers.lower + offers.upper), -reach), reach)
        marginal = np.abs(self.marginal_cost(middle))
        marginal = np.sort(marginal[marginal > 0])
        return (
            float(max(marginal[len(marginal) // 2], 1e-4 * marginal[-1])) if marginal.size else 1.0
        )
