"""The OPF as the direct solve sees it, in per unit with multipliers in $/MWh."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bilevel.arrays import Floats, Ints
from bilevel.grid.network import Branches, CostCurve, Network
from bilevel.grid.topology import summed
from bilevel.opf.losses.base import LossModel, PowerFlow

FAR = 1e5
"""Stands in for an infinite generator limit. A solution that touches it is not accepted."""


def curve_lines(curve: CostCurve) -> tuple[Floats, Floats, Floats]:
    """The slopes and intercepts of a cost curve's segments, and the MW at which they meet."""
    output, cost = np.array(curve).T
    slopes = np.diff(cost) / np.diff(output)
    # Rounding in a file can leave a curve a hair short of convex.
    slopes = np.maximum.accumulate(slopes)
    cost = cost[0] + np.concatenate([[0.0], np.cumsum(slopes * np.diff(output))])
    return slopes, cost[:-1] - slopes * output[:-1], output[1:-1]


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
    susceptance = 1.0 / (branches.x * branches.tap)
    one = susceptance * np.radians(branches.angle_min_deg - branches.shift_deg)
    other = susceptance * np.radians(branches.angle_max_deg - branches.shift_deg)
    return np.minimum(one, other), np.maximum(one, other)


def flow_limits(
    branches: Branches, base_mva: float, ratings_mw: Floats | None = None
) -> tuple[Floats, Floats]:
    """f^L and f^U in per unit: the tighter of the rating and the angle limits."""
    lower, upper = angle_flow_limits(branches)
    rating = (branches.rating_mw if ratings_mw is None else ratings_mw) / base_mva
    return np.maximum(lower, -rating), np.minimum(upper, rating)


@dataclass(frozen=True)
class Offers:
    """What the market can choose: a generator, or one segment of its cost curve.

    A generator's output is its `fixed` part plus its offers. One with no range has no offer.
    """

    generator: Ints
    bus: Ints
    lower: Floats
    upper: Floats
    quadratic: Floats
    curve_slope: Floats
    fixed: Floats

    @classmethod
    def of(cls, network: Network, capacities_mw: Floats) -> "Offers":
        units, base = network.generators, network.base_mva
        lower = np.maximum(units.p_min_mw / base, -FAR)
        upper = np.minimum(capacities_mw / base, FAR)
        has_range = upper > lower
        fixed = np.where(has_range, 0.0, lower)
        has_curve = np.array([bool(curve) for curve in units.cost_curve], dtype=bool)
        plain = np.flatnonzero(has_range & ~has_curve)
        pieces = [(plain, lower[plain], upper[plain], np.zeros(len(plain)))]
        for index in np.flatnonzero(has_range & has_curve):
            slopes, _, kinks = curve_lines(units.cost_curve[index])
            edges = np.clip([-FAR, *(kinks / base), FAR], lower[index], upper[index])
            kept = np.diff(edges) > 0
            starts, ends = edges[:-1][kept], edges[1:][kept]
            fixed[index] = -starts[1:].sum()
            pieces.append((np.full(len(starts), index), starts, ends, slopes[kept]))
        generator, starts, ends, slope = map(np.concatenate, zip(*pieces, strict=True))
        bus = network.positions(units.bus)[generator]
        quadratic = units.cost_quadratic[generator] * base
        return cls(generator, bus, starts, ends, quadratic, slope, fixed)

    def dispatch(self, x: Floats) -> Floats:
        """Each generator's output when the offers are taken at `x`."""
        return self.fixed + summed(self.generator, x, len(self.fixed))

    def taken_for(self, dispatch: Floats) -> Floats:
        """The offers taken, cheapest first, for these outputs."""
        return np.clip(dispatch[self.generator], self.lower, self.upper)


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
class DispatchProblem:
    """Minimise Σ quadratic·x² + linear·x within the offers' and the flows' limits, in balance."""

    physics: LossModel
    offers: Offers
    linear: Floats
    fixed_injection: Floats
    flow_lower: Floats
    flow_upper: Floats

    def cost(self, x: Floats) -> float:
        return float((self.offers.quadratic * x + self.linear) @ x)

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
        return flow.flows - np.clip(flow.flows, self.flow_lower, self.flow_upper)

    def hessian(self, point: Point, offers: Ints, convex: bool = False) -> Floats:
        """The Lagrangian's Hessian over these offers."""
        hessian = self.physics.hessian(point.flow, point.lam, self.offers.bus[offers], convex)
        hessian[np.diag_indices_from(hessian)] += 2.0 * self.offers.quadratic[offers]
        return hessian

    @cached_property
    def price_scale(self) -> float:
        """A typical marginal cost, for tolerances and penalties."""
        offers = self.offers
        middle = np.clip(0.5 * (offers.lower + offers.upper), -10.0, 10.0)
        marginal = np.abs(self.marginal_cost(middle))
        marginal = marginal[marginal > 0]
        return float(np.sort(marginal)[len(marginal) // 2]) if marginal.size else 1.0
