"""The follower's generators, storage, DC lines, bids and shed load: their variables and rows.

Powers are in per unit, and energies in per unit times hours. Each row has a rule that reads named
tables, so that `kkt` can write it in symbols.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint, Var, quicksum

import kkt
from bilevel.errors import InputError
from bilevel.grid.checks import curve_lines
from bilevel.opf.follower.keys import Terms2d, is_finite, is_number
from bilevel.opf.follower.terms import Terms
from bilevel.opf.horizon.inputs import least_levels, retention
from bilevel.opf.losses.equations import Expr, Index
from kkt.families import as_index
from kkt.tables import Table


class _Symbols(NamedTuple):
    """Those of a variable, its indices and its limits' multipliers; and its conditions' label."""

    variable: str
    indices: str
    multiplier: str
    label: str
    meaning: str


_SYMBOLS = {
    "generation": _Symbols("g", "i", "sigma", "", "output"),
    "block": _Symbols("x", "ik", "beta", "offer block", "what is taken of an offer block"),
    "level": _Symbols("e", "s", "epsilon", "storage level", "energy in store at the period's end"),
    "charge": _Symbols("c", "s", "chi", "storage charge", "charging power"),
    "discharge": _Symbols("h", "s", "zeta", "storage discharge", "discharging power"),
    "spill": _Symbols("y", "s", "omega", "storage spill", "spilled inflow"),
    "dc_flow": _Symbols("p", "j", "pi", "DC line", "what a DC line takes at its from bus"),
    "bid": _Symbols("q", "r", "phi", "bid", "what a bid buys"),
    "shed": _Symbols("v", "n", "upsilon", "shedding", "demand that is not served"),
}
_PAPERS_LABELS = {"min": ("A.5", "A.9", "A.13"), "max": ("A.6", "A.10", "A.13")}


class Devices:
    """Declares them on `block`. A part that the market has not adds no component."""

    def __init__(self, block: Any, terms: Terms, label: str, keep_fixed: bool) -> None:
        """`label` is that of stationarity in the generators' outputs."""
        self._block, self._terms, self._keep_fixed = block, terms, keep_fixed
        self._network, self._base, self._at = terms.network, terms.network.base_mva, terms.index.at
        inputs, table = terms.inputs, terms.table
        self._limited("generation", *(table("generators", p) for p in (inputs.p_min, inputs.p_max)))
        kkt.label(block, block.generation, stationarity=label)
        if terms.is_plain:
            self._declare_cost_curves(label)
            return
        self._declare_blocks()
        self._declare_ramps()
        self._declare_emission_cap()
        self._declare_storage()
        self._add("dc_flow", table("dc_lines", inputs.dc_min), table("dc_lines", inputs.dc_max))
        self._add_positive("bid", "bids", inputs.bid_max)
        can_shed = np.isfinite(self._network.by_period("buses.shedding_price"))
        self._add_positive("shed", "buses", inputs.sheddable, can_shed)

    def variable(self, name: str) -> Any:
        """The variables of this name by index, or none."""
        found = self._block.component(name)
        return {} if found is None else found

    def _column(self, column: str) -> Table:
        return self._terms.table(column.partition(".")[0], self._network.by_period(column))

    def _rows(
        self, name: str, keys: Iterable[Index], rule: Callable[..., Expr], symbol: str, label: str
    ) -> None:
        if keys := list(keys):
            self._block.add_component(name, Constraint(keys, rule=rule))
            self._label_rows(name, symbol, (label,) * 3)

    def _label_rows(self, name: str, symbol: str, labels: Iterable[str], **more: str) -> None:
        more |= dict(zip(("feasibility", "complementarity", "sign"), labels, strict=True))
        rows = self._block.component(name)
        kkt.label(self._block, rows, symbol=symbol, latex=f"\\{symbol}", **more)

    def _limited(self, name: str, lower: Mapping[Index, Expr], upper: Mapping[Index, Expr]) -> Any:
        """A variable with the rows `name`_min and `name`_max, from limits in MW."""
        block, variable, own = self._block, Var(list(lower), initialize=0.0), _SYMBOLS[name]
        least, most = (
            Table({key: mw / self._base for key, mw in end.items()}) for end in (lower, upper)
        )
        indices = own.indices + "t" * self._terms.index.has_periods
        block.add_component(name, variable)
        kkt.label(
            block,
            variable,
            symbol=own.variable,
            stationarity=own.label,
            meaning=own.meaning,
            indices=indices,
        )
        neutral = None if name == "generation" else 0.0
        for end, mark, limits, rule in (
            ("min", "L", least, lambda _, *key: variable[as_index(key)] >= least[as_index(key)]),
            ("max", "U", most, lambda _, *key: variable[as_index(key)] <= most[as_index(key)]),
        ):
            meaning = f"the {'least' if end == 'min' else 'greatest'} {own.variable}"
            limits.called(f"{own.variable}_{mark}", meaning, neutral=neutral)
            keys = [key for key, limit in limits.items() if is_finite(limit)]
            block.add_component(f"{name}_{end}", Constraint(keys, rule=rule))
            labels = (f"{own.label} limits",) * 3 if own.label else _PAPERS_LABELS[end]
            self._label_rows(f"{name}_{end}", f"{own.multiplier}_{mark}", labels, indices=indices)
        for key, low in () if self._keep_fixed else least.items():
            # Two opposite limits that both bind would leave their multipliers without a bound.
            if is_number(low) and is_number(most[key]) and most[key] == low:
                variable[key].fix(low)
        return variable

    def _add(self, name: str, lower: Mapping[Index, Expr], upper: Mapping[Index, Expr]) -> Any:
        return self._limited(name, lower, upper) if lower else {}

    def _add_positive(
        self, name: str, table: str, upper: Terms2d, exists: Terms2d | None = None
    ) -> Any:
        most = self._terms.table(table, upper)
        if exists is not None:
            is_there = self._terms.table(table, exists)
            most = Table({key: limit for key, limit in most.items() if is_there[key]})
        return self._add(name, dict.fromkeys(most, 0.0), most)

    def _declare_cost_curves(self, label: str) -> None:
        block, units, g = self._block, self._network.generators, self._block.generation
        slope = Table().called("b_curve", "the slope of a segment of a cost curve")
        intercept = Table().called("c_0", "its intercept", latex="c^0")
        for i, curve in zip(units.row.tolist(), units.cost_curve, strict=True):
            for k, line in enumerate(zip(*curve_lines(curve)[:2], strict=True) if curve else ()):
                slope[i, k], intercept[i, k] = float(line[0]), float(line[1]) / self._base
        block.curve_cost = cost = Var(list(dict.fromkeys(i for i, _ in slope)), initialize=0.0)
        block.curve_segment = Constraint(
            list(slope), rule=lambda _, i, k: cost[i] >= slope[i, k] * g[i] + intercept[i, k]
        )
        if slope:
            meaning = "the cost on a piecewise-linear curve"
            kkt.label(block, cost, symbol="c", stationarity=label, meaning=meaning, indices="i")
            names = dict.fromkeys(("feasibility", "complementarity"), "cost curve")
            kkt.label(block, block.curve_segment, symbol="w", sign="A.13", **names)

    def by_block(self, values: Terms2d) -> Table:
        values = np.broadcast_to(values, self._terms.blocks.prices.shape)
        return self._terms.index.table(self._terms.blocks.keys(self._network), values)

    def _declare_blocks(self) -> None:
        terms, at, g, blocks = self._terms, self._at, self._block.generation, self._terms.blocks
        taken = self._add("block", self.by_block(blocks.lower), self.by_block(blocks.upper))
        blocks_of = Table().called("K", "the generator's offer blocks")
        for row, number in blocks.keys(self._network):
            blocks_of.setdefault(row, []).append(number)
        start = terms.table("generators", blocks.start / self._base * terms.inputs.units_on)
        start.called("g_start", "the output at which the blocks start", neutral=0.0)

        def block_sum(_: Any, i: int, t: int = 0) -> Expr:
            key = at(i, t)
            return g[key] - quicksum(taken[at((i, k), t)] for k in blocks_of[i]) == start[key]

        keys = (at(i, t) for i in blocks_of for t in terms.index.periods)
        self._rows("block_sum", keys, block_sum, "kappa", "offer blocks")

    def _declare_ramps(self) -> None:
        terms, at, g, base = self._terms, self._at, self._block.generation, self._base
        before = terms.column("generators", self._network.generators.p_initial_mw / base)
        before.called("g_init", "the output before the first period")
        leap = terms.column("generators", terms.ramps.leap / base)
        is_on = terms.table("generators", terms.inputs.units_on)

        def limits(values: Terms2d) -> Table:
            """An outage lifts the limit, on the way out and on the way back."""
            found = {}
            for key, limit in terms.table("generators", values / base).items():
                i, t = terms.index.split(key)
                if is_finite(limit):
                    off = 1.0 - is_on[key] + (1.0 - is_on[at(i, t - 1)] if t else 0.0)
                    found[key] = limit if is_number(off) and not off else limit + leap[i] * off
            return Table({key: limit for key, limit in found.items() if is_finite(limit)})

        def change(i: int, t: int) -> Expr:
            return g[at(i, t)] - (g[at(i, t - 1)] if t else before[i])

        up = limits(terms.ramps.up).called("R_up", "the most by which the output may rise")
        down = limits(terms.ramps.down).called("R_down", "the most by which it may fall")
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

    def emission_rule(self) -> Callable[[], Expr]:
        """For the tonnes over the base power."""
        network, g = self._network, self._block.generation
        weighted = network.horizon.emission_weights[:, None] * network.by_period(
            "generators.emissions"
        )
        rates = self._terms.table("generators", weighted)
        rates.called("E", "tonnes per MWh, times the hours for which the period counts")
        return lambda: quicksum(rates[key] * output for key, output in g.items() if rates[key])

    def _declare_emission_cap(self) -> None:
        cap, block = self._terms.inputs.emission_cap.item() / self._base, self._block
        has_emitters = self._network.by_period("generators.emissions").any()
        if is_number(cap) and cap < 0 and not has_emitters:
            raise InputError(f"{self._network.name} has no emitter to meet a negative emission cap")
        if is_finite(cap) and (has_emitters or not is_number(cap)):
            emitted = self.emission_rule()
            block.emitted_max = Constraint(rule=lambda _: emitted() <= cap)
            kkt.label(block, "cap", symbol="E_U", meaning="the emission cap over the base power")
            self._label_rows("emitted_max", "tau", ("emission cap",) * 3)

    def _declare_storage(self) -> None:
        terms, network, at, inputs = self._terms, self._network, self._at, self._terms.inputs
        least, most = (terms.table("storage", e) for e in (least_levels(network), inputs.level_max))
        level = self._add("level", least, most)
        charge = self._add_positive("charge", "storage", inputs.charge_max)
        discharge = self._add_positive("discharge", "storage", inputs.discharge_max)
        inflow_mw = network.by_period("storage.inflow_mw")
        spill = dict(self._add_positive("spill", "storage", inflow_mw, inflow_mw > 0).items())
        inflow = terms.table("storage", inflow_mw / self._base)
        inflow.called("y_in", "inflow", neutral=0.0)
        into, out = (
            self._column(f"storage.{way}_efficiency").called(symbol, f"{way} efficiency")
            for way, symbol in (("charge", "eta_ch"), ("discharge", "eta_dis"))
        )
        hours = Table(enumerate(network.horizon.hours.tolist()))
        hours.called("Delta", "the period's length in hours", neutral=1.0)
        initial = terms.column("storage", network.storage.initial_mwh / self._base)
        initial.called("e_init", "the level before the first period")
        is_cyclic = terms.column("storage", network.storage.is_cyclic.astype(int))
        is_cyclic.called("cyclic", "1 if the first period follows the last")
        kept = terms.table("storage", retention(network))
        kept.called("eta_keep", "the share of the level that a period leaves", neutral=1.0)
        for s in (s for s, has_before in is_cyclic.items() if not has_before):
            del kept[at(s, 0)]
        last = len(hours) - 1
        kkt.label(self._block, "last", symbol="t_end", meaning="the last period")

        def balance(_: Any, s: int, t: int = 0) -> Expr:
            key = at(s, t)
            stored = into[key] * charge[key] - discharge[key] / out[key] - spill.get(key, 0.0)
            if t or is_cyclic[s]:
                before = kept[key] * level[at(s, t - 1 if t else last)]
            else:
                before = initial[s]
            return level[key] - before - hours[t] * stored == hours[t] * inflow[key]

        self._rows("storage", level, balance, "psi", "storage balance")
