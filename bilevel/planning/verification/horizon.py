"""Checking a solution of a market with periods or devices."""

from dataclasses import replace

import numpy as np

import kkt
from bilevel.arrays import Floats
from bilevel.grid.network import Network
from bilevel.opf.conditions import opf_conditions
from bilevel.opf.fallback import clear_horizon
from bilevel.opf.horizon.clearing import HorizonClearing
from bilevel.opf.horizon.completion import completed
from bilevel.opf.horizon.result import ELEMENTS, HorizonResult
from bilevel.opf.horizon.solver import HorizonSolver
from bilevel.opf.response.horizon.values import BlockShape, block_values, placed, table_of
from bilevel.opf.response.link import block_members
from bilevel.planning.verification.findings import Failure, Verification, judged
from bilevel.planning.verification.kkt_solve import solve_horizon_conditions

_POWERS = {
    "generation": "dispatch_mw",
    "level": "level_mwh",
    **{
        name: f"{name}_mw"
        for name in ("block", "charge", "discharge", "spill", "dc_flow", "bid", "shed")
    },
}


class HorizonCheck:
    def __init__(
        self,
        network: Network,
        model: tuple[str, str],
        given: dict[str, Floats] | None,
        tolerance: float,
    ) -> None:
        """`given` has the arrays of a result that a solution gives."""
        self._network, self._model, self._given, self._tolerance = network, model, given, tolerance
        solver = HorizonSolver(network, *model)
        self._inputs = replace(
            solver.inputs, charges=(given or {}).get("charges", solver.inputs.charges)
        )
        self._direct = clear_horizon("auto", solver, self._inputs)
        self._notes = ["The solution's own charges are part of the market."] * bool(
            self._inputs.charges.any()
        )

    def outcome(self, solve_kkt: bool) -> Verification:
        network, direct = self._network, self._direct
        if not isinstance(direct, HorizonClearing):
            failure = Failure(
                "the direct solve", HorizonResult.of(network, *self._model, direct).message, None
            )
            return Verification(network.name, self._tolerance, {}, {}, (failure,))
        offers = (self._inputs.offers + self._inputs.charges).T.tolist()
        by_row = zip(network.generators.row.tolist(), offers, strict=True)
        terms = {row: own if network.periods else own[0] for row, own in by_row}
        self._follower, system = opf_conditions(network, *self._model, offers=terms)
        point = direct if self._given is None else self._completed(direct, self._given)
        places, variables = zip(
            *placed(self._follower, block_members(self._follower.block)), strict=True
        )
        values = block_values(
            point, BlockShape.of(self._follower, range(len(network.horizon))), places
        )
        for variable, number in zip(variables, values.tolist(), strict=True):
            variable.set_value(number, skip_validation=True)
        by_label, where, failures = judged(system.residuals(), self._place, self._tolerance)
        failures += self._misreported(point)
        excess = point.offered_cost - direct.offered_cost
        if not failures and not point.is_as_cheap_as(direct, self._tolerance):
            reason = f"this is a KKT point, but a direct solve is cheaper by {excess:.6g} $"
            failures.append(Failure("optimality", reason, None))
        distances = None
        if solve_kkt and self._given is None:
            distances = solve_horizon_conditions(direct, self._model, failures, self._notes)
        return Verification(
            network.name,
            self._tolerance,
            by_label,
            where,
            tuple(failures),
            direct.optimality,
            distances,
            tuple(self._notes),
        )

    def _completed(self, direct: HorizonClearing, given: dict[str, Floats]) -> HorizonClearing:
        """An optimal dispatch goes with any optimal multipliers, so ours can stand in."""
        powers = {
            family: given.get(name, 0.0 * direct.mw(family)) for family, name in _POWERS.items()
        }
        blocks, prices = direct.problem.blocks, self._inputs.block_prices
        if "block_mw" not in given:
            powers["block"] = blocks.taken_for(
                powers["generation"] - blocks.start * self._inputs.units_on, prices
            )
        needed = {"lmp", "gamma_lower", "gamma_upper", "ramp_price", "emission_cap_price"}
        needed |= {"storage_value"} if len(self._network.storage) else set()
        needed |= {"block_price"} if len(blocks.unit) else set()
        needed -= set() if len(self._network.branches) else {"gamma_lower", "gamma_upper"}
        if not needed <= given.keys():
            self._notes.append(
                "Some multipliers were not given, so those of a direct solve were used."
            )
            self._given = {
                name: one for name, one in given.items() if name.endswith(("_mw", "_mwh", "cost"))
            }
            return completed(direct, powers, {}, {})
        by_unit = np.zeros_like(given["dispatch_mw"])
        by_unit[:, blocks.unit] = -prices - given.get("block_price", prices)
        flows = given.get("gamma_upper", 0.0) - given.get("gamma_lower", 0.0 * direct.mw("flow"))
        return completed(
            direct,
            powers,
            {
                "supply": given["lmp"],
                "storage": -given.get("storage_value", direct.mw("level")),
                "block_sum": by_unit,
            },
            {"ramp": given["ramp_price"], "flow": flows, "emitted": given["emission_cap_price"]},
        )

    def _place(self, residual: kkt.Residual) -> str:
        if residual.index is None:
            return "the horizon"
        element, period = self._follower.terms.index.split(residual.index)
        table, block = table_of(residual.component), ""
        if table == "blocks":
            table, element, block = "generators", element[0], f"block {element[1]} of "
        return block + self._element(
            table, int(np.argmax(self._network.table(table).keys == element)), period
        )

    def _element(self, table: str, at: int, period: int) -> str:
        periods = self._network.periods
        when = f" in period {periods.labels[period]}" if periods else ""
        return (
            f"offer block {at + 1}"
            if table == "offer_blocks"
            else self._network.table(table).label(at)
        ) + when

    def _misreported(self, point: HorizonClearing) -> list[Failure]:
        """What the solution reports beside its powers and prices must follow from them."""
        follows, failures = HorizonResult.of(self._network, *self._model, point), []
        for name, reported in (self._given or {}).items():
            errors = np.nan_to_num(np.abs(reported - getattr(follows, name)))
            unit = self._network.base_mva if name.endswith(("_mw", "_mwh", "_deg")) else 10.0
            unit = unit if name in ELEMENTS else 1.0 + abs(reported.item())
            if errors.max(initial=0.0) > self._tolerance * unit:
                period, at = np.unravel_index(errors.argmax(), np.atleast_2d(errors).shape)
                where = (
                    self._element(ELEMENTS[name], int(at), int(period)) if name in ELEMENTS else ""
                )
                failures.append(Failure(name, where, float(errors.max())))
        return failures
