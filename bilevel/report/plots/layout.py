"""Places for the buses of a network: its own coordinates, or else a drawing of its graph."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph, csr_array, diags_array
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import cdist

from bilevel.arrays import Bools, Floats
from bilevel.grid.network import Network

_PIVOTS = 80
_MOST_BUSES_FOR_ALL_PAIRS = 400


class Layout(NamedTuple):
    places: Floats
    is_map: bool


def layout_of(network: Network) -> Layout:
    """Always the same for one network."""
    size, links = len(network.buses), (network.branches, network.dc_lines)
    start, end = (
        np.concatenate([network.positions(getattr(link, name)) for link in links]).astype(np.int32)
        for name in ("from_bus", "to_bus")
    )
    graph = csr_array((np.ones(len(start)), (start, end)), (size, size))
    graph = (graph + graph.T).astype(bool).astype(float)
    given = np.column_stack([network.buses.longitude, network.buses.latitude])
    # Some tools write (0, 0) for a bus that has no place.
    known = np.isfinite(given).all(axis=1) & (given.any(axis=1) | ((~given.any(axis=1)).sum() == 1))
    if 2 * known.sum() > size and np.ptp(given[known], axis=0).any():
        return Layout(_map(given, known, graph), True)
    return Layout(_drawing(graph), False)


def _map(given: Floats, known: Bools, graph: csr_array) -> Floats:
    """A bus with no coordinates goes amid its neighbours."""
    places = np.where(known[:, None], given, 0.0)
    if not known.all():
        pull = 1e-6  # Towards the middle, for an island that has no coordinates at all.
        rows = (diags_array(graph.sum(axis=1) + pull) - graph).tocsr()[~known]
        right = pull * places[known].mean(axis=0) - rows[:, known] @ places[known]
        places[~known] = spsolve(rows[:, ~known].tocsc(), right)
    if (np.abs(places) <= (360, 85)).all():  # Degrees: those of longitude are shorter.
        places[:, 0] *= np.cos(np.radians(places[:, 1].mean()))
    return places


def _drawing(graph: csr_array) -> Floats:
    """Points whose distances follow the number of branches between buses."""
    size = graph.shape[0]
    is_small = size <= _MOST_BUSES_FOR_ALL_PAIRS
    pivots = np.arange(size) if is_small else _far_apart(graph)
    hops = csgraph.shortest_path(graph, directed=False, unweighted=True, indices=pivots)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1

    # Classical scaling from the pivots gives the overall shape.
    squares = hops**2 - (hops**2).mean(axis=0)
    _, spread, directions = np.linalg.svd(squares - squares.mean(axis=1)[:, None], False)
    places = np.zeros((size, 2))
    places[:, : len(spread[:2])] = directions[:2].T * np.sqrt(spread[:2])
    places += 1e-3 * np.ptp(places) * np.random.default_rng(0).standard_normal(places.shape)
    if size <= 2:
        return places
    return (
        _untangled(places, hops) if is_small else _untangled_sparsely(places, graph, pivots, hops)
    )


def _far_apart(graph: csr_array) -> np.ndarray:
    pivots, nearest = [0], np.full(graph.shape[0], np.inf)
    while len(pivots) < _PIVOTS:
        nearest = np.minimum(nearest, csgraph.dijkstra(graph, indices=pivots[-1]))
        pivots.append(int(nearest.argmax()))
    return np.array(pivots)


def _untangled(places: Floats, hops: Floats) -> Floats:
    """Stress majorisation, which spreads out near neighbours."""
    weights = np.divide(1.0, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    for _ in range(200):
        pull = weights * hops / np.maximum(cdist(places, places), 1e-9)
        places = inverse @ (pull.sum(axis=1)[:, None] * places - pull @ places)
    return places


def _untangled_sparsely(
    places: Floats, graph: csr_array, pivots: np.ndarray, hops: Floats
) -> Floats:
    """The same, with near pairs only. Each pivot stands for the far buses around it."""
    near = (graph + (graph @ graph).astype(bool) * 0.5).tocoo()
    one, other = (ends[near.row != near.col] for ends in (near.row, near.col))
    lengths = np.where(near.data[near.row != near.col] >= 1, 1.0, 2.0)
    size, far = len(places), hops.T
    shares = 0.5 * np.bincount(hops.argmin(axis=0), minlength=len(pivots))
    weights = np.divide(shares, far**2, out=np.zeros_like(far), where=far > 2)
    total = np.bincount(one, lengths**-2, size) + weights.sum(axis=1) + 1e-12
    points = places @ (1, 1j) * far.mean() / cdist(places, places[pivots]).mean()
    for _ in range(120):
        apart = points[one] - points[other]
        wanted = (points[other] + lengths * apart / (np.abs(apart) + 1e-9)) / lengths**2
        pulled = np.bincount(one, wanted.real, size) + 1j * np.bincount(one, wanted.imag, size)
        apart = points[:, None] - points[pivots]
        pulled += (weights * (points[pivots] + far * apart / (np.abs(apart) + 1e-9))).sum(axis=1)
        points = 0.2 * points + 0.8 * pulled / total
    return np.column_stack([points.real, points.imag])
