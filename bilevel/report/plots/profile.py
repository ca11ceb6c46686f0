"""The leader's value along one variable, above the prices that shape it."""

from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.profile.sweep import Profile
from bilevel.report.plots.style import BLUE, GREEN, ORANGE, PURPLE, VERMILION, finish, literal
from bilevel.status import Status

_PRICE_LOOKS = ((ORANGE, "-"), (GREEN, "--"), (PURPLE, "-."), ("0.3", ":"))


def draw_profile(profile: Profile, panel: Any, label: str | None = None) -> None:
    count = 2 if profile.prices else 1
    rows = panel.subplots(count, sharex=True, squeeze=False, height_ratios=(3, 2)[:count])[:, 0]
    top, values, result = rows[0], profile.values, profile.result
    _curve(top, profile, profile.objective, color=BLUE)
    if values[0] <= profile.best <= values[-1]:
        title = "optimum" if result.status is Status.OPTIMAL else "best found"
        name = f"{title}: {result.objective:,.6g} at {profile.best:,.5g}"
        top.plot(profile.best, result.objective, "*", ms=15, color=VERMILION, label=name, zorder=4)
    looks = zip(profile.prices.items(), _PRICE_LOOKS * len(profile.prices), strict=False)
    for (name, prices), (colour, line) in looks:
        _curve(rows[1], profile, prices, color=colour, ls=line, label=literal(name))
    lacking = np.isnan(profile.objective)
    for axes in rows:
        across = {"transform": axes.get_xaxis_transform(), "zorder": 0}
        if profile.steps:
            name = ("price step" if profile.prices else "step") * (axes is top)
            axes.vlines(profile.steps, 0, 1, "0.55", ":", label=name, lw=1, **across)
        if lacking.any():
            name = "no answer" * (axes is top)
            axes.fill_between(values, 0, 1, lacking, color="0.9", lw=0, label=name, **across)
        axes.ticklabel_format(axis="y", useOffset=False)
        if axes.get_legend_handles_labels()[0]:
            axes.legend(
                ncols=3, frameon=False, loc="lower right", bbox_to_anchor=(1, 1), borderpad=0
            )
    finish(top, label or literal(profile.objective_name))
    top.set_title("The leader's value", loc="left")
    if profile.prices:
        finish(rows[1], "price")
    rows[-1].set_xlabel(literal(profile.variable))
    rows[-1].locator_params(axis="x", integer=profile.is_discrete)


def _curve(axes: Any, profile: Profile, heights: Floats, **look: Any) -> None:
    """A point with no solution on either side would not show in a line."""
    heights = np.array([float(f"{height:.8g}") for height in heights])  # Noise is no slope.
    known = np.pad(np.isfinite(heights), 1)
    alone = known[1:-1] & (profile.is_discrete | ~(known[:-2] | known[2:]))
    look |= {"ls": ""} if profile.is_discrete else {}
    axes.plot(
        profile.values, heights, marker="o" if alone.any() else "", markevery=alone.tolist(), **look
    )
