"""Which pictures each result has, and how they share a figure."""

import io
from collections.abc import Callable
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from bilevel.errors import InputError
from bilevel.mpec.result import Result
from bilevel.opf.ac import Comparison
from bilevel.opf.result import OpfResult
from bilevel.planning.outcomes import StudyResult
from bilevel.planning.studies import PricingStudy
from bilevel.planning.sweep import Evaluation
from bilevel.report.plots.charts import draw_comparison, draw_history, draw_prices, draw_scenarios
from bilevel.report.plots.network import draw_network

_HEIGHTS = {"network": 7.0, "prices": 4.2, "history": 3.0, "comparison": 10.0, "scenarios": 5.5}


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """Jupyter shows a figure that was made without pyplot only if it can draw itself."""
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=80)
        return image.getvalue()


def figure_of(result: Any, kind: str | None, scenario: int) -> Figure:
    pictures = _pictures(result, scenario)
    if kind is not None and kind not in pictures:
        raise InputError(f"kind is {kind!r}; this result has {', '.join(pictures)}")
    chosen = [kind] if kind else list(pictures)
    heights = [_HEIGHTS[name] for name in chosen]
    figure = _Figure(figsize=(10.0, sum(heights)), layout="constrained")
    panels = figure.subfigures(len(chosen), 1, squeeze=False, height_ratios=heights)
    for name, panel in zip(chosen, panels[:, 0], strict=True):
        pictures[name](panel)
    return figure


def _pictures(result: Any, scenario: int) -> dict[str, Callable[[Any], None]]:
    if isinstance(result, Comparison):
        if result.ac is None:
            raise InputError("there is nothing to plot: the AC OPF did not converge")
        return {"comparison": partial(draw_comparison, result)}
    if isinstance(result, Evaluation):
        return {"scenarios": partial(draw_scenarios, result)}
    if not isinstance(result, OpfResult | StudyResult | Result):
        raise InputError(f"cannot plot a {type(result).__name__}")
    if not result.status.has_answer:
        raise InputError(f"there is nothing to plot: the result is {result.status}")
    if isinstance(result, Result):
        return {"history": partial(draw_history, result, "objective")}
    if isinstance(result, OpfResult):
        return {
            "network": partial(draw_network, result, None),
            "prices": partial(draw_prices, result),
        }
    if not 0 <= scenario < len(result.scenarios):
        raise InputError(f"scenario is {scenario}; the study has 0 to {len(result.scenarios) - 1}")
    after, study = result.scenarios[scenario].after, result.study
    measure = vars(study)["objective"]
    unit = "$" if not isinstance(study, PricingStudy) else "$/h"
    unit = "(\\$/MWh)²" if measure == "price_deviation" else f"\\{unit}"
    return {
        "network": partial(draw_network, after, study.network),
        "prices": partial(draw_prices, after),
        "history": partial(draw_history, result, f"{measure.replace('_', ' ')} ({unit})"),
    }
