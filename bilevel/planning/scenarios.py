"""Scenarios: how much load there is, and for how many hours."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.files.tables import read_table
from bilevel.files.text import PathLike
from bilevel.grid.network import Network

_LABELS = ("name", "hour", "time", "timestamp", "datetime", "date", "scenario", "snapshot")
_NUMBER = re.compile(r"[-+]?[\d.,]+(?:[eE][-+]?\d+)?")
_SUMMARY = re.compile(r"(?:grand )?(?:total|sum|average|mean)s?:?", re.IGNORECASE)
_BUS_COLUMN = re.compile(r"(?:bus_?)?(\d+)")


@dataclass(frozen=True)
class Scenario:
    """`hours` of operation. `demand_mw` replaces Pd at some buses; `load_scale` multiplies all."""

    hours: float = 8760.0
    load_scale: float = 1.0
    name: str = ""
    demand_mw: Mapping[int, float] | None = None

    def demand(self, network: Network) -> Floats:
        """Pd at each bus of `network`."""
        demand = network.buses.demand_mw.copy()
        if self.demand_mw:
            demand[network.positions(list(self.demand_mw))] = list(self.demand_mw.values())
        return demand * self.load_scale


def scenario_names(scenarios: Sequence[Scenario]) -> list[str]:
    """Each scenario's name, or its number from 1."""
    return [one.name or str(number) for number, one in enumerate(scenarios, 1)]


class _Loads(Mapping[int, float]):
    """One row of a load table: thousands of these share the index of buses."""

    def __init__(self, index: dict[int, int], loads: Floats) -> None:
        self._index, self._loads = index, loads

    def __getitem__(self, bus: int) -> float:
        return float(self._loads[self._index[bus]])

    def __iter__(self) -> Iterator[int]:
        return iter(self._index)

    def __len__(self) -> int:
        return len(self._index)

    def values(self) -> Any:
        return self._loads.tolist()


def read_scenarios(path: PathLike, network: Network) -> tuple[Scenario, ...]:
    """One scenario per row of a CSV or xlsx table; each lasts its `hours`, or else one.

    The columns are `load_scale`, or bus numbers (`7` or `bus_7`) with Pd in MW, or both; a column
    such as `hour` or `timestamp` names the rows. Other columns are passed over if they hold no
    numbers.
    """
    numbers = network.buses.number.tolist()
    known = ["load_scale", "hours", *_LABELS, *(f"bus_{bus}" for bus in numbers)]
    table = read_table(path, known)
    index: dict[int, int] = {}
    loads: list[Floats] = []
    for column in table.columns:
        match = _BUS_COLUMN.fullmatch(column)
        if match and int(match[1]) not in numbers:
            raise InputError(f"{path}, column {column}: {network.name} has no such bus in service")
        if match and int(match[1]) in index:
            raise InputError(f"{path}, column {column}: bus {int(match[1])} has two columns")
        if match:
            index[int(match[1])] = len(loads)
            loads.append(table.numbers(column))
        elif column and column not in known and any(map(_NUMBER.fullmatch, table.texts(column))):
            raise InputError(
                f"{path}, column {column}: not known; the columns are load_scale, hours, "
                "a bus number such as bus_7, and a label such as hour or timestamp"
            )
    if not loads and "load_scale" not in table.columns:
        raise InputError(f"{path}: no load_scale column, and none that is named after a bus")
    if not len(table):
        raise InputError(f"{path}: the table has no rows")
    hours, scales = (
        table.numbers(name) if name in table.columns else np.ones(len(table))
        for name in ("hours", "load_scale")
    )
    matrix = np.column_stack(loads) if loads else np.zeros((len(table), 0))
    for cause, is_good in (
        ("hours must be finite and above 0", np.isfinite(hours) & (hours > 0)),
        ("load_scale must be finite and at least 0", np.isfinite(scales) & (scales >= 0)),
        ("every load must be finite", np.isfinite(matrix).all(axis=1)),
    ):
        if not is_good.all():
            raise InputError(f"{table.place(int(np.argmin(is_good)))}: {cause}")
    labels = [table.texts(column) for column in table.columns if column in _LABELS]
    names = [" ".join(parts) for parts in zip(*labels, strict=True)] or [""] * len(table)
    if _SUMMARY.fullmatch(names[-1]) and len(names) > 1:
        raise InputError(f"{table.place(len(names) - 1)}: {names[-1]!r} is no scenario; delete it")
    return tuple(
        Scenario(duration, scale, name, _Loads(index, row) if index else None)
        for duration, scale, name, row in zip(
            hours.tolist(), scales.tolist(), names, matrix, strict=True
        )
    )
