"""The direct solve of one horizon, at any inputs and from any start."""

from dataclasses import replace
from typing import Any

import numpy as np

from bilevel.arrays import Bools
from bilevel.errors import InputError
from bilevel.grid.network import Network
from bilevel.opf.direct.clearing import NoClearing
from bilevel.opf.direct.deadline import Deadline, NoDeadline
from bilevel.opf.horizon.clearing import HorizonClearing, checked
from bilevel.opf.horizon.diagnosis import plain_obstacle, runaway, shortfall
from bilevel.opf.horizon.inputs import (
    HorizonInputs,
    Latitude,
    OfferBlocks,
    Ramps,
    capacities,
    joins_periods,
)
from bilevel.opf.horizon.layout import Layout
from bilevel.opf.horizon.posing import Poser, scales_of
from bilevel.opf.horizon.problem import HorizonProblem
from bilevel.opf.losses import loss_model
from bilevel.opf.losses.base import LossModel
from bilevel.solvers.qcqp.program import Solution
from bilevel.solvers.qcqp.solver import solve_with_care
from bilevel.status import Status

MOST_ELEMENT_PERIODS = 1_000_000
"""Periods × (buses + generators + branches + storage) that are cleared together."""
WINDOW_ADVICE = "Clear fewer at a time, as `bilevel opf --window` does."
NOT_CONVERGED = "the search did not converge"
_KEPT = 8


def check_size(network: Network, most: int, advice: str) -> None:
    tables = network.buses, network.generators, network.branches, network.storage
    size, count = sum(map(len, tables)), len(network.horizon)
    if count > 1 and size * count > most:
        raise InputError(
            f"{network.name}: {count} periods of {size} elements are past the limit of {most:,} "
            f"for the two multiplied, which allows {max(most // size, 1)} periods. {advice}"
        )


class HorizonSolver:
    """Keeps the program's structure and factors, but no answer.

    Attributes:
        inputs: the case's own.
    """

    def __init__(
        self,
        network: Network,
        losses: str,
        b_loss: str,
        latitude: Latitude | None = None,
        blocks: OfferBlocks | None = None,
    ) -> None:
        if network.cost_problem:
            raise InputError(network.cost_problem)
        check_size(network, MOST_ELEMENT_PERIODS, WINDOW_ADVICE)
        self.network, self.losses, self.b_loss = network, losses, b_loss
        self.latitude = latitude = latitude or Latitude.of(network)
        self.blocks, self.ramps = (
            blocks or OfferBlocks.of(network, latitude),
            Ramps.of(network, latitude.reach),
        )
        self.inputs = HorizonInputs.of(network, self.blocks)
        self.scales = scales_of(network, self.inputs, latitude.has_cap)
        self.poser = Poser(network, (self.blocks, self.ramps, self.scales))
        self._physics: dict[bytes, LossModel] = {}
        self._layouts: dict[bytes, Layout] = {}
        self.is_linear = self._physics_of(self.inputs.branches_on[0] > 0).is_linear

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_physics": {}, "_layouts": {}}

    def _physics_of(self, is_on: Bools) -> LossModel:
        if is_on.tobytes() not in self._physics:
            _make_room(self._physics)
            branches = self.network.branches.only(is_on)
            grid = replace(self.network, branches=branches, periods=None)
            self._physics[is_on.tobytes()] = loss_model(
                grid, self.losses, self.b_loss, self.latitude.couplers
            )
        return self._physics[is_on.tobytes()]

    def pose(self, inputs: HorizonInputs, is_relaxed: bool = False) -> HorizonProblem:
        is_on, is_relaxed = inputs.branches_on > 0.5, is_relaxed and not self.is_linear
        key = is_on.tobytes() + bytes(is_relaxed)
        parts = self.blocks, self.ramps, self.scales
        if key not in self._layouts:
            _make_room(self._layouts)
            self._layouts[key] = Layout(self.network, parts, is_on, self._physics_of, is_relaxed)
        layout = self._layouts[key]
        program = self.poser.pose(layout, inputs)
        return HorizonProblem(
            self.network, self.blocks, self.scales, self.poser, inputs, layout, program
        )

    def clear(
        self,
        inputs: HorizonInputs,
        near: HorizonClearing | None = None,
        clock: Deadline | None = None,
    ) -> HorizonClearing | NoClearing:
        """Clear the market from `near`, or else cold; with `unknown` once `clock` is over."""
        problem, timer = self.pose(inputs), clock or NoDeadline()
        program = problem.program
        start = near.solution if near and near.problem.layout is problem.layout else None
        if (program.quadratic < 0).any():
            return NoClearing(Status.UNKNOWN, "a quadratic offer is negative")
        if (start is None or (program.lower > program.upper).any()) and (
            reason := plain_obstacle(problem)
        ):
            return NoClearing(Status.INFEASIBLE, reason)
        found = problem.layout.solve(program, start, lambda: timer.over)
        if found is None and not timer.over:
            verdict, start = self._verdict(problem, getattr(timer, "to_check", np.inf))
            if verdict.status != Status.UNKNOWN:
                return verdict
            found = solve_with_care(program, problem.layout.system, start, lambda: timer.over)
            if found is None and not timer.over:
                return verdict
        if found is None:
            return NoClearing(Status.UNKNOWN, "the search was stopped before it ended")
        return checked(problem, found)

    def _verdict(
        self, problem: HorizonProblem, seconds: float
    ) -> tuple[NoClearing, Solution | None]:
        """Why the quick search failed, and where a careful one might start."""
        from bilevel.solvers.qcqp.verdicts import vertex  # HiGHS's adapter loads Pyomo.

        if reason := plain_obstacle(problem) or shortfall(self.pose(problem.inputs, True), seconds):
            return NoClearing(Status.INFEASIBLE, reason), None
        start, reason = None, NOT_CONVERGED
        if self.is_linear:
            start = vertex(problem.program, seconds)
            if start is None and (endless := runaway(problem, seconds)):
                return NoClearing(Status.UNBOUNDED, endless), None
        else:
            lossless = HorizonSolver(self.network, "none", self.b_loss, self.latitude)
            if without := shortfall(lossless.pose(problem.inputs), seconds):
                reason = f"with no losses there is none either: {without}"
        return NoClearing(Status.UNKNOWN, reason), start


def _make_room(cache: dict[bytes, Any]) -> None:
    if len(cache) >= _KEPT:
        del cache[next(iter(cache))]


def are_joined(network: Network) -> bool:
    """Whether storage, ramps or an emission cap join the periods."""
    ramps = Ramps.of(network, capacities(network).max(axis=0))
    return joins_periods(network, ramps, network.emission_cap < np.inf)
