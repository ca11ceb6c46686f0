"""A market over its periods: dispatch by kind, storage levels, and prices by bus and hour."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.ticker import FuncFormatter, MaxNLocator

from bilevel.arrays import Floats
from bilevel.opf.horizon.result import HorizonResult
from bilevel.report.plots.style import PRICE, VERMILION, finish, literal, price_range

_MOST_SERIES = 9
_COLOURS = (
    *("#332288", "#88CCEE", "#44AA99", "#117733", "#999933"),
    *("#DDCC77", "#CC6677", "#882255", "#BBBBBB"),
)
"""Paul Tol's muted colours, which stay apart for colour-blind readers."""
_USUAL = {
    **dict.fromkeys(("solar", "pv"), "#DDCC77"),
    **dict.fromkeys(("hydro", "river"), "#332288"),
    **{"wind": "#88CCEE", "offshore": "#44AA99", "gas": "#CC6677", "nuclear": "#882255"},
    **{"other": "#BBBBBB", "coal": "#999933"},
}
_STORAGE = "#AA4499"


def draw_dispatch(result: HorizonResult, panel: Any) -> None:
    """Supply is stacked upwards, and what is bought beyond the fixed demand downwards."""
    (axes, side), units, edges = _axes(panel), result.network.generators, _edges(result)
    has_kinds = any(units.kind)
    names = [kind or "other" for kind in units.kind] if has_kinds else _names(units, "generator")
    groups = _grouped(names, result.dispatch_mw)
    # The steadiest goes at the bottom, so that the others' shapes stay readable.
    order = sorted(groups, key=lambda name: groups[name].std() / np.abs(groups[name]).mean())
    layers = [(name, groups[name], colour, "") for name, colour in _coloured(order).items()]
    layers += [
        ("storage", _total(result.discharge_mw), _STORAGE, "...."),
        ("storage", -_total(result.charge_mw), _STORAGE, "...."),
        ("shed load", _total(result.shed_mw), VERMILION, "////"),
        ("bids served", -_total(result.bid_mw), "0.45", ""),
    ]
    above, below, named = np.zeros(len(edges) - 1), np.zeros(len(edges) - 1), set()
    for name, power, colour, hatch in layers:
        for base, part in ((above, np.maximum(power, 0.0)), (below, np.minimum(power, 0.0))):
            if np.abs(part).max() > 1e-6:
                look = {"facecolor": colour, "hatch": hatch, "edgecolor": "white", "lw": 0}
                label = literal(name) * (name not in named)
                axes.stairs(
                    base + part, edges, baseline=base.copy(), fill=True, label=label, **look
                )
                base += part
                named.add(name)
    demand, name = result.demand_mw.sum(axis=1), "fixed " * bool(result.bid_mw.size) + "demand"
    axes.stairs(demand, edges, baseline=None, color="black", lw=_width(edges), label=name)
    axes.axhline(0, color="black", lw=0.6)
    finish(axes, "MW")
    _frame(axes, result, f"{result.network.name}: dispatch")
    _legend(axes, side, is_reversed=True)


def draw_storage(result: HorizonResult, panel: Any) -> None:
    (axes, side), store, edges = _axes(panel), result.network.storage, _edges(result)
    start = np.where(store.is_cyclic, result.level_mwh[-1], store.initial_mwh)
    levels = _grouped(_names(store, "storage"), np.vstack([start, result.level_mwh]))
    for (name, level), colour in zip(levels.items(), _COLOURS, strict=False):
        axes.plot(edges, level, color=colour, lw=_width(edges), label=literal(name))
    axes.set_ylim(bottom=min(0.0, axes.get_ylim()[0]))
    finish(axes, "MWh")
    _frame(axes, result, "Energy in store")
    _legend(axes, side)


