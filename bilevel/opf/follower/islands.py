"""How candidate circuits join islands: which references give way, and how far angles can spread."""

from collections.abc import Sequence
from math import prod

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse import csgraph, csr_array

from bilevel.arrays import Floats, Ints
from bilevel.grid.network import Network
from bilevel.grid.topology import island_labels, reference_ranking
from bilevel.opf.follower.keys import is_number
from bilevel.opf.losses.equations import Expr

_MOST_FOR_DIAMETER = 500


def joined_references(
    existing: Network, full: Network, switches: Sequence[Expr]
) -> tuple[list[int], dict[int, Expr]]:
    """The buses that are references under every plan, and those that are under some.

    Each of the second kind has an expression that is 1 when the plan joins its island to one with a
    fitter reference. A lone bus that can only join the main island needs none.
    """
    ranking, numbers = reference_ranking(existing), existing.buses.number
    island, group = island_labels(existing), island_labels(full)
    heads = ranking[np.sort(np.unique(island[ranking], return_index=True)[1])]
    main = {label: island[head] for head in heads[::-1] for label in [group[head]]}
    added = slice(len(existing.branches), None)
    ends = [
        island[full.positions(b[added])] for b in (full.branches.from_bus, full.branches.to_bus)
    ]
    links: dict[tuple[int, int], list[Expr]] = {}
    for one, other, switch in zip(*ends, switches, strict=True):
        if one != other:
            links.setdefault((one, other), []).append(switch)
            links.setdefault((other, one), []).append(switch)

    def is_simple(head: int) -> bool:
        here = island[head]
        neighbours = {other for one, other in links if one == here}
        is_alone = (island == here).sum() == 1
        return bool(here != main[group[head]] and is_alone and neighbours == {main[group[head]]})

    fixed = [int(numbers[head]) for head in heads if island[head] == main[group[head]]]
    linked = {one for one, _ in links}
    kept = [head for head in heads if island[head] in linked and not is_simple(head)]
    labels = [island[head] for head in kept]
    reach = [[_any(links.get((one, other), [])) for other in labels] for one in labels]
    joined = {}
    # Eliminating the least fit island first leaves each one's paths to those fitter than itself.
    for last in range(len(kept) - 1, -1, -1):
        if int(numbers[kept[last]]) not in fixed:
            joined[int(numbers[kept[last]])] = _any(reach[last][:last])
        for one in range(last):
            for other in range(one):
                reach[one][other] = _any([reach[one][other], reach[last][one] * reach[last][other]])
    return fixed, joined


def _any(switches: Sequence[Expr]) -> Expr:
    possible = [switch for switch in switches if not (is_number(switch) and switch == 0)]
    return possible[0] if len(possible) == 1 else 1 - prod(1 - switch for switch in possible)


def angle_spreads(existing: Network, full: Network, spans: Floats) -> Floats:
    """A limit, perhaps infinite, on the angle in radians across each candidate under any plan.

    `spans` limits the angle across each branch of `full` when it is in service.
    """
    size, count = len(full.buses), len(existing.branches)
    start, end = full.positions(full.branches.from_bus), full.positions(full.branches.to_bus)
    graph = _graph(size, start[:count], end[:count], spans[:count])
    along = csgraph.dijkstra(graph, False, start[count:])[
        np.arange(len(spans) - count), end[count:]
    ]
    if np.isfinite(along).all():
        return along
    # Otherwise a path crosses each island at most once, and joins them by a forest of candidates.
    # So do two paths to their own references, which set the angle across an open corridor.
    islands, island = csgraph.connected_components(graph, directed=False)
    crossings = 0.0
    for label in np.flatnonzero(np.bincount(island) > 1):
        members = np.flatnonzero(island == label)
        is_small = len(members) <= _MOST_FOR_DIAMETER
        distances = csgraph.dijkstra(graph, False, members if is_small else members[:1])
        crossings += distances[:, members].max() * (1 if is_small else 2)
    joins = island[start] != island[end]
    forest, groups = 0.0, DisjointSet(range(islands))
    for at in np.flatnonzero(joins)[np.argsort(-spans[joins])]:
        forest += spans[at] if groups.merge(island[start[at]], island[end[at]]) else 0.0
    return np.minimum(along, crossings + forest)


def _graph(size: int, start: Ints, end: Ints, spans: Floats) -> csr_array:
    """The shortest span between each pair of neighbours."""
    order = np.argsort(spans)[: np.isfinite(spans).sum()]
    first = order[np.unique((start * size + end)[order], return_index=True)[1]]
    places = start[first].astype(np.int32), end[first].astype(np.int32)
    return csr_array((spans[first] + 1e-12, places), shape=(size, size))
