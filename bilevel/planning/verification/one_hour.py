"""Checking a solution of a plain market: one hour of generators against fixed demand."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from pyomo.core import value

import kkt
from bilevel.arrays import Floats
from bilevel.grid.network import Network
from bilevel.grid.topology import summed
from bilevel.opf.conditions import opf_conditions
from bilevel.opf.direct.clearing import Clearing
from bilevel.opf.direct.problem import generation_costs
from bilevel.opf.direct.solver import DirectSolver
from bilevel.opf.fallback import clear_by
from bilevel.opf.follower.model import OpfFollower
from bilevel.opf.losses import loss_model
from bilevel.opf.response.quantities import Solution
from bilevel.opf.response.values import values_of
from bilevel.opf.result import OpfResult
from bilevel.opf.thorough import offered_cost
from bilevel.opf.ties import price_ties
from bilevel.planning.verification.findings import Failure, Verification, judged
from bilevel.planning.verification.kkt_solve import solve_conditions

_MULTIPLIERS = ("balance_multiplier", "sigma_lower", "sigma_upper", "gamma_lower", "gamma_upper")


class HourCheck:
    def __init__(
        self,
        network: Network,
        model: tuple[str, str],
        given: dict[str, Floats] | None,
        tolerance: float,
    ) -> None:
        self._network, self._model, self._given, self._tolerance = network, model, given, tolerance
        units = network.generators
        self._charges = (given or {}).get("charge", np.zeros(len(units)))
        self._offers = dict(
            zip(units.row.tolist(), (units.cost_linear + self._charges).tolist(), strict=True)
        )
        solver = DirectSolver(network, *model)
        self._cleared = clear_by("auto", solver, replace(solver.inputs, charges=self._charges))
        self._direct = OpfResult.of(network, *model, self._cleared)
        self._failures: list[Failure] = []
        self._notes = ["The solution's own charges are part of the market."] * bool(
            self._charges.any()
        )

    def outcome(self, solve_kkt: bool) -> Verification:
        name, direct = self._network.name, self._direct
        if self._given is None and not direct.status.has_answer:
            failure = Failure("the direct solve", direct.message, None)
            return Verification(name, self._tolerance, {}, {}, (failure,))
        follower, system = opf_conditions(self._network, *self._model, offers=self._offers)
        residuals = self._residuals(follower, system)
        by_label, places, self._failures = judged(residuals, self._place, self._tolerance)
        self._check_reports(follower)
        distances = None
        if solve_kkt and self._given is None and isinstance(self._cleared, Clearing):
            distances = solve_conditions(direct, self._cleared, self._failures, self._notes)
        return Verification(
            name,
            self._tolerance,
            by_label,
            places,
            tuple(self._failures),
            direct.optimality,
            distances,
            tuple(self._notes),
        )

    def _residuals(self, follower: OpfFollower, system: kkt.KktSystem) -> kkt.Residuals:
        solution = (
            Solution.of(self._direct) if self._given is None else self._completed(self._given)
        )
        for variable, number in values_of(follower, solution, self._network).items():
            variable.set_value(number, skip_validation=True)
        if self._given is None or all(name in self._given for name in _MULTIPLIERS):
            return system.residuals()
        self._notes.append("Some multipliers were not given, so the best fitting ones were used.")
        return system.recover_multipliers()

    def _completed(self, given: dict[str, Floats]) -> Solution:
        network = self._network
        buses, units = network.buses, network.generators
        sizes = {"balance": len(buses), "angle": len(buses), "gamma": len(network.branches)}
        values = {
            one.name: given.get(one.name, np.zeros(sizes.get(one.name.split("_")[0], len(units))))
            for one in fields(Solution)
        }
        if "angle_deg" not in given:
            supply = summed(network.positions(units.bus), given["p_mw"], len(buses))
            injection = (supply - buses.demand_mw - buses.shunt_mw) / network.base_mva
            flow = loss_model(network, *self._model).power_flow(injection)
            values["angle_deg"] = np.degrees(flow.angles) if flow else values["angle_deg"]
        return replace(Solution(**values), dispatch_mw=given["p_mw"], charges=self._charges)

    def _place(self, residual: kkt.Residual) -> str:
        network, index = self._network, residual.index
        if residual.component.startswith(("generation", "curve")):
            row = index[0] if isinstance(index, tuple) else index
            return self._generator(int(np.argmax(network.generators.row == row)))
        if residual.component.startswith(("flow_", "angle_m")):
            return self._line(int(np.argmax(network.branches.row == index)))
        return f"bus {index}"

    def _generator(self, at: int) -> str:
        units = self._network.generators
        return f"bus {units.bus[at]} (generator row {units.row[at]})"

    def _line(self, at: int) -> str:
        lines = self._network.branches
        return f"line {lines.from_bus[at]}-{lines.to_bus[at]} (row {lines.row[at]})"

    def _check_reports(self, follower: OpfFollower) -> None:
        """What the solution reports beside its variables must follow from them, and be cheapest."""
        network, direct, given = self._network, self._direct, self._given
        dispatch = np.array([value(output) for output in follower.dispatch.values()])
        cost = generation_costs(network, dispatch).sum()
        if given is None:
            given = {"lmp": direct.lmp, "flow_mw": direct.flow_mw, "cost": np.array([direct.cost])}
            is_settled = True
        else:
            has_ties = isinstance(self._cleared, Clearing) and price_ties(self._cleared) is not None
            is_settled = not has_ties or all(name in given for name in _MULTIPLIERS)
        buses, base = network.buses.number, network.base_mva
        follows: dict[str, tuple[Any, float, Any]] = {
            "flow_mw": (follower.flow.values(), base, self._line),
            "cost": ([cost], 1.0 + abs(cost), lambda _: ""),
            "losses_mw": ([follower.losses], base, lambda _: ""),
        }
        if is_settled:
            for name, terms in (
                ("lmp", follower.price),
                ("balance_multiplier", follower.balance_multiplier),
            ):
                follows[name] = terms.values(), 10.0, lambda at: f"bus {buses[at]}"
        for name, (terms, unit, place) in follows.items():
            if name in given and len(given[name]):
                errors = np.nan_to_num(np.abs(given[name] - [value(term) for term in terms]))
                if errors.max() > self._tolerance * unit:
                    self._failures.append(
                        Failure(name, place(int(errors.argmax())), float(errors.max()))
                    )
        if isinstance(self._cleared, Clearing) and not self._failures:
            least = offered_cost(self._cleared)
            excess = cost + self._charges @ dispatch - least
            if excess > self._tolerance * (100.0 * base + abs(least)):
                where = f"this is a KKT point, but a direct solve is cheaper by {excess:.6g} $/h"
                self._failures.append(Failure("optimality", where, None))
