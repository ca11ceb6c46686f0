"""The network side of the follower: angles, flows and their limits, with switchable circuits."""

from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np
from pyomo.core import Constraint, Expression, Var, quicksum

import kkt
from bilevel.arrays import Floats
from bilevel.opf.follower.grids import PeriodGrid, period_grids
from bilevel.opf.follower.incidence import Incidence
from bilevel.opf.follower.islands import joined_references
from bilevel.opf.follower.keys import is_finite, is_number
from bilevel.opf.follower.terms import Terms
from bilevel.opf.losses import conductances
from bilevel.opf.losses.equations import Circuit, Expr, Index
from kkt.tables import Table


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
        self._terms, self.buses, self.at = terms, list(injection), terms.index.at
        count = len(terms.index.periods)
        self.buses_by_period = [self.buses[period::count] for period in range(count)]
        self.grids = period_grids(terms, is_linear)
        self._references: set[Index] = set()
        self._joined: dict[Index, Expr] = {}
        by_period = [
            self._circuits_in(period, grid, b_loss) for period, grid in enumerate(self.grids)
        ]
        self.all = [one for own in by_period for one in own]
        self.along, at = Incidence(terms, self.buses, self.all), self.at
        self.susceptance = self._field("susceptance").called("B", "susceptance, 1/(x·tap)")
        self.conductance = self._field("conductance").called("G", "conductance")
        shift = self._field("shift").called("alpha", "phase shift, radians", neutral=0.0)
        angle = self.potential("angle", "delta", "voltage angle, 0 at each reference bus", "A.3")
        across = self.along.difference(angle)
        self.angle_difference = self.along.by_line(
            lambda line, t=0: across[at(line, t)] - shift[at(line, t)]
        )

        self.limits = {
            name: Table().called(f"f_{end}" + "_angle" * name.startswith("angle"), meaning)
            for name, (end, meaning, *_) in _LIMITS.items()
        }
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

    def _field(self, name: str) -> Table:
        return Table({one.key: getattr(one, name) for one in self.all})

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
                g * switch if g else 0.0,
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
        for one, grid, place in candidates:
            low, high, b = (
                float(grid.lower[place]),
                float(grid.upper[place]),
                float(grid.topology.susceptance[place]),
            )
            spread = grid.spreads[place - len(grid.existing.branches)]
            is_linear = np.isfinite(spread + high - low)
            if is_linear:
                # Strictly more than the angle can be, so that an open circuit never has a price.
                room = (
                    1.01
                    * abs(b)
                    * float(spread + np.radians(abs(grid.network.branches.shift_deg[place])))
                )
                rooms[one.key] = b, room * (1.0 - one.switch)
            off = 0.0 if is_linear else 1.0 - one.switch
            self._limit(
                "flow",
                one.key,
                one.switch * low - off if is_finite(low) else low,
                one.switch * high + off if is_finite(high) else high,
            )
        block.circuit_flow = own = Var(list(rooms), initialize=0.0)
        kkt.label(block, own, symbol="f_new", meaning="the flow on a branch that may be open")
        at, susceptance, difference = self.at, self.susceptance, self.angle_difference
        closed = Table({key: b for key, (b, _) in rooms.items()})
        closed.called("B_new", "its susceptance when it is closed")
        slack = Table({key: room for key, (_, room) in rooms.items()})
        slack.called("M", "0 when it is closed, and otherwise more than its angle can ask")

        def flow(line: int, t: int = 0) -> Expr:
            key = at(line, t)
            return own[key] if key in closed else susceptance[key] * difference[key]

        def gap(key: Index) -> Expr:
            return own[key] - closed[key] * difference[key]

        self.flow = self.along.by_line(flow).called("f", "flow")
        block.ohm_min = Constraint(
            list(rooms), rule=lambda _, line, t=0: gap(at(line, t)) >= -slack[at(line, t)]
        )
        block.ohm_max = Constraint(
            list(rooms), rule=lambda _, line, t=0: gap(at(line, t)) <= slack[at(line, t)]
        )

    def _limit_rule(self, limits: Table, is_lower: bool) -> Callable[..., Expr]:
        def rule(_: Any, line: int, t: int = 0) -> Expr:
            key = self.at(line, t)
            return self.flow[key] >= limits[key] if is_lower else self.flow[key] <= limits[key]

        return rule

    def _declare_limits(self) -> None:
        for name, limits in self.limits.items():
            rule = self._limit_rule(limits, name.endswith("min"))
            self.block.add_component(name, Constraint(list(limits), rule=rule))
            end, _, feasibility, complementarity = _LIMITS[name]
            kkt.label(
                self.block,
                self.block.component(name),
                symbol=f"gamma_{end}",
                latex=rf"\gamma_{end}",
                feasibility=feasibility,
                complementarity=complementarity,
                sign="A.13",
            )

    def potential(self, name: str, symbol: str, meaning: str, label: str = "8") -> Any:
        """A variable per bus that is 0 at the references."""
        variable = Var(self.buses, initialize=0.0)
        self.block.add_component(name, variable)
        for bus in self._references:
            variable[bus].fix(0.0)
        indices = "n" + "t" * self._terms.index.has_periods
        kkt.label(
            self.block,
            variable,
            symbol=symbol,
            latex=symbol if len(symbol) == 1 else rf"\{symbol}",
            meaning=meaning,
            stationarity=label,
            indices=indices,
        )
        return variable

    def nothing(self) -> Table:
        """0 at each bus."""
        return Table(dict.fromkeys(self.buses, 0.0)).following(lambda *_: 0.0)

    def products(self, one: Mapping[Index, Expr], other: Mapping[Index, Expr]) -> Table:
        """Bus by bus."""
        at = self.at
        return self.along.by_bus(lambda n, t=0: one[at(n, t)] * other[at(n, t)])

    def half_losses(self) -> Table:
        """At each bus, half of G·(δ_from − δ_to − shift)² on each of its branches."""
        at, difference = self.at, self.angle_difference
        squares = self.along.by_line(lambda line, t=0: difference[at(line, t)] ** 2)
        return self.along.halves(self.along.scaled(self.conductance, squares))

    def conductance_times(self, potential: Any) -> Table:
        """Aᵀ·Diag(G)·A·potential."""
        carried = self.along.scaled(self.conductance, self.along.difference(potential))
        return self.along.outflow(carried, of_angles=True)

    def solve_for(
        self,
        potential: Any,
        right: Mapping[Index, Expr],
        name: str,
        symbol: str,
        transposed: bool = False,
    ) -> Callable[[Index], Expr]:
        """Declare B·potential = right, but for the reference rows. Gives each row's multiplier."""
        along, at, joined = self.along, self.at, self._joined
        carried = along.scaled(self.susceptance, along.difference(potential, not transposed))
        left = along.outflow(carried, of_angles=transposed)

        def rule(_: Any, n: int, t: int = 0) -> Expr:
            bus = at(n, t)
            row = left[bus] - right[bus]
            if bus in joined:
                return joined[bus] * row + (1.0 - joined[bus]) * potential[bus] == 0
            return row == 0

        equations = Constraint([b for b in self.buses if b not in self._references], rule=rule)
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
            varying = [(k, term) for k, term in enumerate(injections) if not is_number(term)]
            for bus, row, offset in zip(buses, matrix.tolist(), constant.tolist(), strict=True):
                sums[bus] = quicksum(row[k] * term for k, term in varying if row[k]) + offset
        at, numbers, injection = self.at, self._terms.index.buses, self.plain_injection
        entries = Table(zip(product(numbers, numbers), matrix.ravel().tolist(), strict=True))
        entries.called("B_Loss", "the loss matrix of Eq. 8")
        table = Table(sums).following(
            lambda n, t=0: sum(entries[n, m] * injection[at(m, t)] for m in numbers)
        )
        expression = Expression(self.buses, rule=lambda _, n, t=0: table[at(n, t)])
        self.block.add_component(name, expression)
        kkt.label(self.block, expression, symbol=symbol, meaning="half the marginal loss")
        return expression


_LIMITS = {
    "flow_min": ("L", "the least flow", "A.7", "A.11"),
    "flow_max": ("U", "the greatest flow", "A.8", "A.12"),
    "angle_min": ("L", "the flow at the least angle", "A.7", "A.11"),
    "angle_max": ("U", "the flow at the greatest angle", "A.8", "A.12"),
}
