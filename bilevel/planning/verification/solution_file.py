"""A user's own OPF solution, in the shape that `bilevel opf --json` prints."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.files.headings import Column, spellings, squashed
from bilevel.files.text import PathLike, read_text
from bilevel.grid.network import Network
from bilevel.opf.devices import DEVICE_COLUMNS
from bilevel.planning.checks import Place, StudyError, check_number

_COLUMNS = {
    "generators": ("p_mw", "charge", "sigma_lower", "sigma_upper"),
    "buses": ("angle_deg", "balance_multiplier", "lmp"),
    "branches": ("gamma_lower", "gamma_upper", "flow_mw"),
}
_REQUIRED = ("charge_mw", "discharge_mw", "level_mwh", "dc_flow_mw", "bid_mw")
_ALIASES = {
    "p_mw": "pg p",
    "sigma_lower": "mu_pmin",
    "sigma_upper": "mu_pmax",
    "angle_deg": "va va_degree",
    "lmp": "price lam_p marginal_price",
    "flow_mw": "flow",
}
_SPELLINGS = {
    table: spellings({name: Column(_ALIASES.get(name, "")) for name in names})
    for table, names in _COLUMNS.items()
}


def read_json(path: PathLike) -> dict[str, Any]:
    """The object in a JSON file."""
    try:
        content = json.loads(read_text(path))
    except RecursionError:
        raise InputError(f"{path}: the JSON is nested too deeply") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path}: not valid JSON: {error}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path}: the file must hold one JSON object")
    return content


def solution_columns(
    content: Mapping[str, Any], network: Network, source: str
) -> dict[str, Floats]:
    """The columns that the solution gives, in the network's order. Only `p_mw` is required.

    Buses may come in any order. Generators and branches follow the case's order.
    """
    keys = {
        "generators": {"bus": network.generators.bus},
        "buses": {"bus": network.buses.number},
        "branches": {"from_bus": network.branches.from_bus, "to_bus": network.branches.to_bus},
    }
    columns = {}
    try:
        for table, names in _COLUMNS.items():
            rows = _rows(content, table, keys[table], network)
            for name in names:
                if any(name in row for row in rows):
                    columns[name] = _column(rows, table, name)
        if "p_mw" not in columns and len(network.generators):
            raise StudyError(("generators",), "each needs its output as p_mw")
        for name in ("cost", "losses_mw"):
            if content.get(name) is not None:
                check_number((name,), content[name])
                columns[name] = np.array([content[name]], dtype=float)
    except StudyError as error:
        raise InputError(f"{source}: {error}") from None
    return {"p_mw": np.zeros(0)} | columns


def horizon_columns(content: Mapping[str, Any], network: Network, source: str) -> dict[str, Floats]:
    """The same for a market with periods or devices, by the names of a result's arrays.

    A table has a row for each period and element, with the periods in any order.
    """
    horizon, found = network.horizon, {}
    try:
        tables = {name: _by_period(content, name, network) for name in {*_COLUMNS, *DEVICE_COLUMNS}}
        for table, columns in DEVICE_COLUMNS.items():
            size = sum(max(len(curve) - 1, 0) for curve in network.generators.cost_curve)
            size = size if table == "offer_blocks" else len(network.table(table))
            rows = [row for own in tables[table] for row in own]
            if rows and any(len(own) != size for own in tables[table]):
                raise StudyError((table,), f"each of {len(horizon)} periods needs {size} rows")
            for column, name in columns.items():
                if any(column in row for row in rows):
                    found[name] = _column(rows, table, column).reshape(len(horizon), size)
                elif size and name in _REQUIRED:
                    raise StudyError((table,), f"each needs its {column}")
    except StudyError as error:
        raise InputError(f"{source}: {error}") from None
    parts = [
        solution_columns(
            {name: tables[name][at] for name in _COLUMNS} | {"cost": content.get("cost")},
            network,
            f"{source}, period {label}" if network.periods else source,
        )
        for at, label in enumerate(horizon.labels)
    ]
    names = {"p_mw": "dispatch_mw", "charge": "charges"}
    for name in set.intersection(*map(set, parts)):
        values = np.array([part[name] for part in parts])
        found[names.get(name, name)] = values[0] if name == "cost" else values
    for name in ("emissions", "emission_cap_price"):
        if isinstance(content.get(name), float | int):
            found[name] = np.array([content[name]], dtype=float)
    return found


def _by_period(content: Mapping[str, Any], table: str, network: Network) -> list[list[Any]]:
    rows, horizon = content.get(table) or [], network.horizon
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise StudyError((table,), "must be a list of objects")
    parts: list[list[Any]] = [[] for _ in horizon.labels]
    for at, row in enumerate(rows):
        try:
            parts[horizon.position(row.get("period")) if len(horizon) > 1 else 0].append(row)
        except InputError as error:
            raise StudyError((table, at, "period"), str(error)) from None
    return parts


def _rows(
    content: Mapping[str, Any], table: str, keys: Mapping[str, Any], network: Network
) -> list[dict[str, Any]]:
    rows, size = content.get(table) or [], len(next(iter(keys.values())))
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        raise StudyError((table,), "must be a list of objects")
    if rows and len(rows) != size:
        raise StudyError(
            (table,), f"{len(rows)} are given, but {network.name} has {size} in service"
        )
    rows = [_in_our_terms((table, at), row, network) for at, row in enumerate(rows)]
    if table == "buses" and all(isinstance(row.get("bus"), int) for row in rows):
        order = {bus: at for at, bus in enumerate(network.buses.number.tolist())}
        rows = sorted(rows, key=lambda row: order.get(row["bus"], size))
    for at, row in enumerate(rows):
        for key, expected in keys.items():
            if row.get(key, expected[at]) != expected[at]:
                raise StudyError((table, at, key), f"{row[key]!r}, but the case has {expected[at]}")
    return rows


def _in_our_terms(place: Place, row: dict[str, Any], network: Network) -> dict[str, Any]:
    """The row with our keys, since a figure under another would go unchecked; buses as numbers."""
    known = _SPELLINGS[str(place[0])]
    ours = {known[squashed(key)]: value for key, value in row.items() if squashed(key) in known}
    ours |= row
    for key in ("bus", "from_bus", "to_bus"):
        if isinstance(ours.get(key), str):
            try:
                ours[key] = network.bus_number(ours[key])
            except InputError as error:
                raise StudyError((*place, key), str(error)) from None
    return ours


def _column(rows: list[dict[str, Any]], table: str, name: str) -> Floats:
    for at, row in enumerate(rows):
        if name not in row:
            raise StudyError((table, at, name), "missing here, but given for others")
        # An island with no generator has no price.
        if not (name == "lmp" and row[name] is None):
            check_number((table, at, name), row[name])
    return np.array([row[name] for row in rows], dtype=float)
