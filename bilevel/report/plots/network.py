"""The network with its prices, and the lines that are congested or newly built."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from bilevel.grid.network import Network
from bilevel.opf.result import OpfResult
from bilevel.report.plots.layout import bus_places
from bilevel.report.plots.style import BLUE, PRICE, VERMILION, literal

_MOST_LABELS = 130
_LINES: dict[str, dict[str, Any]] = {
    "built": {"color": BLUE, "linewidth": 7.0, "alpha": 0.55},
    "line": {"color": "0.65", "linewidth": 0.9},
    "congested": {"color": VERMILION, "linewidth": 2.8, "linestyle": (0, (2, 0.7))},
}


def draw_network(result: OpfResult, before: Network | None, panel: Any) -> None:
    """`before` is the network as it was, if a plan may have added to it."""
    network, axes = result.network, panel.subplots()
    before = before or network
    places, lines = bus_places(network), network.branches
    segments = np.stack(
        [places[network.positions(end)] for end in (lines.from_bus, lines.to_bus)], 1
    )
    is_built = np.arange(len(lines)) >= len(before.branches)
    is_congested = result.gamma_lower + result.gamma_upper > 1e-6
    legend = []
    for name, chosen in (("built", is_built), ("line", ~is_built), ("congested", is_congested)):
        look = _LINES[name]
        if chosen.any():
            axes.add_collection(LineCollection(list(segments[chosen]), zorder=1, **look))
            legend.append(Line2D([], [], label=name, **look))
    middles, counts = np.unique(segments[is_built].mean(axis=1), axis=0, return_counts=True)
    for middle, count in zip(middles, counts, strict=True):
        box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": BLUE}
        axes.annotate(f"+{count}", middle, ha="center", va="center", fontsize=8, bbox=box, zorder=4)

    size, is_labelled = len(places), len(places) <= _MOST_LABELS
    area = float(np.clip(14_000 / size, 170, 380)) if is_labelled else max(9_000 / size, 3.0)
    has_generator = np.isin(network.buses.number, before.generators.bus)
    # A few extreme prices would leave all the others one colour.
    known = result.lmp[np.isfinite(result.lmp)]
    low, high = np.percentile(known, (0, 100) if is_labelled else (1, 99)) if len(known) else (0, 0)
    low, high = (low, high) if high - low > 1e-3 else (low - 1, high + 1)
    for chosen, marker, name in (
        (~has_generator, "o", "bus"),
        (has_generator, "s", "bus with generation"),
    ):
        dots = axes.scatter(
            *places[chosen].T,
            area,
            result.lmp[chosen],
            marker=marker,
            cmap="cividis",
            vmin=low,
            vmax=high,
            edgecolors="0.2",
            linewidths=0.4 * is_labelled,
            plotnonfinite=True,
            zorder=2,
        )
        legend.append(Line2D([], [], ls="", marker=marker, color="0.5", label=name))
    if is_labelled:
        for number, place, price in zip(network.buses.number, places, result.lmp, strict=True):
            ink = "white" if price < 0.5 * (low + high) else "black"
            look = {"fontsize": 9 if size <= 40 else 6.5, "color": ink}
            axes.annotate(str(number), place, ha="center", va="center_baseline", zorder=3, **look)
    panel.colorbar(
        dots, ax=axes, label=PRICE, shrink=0.75, extend="neither" if is_labelled else "both"
    )
    axes.set_axis_off()
    axes.set_title(literal(f"{network.name}: nodal prices, losses {result.losses}"), loc="left")
    axes.legend(handles=legend, ncols=5, frameon=False, loc="upper center", bbox_to_anchor=(0.5, 0))
