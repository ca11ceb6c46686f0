"""Places for the buses of a network, since case files have no coordinates."""

import numpy as np
from scipy.sparse import csgraph, csr_array
from scipy.spatial.distance import cdist

from bilevel.arrays import Floats
from bilevel.grid.network import Network

_PIVOTS = 60
_MOST_BUSES_TO_REFINE = 700


def bus_places(network: Network) -> Floats:
    """Points whose distances follow the number of branches between buses. Always the same."""
    size = len(network.buses)
    ends = [network.positions(end) for end in (network.branches.from_bus, network.branches.to_bus)]
    graph = csr_array(
        (np.ones(len(ends[0])), tuple(end.astype(np.int32) for end in ends)), (size, size)
    )
    is_small = size <= _MOST_BUSES_TO_REFINE
    pivots = np.arange(size) if is_small else np.linspace(0, size - 1, _PIVOTS).astype(int)
    hops = csgraph.shortest_path(graph, directed=False, unweighted=True, indices=pivots)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1

    # Classical scaling from the pivots gives the overall shape.
    squares = hops**2 - (hops**2).mean(axis=0)
    _, spread, directions = np.linalg.svd(squares - squares.mean(axis=1)[:, None], False)
    places = np.zeros((size, 2))
    places[:, : len(spread[:2])] = directions[:2].T * np.sqrt(spread[:2])
    places += 1e-3 * np.ptp(places) * np.random.default_rng(0).standard_normal(places.shape)
    return _untangled(places, hops) if is_small and size > 2 else places


def _untangled(places: Floats, hops: Floats) -> Floats:
    """Stress majorisation, which spreads out near neighbours."""
    weights = np.divide(1.0, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights, hermitian=True)
    for _ in range(200):
        pull = weights * hops / np.maximum(cdist(places, places), 1e-9)
        places = inverse @ (pull.sum(axis=1)[:, None] * places - pull @ places)
    return places
