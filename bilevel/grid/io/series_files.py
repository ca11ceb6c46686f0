"""Time series in CSV files and workbooks, laid over a network as its periods."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bilevel.errors import InputError, listed
from bilevel.files.headings import header_marks
from bilevel.files.tables import read_table
from bilevel.files.timeline import TIME_MARKS, Timeline
from bilevel.grid.io.load_columns import LOAD_SCALE, load_marks, read_loads
from bilevel.grid.io.period_tables import name_marks, periods_of, series_from
from bilevel.grid.names import Directory
from bilevel.grid.network import Network
from bilevel.grid.periods import LARGEST_SHARE, Periods, Series, as_label, check_varying
from bilevel.grid.series import SWITCH_ON, merged

LOAD, SHARE, MEGAWATTS = "buses.demand_mw", "generators.availability", "generators.p_max_mw"


class _File(NamedTuple):
    name: str
    timeline: Timeline
    series: Series


def with_series_files(
    network: Network, files: Sequence[tuple[str, Path]], load_by: str | None
) -> Network:
    """`files` pairs each with its "table.column". The one with the shortest step gives the
    periods, unless the network has series of its own that must keep theirs."""
    if network.source_periods:
        network = network.select_periods("all")
    read: list[_File] = []
    for name, path in files:
        check_varying(name)
        if name == LOAD:
            read.append(_load(network, path, load_by))
        else:
            read.append(_by_element(network, name, path))
    _refuse_overlaps(network, read)
    network = network.with_in_service(
        key for one in read if one.name in SWITCH_ON for key in one.series.keys.tolist()
    )
    periods, rows = _periods(network, read)
    series = dict(periods.series)
    for (name, _, (keys, values)), own in zip(read, rows, strict=True):
        series[name] = merged(series.get(name), Series(keys, values[own]))
        if name == MEGAWATTS and SHARE in periods.series:  # the source's share no longer applies
            is_kept = ~np.isin(series[SHARE].keys, keys)
            series[SHARE] = Series(series[SHARE].keys[is_kept], series[SHARE].values[:, is_kept])
    warnings = (*network.warnings, *_doubts(network, read))
    return replace(network, warnings=warnings).over(replace(periods, series=series))


def _load(network: Network, path: Path, load_by: str | None) -> _File:
    scale = {"load_scale": LOAD_SCALE}
    table = read_table(
        path, ["load_scale", *TIME_MARKS, *header_marks(scale), *load_marks(network)]
    )
    timeline = Timeline.of(table, scale)
    buses, values, columns = read_loads(table, timeline.data, network, load_by, buses_win=False)
    unknown = [one for one in timeline.data if one not in columns]
    if unknown or not (buses or "load_scale" in table):
        raise InputError(
            f"{table.source}: {f'the column {unknown[0]} is not known' if unknown else 'no load'}; "
            "give a bus (bus_7 or its name) or an area (area_1) in MW, load_mw for the whole "
            "network, or a factor load_scale, beside a time such as period or timestamp"
        )
    if "load_scale" in table:
        demand = np.tile(network.buses.demand_mw, (len(table), 1))
        demand[:, network.positions(buses)] = values
        is_loaded = demand.any(axis=0)
        buses = network.buses.number[is_loaded].tolist()
        values = demand[:, is_loaded] * table.shares("load_scale")[:, None]
    return _File(LOAD, timeline, Series(np.array(buses, dtype=np.int64), values))


def _by_element(network: Network, name: str, path: Path) -> _File:
    part = name.partition(".")[0]
    elements = network.table(part)
    if name in SWITCH_ON:
        elements = network.generators.joined(network.idle_generators)
    directory = Directory(network.name, elements.noun, elements.keys.tolist(), elements.name)
    timeline = Timeline.of(read_table(path, [*TIME_MARKS, *name_marks(elements.name)]))
    find = (
        network.bus_directory.find_written if part == "buses" else partial(_find, directory, name)
    )
    series = series_from(timeline, name, find)
    for row, at in np.argwhere(series.values > LARGEST_SHARE)[: name == SHARE].tolist():
        cause = (
            f"{series.values[row, at]:g} is no share from 0 to 1; if it is MW, pass the file as "
        )
        cause += (
            "--available-mw (in Python or a study file, available_mw); write percentages with %"
        )
        raise timeline.table.cell_error(timeline.data[at], row, cause)
    return _File(name, timeline, series)


def _find(directory: Directory, name: str, heading: str) -> int:
    """A heading may end with its unit."""
    for unit in ("(mw)", "[mw]", " mw", "_mw") if name.endswith("_mw") else ("(pu)", "[pu]"):
        if not directory.has(heading) and heading.lower().endswith(unit):
            heading = heading[: -len(unit)].strip()
    return directory.find(heading)


def _refuse_overlaps(network: Network, read: Sequence[_File]) -> None:
    owners: dict[tuple[str, int], _File] = {}
    for one in read:
        name = SHARE if one.name == MEGAWATTS else one.name
        for key in one.series.keys.tolist():
            if (first := owners.setdefault((name, key), one)) is not one:
                raise InputError(
                    f"{first.timeline.table.source} and {one.timeline.table.source} both give "
                    f"{name} for {network.table(name.partition('.')[0]).noun} {key}"
                )


def _periods(network: Network, read: Sequence[_File]) -> tuple[Periods, list[np.ndarray]]:
    """The horizon, and each file's row in each of its periods."""
    own, timelines = network.periods, [one.timeline for one in read]
    if own is None or _are_replaced(own, read):
        base = min(timelines, key=lambda one: one.hours.min())
        return periods_of(base), [one.rows_for(base) for one in timelines]
    labels, rows = [str(label) for label in own.labels], []
    for one in timelines:
        written = [str(as_label(label)) for label in one.labels]
        rows.append(one.rows_at(written, labels, network.name))
        if one.moments and (one.hours[rows[-1]] != own.hours).any():
            raise InputError(
                f"{one.table.source} has other steps than the periods of {network.name}"
            )
    return own, rows


def _are_replaced(own: Periods, read: Sequence[_File]) -> bool:
    """Whether the files leave nothing of the case's series, and so may have other periods."""

    def keys(name: str) -> set[int]:
        names = (SHARE, MEGAWATTS) if name == SHARE else (name,)
        return {key for one in read if one.name in names for key in one.series.keys.tolist()}

    is_same = all(len(one.timeline) == len(own) for one in read) and bool(own.series)
    return not is_same and all(
        keys(name) >= set(one.keys.tolist()) for name, one in own.series.items()
    )


def _doubts(network: Network, read: Sequence[_File]) -> list[str]:
    doubts = []
    if given := [one.series.keys for one in read if one.name == LOAD]:
        buses, own = network.buses, network.horizon.series.get(LOAD)
        is_named = np.isin(buses.number, np.concatenate([*given, own.keys if own else []]))
        if len(constant := buses.number[(buses.demand_mw != 0) & ~is_named]):
            doubts.append(
                f"These buses keep the case's load throughout: {listed(constant.tolist())}."
            )
    units = network.generators
    for name, timeline, (keys, values) in read:
        is_large = (units.p_max_mw[np.isin(units.row, keys)] > 2).all()
        if name == MEGAWATTS and 0 < values.max() <= 1 and is_large:
            doubts.append(f"{timeline.table.source} is read as MW, but looks like shares.")
    return doubts
