"""What a leader's decision changes: the charges, the prices, and who pays and gains."""

from typing import Any

import numpy as np

from bilevel.planning.pricing.profile import charge_names
from bilevel.planning.pricing.solve import PricingResult
from bilevel.planning.scenario_outcomes import ScenarioOutcome
from bilevel.report.plots.style import (
    BLUE,
    PRICE,
    VERMILION,
    finish,
    label_positions,
    literal,
    rounded,
)

_MOST_NAMED_CHARGES = 14
_BEFORE = "0.72"
_ACCOUNTS = {
    "consumer_payment": "consumers pay",
    "generation_cost": "generation costs",
    "shedding_cost": "shed load costs",
    "generator_profit": "generators earn",
    "storage_profit": "storage earns",
    "network_income": "the network earns",
    "emission_payment": "emissions pay",
}
_PARTIES = {
    "consumer": "consumers",
    "generator": "generators",
    "storage": "storage",
    "network": "the network",
    "emission": "emission payments",
}
_RARE = ("shedding_cost", "storage_profit", "emission_payment", "storage", "emission")
"""The accounts and parties that are drawn only where they are not zero."""


def draw_charges(result: PricingResult, panel: Any) -> None:
    axes, study = panel.subplots(), result.study
    tariff, limits = result.charges + result.demand_charges, (*study.charges, *study.demand_charges)
    at, is_named = np.arange(len(tariff)), len(tariff) <= _MOST_NAMED_CHARGES
    least, most = np.array([(one.min, one.max) for one in limits]).T
    allowed = {"color": "0.92", "edgecolor": "0.75", "label": "allowed"}
    if is_named:
        axes.barh(at, most - least, 0.7, least, **allowed)
        bars = axes.barh(at, tariff, 0.45, color=BLUE, label="chosen")
        axes.bar_label(bars, [f"{value:.4g}" for value in rounded(tariff)], padding=4)
        axes.set_yticks(at, charge_names(result))
        _finish_across(axes, "charge (\\$/MWh)")
    else:
        axes.bar(at, most - least, 0.8, least, **allowed)
        axes.bar(at, tariff, 0.5, color=BLUE, label="chosen")
        label_positions(axes, np.array([one.buses[0] for one in limits]), "first bus of the charge")
        finish(axes, "charge (\\$/MWh)")
    axes.set_title(f"The charges, which bring {result.revenue:,.0f} \\$/h", loc="left")
    _legend(axes)


def draw_welfare(outcome: ScenarioOutcome, name: str, panel: Any) -> None:
    """`name` says which scenario this is, if there are several."""
    axes = panel.subplot_mosaic([["money", "gains"], ["prices", "prices"]], width_ratios=(3, 2))
    _money(outcome, axes["money"])
    axes["money"].set_title(literal(f"Who pays and earns{name}"), loc="left")
    _gains(outcome, axes["gains"])
    _prices(outcome, axes["prices"])


def _money(outcome: ScenarioOutcome, axes: Any) -> None:
    states = {"before": outcome.accounts_before, "after": outcome.accounts_after}
    amounts = {when: vars(accounts) for when, accounts in states.items() if accounts}
    shown = [key for key in _ACCOUNTS if key not in _RARE or any(a[key] for a in amounts.values())]
    for when, accounts in amounts.items():
        at = np.arange(len(shown)) + (0.2 if when == "after" else -0.2)
        sizes = rounded([accounts[key] for key in shown])
        bars = axes.barh(at, sizes, 0.38, color=BLUE if when == "after" else _BEFORE, label=when)
        axes.bar_label(bars, [f"{round(size):,}" for size in sizes], padding=3, fontsize=8)
    axes.set_yticks(range(len(shown)), [_ACCOUNTS[key] for key in shown])
    _finish_across(axes, "\\$/h")
    axes.legend(frameon=False)


def _gains(outcome: ScenarioOutcome, axes: Any) -> None:
    axes.set_title("Who gains", loc="left")
    if outcome.gains is None:
        axes.text(0.5, 0.5, "The market did not clear before.", ha="center")
        axes.set_axis_off()
        return
    gains = {_PARTIES[key]: gain for key, gain in outcome.gains.items() if gain or key not in _RARE}
    gains["all together"] = sum(gains.values())
    colours = [BLUE if gain >= 0 else VERMILION for gain in gains.values()]
    bars = axes.barh(list(gains), rounded(list(gains.values())), 0.55, color=colours)
    axes.bar_label(bars, [f"{round(gain):+,}" for gain in gains.values()], padding=3, fontsize=8)
    axes.axvline(0, color="black", lw=0.8)
    axes.use_sticky_edges = False
    _finish_across(axes, "after less before (\\$/h)", margin=0.28)


def _prices(outcome: ScenarioOutcome, axes: Any) -> None:
    weights = outcome.after.network.horizon.weights
    before, after = (
        rounded(np.average(one.lmp, axis=0, weights=weights) if one.lmp.ndim == 2 else one.lmp)
        for one in (outcome.before, outcome.after)
    )
    at, size = np.arange(len(after)), float(np.clip(45 / len(after) ** 0.5, 1.5, 6))
    if len(before):
        axes.vlines(at, before, after, "0.85", lw=size / 5, zorder=1)
        axes.plot(at, before, "o", color="0.45", mfc="white", ms=size, mew=size / 6, label="before")
    axes.plot(at, after, "o", color=BLUE, ms=size, mew=0, label="after")
    label_positions(axes, outcome.after.network.buses.number, "bus")
    finish(axes, PRICE)
    axes.set_title(
        "The nodal prices" + ", averaged over the periods" * (len(weights) > 1), loc="left"
    )
    _legend(axes)


def _finish_across(axes: Any, label: str, margin: float = 0.14) -> None:
    axes.invert_yaxis()
    axes.margins(x=margin)
    axes.set_xlabel(label)
    axes.locator_params(axis="x", nbins=5)
    axes.tick_params(axis="y", length=0)
    axes.spines[["top", "right"]].set_visible(False)


def _legend(axes: Any) -> None:
    axes.legend(ncols=2, frameon=False, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0)
