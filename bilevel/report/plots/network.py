"""The network with its prices, and the lines that are congested or newly built."""

from collections import Counter
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from bilevel.arrays import Bools, Floats
from bilevel.grid.network import Network
from bilevel.opf.result import OpfResult
from bilevel.report.plots.layout import layout_of
from bilevel.report.plots.style import BLUE, GREEN, PRICE, VERMILION, literal, price_range

_MOST_LABELS, _MOST_LABELS_ON_A_MAP = 130, 40
_MOST_LISTED = 10
_LINES: dict[str, dict[str, Any]] = {
    "built": {"color": BLUE, "linewidth": 7.0, "alpha": 0.55},
    "line": {"color": "0.65", "linewidth": 0.9},
    "DC line": {"color": GREEN, "linewidth": 1.4, "linestyle": "-."},
    "congested": {"color": VERMILION, "linewidth": 2.8, "linestyle": (0, (2, 0.7))},
    "out of service": {"color": "black", "linewidth": 2.0, "linestyle": (0, (1, 2))},
}
_AMONG_MANY: dict[str, dict[str, Any]] = {
    "built": {"zorder": 3, "alpha": 0.8, "linewidth": 5.0, "capstyle": "round"},
    "line": {"linewidth": 0.45},
    "congested": {"zorder": 3, "linestyle": "-", "capstyle": "round"},
}


def draw_network(result: OpfResult, before: Network | None, panel: Any, when: str = "") -> None:
    """`before` is the network as it was, if a plan may have added to it."""
    network, (places, is_map) = result.network, layout_of(result.network)
    before = before or network
    is_labelled = len(places) <= (_MOST_LABELS_ON_A_MAP if is_map else _MOST_LABELS)
    shadow_prices = result.gamma_lower + result.gamma_upper
    is_built = np.arange(len(network.branches)) >= len(before.branches)
    is_congested = shadow_prices > 1e-6
    has_list = not is_labelled and (is_built | is_congested).any()
    axes, *beside = panel.subplots(
        1, 1 + has_list, squeeze=False, width_ratios=(3, 1)[: 1 + has_list]
    )[0]
    segments, direct = (
        np.stack([places[network.positions(end)] for end in (links.from_bus, links.to_bus)], 1)
        for links in (network.branches, network.dc_lines)
    )
    legend = []
    is_out = np.resize(result.branches_out > 0, len(is_built))  # All false if it is empty.
    is_built &= ~is_out
    drawn = (
        segments[is_built],
        segments[~is_built & ~is_out],
        direct,
        segments[is_congested],
        segments[is_out],
    )
    for (name, look), chosen in zip(_LINES.items(), drawn, strict=True):
        look = {"zorder": 1, **look, **({} if is_labelled else _AMONG_MANY.get(name, {}))}
        if len(chosen):
            axes.add_collection(LineCollection(list(chosen), **look))
            look.pop("capstyle", None)
            legend.append(Line2D([], [], label=name, **look))
    if has_list:
        _list_lines(
            network, segments.mean(axis=1), is_built, shadow_prices * is_congested, axes, *beside
        )
    else:
        middles, counts = np.unique(segments[is_built].mean(axis=1), axis=0, return_counts=True)
        for middle, count in zip(middles, counts, strict=True):
            axes.annotate(f"+{count}", middle, **_tag(BLUE))
    has_generator = np.isin(
        network.buses.number, before.generators.bus[before.generators.p_max_mw > 0]
    )
    legend += _draw_buses(result, places, has_generator, is_labelled, axes, panel)
    if is_map:
        axes.set_aspect("equal", adjustable="datalim")
    axes.set_axis_off()
    title = f"{network.name}: nodal prices{when}, losses {result.losses}"
    axes.set_title(literal(title), loc="left")
    axes.legend(handles=legend, ncols=6, frameon=False, loc="upper center", bbox_to_anchor=(0.5, 0))


def _tag(colour: str) -> dict[str, Any]:
    box = {"boxstyle": "round,pad=0.15", "fc": "white", "ec": colour}
    return {"ha": "center", "va": "center", "fontsize": 8, "bbox": box, "zorder": 5}


