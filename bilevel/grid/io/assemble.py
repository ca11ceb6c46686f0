"""From a source's rows to a Network: what is out of service drops out, and faults get a place."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bilevel.arrays import Bools, Floats
from bilevel.errors import InputError, listed
from bilevel.grid.checks import Place, RowError, is_whole, located, require, require_distinct
from bilevel.grid.devices import Bids, DcLines, Storage
from bilevel.grid.elements import Branches, Buses, Generators
from bilevel.grid.network import Network
from bilevel.grid.offers import NO_GENERATORS
from bilevel.grid.periods import Series, SeriesByName

DEVICES: dict[str, type] = {"storage": Storage, "dc_lines": DcLines, "bids": Bids}
_MOST_FAULTY_IDLE_UNITS = 100


@dataclass(frozen=True)
class Rows:
    """A table as its source has it: `columns` are named as in the Network, and not yet checked."""

    columns: dict[str, Any]
    in_service: Bools
    place: Place

    def kept(self) -> dict[str, Any]:
        """The columns without the rows that are out of service."""
        rows = np.flatnonzero(self.in_service)
        return {
            name: values[rows] if isinstance(values, np.ndarray) else [values[k] for k in rows]
            for name, values in self.columns.items()
        }

    def kept_place(self, index: int) -> str:
        return self.place(int(np.flatnonzero(self.in_service)[index]))


def attached(rows: Rows, buses: Rows, *ends: str) -> Rows:
    """`rows`, with those at a bus that is out of service taken out of service too."""
    off = buses.columns["number"][~buses.in_service]
    is_stranded = np.any([np.isin(rows.columns[end], off) for end in ends], axis=0)
    return replace(rows, in_service=rows.in_service & ~is_stranded)


def assemble(
    buses: Rows,
    generators: Rows,
    branches: Rows,
    *,
    source: str,
    name: str,
    base_mva: float,
    cost_problem: str | None = None,
    warnings: Sequence[str] = (),
    devices: Mapping[str, Rows] | None = None,
    **settings: Any,
) -> Network:
    """The Network of the rows that are in service.

    Args:
        devices: any of the tables in `DEVICES`.
        settings: other fields of the Network.
    """
    if not 0 < base_mva < np.inf:
        raise InputError(f"{source}: the MVA base is {base_mva:g}, but must be a positive number")
    if not buses.in_service.any():
        raise InputError(f"{source} has no bus in service")
    checked_bus_numbers(buses)
    generators = _numbered(attached(generators, buses, "bus"))
    branches = _numbered(attached(branches, buses, "from_bus", "to_bus"))
    tables = {"Buses": buses, "Generators": generators, "Branches": branches}
    for part, rows in (devices or {}).items():
        ends = [column for column in rows.columns if column.endswith("bus")]
        tables[DEVICES[part].__name__] = _numbered(attached(rows, buses, *ends))
    with located({table: rows.kept_place for table, rows in tables.items()}):
        for part in devices or ():
            settings[part] = DEVICES[part](**tables[DEVICES[part].__name__].kept())
        return Network(
            Buses(**buses.kept()),
            Generators(**generators.kept()),
            Branches(**branches.kept()),
            base_mva=float(base_mva),
            name=name,
            cost_problem=cost_problem,
            warnings=(*warnings, *_dropped_load(buses)),
            idle_generators=_idle(generators, buses),
            **settings,
        )


def _idle(generators: Rows, buses: Rows) -> Generators:
    """The units that are off, and could be put in service. Sources leave anything in such rows."""
    at_live_bus = np.isin(generators.columns["bus"], buses.columns["number"][buses.in_service])
    is_idle = ~generators.in_service & at_live_bus
    is_idle &= ~np.isnan(generators.columns.get("cost_linear", 0.0))
    for _ in range(_MOST_FAULTY_IDLE_UNITS):
        try:
            return Generators(**replace(generators, in_service=is_idle).kept())
        except RowError as error:
            is_idle[np.flatnonzero(is_idle)[error.index]] = False
    return NO_GENERATORS


def kept_series(network: Network, series: SeriesByName) -> SeriesByName:
    """`series`, without those of elements that are out of service."""
    kept = {}
    for name, (keys, values) in series.items():
        is_kept = np.isin(keys, network.table(name.partition(".")[0]).keys)
        kept[name] = Series(keys[is_kept], values[:, is_kept])
    return kept


def checked_bus_numbers(buses: Rows) -> list[int]:
    """The numbers of all the buses, those out of service too."""
    numbers = buses.columns["number"]
    with located({"Buses": buses.place}):
        require("Buses", is_whole(numbers), "the bus number {} is not a whole number", numbers)
        require_distinct(numbers)
    return numbers.astype(int).tolist()


def branch_conventions(columns: dict[str, Floats]) -> dict[str, Floats]:
    """Branch columns with MATPOWER's stand-ins for "no limit" and "no tap" spelled out."""
    low, high = columns["angle_min_deg"], columns["angle_max_deg"]
    is_free = (low == 0) & (high == 0)
    return columns | {
        "rating_mw": np.where(columns["rating_mw"] == 0, np.inf, columns["rating_mw"]),
        "tap": np.where(columns["tap"] == 0, 1.0, columns["tap"]),
        "angle_min_deg": np.where(is_free | (low <= -360), -np.inf, low),
        "angle_max_deg": np.where(is_free | (high >= 360), np.inf, high),
    }


def _numbered(rows: Rows) -> Rows:
    return replace(rows, columns={"row": np.arange(1, len(rows.in_service) + 1)} | rows.columns)


def _dropped_load(buses: Rows) -> list[str]:
    demand = buses.columns["demand_mw"]
    is_dropped = ~buses.in_service & (np.abs(demand) > 0)
    if not is_dropped.any():
        return []
    numbers = buses.columns["number"][is_dropped].astype(int).tolist()
    return [
        f"{demand[is_dropped].sum():g} MW of load is left out because its buses are marked as "
        f"out of service: {listed(numbers)}."
    ]
