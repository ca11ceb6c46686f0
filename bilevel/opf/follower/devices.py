"""The follower's generators, storage, DC lines, bids and shed load: variables, rows and costs.

Powers are in per unit, energies in per unit times hours, and costs are over the base power.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from pyomo.core import Constraint, Var, quicksum

import kkt
from bilevel.errors import InputError
from bilevel.grid.checks import curve_lines
from bilevel.opf.follower.keys import Terms2d, is_finite, is_number
from bilevel.opf.follower.terms import Terms
from bilevel.opf.horizon.inputs import HorizonInputs, fixed_draw, least_levels, retention
from bilevel.opf.losses.equations import Expr, Index

_SYMBOLS = {
    "block": ("b", "beta", "offer block"),
    "level": ("e", "epsilon", "storage level"),
    "charge": ("c", "chi", "storage charge"),
    "discharge": ("h", "eta", "storage discharge"),
    "spill": ("w", "omega", "storage spill"),
    "dc_flow": ("p", "pi", "DC line"),
    "bid": ("q", "phi", "bid"),
    "shed": ("s", "zeta", "shedding"),
}
"""By variable: its symbol, that of its limits' multipliers, and the label of its conditions."""


class Devices:
    """Declares them on `block`. A part that the market has not adds no component."""

    def __init__(self, block: Any, terms: Terms, label: str, keep_fixed: bool) -> None:
        """`label` is that of stationarity in the generators' outputs."""
        self._block, self._terms, self._keep_fixed = block, terms, keep_fixed
        self._network, self._base, self._at = terms.network, terms.network.base_mva, terms.index.at
        self._declare_generators(label)
        if terms.is_plain:
            self._declare_cost_curves(label)
            return
        self._declare_blocks()
        self._declare_ramps()
        self._declare_emission_cap()
        self._declare_storage()
        inputs, lines = terms.inputs, "dc_lines"
        self._add("dc_flow", terms.table(lines, inputs.dc_min), terms.table(lines, inputs.dc_max))
        self._add_positive("bid", "bids", inputs.bid_max)
        self._add_positive(
            "shed",
            "buses",
            inputs.sheddable,
            np.isfinite(self._network.by_period("buses.shedding_price")),
        )

    def variable(self, name: str) -> Any:
        """The variables of this name by index, or none."""
        found = self._block.component(name)
        return {} if found is None else found

    def _column(self, column: str) -> dict[Index, float]:
        return self._terms.table(column.partition(".")[0], self._network.by_period(column))

    def _rows(
        self, name: str, keys: Iterable[Index], rule: Callable[..., Expr], symbol: str, label: str
    ) -> None:
        if keys := list(keys):
            self._block.add_component(name, Constraint(keys, rule=rule))
            latex = "\\" + symbol
            labels = dict.fromkeys(("feasibility", "complementarity", "sign"), label)
            kkt.label(
                self._block, self._block.component(name), symbol=symbol, latex=latex, **labels
            )

    def _limited(self, name: str, lower: Mapping[Index, Expr], upper: Mapping[Index, Expr]) -> Any:
        """A variable with the rows `name`_min and `name`_max, from limits in MW."""
        block, variable = self._block, Var(list(lower), initialize=0.0)
        least, most = ({key: mw / self._base for key, mw in end.items()} for end in (lower, upper))
        block.add_component(name, variable)
        for end, limits, rule in (
            ("min", least, lambda _, *key: variable[_one(key)] >= least[_one(key)]),
            ("max", most, lambda _, *key: variable[_one(key)] <= most[_one(key)]),
        ):
            keys = [key for key, limit in limits.items() if is_finite(limit)]
            block.add_component(f"{name}_{end}", Constraint(keys, rule=rule))
        for key, low in () if self._keep_fixed else least.items():
            # Two opposite limits that both bind would leave their multipliers without a bound.
            if is_number(low) and is_number(most[key]) and most[key] == low:
                variable[key].fix(low)
        return variable

    def _add(self, name: str, lower: Mapping[Index, Expr], upper: Mapping[Index, Expr]) -> Any:
        if not lower:
            return {}
        block, variable, (symbol, multiplier, label) = (
            self._block,
            self._limited(name, lower, upper),
            _SYMBOLS[name],
        )
        kkt.label(block, variable, symbol=symbol, latex=symbol, stationarity=label)
        labels = dict.fromkeys(("feasibility", "complementarity", "sign"), f"{label} limits")
        for end, mark in (("min", "L"), ("max", "U")):
            limit = block.component(f"{name}_{end}")
            kkt.label(
                block,
                limit,
                symbol=f"{multiplier}_{mark}",
                latex=rf"\{multiplier}_{mark}",
                **labels,
            )
        return variable

    def _add_positive(
        self, name: str, table: str, upper: Terms2d, exists: Terms2d | None = None
    ) -> Any:
        most = self._terms.table(table, upper)
        if exists is not None:
            most = {
                key: most[key]
                for key, is_there in self._terms.table(table, exists).items()
                if is_there
            }
        return self._add(name, dict.fromkeys(most, 0.0), most)

    def _declare_generators(self, label: str) -> None:
        block, terms = self._block, self._terms
        limits = (
            terms.table("generators", end) for end in (terms.inputs.p_min, terms.inputs.p_max)
        )
        kkt.label(
            block, self._limited("generation", *limits), symbol="g", latex="g", stationarity=label
        )
        for end, limit, feasibility, complementarity in (
            ("L", block.generation_min, "A.5", "A.9"),
            ("U", block.generation_max, "A.6", "A.10"),
        ):
            kkt.label(
                block,
                limit,
                symbol=f"sigma_{end}",
                latex=rf"\sigma_{end}",
                feasibility=feasibility,
                complementarity=complementarity,
                sign="A.13",
            )

    def _declare_cost_curves(self, label: str) -> None:
        block, units, g = self._block, self._network.generators, self._block.generation
        curves = {
            row: curve
            for row, curve in zip(units.row.tolist(), units.cost_curve, strict=True)
            if curve
        }
        block.curve_cost = Var(list(curves), initialize=0.0)
        segments = {
            (row, segment): block.curve_cost[row]
            >= float(slope) * g[row] + float(intercept) / self._base
            for row, curve in curves.items()
            for segment, (slope, intercept) in enumerate(zip(*curve_lines(curve)[:2], strict=True))
        }
        block.curve_segment = Constraint(list(segments), rule=segments)
        if curves:
            kkt.label(block, block.curve_cost, symbol="c", latex="c", stationarity=label)
            names = dict.fromkeys(("feasibility", "complementarity"), "cost curve")
            kkt.label(block, block.curve_segment, symbol="w", latex="w", sign="A.13", **names)

    def _by_block(self, values: Terms2d) -> dict[Index, Expr]:
        values = np.broadcast_to(values, self._terms.blocks.prices.shape)
        return self._terms.index.table(self._terms.blocks.keys(self._network), values)

    def _declare_blocks(self) -> None:
        terms, at, g = self._terms, self._at, self._block.generation
        taken = self._add(
            "block", self._by_block(terms.blocks.lower), self._by_block(terms.blocks.upper)
        )
        blocks_of: dict[int, list[int]] = {}
        for row, number in terms.blocks.keys(self._network):
            blocks_of.setdefault(row, []).append(number)
        start = dict(
            zip(
                self._network.generators.row.tolist(),
                (terms.blocks.start / self._base).tolist(),
                strict=True,
            )
        )
        is_on = terms.table("generators", terms.inputs.units_on)

        def block_sum(_: Any, i: int, t: int = 0) -> Expr:
            return (
                g[at(i, t)] - quicksum(taken[at((i, k), t)] for k in blocks_of[i])
                == start[i] * is_on[at(i, t)]
            )

        self._rows(
            "block_sum",
            (at(i, t) for i in blocks_of for t in terms.index.periods),
            block_sum,
            "kappa",
            "offer blocks",
        )

    def _declare_ramps(self) -> None:
        terms, at, g, base = self._terms, self._at, self._block.generation, self._base
        rows = self._network.generators.row.tolist()
        before = dict(
            zip(rows, (self._network.generators.p_initial_mw / base).tolist(), strict=True)
        )
        leap = dict(zip(rows, (terms.ramps.leap / base).tolist(), strict=True))
        is_on = terms.table("generators", terms.inputs.units_on)

        def limits(values: Terms2d) -> dict[Index, Expr]:
            """An outage lifts the limit, on the way out and on the way back."""
            found = {}
            for key, limit in terms.table("generators", values / base).items():
                i, t = terms.index.split(key)
                if is_finite(limit):
                    off = 1.0 - is_on[key] + (1.0 - is_on[at(i, t - 1)] if t else 0.0)
                    found[key] = limit if is_number(off) and not off else limit + leap[i] * off
            return {key: limit for key, limit in found.items() if is_finite(limit)}

        def change(i: int, t: int) -> Expr:
            return g[at(i, t)] - (g[at(i, t - 1)] if t else before[i])

        up, down = limits(terms.ramps.up), limits(terms.ramps.down)
        self._rows(
            "ramp_min",
            down,
            lambda _, i, t=0: change(i, t) >= -down[at(i, t)],
            "rho_L",
            "ramp down",
        )
        self._rows(
            "ramp_max", up, lambda _, i, t=0: change(i, t) <= up[at(i, t)], "rho_U", "ramp up"
        )

    @property
    def emitted(self) -> Expr:
        """Tonnes over the base power."""
        weights = self._network.horizon.emission_weights[:, None]
        rates = self._terms.table(
            "generators", weights * self._network.by_period("generators.emissions")
        )
        return quicksum(rate * self._block.generation[key] for key, rate in rates.items() if rate)

    def _declare_emission_cap(self) -> None:
        cap, block = self._terms.inputs.emission_cap.item(), self._block
        if is_finite(cap):
            if not self._network.by_period("generators.emissions").any():
                raise InputError(
                    f"{self._network.name} has an emission cap, but no generator has `emissions`"
                )
            block.emitted_max = Constraint(rule=lambda _: self.emitted <= cap / self._base)
            labels = dict.fromkeys(("feasibility", "complementarity", "sign"), "emission cap")
            kkt.label(block, block.emitted_max, symbol="tau", latex=r"\tau", **labels)

    def _declare_storage(self) -> None:
        terms, network, at, inputs = self._terms, self._network, self._at, self._terms.inputs
        storage, hours, count = (
            network.storage,
            network.horizon.hours.tolist(),
            len(network.horizon),
        )
        level = self._add(
            "level",
            terms.table("storage", least_levels(network)),
            terms.table("storage", inputs.level_max),
        )
        charge = self._add_positive("charge", "storage", inputs.charge_max)
        discharge = self._add_positive("discharge", "storage", inputs.discharge_max)
        inflow_mw = network.by_period("storage.inflow_mw")
        spilled = dict(self._add_positive("spill", "storage", inflow_mw, inflow_mw > 0).items())
        inflow, kept = (
            terms.table("storage", inflow_mw / self._base),
            terms.table("storage", retention(network)),
        )
        into, out = (self._column(f"storage.{way}_efficiency") for way in ("charge", "discharge"))
        initial = dict(
            zip(
                storage.row.tolist(),
                (storage.initial_mwh * ~storage.is_cyclic / self._base).tolist(),
                strict=True,
            )
        )

        def balance(_: Any, s: int, t: int = 0) -> Expr:
            key = at(s, t)
            stored = into[key] * charge[key] - discharge[key] / out[key] - spilled.get(key, 0.0)
            before = kept[key] * level[at(s, t - 1 if t else count - 1)] if kept[key] else 0.0
            return level[key] - before - hours[t] * stored == hours[t] * inflow[key] + (
                0.0 if t else initial[s]
            )

        self._rows("storage", level, balance, "psi", "storage balance")

    def injections(self) -> dict[Index, Expr]:
        """By bus, what its devices inject less its demand."""
        terms, network, at = self._terms, self._network, self._at
        drawn = dict(zip(network.buses.number.tolist(), fixed_draw(network).tolist(), strict=True))
        net = {
            key: -(demand + drawn[terms.index.split(key)[0]]) / self._base
            for key, demand in terms.table("buses", terms.inputs.demand).items()
        }
        lines, storage = network.dc_lines, network.storage
        for name, table, buses, shares in (
            ("generation", "generators", network.generators.bus, 1.0),
            ("discharge", "storage", storage.bus, 1.0),
            ("charge", "storage", storage.bus, -1.0),
            ("dc_flow", "dc_lines", lines.from_bus, -1.0),
            ("dc_flow", "dc_lines", lines.to_bus, 1.0 - network.by_period("dc_lines.loss_share")),
            ("bid", "bids", network.bids.bus, -1.0),
            ("shed", "buses", network.buses.number, 1.0),
        ):
            if not len(variables := self.variable(name)):
                continue
            bus_of = dict(zip(network.table(table).keys.tolist(), buses.tolist(), strict=True))
            share = terms.table(
                table, np.broadcast_to(shares, (len(terms.index.periods), len(buses)))
            )
            for key, variable in variables.items():
                element, period = terms.index.split(key)
                bus = at(bus_of[element], period)
                net[bus] = share[key] * variable + net[bus]
        return net

    def cost(self, prices: HorizonInputs) -> Expr:
        """At these offers, bids, charges and emission price, without its constant."""
        network, terms, column = self._network, self._terms, self._network.by_period
        weights, table = network.horizon.weights.tolist(), terms.table

        def paid(
            name: str, linear: Mapping[Index, Expr], squares: Mapping[Index, Expr] | None = None
        ) -> Expr:
            return quicksum(
                weights[terms.index.split(key)[1]]
                * ((squares[key] * self._base * x**2 if squares else 0.0) + linear[key] * x)
                for key, x in self.variable(name).items()
            )

        offers, charges = table("generators", prices.offers), table("generators", prices.charges)
        rates, carbon = self._column("generators.emissions"), prices.emission_price[:, 0].tolist()
        linear = {
            key: offer + charges[key] + rates[key] * carbon[terms.index.split(key)[1]]
            for key, offer in offers.items()
        }
        total = paid("generation", linear, table("generators", prices.quadratic_offers))
        if terms.is_plain:
            return total + quicksum(self._block.curve_cost.values())
        own = self._column
        return total + quicksum(
            [
                paid("block", self._by_block(prices.block_prices)),
                paid("discharge", own("storage.cost_linear"), own("storage.cost_quadratic")),
                paid("charge", own("storage.charge_cost")),
                paid("spill", own("storage.spill_cost")),
                paid("level", own("storage.holding_cost")),
                paid("dc_flow", own("dc_lines.cost_linear"), own("dc_lines.cost_quadratic")),
                paid("shed", own("buses.shedding_price")),
                -paid(
                    "bid",
                    table("bids", prices.bid_prices),
                    table("bids", -0.5 * column("bids.slope")),
                ),
            ]
        )


def _one(key: tuple[Any, ...]) -> Index:
    return key if len(key) > 1 else key[0]