def _draw_buses(
    result: OpfResult,
    places: Floats,
    has_generator: Bools,
    is_labelled: bool,
    axes: Any,
    panel: Any,
) -> list[Line2D]:
    size, legend = len(places), []
    area = float(np.clip(14_000 / size, 170, 380) if is_labelled else np.clip(18_000 / size, 2, 60))
    low, high, beyond = price_range(result.lmp, is_trimmed=not is_labelled)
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
        legend += [Line2D([], [], ls="", marker=marker, color="0.5", label=name)] * bool(
            chosen.any()
        )
    if is_labelled:
        for number, place, price in zip(
            result.network.buses.number, places, result.lmp, strict=True
        ):
            ink = "white" if price < 0.5 * (low + high) else "black"
            look = {"fontsize": 9 if size <= 40 else 6.5, "color": ink}
            axes.annotate(str(number), place, ha="center", va="center_baseline", zorder=3, **look)
    panel.colorbar(dots, ax=axes, label=PRICE, shrink=0.75, extend=beyond, pad=0.01)
    return legend


def _list_lines(
    network: Network, middles: Floats, is_built: Bools, shadow_prices: Floats, axes: Any, table: Any
) -> None:
    """Where buses cannot be named, the lines that matter are tagged and listed."""
    lines = network.branches
    rows: list[tuple[int | None, str, str, str]] = []
    tags: list[tuple[Floats, str]] = []
    buses, pairs = network.buses, zip(lines.from_bus.tolist(), lines.to_bus.tolist(), strict=True)
    names = dict(zip(buses.number.tolist(), buses.name, strict=False))
    is_named = len(set(names.values())) == len(buses) and max(map(len, names.values())) <= 9
    ends = [" – ".join(literal(names[n]) if is_named else str(n) for n in pair) for pair in pairs]
    built = Counter(ends[at] for at in np.flatnonzero(is_built))
    dearest = np.argsort(-shadow_prices, kind="stable")[: np.count_nonzero(shadow_prices)]
    groups = (
        ("Built", "circuits", BLUE, [(ends.index(name), f"+{n}") for name, n in built.items()]),
        ("Congested", "\\$/MWh", VERMILION, [(at, f"{shadow_prices[at]:,.2f}") for at in dearest]),
    )
    for title, unit, colour, entries in groups:
        rows += [(None, title, unit, "bold")] * bool(entries)
        for at, amount in entries[:_MOST_LISTED]:
            tags.append((middles[at], colour))
            rows.append((len(tags), ends[at], amount, "normal"))
        more = len(entries) - _MOST_LISTED
        rows += [(None, f"and {more} more", "", "normal")] * (more > 0)
    for number, ((middle, colour), place) in enumerate(
        zip(tags, _tag_places(middles, tags), strict=True), 1
    ):
        pointer = {"arrowstyle": "-", "color": colour, "lw": 0.8, "shrinkA": 0, "shrinkB": 0}
        axes.annotate(str(number), middle, place, arrowprops=pointer, **_tag(colour))
    for row, (tag, name, amount, weight) in enumerate(rows):
        height, look = 0.95 - 0.038 * row, {"fontsize": 9, "weight": weight, "va": "center"}
        if tag:
            table.text(0.05, height, str(tag), **_tag(tags[tag - 1][1]))
        table.text(0.15 if tag else 0.0, height, name, **look)
        table.text(1.0, height, amount, ha="right", **look)
    table.set_axis_off()


def _tag_places(middles: Floats, tags: list[tuple[Floats, str]]) -> list[Floats]:
    """Each a little way off its line, on the side that is farthest from other tags and lines."""
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])
    extent = np.ptp(middles, axis=0) + 1e-12
    taken = [middle for middle, _ in tags]
    for middle, _ in tags:
        choices = middle + extent * np.vstack([0.045 * ring, 0.08 * ring])
        room = np.linalg.norm((choices[:, None] - taken) / extent, axis=2).min(axis=1)
        taken.append(choices[np.minimum(room, 0.04).argmax()])
    return taken[len(tags) :]
