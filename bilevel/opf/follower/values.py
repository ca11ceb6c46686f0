"""A solution in the user's units, as values of the follower's variables and multipliers."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Constraint, Var, value

import kkt
from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.grid.network import Network
from bilevel.grid.topology import summed
from bilevel.opf.direct.clearing import Clearing
from bilevel.opf.direct.problem import curve_lines
from bilevel.opf.direct.solver import DirectSolver
from bilevel.opf.follower.model import OpfFollower
from bilevel.opf.losses import loss_model
from bilevel.opf.losses.base import LossModel
from bilevel.opf.result import OpfResult, curve_slopes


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


class DirectSolve:
    """Solves a follower at the leader's current values by the fast route, for confirmation."""

    def __init__(self, follower: OpfFollower) -> None:
        self._follower = follower

    def __call__(self) -> kkt.DirectAnswer | None:
        terms, model = self._follower._terms, self._follower._model
        try:
            network = terms.network_now()
        except InputError:
            return None  # such as a rating of 0, which the general route can take
        charges = terms.charges_now()[network.positions(network.generators.bus)]
        solver = DirectSolver(network, *model)
        cleared = solver.clear(replace(solver.inputs, charges=charges))
        if not isinstance(cleared, Clearing):
            return None
        solution = Solution.of(OpfResult.of(network, *model, cleared))
        values = values_of(self._follower, solution, network, terms.built_now())
        return kkt.DirectAnswer(values, cleared.best_optimality)


def values_of(
    follower: OpfFollower, solution: Solution, network: Network, built: Sequence[int] = ()
) -> ComponentMap:
    """The follower's values for a solution on `network`: its case with `built` circuits."""
    block, physics = follower.block, loss_model(network, *follower._model)
    pairs = [
        *_bus_and_generator_values(block, solution, network, physics),
        *_branch_values(follower, solution, physics, built),
    ]
    values = ComponentMap()
    for component, number in pairs:
        is_row = component.ctype is Constraint
        values[kkt.multiplier(block, component) if is_row else component] = float(number)
    return values


def _members(component: Any, keys: Any, numbers: Floats) -> Iterator[tuple[Any, float]]:
    """The members of a component that exist, with their values."""
    if component is not None and component.ctype in (Var, Constraint):
        for key, number in zip(keys.tolist(), numbers, strict=True):
            if key in component:
                yield component[key], number


def _bus_and_generator_values(
    block: Any, solution: Solution, network: Network, physics: LossModel
) -> Iterator[tuple[Any, float]]:
    units, buses, base = network.generators, network.buses, network.base_mva
    output, lam = solution.dispatch_mw, solution.balance_multiplier
    at_bus = network.positions(units.bus)
    injection = (summed(at_bus, output, len(buses)) - buses.demand_mw - buses.shunt_mw) / base
    by_bus = {"angle": np.radians(solution.angle_deg), "balance": lam}
    for name, numbers in (by_bus | physics.follower_values(injection, lam)).items():
        yield from _members(block.component(name), buses.number, numbers)
    is_free = np.array([not g.fixed for g in block.generation.values()], dtype=bool)
    yield from _members(block.generation, units.row, output / base)
    yield from _members(block.generation_min, units.row, solution.sigma_lower * is_free)
    yield from _members(block.generation_max, units.row, solution.sigma_upper * is_free)

    net_price = physics.price(injection, lam)[at_bus] - solution.charges
    chosen = curve_slopes(units, output, net_price)
    for index, curve in enumerate(units.cost_curve):
        if curve:
            slopes, intercepts, kinks = curve_lines(curve)
            row = int(units.row[index])
            yield block.curve_cost[row], (slopes * output[index] + intercepts).max() / base
            # The segments that meet at the output share the weight, to average the chosen slope.
            left, right = np.searchsorted(kinks, output[index] + np.array([-1e-8, 1e-8]))
            rise = slopes[right] - slopes[left]
            weights = np.zeros(len(slopes))
            weights[right] = (chosen[index] - slopes[left]) / rise if rise else 0.0
            weights[left] += 1.0 - weights[right]
            yield from ((block.curve_segment[row, k], w) for k, w in enumerate(weights))


def _branch_values(
    follower: OpfFollower, solution: Solution, physics: LossModel, built: Sequence[int]
) -> Iterator[tuple[Any, float]]:
    block, circuits, grid = follower.block, follower._circuits, physics.topology
    in_service = [True] * (len(circuits.all) - len(built)) + [bool(switch) for switch in built]
    flows = grid.susceptance * (grid.incidence @ np.radians(solution.angle_deg) - grid.shift)
    lam = dict(zip(circuits.buses, solution.balance_multiplier, strict=True))
    for circuit, is_in, after in zip(circuits.all, in_service, np.cumsum(in_service), strict=True):
        key, index = circuit.key, after - 1
        lower, upper = (
            (solution.gamma_lower[index], solution.gamma_upper[index]) if is_in else (0, 0)
        )
        if key in block.circuit_flow:
            # What the limits leave of the price difference falls on Ohm's law, if that applies.
            rest = lam[circuit.to_bus] - lam[circuit.from_bus] - upper + lower
            yield block.circuit_flow[key], flows[index] if is_in else 0.0
            yield block.ohm_min[key], max(-rest, 0.0) * is_in
            yield block.ohm_max[key], max(rest, 0.0) * is_in
            if not is_in:
                lower, upper = max(-rest, 0.0), max(rest, 0.0)
        for end, sign, gamma in (("min", -1.0, lower), ("max", 1.0, upper)):
            names = [
                name for name in (f"flow_{end}", f"angle_{end}") if key in circuits.limits[name]
            ]
            names.sort(key=lambda name: sign * value(circuits.limits[name][key]))
            for rank, name in enumerate(names):
                yield block.component(name)[key], gamma if rank == 0 else 0.0
