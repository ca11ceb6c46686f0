"""The price split, the model comparison, the bound against time, and a sweep."""

from typing import Any

import numpy as np

from bilevel.opf.ac import Comparison
from bilevel.opf.result import OpfResult
from bilevel.planning.sweep import Evaluation
from bilevel.report.plots.style import (
    BLUE,
    GREEN,
    ORANGE,
    PRICE,
    VERMILION,
    finish,
    label_positions,
    literal,
    rounded,
)

_MODELS = {
    "none": ("lossless", VERMILION, "x"),
    "branch": ("branch losses", GREEN, "+"),
    "nodal": ("Modified DCOPF", BLUE, "o"),
}


def draw_prices(result: OpfResult, panel: Any, when: str = "") -> None:
    """Bars from the energy price: first the loss part, then the congestion part."""
    axes, at = panel.subplots(), np.arange(len(result.lmp))
    energy, loss, congestion = rounded([result.lmp_energy, result.lmp_loss, result.lmp_congestion])
    is_dense = len(at) > 300
    for part, start, colour, hatch, name in (
        (loss, energy, BLUE, "", "loss"),
        (congestion, energy + loss * (loss * congestion > 0), ORANGE, "////", "congestion"),
    ):
        if is_dense:
            axes.fill_between(at, start, start + part, step="mid", color=colour, lw=0, label=name)
        else:
            axes.bar(
                at, part, 0.8, start, color=colour, hatch=hatch, edgecolor="white", lw=0, label=name
            )
    axes.step(at, energy, where="mid", color="0.3", ls="--", lw=1, label="energy (reference bus)")
    axes.plot(at, rounded(result.lmp), "k.", ms=1.5 if is_dense else 5, label="nodal price")
    axes.use_sticky_edges = False
    label_positions(axes, result.network.buses.number, "bus")
    finish(axes, PRICE)
    axes.set_title(literal(f"The parts of each price{when}"), loc="left", pad=22 if when else None)
    axes.legend(ncols=4, frameon=False, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0)


def draw_comparison(comparison: Comparison, panel: Any) -> None:
    """The paper's Figs. 3–8 and the prices, each with its distance from AC beside it."""
    network = comparison.network
    quantities = (
        ("dispatch_mw", "generation", "MW", "generator row", network.generators.row),
        ("angle_deg", "angle", "degrees", "bus", network.buses.number),
        ("middle_mw", "middle flow", "MW", "branch row", network.branches.row),
        ("lmp", "price", "\\$/MWh", "bus", network.buses.number),
    )
    rows = panel.subplots(len(quantities), 2, width_ratios=(3, 2))
    for (values, errors), (field, name, unit, index, names) in zip(rows, quantities, strict=True):
        exact, size = getattr(comparison.ac, field), float(np.clip(45 / len(names) ** 0.55, 1.5, 6))
        values.plot(exact, color="black", lw=0.8, label="AC OPF")
        errors.axhline(0, color="black", lw=0.8)
        for losses, (label, colour, marker) in _MODELS.items():
            if comparison.results[losses].status.has_answer:
                ours = getattr(comparison.results[losses], field)
                look = {"color": colour, "ms": size, "mfc": "none", "mew": 0.9}
                values.plot(ours, marker, label=label, **look)
                errors.plot(ours - exact, marker, **look)
        for axes, label in ((values, f"{name} ({unit})"), (errors, f"minus AC ({unit})")):
            label_positions(axes, names, index)
            axes.locator_params(axis="x", nbins=10 if axes is values else 6)
            finish(axes, label)
    title = literal(f"{network.name}: each loss model beside the AC OPF")
    handles = rows[0, 0].get_legend_handles_labels()
    panel.legend(*handles, loc="outside upper center", ncols=4, frameon=False, title=title)


def draw_history(result: Any, label: str, panel: Any) -> None:
    axes = panel.subplots()
    seconds = [moment.seconds for moment in result.history] + [result.seconds]
    for name, last, colour, line in (
        ("incumbent", result.objective, BLUE, "-"),
        ("bound", result.bound, VERMILION, "--"),
    ):
        values = np.array([getattr(moment, name) for moment in result.history] + [last], float)
        axes.step(seconds, values, line, where="post", color=colour, label=name)
        axes.plot(seconds[-1:], values[-1:], "o", color=colour, mfc="none")
    axes.set_xlabel("time (s)")
    axes.set_xlim(left=0)
    axes.ticklabel_format(axis="y", useOffset=False)
    finish(axes, label)
    axes.set_title("The best answer and the bound", loc="left")
    axes.legend(frameon=False)


def draw_scenarios(evaluation: Evaluation, panel: Any) -> None:
    prices, costs = panel.subplots(2, sharex=True)

    def column(name: str) -> Any:
        return np.array([row[name] for row in evaluation.rows], float)

    at = np.arange(1, len(evaluation.rows) + 1)
    look = {"lw": 0.5} if len(at) > 200 else {"marker": "."}
    prices.plot(at, column("lmp_max"), color=ORANGE, label="highest at a load", **look)
    prices.plot(at, column("lmp_min"), color=BLUE, label="lowest at a load", **look)
    costs.plot(at, column("generation_cost"), color=BLUE, **look)
    failed = at[np.isnan(column("generation_cost"))]
    if len(failed):
        top = prices.get_xaxis_transform()
        prices.plot(failed, np.full(len(failed), 0.97), "kx", transform=top, label="no answer")
    finish(prices, PRICE)
    finish(costs, "generation cost (\\$/h)")
    costs.set_xlabel("scenario")
    prices.legend(ncols=3, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
