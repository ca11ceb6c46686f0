"""Changes to what generators offer: blocks, looser limits, and sizes that a series hides."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bilevel.errors import InputError
from bilevel.grid.elements import Generators
from bilevel.grid.periods import Periods, Series, SeriesByName, places_of
from bilevel.grid.series import series_without

NO_GENERATORS = Generators(*[np.zeros(0)] * 2)  # type: ignore[arg-type]


def with_blocks(
    units: Generators, blocks: Mapping[int, Sequence[tuple[float, float]]]
) -> Generators:
    """`units`, of which those in these rows offer blocks of (MW, $/MWh)."""
    names = "p_max_mw", "cost_linear", "cost_quadratic", "cost_constant"
    columns: dict[str, Any] = {name: getattr(units, name).copy() for name in names}
    curves = list(units.cost_curve)
    for row, own in blocks.items():
        try:
            sizes, prices = np.array(own, dtype=float).reshape(len(own), 2).T
        except (TypeError, ValueError):
            raise InputError(f"generator row {row}: give its blocks as (MW, $/MWh)") from None
        at, ends = int(np.argmax(units.row == row)), np.cumsum([0.0, *sizes])
        curves[at] = tuple(zip(ends, np.cumsum([0.0, *sizes * prices]), strict=True))
        for name in names:
            columns[name][at] = ends[-1] if name == "p_max_mw" else 0.0
    return replace(units, cost_curve=tuple(curves), **columns)


def relaxed_units(units: Generators, part: str) -> Generators:
    """`units` with no `ramps`, or no `minimums`."""
    if part == "minimums":
        return replace(units, p_min_mw=np.minimum(units.p_min_mw, 0.0))
    free = np.full(len(units), np.inf)
    return replace(units, ramp_up_mw=free, ramp_down_mw=free)


def relaxed_series(part: str, series: SeriesByName) -> SeriesByName:
    if part == "ramps":
        return series_without("generators.ramp_", series)
    if (least := series.get("generators.p_min_mw")) is None:
        return series
    return {**series, "generators.p_min_mw": Series(least.keys, np.minimum(least.values, 0.0))}


def with_nominal_sizes(units: Generators, periods: Periods) -> tuple[Generators, Periods]:
    """Move the sizes that do not change into the table, which held what the first period offers."""
    name = "generators.p_max_mw"
    if name not in periods.series:
        return units, periods
    keys, values = periods.series[name]
    places, sizes = places_of(units, keys), units.p_max_mw.copy()
    is_fixed = (values == values[0]).all(axis=0) & (values[0] >= units.p_min_mw[places])
    sizes[places[is_fixed]] = values[0, is_fixed]
    series = {**periods.series, name: Series(keys[~is_fixed], values[:, ~is_fixed])}
    return replace(units, p_max_mw=sizes), replace(periods, series=series)
