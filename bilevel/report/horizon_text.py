"""A market over several periods as the terminal shows it, straight from its arrays."""

from typing import Any

import numpy as np

from bilevel.opf.horizon.result import period_rows
from bilevel.planning.rolling.result import RollingResult
from bilevel.records import Record, plain, records
from bilevel.report.text import BASES, amount, facts, joined, table, warnings_text

_PERIODS = {"period": "period", "demand_mw": "load, MW", "losses_mw": "losses, MW"}
_PERIODS |= {"cost": "cost, $/h", "lmp_min": "lowest price", "lmp_max": "highest price"}


def horizon_text(result: Any) -> str:
    """Of a `HorizonResult` or a `RollingResult`."""
    horizon, is_rolling = result.network.horizon, isinstance(result, RollingResult)
    span = f"{len(horizon)}, from {horizon.labels[0]} to {horizon.labels[-1]}"
    head: Record = {"status": result.status, "periods": f"{span}; {horizon.hours.sum():g} hours"}
    if is_rolling:
        head["windows"] = f"{len(result.windows)} of {result.window} periods"
    elif result.optimality:
        head["optimum"] = BASES.get(result.optimality)
    if "optimum" not in head:
        head["note" if result.status.has_answer else "cause"] = result.message
    parts = []
    if result.status.has_answer:
        head |= {
            "cost": amount(result.cost, "$", 2),
            "losses": amount(horizon.weights @ result.losses_mw, "MWh"),
            "load shed": amount(np.sum(horizon.weights @ result.shed_mw) or None, "MWh"),
            "congestion rent": amount(result.congestion_rent, "$", 2),
            "emissions": amount(result.emissions or None, "t"),
        }
        parts = _tables(result)
    if result.status.has_answer and not is_rolling:
        head["price of their cap"] = amount(result.emission_cap_price or None, "$/t", 2)
        shares = {party.replace("_", " "): one for party, one in result.welfare.items()}
        parts.append(facts("Surplus, $", {k: one or None for k, one in _rounded(shares).items()}))
    head["time"] = amount(result.solve_seconds, "s", 3)
    title = f"OPF of {result.network.name}, losses {result.losses}"
    return joined(facts(title, head), warnings_text({"warnings": result.warnings}), *parts)


def _rounded(row: Record) -> Record:
    """Without the solver's last digits, which would show a price of 0 as 1e-14."""
    return {k: round(one, 6) + 0.0 if isinstance(one, float) else one for k, one in row.items()}


def _tables(result: Any) -> list[str]:
    network, weights = result.network, result.network.horizon.weights

    def by_element(title: str, part: str, **columns: Any) -> str:
        elements = network.table(part)
        key = "bus" if part == "buses" else "row"
        rows = records(**{key: elements.keys}, **elements.name_column(), **columns)
        headings = {name: name for name in (key, *columns)}
        first = next(iter(columns))
        return table(title, [*map(_rounded, rows)], headings, lambda row: abs(row[first] or 0))

    def energy(name: str) -> Any:
        return weights @ getattr(result, name)

    units, lmp = network.generators, result.lmp
    if units.kind and len(set(units.kind)) < len(units):
        kinds, places = np.unique(units.kind, return_inverse=True)
        rows = records(kind=kinds, energy=np.bincount(places, energy("dispatch_mw")))
        generation = table("Generation", rows, {"kind": "kind", "energy": "MWh"})
    else:
        generation = by_element("Generation", "generators", MWh=energy("dispatch_mw"))
    mean = plain(weights @ lmp / weights.sum())
    return [
        table(
            "Periods",
            [*map(_rounded, period_rows(result))],
            _PERIODS,
            lambda row: row["lmp_max"] or 0,
        ),
        generation,
        by_element(
            "Storage, MWh",
            "storage",
            discharged=energy("discharge_mw"),
            charged=energy("charge_mw"),
        ),
        by_element("DC lines, MWh", "dc_lines", sent=energy("dc_flow_mw")),
        by_element("Bids, MWh", "bids", served=energy("bid_mw")),
        by_element("Prices, $/MWh", "buses", mean=mean, lowest=lmp.min(0), highest=lmp.max(0)),
    ]
