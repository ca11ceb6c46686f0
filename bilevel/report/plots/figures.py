"""Which pictures each result has, and how they share a figure."""

import io
from collections.abc import Callable
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from bilevel.errors import InputError
from bilevel.grid.network import Network
from bilevel.mpec.profile.sweep import Profile
from bilevel.mpec.result import Result
from bilevel.opf.ac import Comparison
from bilevel.opf.horizon.result import HorizonResult
from bilevel.opf.result import OpfResult
from bilevel.planning.outcomes import StudyResult
from bilevel.planning.pricing.profile import charge_profile
from bilevel.planning.pricing.solve import PricingResult
from bilevel.planning.rolling.result import RollingResult
from bilevel.planning.sweep import Evaluation
from bilevel.report.plots.charts import draw_comparison, draw_history, draw_prices, draw_scenarios
from bilevel.report.plots.network import draw_network
from bilevel.report.plots.periods import draw_dispatch, draw_price_table, draw_storage
from bilevel.report.plots.profile import draw_profile
from bilevel.report.plots.studies import draw_charges, draw_welfare

_HEIGHTS = {
    "network": 7.0,
    "prices": 4.2,
    "history": 3.0,
    "comparison": 10.0,
    "scenarios": 5.5,
    "charges": 2.8,
    "welfare": 6.0,
    "profile": 5.5,
    "dispatch": 4.0,
    "storage": 2.6,
    "hourly_prices": 4.0,
}

Pictures = dict[str, Callable[[Any], None]]


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Jupyter shows a figure that was made without pyplot only if it can draw itself."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=80)
        return image.getvalue()


def figure_of(result: Any, kind: str | None, scenario: int, charge: int, period: Any) -> Figure:
    pictures = _pictures(result, scenario, charge, period)
    if kind is not None and kind not in pictures:
        raise InputError(f"kind is {kind!r}; this result has {', '.join(pictures)}")
    # A study's profile takes solves of its own, so it is drawn only when it is asked for.
    chosen = [kind] if kind else [name for name in pictures if name != "profile"] or ["profile"]
    heights = [_HEIGHTS[name] for name in chosen]
    figure = _Figure(figsize=(10.0, sum(heights)), layout="constrained")
    panels = figure.subfigures(len(chosen), 1, squeeze=False, height_ratios=heights)
    for name, panel in zip(chosen, panels[:, 0], strict=True):
        pictures[name](panel)
    return figure


def _pictures(result: Any, scenario: int, charge: int, period: Any) -> Pictures:
    if isinstance(result, Profile):
        return {"profile": partial(draw_profile, result)}
    if isinstance(result, Comparison):
        if result.ac is None:
            raise InputError("there is nothing to plot: the AC OPF did not converge")
        return {"comparison": partial(draw_comparison, result)}
    if isinstance(result, Evaluation):
        return {"scenarios": partial(draw_scenarios, result)}
    if not isinstance(result, OpfResult | HorizonResult | RollingResult | StudyResult | Result):
        raise InputError(f"cannot plot a {type(result).__name__}")
    if not result.status.has_answer:
        raise InputError(f"there is nothing to plot: the result is {result.status}")
    if isinstance(result, Result):
        return {"history": partial(draw_history, result, "objective")}
    if isinstance(result, StudyResult):
        return _study_pictures(result, scenario, charge, period)
    return _market_pictures(result, period)


def _market_pictures(
    result: Any, period: Any, before: Network | None = None, when: str = ""
) -> Pictures:
    """Of several periods, the network is drawn in the one with the most congestion rent."""
    if isinstance(result, OpfResult):
        if period is not None:
            raise InputError(f"period is {period!r}, but this market was cleared for one period")
        return {
            "network": partial(draw_network, result, before, when=when),
            "prices": partial(draw_prices, result, when=when),
        }
    period = result.periods[int(result.period_rents.argmax())] if period is None else period
    label = result.periods[result.network.horizon.position(period)]
    pictures: Pictures = {"dispatch": partial(draw_dispatch, result)}
    if len(result.network.storage):
        pictures["storage"] = partial(draw_storage, result)
    pictures["hourly_prices"] = partial(draw_price_table, result)
    if isinstance(result, RollingResult):  # it keeps too little of a period to draw its network
        return pictures
    return pictures | _market_pictures(
        result.period(period), None, before, f"{when} in period {label}"
    )


def _study_pictures(result: StudyResult, scenario: int, charge: int, period: Any) -> Pictures:
    if not 0 <= scenario < len(result.scenarios):
        raise InputError(f"scenario is {scenario}; the study has 0 to {len(result.scenarios) - 1}")
    outcome, measure = result.scenarios[scenario], vars(result.study)["objective"]
    unit = "\\$/h" if isinstance(result, PricingResult) else "\\$"
    unit = "(\\$/MWh)²" if measure == "price_deviation" else unit
    label = f"{measure.replace('_', ' ')} ({unit})"
    when = f" in scenario {outcome.name}" * (len(result.scenarios) > 1)
    pictures: Pictures = {
        "welfare": partial(draw_welfare, outcome, when),
        **_market_pictures(outcome.after, period, result.study.network, when),
        "history": partial(draw_history, result, label),
    }
    if not isinstance(result, PricingResult):
        return {"network": pictures["network"]} | pictures

    def along_a_charge(panel: Any) -> None:
        draw_profile(charge_profile(result, charge, scenario), panel, label)

    return {"charges": partial(draw_charges, result), **pictures, "profile": along_a_charge}
