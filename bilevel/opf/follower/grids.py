"""The follower's network in one period: the branches that are in, and those that may be."""

from dataclasses import dataclass, replace

import numpy as np

from bilevel.arrays import Floats, Ints
from bilevel.grid.network import Network
from bilevel.grid.topology import Topology
from bilevel.opf.direct.problem import flow_limits
from bilevel.opf.follower.islands import angle_spreads
from bilevel.opf.follower.keys import are_numbers, numbers_or
from bilevel.opf.follower.terms import Terms


@dataclass(frozen=True, eq=False)
class PeriodGrid:
    """`network` has the branches of `existing`, and after them those that the leader switches.

    Attributes:
        places: where each of its branches stands among all of the market's.
        lower, upper: the limits on the flows in per unit, without the ratings that the leader sets.
        spreads: a limit on the angle across each switched branch, which may be infinite.
    """

    existing: Network
    network: Network
    places: Ints
    topology: Topology
    lower: Floats
    upper: Floats
    spreads: Floats


def period_grids(terms: Terms, is_linear: bool) -> list[PeriodGrid]:
    """Periods that are alike share one."""
    full, inputs = terms.full, terms.inputs
    state = np.where(are_numbers(inputs.branches_on), numbers_or(inputs.branches_on, 0.0), 2.0)
    ratings, known, grids = numbers_or(inputs.ratings, np.inf), {}, []
    for own, rating in zip(state, ratings, strict=True):
        if (key := own.tobytes() + rating.tobytes()) not in known:
            fixed = np.flatnonzero(own == 1)
            places = np.append(fixed, np.flatnonzero(own == 2))
            is_the_case = np.array_equal(fixed, np.arange(len(terms.network.branches)))
            existing = terms.network if is_the_case else _with_branches(full, fixed)
            network = _with_branches(full, places) if len(places) > len(fixed) else existing
            topology = Topology(network, terms.latitude.couplers)
            lower, upper = flow_limits(network.branches, full.base_mva, rating[places])
            spreads = np.full(len(places) - len(fixed), np.inf)
            if is_linear and len(spreads):
                spans = np.maximum(-lower, upper) * np.abs(
                    topology.stiffness / topology.susceptance
                )
                shifts = np.radians(np.abs(network.branches.shift_deg))
                spreads = angle_spreads(existing, network, spans + shifts)
            known[key] = PeriodGrid(existing, network, places, topology, lower, upper, spreads)
        grids.append(known[key])
    return grids


def _with_branches(full: Network, places: Ints) -> Network:
    return replace(full, branches=full.branches.take(places), periods=None)
