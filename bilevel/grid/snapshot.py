"""One period of a network, as a network of its own."""

from dataclasses import replace
from typing import Any

import numpy as np

from bilevel.grid.checks import CostCurve, curve_lines
from bilevel.grid.elements import Generators
from bilevel.grid.network import FIRST_PERIOD_ONLY, Network
from bilevel.grid.periods import BLOCK, VARYING, Periods, available


def snapshot(network: Network, position: int = 0, keep_outages: bool = False) -> Network:
    """The network with one period's values in its tables, and no periods.

    Args:
        keep_outages: keep the branches that are out of service then, so that rows line up.
    """
    if network.periods is None:
        return network
    now, tables = network.periods.select(slice(position, position + 1)), {}
    for name in VARYING:
        table: Any = network.table(name)
        given = [key for key in now.series if key.startswith(name + ".")]
        columns = {key.partition(".")[2]: now.values(key, table)[0] for key in given}
        is_on = columns.pop("in_service", np.ones(len(table))) > 0
        if name == "generators" and given:
            columns = _unit_columns(table, columns, is_on)
        if name == "storage" and given:
            most = columns.get("energy_mwh", table.energy_mwh)
            columns |= {
                key: np.minimum(getattr(table, key), most) for key in ("initial_mwh", "final_mwh")
            }
        table = replace(table, **columns) if columns else table
        is_whole = name != "branches" or keep_outages or is_on.all()
        tables[name] = table if is_whole else table.only(is_on)
    return replace(network, periods=None, source_periods=replace(now, series={}), **tables)


def first_period(network: Network) -> Network:
    """`snapshot` of the first period, with a warning if there are more."""
    if network.periods is None or len(network.periods) == 1:
        return snapshot(network)
    warning = first_period_warning(network.periods, "periods")
    return replace(snapshot(network), warnings=(*network.warnings, warning))


def first_period_warning(periods: Periods, noun: str) -> str:
    return (
        f"{FIRST_PERIOD_ONLY} {len(periods)} {noun} is read: {periods.labels[0]}. "
        'For them all, pass --periods all (in Python, periods="all").'
    )


def _unit_columns(units: Generators, columns: dict[str, Any], is_on: Any) -> dict[str, Any]:
    """A unit that is out of service stays in the table, with no output and no cost."""
    most = available(
        columns.get("p_max_mw", units.p_max_mw), columns.pop("availability", np.ones(1))
    )
    curves = [curve if on else () for curve, on in zip(units.cost_curve, is_on, strict=True)]
    blocks = {
        int(found[1]) - 1: columns.pop(key) for key in [*columns] if (found := BLOCK.fullmatch(key))
    }
    for at, curve in enumerate(curves if blocks else ()):
        if curve:
            curves[at] = _repriced(curve, {block: prices[at] for block, prices in blocks.items()})
    return columns | {
        "p_max_mw": np.where(is_on, most, 0.0),
        "p_min_mw": np.where(is_on, columns.get("p_min_mw", units.p_min_mw), 0.0),
        "p_initial_mw": np.where(is_on, units.p_initial_mw, np.nan),
        "cost_constant": units.cost_constant * is_on,
        "cost_curve": curves,
    }


def _repriced(curve: CostCurve, prices: dict[int, float]) -> CostCurve:
    """The market takes the cheapest block first, whatever its number."""
    slopes = np.array([prices.get(at, own) for at, own in enumerate(curve_lines(curve)[0])])
    order = np.argsort(slopes, kind="stable")
    widths = np.diff([mw for mw, _ in curve])[order]
    outputs, costs = (
        np.cumsum([start, *steps])
        for start, steps in zip(curve[0], (widths, widths * slopes[order]), strict=True)
    )
    return tuple(zip(outputs.tolist(), costs.tolist(), strict=True))
