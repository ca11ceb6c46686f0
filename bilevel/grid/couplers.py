"""Branches with no reactance, or so little that rounding in their angles would swamp their flows.

Such a coupler's flow takes the place of the angle at one of its ends. That is only a change of
coordinates, so the answer stays exact.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet

from bilevel.arrays import Bools, Floats, Ints
from bilevel.grid.elements import Branches

_COUPLER = 1e-5
"""Share of a typical reactance. Below it, an angle's last digit is worth 1e-11 of a flow."""
_NONE = 1e-30
"""Stands for x = 0, so that such branches in a loop share their flow as equal ones would."""


def reactances(branches: Branches) -> Floats:
    """x·tap, never quite zero."""
    return np.where(branches.x == 0, _NONE, branches.x) * branches.tap


def _typical(reactance: Floats) -> float:
    sizes = np.sort(np.abs(reactance[np.abs(reactance) > 1e3 * _NONE]))
    return float(sizes[3 * len(sizes) // 4]) if len(sizes) else 1.0


def are_couplers(reactance: Floats) -> Bools:
    return np.abs(reactance) < _COUPLER * _typical(reactance)


class Couplers(NamedTuple):
    """The rows of a case's couplers. Its networks under other plans and outages keep them."""

    rows: Ints
    typical_reactance: float

    @classmethod
    def of(cls, branches: Branches, is_fixed: Bools | np.bool_ = np.True_) -> "Couplers":
        """Only a branch that `is_fixed` can be one: the others may be switched."""
        reactance = reactances(branches)
        return cls(branches.row[are_couplers(reactance) & is_fixed], _typical(reactance))


class Coordinates(NamedTuple):
    """The angles are `matrix @ state + offset`.

    At each of `buses` the state is a typical reactance times the flow on one of `branches`.
    """

    matrix: sparse.csr_array
    offset: Floats
    buses: Ints
    branches: Ints


def coordinates(
    ends: tuple[Ints, Ints],
    reactance: Floats,
    shift: Floats,
    couplers: Ints,
    ranking: Ints,
    typical: float,
) -> Coordinates:
    """Along a forest of the stiffest couplers, each tree rooted at its first bus in `ranking`."""
    size = len(ranking)
    joined, neighbours = DisjointSet(), {}  # type: ignore[var-annotated]
    for branch in couplers[np.argsort(np.abs(reactance[couplers]), kind="stable")].tolist():
        start, end = int(ends[0][branch]), int(ends[1][branch])
        joined.add(start)
        joined.add(end)
        if joined.merge(start, end):
            neighbours.setdefault(start, []).append((end, branch, -1.0))
            neighbours.setdefault(end, []).append((start, branch, 1.0))
    paths: dict[int, dict[int, float]] = {}
    offset, reached_by = np.zeros(size), {}
    for root in ranking.tolist():
        waiting = [] if root in paths else [root]
        paths.setdefault(root, {root: 1.0})
        for parent in waiting:
            for child, branch, sign in neighbours.get(parent, ()):
                if child not in paths:
                    paths[child] = paths[parent] | {child: sign * reactance[branch] / typical}
                    offset[child], reached_by[child] = offset[parent] + sign * shift[branch], branch
                    waiting.append(child)
    rows, columns, values = zip(
        *((bus, at, value) for bus, path in paths.items() for at, value in path.items()),
        strict=True,
    )
    matrix = sparse.csr_array((values, (rows, columns)), shape=(size, size))
    return Coordinates(matrix, offset, np.array([*reached_by]), np.array([*reached_by.values()]))
