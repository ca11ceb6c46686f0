"""PyPSA's components as arrays, and such arrays as a table with its series."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bilevel.arrays import Bools, Floats, Ints
from bilevel.errors import InputError
from bilevel.grid.io.assemble import Rows
from bilevel.grid.io.foreign import stacked
from bilevel.grid.periods import Series


class Components:
    """All of one kind, such as `generators`.

    `components[attribute]` has a column for each, and a row for each snapshot, or one for them all.
    """

    def __init__(self, network: Any, kind: str, numbers: Ints, source: str) -> None:
        self.static, self._dynamic = (
            network.components[kind].static,
            network.components[kind].dynamic,
        )
        self.names = self.static.index
        self.is_active: Bools = self.static.active.to_numpy(bool)
        self.labels = [f"{kind.removesuffix('s').replace('_', ' ')} {name}" for name in self.names]
        self._network, self._kind, self._numbers, self._source = network, kind, numbers, source

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, attribute: str) -> Floats:
        values = self.static[attribute].to_numpy(float)[None]
        series = self._dynamic.get(attribute)
        varying = () if series is None else self.names.intersection(series.columns)
        if len(varying):
            values = values.repeat(len(self._network.snapshots), axis=0)
            rows = series[varying].reindex(self._network.snapshots)
            values[:, self.names.get_indexer(varying)] = rows.to_numpy(float)
        return values

    def times(self, share: str, size: str) -> Floats:
        """A share of a size, which may be infinite."""
        return self[share] * np.where(self[share] == 0, 0.0, self[size])

    def has(self, *attributes: str) -> Bools:
        """Which have a value for any of these, in any snapshot."""
        given = [one for one in attributes if one in self.static]
        is_set = [~np.isnan(self[one]).all(axis=0) for one in given]
        return np.any([np.zeros(len(self), bool), *is_set], axis=0)

    def active(self, where: Any = True) -> Any:
        return self.names[self.is_active & np.asarray(where)]

    def positions(self, column: str) -> Ints:
        """Where the buses in this column stand among the network's."""
        buses = self.static[column]
        positions = self._network.buses.index.get_indexer(buses)
        for name, bus in buses[positions < 0].items():
            raise InputError(f"{self._source}, {self._kind} {name}: there is no bus {bus}")
        return positions

    def buses(self, column: str = "bus") -> Ints:
        return self._numbers[self.positions(column)]


def split(
    table: str, parts: Sequence[Mapping[str, Any]], labels: Sequence[str], source: str
) -> tuple[Rows, dict[str, Series]]:
    """The first snapshot of these parts of our `table`, and the series of what then changes."""
    first = [{k: one[0] if np.ndim(one) == 2 else one for k, one in part.items()} for part in parts]
    rows, series = stacked(first, labels, source), {}
    for name in parts[0]:
        count = max(len(part[name]) if np.ndim(part[name]) == 2 else 1 for part in parts)
        if count > 1:
            shapes = ((part[name], (count, len(part["in_service"]))) for part in parts)
            values = np.hstack([np.broadcast_to(*one) for one in shapes])
            varies = (values != values[0]).any(axis=0)
            keys = rows.columns.get("number", np.arange(1, len(labels) + 1))
            series[f"{table}.{name}"] = Series(keys[varies], values[:, varies])
    return rows, series
