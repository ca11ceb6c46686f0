"""Faults in the rows of a table, and where those rows stand in their source."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from math import isfinite
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bilevel.arrays import Floats
from bilevel.errors import InputError

CostCurve = tuple[tuple[float, float], ...]
Place = Callable[[int], str]
"""Says where a table's row, counted from 0, stands in its source."""

# A cost point may lie above the chord of its neighbours by half a cent an hour, or by this
# share of its value, since files round their points.
_ROUNDING_DOLLARS = 0.005
_ROUNDING_SHARE = 1e-5
_LARGEST_EXACT_INTEGER = 2**53


class RowError(InputError):
    """A fault in one row of a table. Readers restate it with the row's place in the file."""

    def __init__(self, table: str, index: int, cause: str) -> None:
        super().__init__(table, index, cause)
        self.table, self.index, self.cause = table, index, cause

    def __str__(self) -> str:
        return f"{self.table} row {self.index + 1}: {self.cause}"


@contextmanager
def located(places: Mapping[str, Place]) -> Iterator[None]:
    """Restate a `RowError` with the place that `places` gives for its table and row."""
    try:
        yield
    except RowError as error:
        raise InputError(f"{places[error.table](error.index)}: {error.cause}") from None


def require(table: str, holds: NDArray[np.bool_], cause: str, *columns: NDArray[Any]) -> None:
    """Raise for the first row where `holds` is false; its values in `columns` fill `cause`."""
    if np.count_nonzero(holds) < holds.size:  # several times quicker than all() on short arrays
        index = int(np.argmin(holds))
        raise RowError(table, index, cause.format(*(f"{one[index]:.15g}" for one in columns)))


def is_whole(values: NDArray[Any]) -> NDArray[np.bool_]:
    """Which values are integers that a float holds exactly."""
    return (np.abs(values) <= _LARGEST_EXACT_INTEGER) & (np.rint(values) == values)


def require_distinct(numbers: NDArray[Any]) -> None:
    """Raise for the first bus whose number an earlier bus has."""
    ordered = np.sort(numbers)
    if (ordered[1:] == ordered[:-1]).any():
        is_first = np.zeros(len(numbers), dtype=bool)
        is_first[np.unique(numbers, return_index=True)[1]] = True
        require("Buses", is_first, "bus {} is listed twice", numbers)


def curve_lines(curve: CostCurve) -> tuple[Floats, Floats, Floats]:
    """The slopes and intercepts of a cost curve's segments, and the MW at which they meet."""
    output, cost = np.array(curve).T
    slopes = np.diff(cost) / np.diff(output)
    # Rounding in a file can leave a curve a hair short of convex.
    slopes = np.maximum.accumulate(slopes)
    cost = cost[0] + np.concatenate([[0.0], np.cumsum(slopes * np.diff(output))])
    return slopes, cost[:-1] - slopes * output[:-1], output[1:-1]


def curve_fault(curve: CostCurve) -> str | None:
    """Why these (MW, $/h) points are not a convex cost curve, if they are not."""
    if len(curve) < 2:
        return "a piecewise-linear cost needs at least two points"
    if not all(isfinite(power) and isfinite(cost) for power, cost in curve):
        return "the cost curve has a point that is not a finite number"
    for (before, _), (after, _) in pairwise(curve):
        if after <= before:
            return f"the cost curve's points must rise in MW, but {after:g} follows {before:g}"
    for (p0, c0), (p1, c1), (p2, c2) in zip(curve, curve[1:], curve[2:], strict=False):
        left, right = (c1 - c0) / (p1 - p0), (c2 - c1) / (p2 - p1)
        above_chord = (left - right) * (p1 - p0) * (p2 - p1) / (p2 - p0)
        if above_chord > _ROUNDING_DOLLARS + _ROUNDING_SHARE * abs(c1):
            return (
                f"the cost curve is not convex: its slope falls from {left:g} to {right:g} $/MWh "
                f"at {p1:g} MW"
            )
    return None
