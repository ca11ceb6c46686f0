"""How the follower's components are indexed, and how users look up its outcome."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bilevel.errors import InputError
from bilevel.grid.names import ByKey
from bilevel.grid.network import Network
from bilevel.grid.periods import Periods
from bilevel.opf.losses.equations import Expr, Index
from kkt.tables import Table

Terms2d = NDArray[Any]
"""Numbers or expressions, with a row for each period and a column for each element."""


class Indexing:
    """A component goes by element, or with periods by element and the period's position."""

    def __init__(self, network: Network) -> None:
        self._network, self.has_periods = network, network.periods is not None
        self.periods = range(len(network.horizon))
        self.buses: list[int] = network.buses.number.tolist()

    def sets(self, full: Network) -> dict[str, tuple[str, list[Any]]]:
        """By the letter of their index. `full` has the candidates too."""
        tables = {
            "i": ("generators", "generators, by row"),
            "l": ("branches", "branches, by row"),
            "s": ("storage", "storage units, by row"),
            "j": ("dc_lines", "DC lines, by row"),
            "r": ("bids", "bids, by row"),
        }
        found = {k: (meaning, full.table(of).keys.tolist()) for k, (of, meaning) in tables.items()}
        return found | {"n": ("buses", self.buses), "t": ("periods, from 0", list(self.periods))}

    def at(self, element: Any, period: int) -> Index:
        if not self.has_periods:
            return element
        return (*element, period) if isinstance(element, tuple) else (element, period)

    def split(self, index: Index) -> tuple[Any, int]:
        if not self.has_periods:
            return index, 0
        return index[0] if len(index) == 2 else index[:-1], index[-1]

    def table(self, elements: Iterable[Any], values: Terms2d) -> Table:
        if not self.has_periods:
            return Table(zip(elements, values[0].tolist(), strict=True))
        return Table(
            (self.at(element, period), value)
            for element, own in zip(elements, values.T.tolist(), strict=True)
            for period, value in enumerate(own)
        )

    def lookup(self, table: str, values: Mapping[Index, Expr]) -> Any:
        """For users, who may give an element by name, and a period by its label."""
        find = self._network.directory(table).find
        if self._network.periods is None:
            return ByKey(values, find)
        return ByPeriod(values, find, self._network.periods)


class ByPeriod(dict[Any, Expr]):
    """Values by element and period. An element alone gives its values by period."""

    def __init__(
        self, values: Mapping[Index, Expr], find: Callable[[Any], int], periods: Periods
    ) -> None:
        super().__init__(((one, periods.labels[at]), value) for (one, at), value in values.items())
        self._find, self._periods = find, periods

    def __missing__(self, key: Any) -> Expr:
        labels, get = self._periods.labels, super().__getitem__
        try:
            if not isinstance(key, tuple):
                return {label: get((self._find(key), label)) for label in labels}
            if len(key) != 2:
                raise InputError(f"{key!r} is not an element and a period")
            return get((self._find(key[0]), labels[self._periods.position(key[1])]))
        except InputError as error:
            raise KeyError(str(error)) from None


def is_number(term: Expr) -> bool:
    return type(term) is float or isinstance(term, int | float | np.number | np.bool_)


def is_finite(term: Expr) -> bool:
    return not is_number(term) or -np.inf < term < np.inf


def are_numbers(terms: Terms2d) -> NDArray[np.bool_]:
    if terms.dtype != object:
        return np.ones(terms.shape, dtype=bool)
    return np.array([is_number(term) for term in terms.flat], dtype=bool).reshape(terms.shape)


def numbers_or(terms: Terms2d, stand_in: Any) -> NDArray[np.float64]:
    """`terms`, with this in place of each expression."""
    return np.where(are_numbers(terms), terms, stand_in).astype(float)