def draw_price_table(result: HorizonResult, panel: Any) -> None:
    (axes, side), numbers = _axes(panel), result.network.buses.number
    is_large = len(numbers) > 40
    # Among many buses, those of like prices make a picture only if they are side by side.
    order = (
        np.argsort(np.nan_to_num(result.lmp).mean(axis=0)) if is_large else np.arange(len(numbers))
    )
    low, high, beyond = price_range(result.lmp, is_trimmed=result.lmp.size > 200)
    look = {"cmap": colormaps["cividis"], "vmin": low, "vmax": high, "rasterized": True}
    rows = np.arange(len(numbers) + 1) - 0.5
    mesh = axes.pcolormesh(_edges(result), rows, result.lmp.T[order], **look)
    axes.yaxis.set_major_locator(MaxNLocator(15, integer=True))
    axes.yaxis.set_major_formatter(
        FuncFormatter(lambda at, _: str(numbers[order[int(at)]]) if 0 <= at < len(order) else "")
    )
    axes.set_ylabel("bus, in order of mean price" if is_large else "bus")
    panel.colorbar(mesh, cax=side.inset_axes((0, 0, 0.12, 1)), label=PRICE, extend=beyond)
    _frame(axes, result, "Prices by bus and period")


def _names(table: Any, noun: str) -> list[str]:
    rows = zip(table.name or [""] * len(table), table.row, table.bus, strict=True)
    return [name or f"{noun} {row}, bus {bus}" for name, row, bus in rows]


def _grouped(names: Sequence[str], values: Floats) -> dict[str, Floats]:
    """Columns added up by name, without the idle ones, and with the smallest as one."""
    sums: dict[str, Floats] = {}
    for name, column in zip(names, values.T, strict=True):
        sums[name] = sums.get(name, 0.0) + column
    order = sorted(sums, key=lambda name: -np.abs(sums[name]).sum())
    order = [name for name in order if np.abs(sums[name]).max() > 1e-6]
    if len(order) <= _MOST_SERIES:
        return {name: sums[name] for name in order}
    kept, rest = order[: _MOST_SERIES - 1], order[_MOST_SERIES - 1 :]
    others = {f"{len(rest)} others": np.sum([sums[name] for name in rest], axis=0)}
    return {name: sums[name] for name in kept} | others


def _coloured(kinds: list[str]) -> dict[str, str]:
    """The sun is yellow and the wind pale blue, as readers expect. The rest take what is left."""
    spare, chosen = list(_COLOURS), {}
    for word, colour in _USUAL.items():
        for kind in kinds:
            if word in kind.lower() and kind not in chosen and colour in spare:
                chosen[kind] = colour
                spare.remove(colour)
    return {kind: chosen.get(kind) or spare.pop() for kind in kinds}


def _total(values: Floats) -> Floats:
    return values.sum(axis=1) if values.size else np.zeros(1)


def _axes(panel: Any) -> Any:
    """With room at the side that is the same in every picture, so that the hours line up."""
    both = panel.subplots(1, 2, width_ratios=(4.5, 1))
    both[1].set_axis_off()
    return both


def _edges(result: HorizonResult) -> Floats:
    """Of the periods, in hours from the start."""
    return np.r_[0.0, np.cumsum(result.network.horizon.hours)]


def _width(edges: Floats) -> float:
    return 1.5 if len(edges) < 400 else 0.5


def _frame(axes: Any, result: HorizonResult, title: str) -> None:
    """Each label stands where its period starts."""
    edges, labels = _edges(result), [literal(str(label)) for label in result.periods]
    has_stamps = result.network.horizon.has_time_stamps
    most = 8 if has_stamps else max(2, min(24, 70 // (max(map(len, labels)) + 1)))
    strides = (1, 2, 3, 4, 6, 12, 24, 48, 72, 168, 336, 720, 1440, len(labels) // most + 1)
    at = slice(None, None, next(step for step in strides if len(labels) <= most * step))
    shown = labels[at]
    if has_stamps:  # The date is given where it changes.
        dates = ["", *(label[:10] for label in shown)]
        shown = [
            f"{one[11:16]}\n{one[:10] * (one[:10] != last)}"
            for one, last in zip(shown, dates, strict=False)
        ]
    axes.set_xticks(edges[:-1][at], shown)
    axes.set_xlim(0, edges[-1])
    axes.set_xlabel("" if has_stamps else "period")
    axes.set_title(literal(title), loc="left")


def _legend(axes: Any, side: Any, is_reversed: bool = False) -> None:
    handles, names = axes.get_legend_handles_labels()
    names = [name if len(name) <= 22 else f"{name[:21]}…" for name in names]
    look = {"frameon": False, "fontsize": 9, "borderaxespad": 0, "labelspacing": 0.3}
    if handles:
        side.legend(handles, names, loc="upper left", reverse=is_reversed, **look).set_in_layout(
            False
        )
