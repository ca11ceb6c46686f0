"""The network side of the follower: angles, flows and their limits, with switchable circuits."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pyomo.core import Constraint, Expression, Var, quicksum

import kkt
from bilevel.arrays import Floats
from bilevel.opf.direct.problem import angle_flow_limits, flow_limits
from bilevel.opf.follower.islands import angle_spreads, joined_references
from bilevel.opf.follower.terms import Expr, Terms, is_finite, is_number
from bilevel.opf.losses import conductances
from bilevel.opf.losses.equations import Circuit


class Circuits:
    """Declares the angles and flows on `block`, and helps a loss model to declare its own part."""

    def __init__(
        self,
        block: Any,
        terms: Terms,
        injection: Mapping[int, Expr],
        b_loss: str,
        is_linear: bool,
        is_compact: bool,
    ) -> None:
        self.block, self.plain_injection, self.is_compact = block, injection, is_compact
        existing = terms.network
        switches = [switch for _, switch in terms.circuits]
        full = existing.with_circuits([one for one, _ in terms.circuits], [1] * len(switches))
        self.buses: list[int] = existing.buses.number.tolist()
        self._references, self._joined = joined_references(existing, full, switches)
        self.network, branches = full, full.branches
        susceptances = 1.0 / (branches.x * branches.tap)
        self.all = [
            Circuit(key, start, end, b * switch, g * switch if g else None, shift, switch)
            for key, start, end, b, g, shift, switch in zip(
                branches.row.tolist(),
                branches.from_bus.tolist(),
                branches.to_bus.tolist(),
                susceptances.tolist(),
                conductances(branches, b_loss).tolist(),
                np.radians(branches.shift_deg).tolist(),
                [1.0] * len(existing.branches) + switches,
                strict=True,
            )
        ]
        self.candidates = self.all[len(existing.branches) :]
        angle = self.potential("angle", "delta", r"\delta", "A.3")
        self.angle_difference = {
            one.key: angle[one.from_bus] - angle[one.to_bus] - one.shift for one in self.all
        }
        self.flow = {one.key: one.susceptance * self.angle_difference[one.key] for one in self.all}

        lower, upper = flow_limits(branches, full.base_mva)
        by_angle = angle_flow_limits(branches)
        self.limits: dict[str, dict[int, Expr]] = {name: {} for name in _LIMITS}
        for index, circuit in enumerate(self.all[: len(existing.branches)]):
            rating = terms.ratings[circuit.key] / full.base_mva
            lower[index], upper[index] = by_angle[0][index], by_angle[1][index]
            if is_number(rating):
                lower[index], upper[index] = max(lower[index], -rating), min(upper[index], rating)
                self._limit("flow", circuit.key, float(lower[index]), float(upper[index]))
            else:
                self._limit("flow", circuit.key, -rating, rating)
                self._limit("angle", circuit.key, float(lower[index]), float(upper[index]))
        spreads = np.full(len(switches), np.inf)
        if is_linear and switches:
            spans = np.maximum(-lower, upper) / np.abs(susceptances)
            spreads = angle_spreads(existing, full, spans + np.radians(np.abs(branches.shift_deg)))
        added = slice(len(existing.branches), None)
        self._declare_candidates(susceptances[added], lower[added], upper[added], spreads)
        self._declare_limits()

    def _limit(self, kind: str, key: int, lower: Expr, upper: Expr) -> None:
        for name, limit in ((f"{kind}_min", lower), (f"{kind}_max", upper)):
            if is_finite(limit):
                self.limits[name][key] = limit

    def _declare_candidates(
        self, susceptances: Floats, lower: Floats, upper: Floats, spreads: Floats
    ) -> None:
        """A disjunction where the angle has a proven limit, which keeps a lossless OPF linear."""
        block = self.block
        gaps: dict[int, tuple[Expr, Expr]] = {}
        is_linear = np.isfinite(spreads + upper - lower)
        keys = [one.key for one, linear in zip(self.candidates, is_linear, strict=True) if linear]
        block.circuit_flow = Var(keys, initialize=0.0)
        for index, one in enumerate(self.candidates):
            low, high = float(lower[index]), float(upper[index])
            off = 0.0 if is_linear[index] else 1.0 - one.switch
            low, high = (one.switch * end if is_finite(end) else end for end in (low, high))
            self._limit(
                "flow",
                one.key,
                low - off if is_finite(low) else low,
                high + off if is_finite(high) else high,
            )
            if is_linear[index]:
                b = float(susceptances[index])
                self.flow[one.key] = block.circuit_flow[one.key]
                # Strictly more than the angle can be, so that an open circuit never has a price.
                room = 1.01 * abs(b) * float(spreads[index] + abs(one.shift))
                gap = self.flow[one.key] - b * self.angle_difference[one.key]
                gaps[one.key] = gap, room * (1.0 - one.switch)
        block.ohm_min = Constraint(keys, rule=lambda _, key: gaps[key][0] >= -gaps[key][1])
        block.ohm_max = Constraint(keys, rule=lambda _, key: gaps[key][0] <= gaps[key][1])

    def _declare_limits(self) -> None:
        for name, limits in self.limits.items():
            rows = {
                key: self.flow[key] >= limit if name.endswith("min") else self.flow[key] <= limit
                for key, limit in limits.items()
            }
            self.block.add_component(name, Constraint(list(rows), rule=rows))
            end, feasibility, complementarity = _LIMITS[name]
            kkt.label(
                self.block,
                self.block.component(name),
                symbol=f"gamma_{end}",
                latex=rf"\gamma_{end}",
                feasibility=feasibility,
                complementarity=complementarity,
                sign="A.13",
            )

    def potential(self, name: str, symbol: str, latex: str, label: str = "8") -> Any:
        """A variable per bus that is 0 at the references."""
        variable = Var(self.buses, initialize=0.0)
        self.block.add_component(name, variable)
        for bus in self._references:
            variable[bus].fix(0.0)
        kkt.label(self.block, variable, symbol=symbol, latex=latex, stationarity=label)
        return variable

    def outflow(self, carried: Callable[[Circuit], Expr | None]) -> dict[int, Expr]:
        """For each bus, the net amount that its circuits carry away."""
        parts: dict[int, list[Expr]] = {bus: [] for bus in self.buses}
        for circuit in self.all:
            amount = carried(circuit)
            if amount is not None:
                parts[circuit.from_bus].append(amount)
                parts[circuit.to_bus].append(-amount)
        return {bus: quicksum(terms) for bus, terms in parts.items()}

    def laplacian_times(self, weight: str, potential: Any) -> dict[int, Expr]:
        """Aᵀ·Diag(weights)·A·potential, where `weight` names a field of `Circuit`."""

        def carried(one: Circuit) -> Expr | None:
            size = getattr(one, weight)
            return (
                None if size is None else size * (potential[one.from_bus] - potential[one.to_bus])
            )

        return self.outflow(carried)

    def solve_for(
        self, potential: Any, right: Mapping[int, Expr], name: str, symbol: str
    ) -> Callable[[int], Expr]:
        """Declare B·potential = right, but for the reference rows. Gives each row's multiplier."""
        left = self.laplacian_times("susceptance", potential)
        rows = {bus: left[bus] - right[bus] for bus in self.buses if bus not in self._references}
        for bus, joined in self._joined.items():
            rows[bus] = joined * rows[bus] + (1.0 - joined) * potential[bus]
        equations = Constraint(list(rows), rule=lambda _, bus: rows[bus] == 0)
        self.block.add_component(name, equations)
        kkt.label(self.block, equations, symbol=symbol, latex=rf"\{symbol}", feasibility="8")

        def multiplier(bus: int) -> Expr:
            if bus in self._references:
                return 0.0
            return self._joined.get(bus, 1.0) * kkt.multiplier(self.block, equations[bus])

        return multiplier

    def injection_sums(self, name: str, symbol: str, matrix: Floats) -> Any:
        """matrix·P as a named expression per bus, with the constant injections summed."""
        injections = [self.plain_injection[bus] for bus in self.buses]
        constant = matrix @ np.array([term if is_number(term) else 0.0 for term in injections])
        varying = [(at, term) for at, term in enumerate(injections) if not is_number(term)]
        sums = {
            bus: quicksum(row[at] * term for at, term in varying if row[at]) + offset
            for bus, row, offset in zip(self.buses, matrix.tolist(), constant.tolist(), strict=True)
        }
        expression = Expression(self.buses, initialize=sums)
        self.block.add_component(name, expression)
        kkt.label(self.block, expression, symbol=symbol, latex=symbol)
        return expression


_LIMITS = {
    "flow_min": ("L", "A.7", "A.11"),
    "flow_max": ("U", "A.8", "A.12"),
    "angle_min": ("L", "A.7", "A.11"),
    "angle_max": ("U", "A.8", "A.12"),
}
