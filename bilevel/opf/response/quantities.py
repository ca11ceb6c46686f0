"""A solution as the values of the follower block's variables and multipliers, family by family."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from bilevel.arrays import Bools, Floats, Ints
from bilevel.grid.checks import curve_lines
from bilevel.grid.network import Network
from bilevel.grid.topology import summed
from bilevel.opf.direct.clearing import Clearing
from bilevel.opf.direct.problem import angle_flow_limits
from bilevel.opf.losses.base import LossModel
from bilevel.opf.result import OpfResult, curve_slopes
from bilevel.tolerances import ACTIVE


@dataclass(frozen=True, eq=False)
class BlockLayout:
    """How a follower block differs from the network as built.

    Attributes:
        network: the case with every candidate circuit added after its `existing` branches.
        is_fixed: per generator, whether the block fixes its output.
        is_disjunctive: per branch, whether a switch frees its flow variable from Ohm's law.
        has_angle_rows: per branch, whether its angle limits stand apart from its rating.
    """

    network: Network
    existing: int
    is_fixed: Bools
    is_disjunctive: Bools
    has_angle_rows: Bools

    @cached_property
    def ends(self) -> tuple[Ints, Ints]:
        branches = self.network.branches
        return self.network.positions(branches.from_bus), self.network.positions(branches.to_bus)

    @cached_property
    def generator_bus(self) -> Ints:
        return self.network.positions(self.network.generators.bus)

    @cached_property
    def is_idle(self) -> Bools:
        """Per bus, whether it has no branch and no generator that can move."""
        used = np.concatenate([*self.ends, self.generator_bus[~self.is_fixed]])
        return ~np.isin(np.arange(len(self.network.buses)), used)

    @cached_property
    def curves(self) -> dict[int, tuple[Floats, Floats, Floats]]:
        curves = self.network.generators.cost_curve
        return {index: curve_lines(curve) for index, curve in enumerate(curves) if curve}


@dataclass(frozen=True)
class Solution:
    """The primal and dual values of Eq. 19, named as in `OpfResult`."""

    dispatch_mw: Floats
    charges: Floats
    angle_deg: Floats
    balance_multiplier: Floats
    sigma_lower: Floats
    sigma_upper: Floats
    gamma_lower: Floats
    gamma_upper: Floats

    @classmethod
    def of(cls, result: OpfResult) -> "Solution":
        return cls(*(getattr(result, field.name) for field in fields(cls)))


class Quantities:
    """`quantities[family]` has a value for each position. Each family is found when asked for."""

    def __init__(
        self, layout: BlockLayout, solution: Solution, network: Network, physics: LossModel
    ) -> None:
        """`network` has the offers, demand and circuits of `solution`."""
        self.layout, self.physics = layout, physics
        self._given = solution, network
        self.in_service: Bools = np.ones(len(layout.network.branches), dtype=bool)
        self._ratings_mw = network.branches.rating_mw

    @property
    def _solved(self) -> tuple[Solution, Network]:
        return self._given

    def __getitem__(self, family: str) -> Floats:
        if hasattr(type(self), family):
            return np.asarray(getattr(self, family))
        return self._of_losses[family]

    @cached_property
    def generation(self) -> Floats:
        return self._solved[0].dispatch_mw / self.layout.network.base_mva

    @cached_property
    def angle(self) -> Floats:
        angles, grid = np.radians(self._solved[0].angle_deg), self.physics.topology
        flow = grid.coordinates and self.physics.power_flow(self._injection)
        return grid.state(angles, flow.flows) if flow else angles

    @cached_property
    def balance(self) -> Floats:
        return self._solved[0].balance_multiplier

    @cached_property
    def _injection(self) -> Floats:
        network = self._solved[1]
        load = (network.buses.demand_mw + network.buses.shunt_mw) / network.base_mva
        return summed(self.layout.generator_bus, self.generation, len(load)) - load

    @cached_property
    def price(self) -> Floats:
        return self.physics.price(self._injection, self.balance)

    @cached_property
    def _of_losses(self) -> dict[str, Floats]:
        return self.physics.follower_values(self._injection, self.balance)

    @property
    def generation_min(self) -> Floats:
        return self._solved[0].sigma_lower * ~self.layout.is_fixed

    @property
    def generation_max(self) -> Floats:
        return self._solved[0].sigma_upper * ~self.layout.is_fixed

    @cached_property
    def curve_cost(self) -> Floats:
        costs, base = np.zeros_like(self.generation), self.layout.network.base_mva
        for index, (slopes, intercepts, _) in self.layout.curves.items():
            costs[index] = (slopes * self.generation[index] + intercepts / base).max()
        return costs

    @cached_property
    def curve_segment(self) -> Floats:
        """The segments that meet at the output share the weight, to average the chosen slope."""
        solution, network = self._solved
        net_price = self.price[self.layout.generator_bus] - solution.charges
        chosen, shares = curve_slopes(network.generators, solution.dispatch_mw, net_price), []
        for index, (slopes, _, kinks) in self.layout.curves.items():
            near = solution.dispatch_mw[index] + np.array([-ACTIVE, ACTIVE])
            left, right = np.searchsorted(kinks, near)
            rise, weights = slopes[right] - slopes[left], np.zeros(len(slopes))
            weights[right] = (chosen[index] - slopes[left]) / rise if rise else 0.0
            weights[left] += 1.0 - weights[right]
            shares.append(weights)
        return np.concatenate([np.zeros(0), *shares])

    def spread(self, by_built_branch: Floats) -> Floats:
        """Values of the branches in service, with zeros for the open circuits between them."""
        values = np.zeros(len(self.in_service))
        values[self.in_service] = by_built_branch
        return values

    @cached_property
    def circuit_flow(self) -> Floats:
        grid = self.physics.topology
        return self.spread(grid.flows(self.angle))

    @cached_property
    def _gammas(self) -> tuple[Floats, Floats]:
        return self.spread(self._solved[0].gamma_lower), self.spread(self._solved[0].gamma_upper)

    @cached_property
    def _rest(self) -> Floats:
        """What the limits leave of the price difference: for Ohm's law, or an open circuit."""
        (start, end), (lower, upper) = self.layout.ends, self._gammas
        return (
            self.balance[end] - self.balance[start] - upper + lower
        ) * self.layout.is_disjunctive

    def _limit(self, side: int, of_angle: bool) -> Floats:
        """The multiplier goes to the tighter of a branch's rating and its angle limit."""
        sign = 2 * side - 1
        gamma = self._gammas[side] + np.maximum(sign * self._rest, 0.0) * ~self.in_service
        network = self.layout.network
        by_angle = sign * angle_flow_limits(network.branches)[side] * network.base_mva
        is_angle = self.layout.has_angle_rows & (by_angle < self.spread(self._ratings_mw))
        return gamma * (is_angle == of_angle)

    flow_min = property(lambda self: self._limit(0, False))
    flow_max = property(lambda self: self._limit(1, False))
    angle_min = property(lambda self: self._limit(0, True))
    angle_max = property(lambda self: self._limit(1, True))
    ohm_min = property(lambda self: np.maximum(-self._rest, 0.0) * self.in_service)
    ohm_max = property(lambda self: np.maximum(self._rest, 0.0) * self.in_service)


class ClearedQuantities(Quantities):
    """Those of a clearing. What a search asks for most comes straight from its point."""

    def __init__(self, layout: BlockLayout, cleared: Clearing, in_service: Bools) -> None:
        point, problem = cleared.point, cleared.problem
        self.layout, self.physics, self.in_service = layout, problem.physics, in_service
        self._cleared, self._ratings_mw = cleared, cleared.inputs.ratings_mw
        self.generation = problem.offers.dispatch(point.x)
        self.angle, self.balance, self.price = point.flow.angles, point.lam, point.price
        self._injection = point.flow.injection

    @cached_property
    def _solved(self) -> tuple[Solution, Network]:
        result = OpfResult.of(self._cleared.network, self.physics.name, "", self._cleared)
        return Solution.of(result), result.network
