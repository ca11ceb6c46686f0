"""The network side of the follower: angles, flows and their limits, with switchable circuits."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core import Constraint, Expression, Var, quicksum

import kkt
from bilevel.arrays import Floats
from bilevel.opf.follower.grids import PeriodGrid, period_grids
from bilevel.opf.follower.islands import joined_references
from bilevel.opf.follower.keys import is_finite, is_number
from bilevel.opf.follower.terms import Terms
from bilevel.opf.losses import conductances
from bilevel.opf.losses.equations import Circuit, Expr, Index

Weights = Sequence[tuple[Index, float]]


class Circuits:
    """Declares the angles and flows on `block`, and helps a loss model to declare its own part.

    Each period has its own copy of the network.
    """

    def __init__(
        self,
        block: Any,
        terms: Terms,
        injection: Mapping[Index, Expr],
        b_loss: str,
        is_linear: bool,
        is_compact: bool,
    ) -> None:
        self.block, self.plain_injection, self.is_compact = block, injection, is_compact
        self._terms, self.buses = terms, list(injection)
        count = len(terms.index.periods)
        self.buses_by_period = [self.buses[period::count] for period in range(count)]
        self.grids = period_grids(terms, is_linear)
        self._references: set[Index] = set()
        self._joined: dict[Index, Expr] = {}
        by_period = [
            self._circuits_in(period, grid, b_loss) for period, grid in enumerate(self.grids)
        ]
        self.all = [one for own in by_period for one in own]
        angle = self.potential("angle", "delta", r"\delta", "A.3")
        self.angle_difference = {one.key: _sum(one.across, angle) - one.shift for one in self.all}
        self.flow = {one.key: one.susceptance * self.angle_difference[one.key] for one in self.all}

        self.limits: dict[str, dict[Index, Expr]] = {name: {} for name in _LIMITS}
        candidates = []
        for period, (grid, own) in enumerate(zip(self.grids, by_period, strict=True)):
            count, limits = (
                len(grid.existing.branches),
                zip(grid.lower.tolist(), grid.upper.tolist(), strict=True),
            )
            ratings = terms.inputs.ratings[period, grid.places[:count]].tolist()
            for circuit, rating, (lower, upper) in zip(own, ratings, limits, strict=False):
                if is_number(rating):
                    self._limit("flow", circuit.key, lower, upper)
                else:
                    self._limit(
                        "flow",
                        circuit.key,
                        -rating / terms.full.base_mva,
                        rating / terms.full.base_mva,
                    )
                    self._limit("angle", circuit.key, lower, upper)
            candidates += [(one, grid, at) for at, one in enumerate(own[count:], count)]
        self._declare_candidates(candidates)
        self._declare_limits()

    def _circuits_in(self, period: int, grid: PeriodGrid, b_loss: str) -> list[Circuit]:
        at, branches, topology = self._terms.index.at, grid.network.branches, grid.topology
        switches = self._terms.inputs.branches_on[period, grid.places].tolist()
        added = switches[len(grid.existing.branches) :]
        references, joined = joined_references(grid.existing, grid.network, added)
        self._references.update(at(bus, period) for bus in references)
        self._joined |= {at(bus, period): one for bus, one in joined.items()}
        buses = [at(bus, period) for bus in grid.network.buses.number.tolist()]
        across = topology.across
        weights = list(zip([buses[k] for k in across.indices], across.data.tolist(), strict=True))
        return [
            Circuit(
                at(row, period),
                buses[start],
                buses[end],
                b * switch,
                g * switch if g else None,
                shift,
                switch,
                tuple(weights[first:last]),
            )
            for row, start, end, b, g, shift, switch, (first, last) in zip(
                branches.row.tolist(),
                topology.from_position.tolist(),
                topology.to_position.tolist(),
                topology.susceptance.tolist(),
                (conductances(branches, b_loss) * topology.stiffness**2).tolist(),
                topology.shift.tolist(),
                switches,
                pairwise(across.indptr.tolist()),
                strict=True,
            )
        ]

    def _limit(self, kind: str, key: Index, lower: Expr, upper: Expr) -> None:
        for name, limit in ((f"{kind}_min", lower), (f"{kind}_max", upper)):
            if is_finite(limit):
                self.limits[name][key] = limit

    def _declare_candidates(self, candidates: Sequence[tuple[Circuit, PeriodGrid, int]]) -> None:
        """A disjunction where the angle has a proven limit, which keeps a lossless OPF linear."""
        block, rooms = self.block, {}
        for one, grid, at in candidates:
            low, high, b = (
                float(grid.lower[at]),
                float(grid.upper[at]),
                float(grid.topology.susceptance[at]),
            )
            spread = grid.spreads[at - len(grid.existing.branches)]
            is_linear = np.isfinite(spread + high - low)
            if is_linear:
                # Strictly more than the angle can be, so that an open circuit never has a price.
                room = (
                    1.01
                    * abs(b)
                    * float(spread + np.radians(abs(grid.network.branches.shift_deg[at])))
                )
                rooms[one.key] = b, room * (1.0 - one.switch)
            off = 0.0 if is_linear else 1.0 - one.switch
            self._limit(
                "flow",
                one.key,
                one.switch * low - off if is_finite(low) else low,
                one.switch * high + off if is_finite(high) else high,
            )
        block.circuit_flow = Var(list(rooms), initialize=0.0)
        self.flow |= dict(block.circuit_flow.items())
        gaps = {
            key: self.flow[key] - b * self.angle_difference[key] for key, (b, _) in rooms.items()
        }
        block.ohm_min = Constraint(
            list(rooms), rule={key: gap >= -rooms[key][1] for key, gap in gaps.items()}
        )
        block.ohm_max = Constraint(
            list(rooms), rule={key: gap <= rooms[key][1] for key, gap in gaps.items()}
        )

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

    def outflow(
        self, carried: Callable[[Circuit], Expr | None], side: str = "ends"
    ) -> dict[Index, Expr]:
        """For each bus, the net amount that its circuits carry away. `side` names their weights."""
        parts: dict[Index, list[Expr]] = {bus: [] for bus in self.buses}
        for circuit in self.all:
            amount = carried(circuit)
            for bus, weight in () if amount is None else getattr(circuit, side):
                parts[bus].append(_weighted(weight, amount))
        return {bus: quicksum(terms) for bus, terms in parts.items()}

    def laplacian_times(
        self, weight: str, potential: Any, left: str = "across", right: str = "across"
    ) -> dict[Index, Expr]:
        """Aᵀ·Diag(weights)·A·potential. The other arguments name fields of `Circuit`."""

        def carried(one: Circuit) -> Expr | None:
            size = getattr(one, weight)
            return None if size is None else size * _sum(getattr(one, right), potential)

        return self.outflow(carried, left)

    def solve_for(
        self,
        potential: Any,
        right: Mapping[Index, Expr],
        name: str,
        symbol: str,
        transposed: bool = False,
    ) -> Callable[[Index], Expr]:
        """Declare B·potential = right, but for the reference rows. Gives each row's multiplier."""
        sides = ("across", "ends") if transposed else ("ends", "across")
        left = self.laplacian_times("susceptance", potential, *sides)
        rows = {bus: left[bus] - right[bus] for bus in self.buses if bus not in self._references}
        for bus, joined in self._joined.items():
            rows[bus] = joined * rows[bus] + (1.0 - joined) * potential[bus]
        equations = Constraint(list(rows), rule={bus: row == 0 for bus, row in rows.items()})
        self.block.add_component(name, equations)
        kkt.label(self.block, equations, symbol=symbol, latex=rf"\{symbol}", feasibility="8")

        def multiplier(bus: Index) -> Expr:
            if bus in self._references:
                return 0.0
            return self._joined.get(bus, 1.0) * kkt.multiplier(self.block, equations[bus])

        return multiplier

    def injection_sums(self, name: str, symbol: str, matrix: Floats) -> Any:
        """matrix·P as a named expression per bus, with the constant injections summed."""
        sums = {}
        for buses in self.buses_by_period:
            injections = [self.plain_injection[bus] for bus in buses]
            constant = matrix @ np.array([term if is_number(term) else 0.0 for term in injections])
            varying = [(at, term) for at, term in enumerate(injections) if not is_number(term)]
            for bus, row, offset in zip(buses, matrix.tolist(), constant.tolist(), strict=True):
                sums[bus] = quicksum(row[at] * term for at, term in varying if row[at]) + offset
        expression = Expression(self.buses, initialize=sums)
        self.block.add_component(name, expression)
        kkt.label(self.block, expression, symbol=symbol, latex=symbol)
        return expression


def _weighted(weight: float, term: Expr) -> Expr:
    return term if weight == 1 else -term if weight == -1 else weight * term


def _sum(weights: Weights, potential: Any) -> Expr:
    return sum(_weighted(weight, potential[bus]) for bus, weight in weights)


_LIMITS = {
    "flow_min": ("L", "A.7", "A.11"),
    "flow_max": ("U", "A.8", "A.12"),
    "angle_min": ("L", "A.7", "A.11"),
    "angle_max": ("U", "A.8", "A.12"),
}
