"""Each island's market in the offers alone, with the angles and λ eliminated.

Around a dispatch, with q the change in generation by bus and v = B_Loss·q, the island's balance
and each flow are exactly  c(0) + J·q + Σ_b w_b·q_b·v_b,  where w is 1 for the balance and minus
the shift factor for a flow. Powers are in per unit.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from bilevel.arrays import Floats, Ints
from bilevel.opf.direct.clearing import Clearing
from bilevel.opf.response.link import Place
from bilevel.opf.response.quantities import ClearedQuantities
from kkt.parametric import Curvature, ReducedForm

_MOST_OFFERS, _MOST_BRANCHES = 400, 1000
"""Beyond these the linear programs over a form are too slow to prove anything."""
_BY_BUS = ("price", "balance")
_KNOWN = (*_BY_BUS, "generation", "curve_cost", "angle", "flow_min", "flow_max")
_BY_OFFER = ("generation_min", "generation_max")


def forms(
    cleared: Clearing,
    here: ClearedQuantities,
    outputs: Sequence[Place],
    slope_by: Floats,
    centre: Floats,
) -> list[ReducedForm] | None:
    """`slope_by` is each generator's offer per parameter, and `cleared` the answer to `centre`."""
    problem = cleared.problem
    offers, physics, island = problem.offers, problem.physics, problem.physics.topology.island
    is_large = len(offers.bus) > _MOST_OFFERS or len(problem.flow_lower) > _MOST_BRANCHES
    is_endless = (np.maximum(offers.upper, -offers.lower) >= offers.far).any()
    if is_large or is_endless or not physics.is_quadratic or not here.in_service.all():
        return None
    for family, at in outputs:
        if family in _BY_OFFER:
            is_known = (offers.generator == at).sum() == 1
        else:
            # In an island with no offer, the price has no limit.
            is_known = family in _KNOWN and (
                family not in _BY_BUS or island[at] in island[offers.bus]
            )
        if not is_known:
            return None
    return [
        _Island(cleared, here, label, outputs, len(centre)).form(slope_by, centre, index == 0)
        for index, label in enumerate(np.unique(island[offers.bus]))
    ] or None


def moves(centre: Clearing, others: Sequence[Clearing]) -> list[list[Floats]]:
    """For each island, the other dispatches as changes from `centre`."""
    island = centre.problem.physics.topology.island[centre.problem.offers.bus]
    changes = [other.point.x - centre.point.x for other in others]
    return [[change[island == label] for change in changes] for label in np.unique(island)]


class _Island:
    def __init__(
        self,
        cleared: Clearing,
        here: ClearedQuantities,
        label: int,
        outputs: Sequence[Place],
        parameters: int,
    ) -> None:
        problem, grid = cleared.problem, cleared.problem.physics.topology
        self._cleared, self._here, self._label, self._outputs = cleared, here, label, outputs
        self._own = np.flatnonzero(grid.island[problem.offers.bus] == label)
        self._sources, self._slot = np.unique(problem.offers.bus[self._own], return_inverse=True)
        priced = [at for family, at in outputs if family in _BY_BUS and grid.island[at] == label]
        probes = np.setdiff1d(np.array(priced, dtype=np.int64), self._sources)
        self._buses: Ints = np.concatenate([self._sources, probes])
        is_here = grid.island[grid.from_position] == label
        ends = [np.flatnonzero(is_here & np.isfinite(end)) for end in _limits(cleared)]
        self._lines, self._signs = (
            np.concatenate(ends),
            np.repeat([1.0, -1.0], list(map(len, ends))),
        )
        self._first_value = 1 + parameters

    def form(self, slope_by: Floats, centre: Floats, has_constants: bool) -> ReducedForm:
        problem, point, own = self._cleared.problem, self._cleared.point, self._own
        offers, physics, lines, signs = problem.offers, problem.physics, self._lines, self._signs
        jacobian = physics.jacobian(point.flow, lines, self._buses)
        slopes = np.vstack([jacobian[self._label], signs[:, None] * jacobian[len(point.mu) :]])
        factors = (
            -sign * row[self._buses]
            for sign, row in zip(signs, physics.shift_factors(lines), strict=True)
        )
        weights = np.vstack([np.ones(len(self._buses)), *factors])
        limit = np.where(signs > 0, *(end[lines] for end in _limits(self._cleared)))
        room = np.append(0.0, np.maximum(signs * (limit - point.flow.flows[lines]), 0.0))
        row_of = {side: row for row, side in enumerate(zip(lines, signs, strict=True), 1)}
        opposite = [-1, *(row_of.get((line, -sign), -1) for line, sign in row_of)]
        matrix, by_pull, by_product = self._output_maps(weights, row_of, has_constants)
        b_loss = 0.5 * physics.hessian(point.flow, np.ones(len(point.lam)), self._buses)
        by = slope_by[offers.generator[own]]
        return ReducedForm(
            down=(offers.lower - point.x)[own],
            up=(offers.upper - point.x)[own],
            quadratic=offers.quadratic[own],
            slope=problem.marginal_cost(point.x)[own] - by @ centre,
            slope_by=by,
            rows=slopes[:, self._slot],
            room=room,
            room_by=np.zeros((len(room), len(centre))),
            equalities=1,
            opposite=np.array(opposite),
            outputs=sparse.csr_array(matrix),
            curvature=Curvature(
                self._slot,
                b_loss[:, : len(self._sources)],
                weights,
                slopes,
                by_pull,
                by_product,
                float(point.mu[self._label]),
            ),
        )

    def _output_maps(
        self, weights: Floats, row_of: dict[tuple[int, float], int], has_constants: bool
    ) -> tuple[Floats, Floats, Floats]:
        offers, count = self._cleared.problem.offers, len(self._outputs)
        sizes = [self._first_value, len(self._own), len(weights), len(self._own), len(self._own)]
        matrix = np.zeros((count, sum(sizes)))
        constants, by_value, by_row, by_lower, by_upper = np.hsplit(matrix, np.cumsum(sizes[:-1]))
        by_pull, by_product = (np.zeros((count, len(it))) for it in (self._buses, self._sources))
        has_angles = any(family == "angle" for family, _ in self._outputs)
        angles = self._angles() if has_angles else None
        for row, (family, at) in enumerate(self._outputs):
            of_unit = offers.generator[self._own] == at
            if family in ("generation", "curve_cost", "angle"):
                constants[row, 0] = self._here[family][at] * has_constants
            match family:
                case "generation":
                    by_value[row] = of_unit
                case "curve_cost":
                    by_value[row] = of_unit * offers.curve_slope[self._own]
                case "angle" if angles:
                    by_value[row], by_product[row] = angles[0][at, self._slot], angles[1][at]
                case "price":
                    by_pull[row] = -1.0 * (self._buses == at)
                case "balance":
                    by_row[row] = weights @ (self._buses == at)
                case "generation_min":
                    by_lower[row] = of_unit
                case "generation_max":
                    by_upper[row] = of_unit
                case _ if (side := (at, 1.0 if family == "flow_max" else -1.0)) in row_of:
                    by_row[row, row_of[side]] = 1.0
        return matrix, by_pull, by_product

    def _angles(self) -> tuple[Floats, Floats]:
        """δ = B⁻¹(P − P∘u): its slopes in q, and in the products q·v."""
        problem, flow = self._cleared.problem, self._cleared.point.flow
        unit = np.zeros((len(flow.injection), len(self._sources)))
        unit[self._sources, np.arange(len(self._sources))] = 1.0
        ahead, behind = (
            np.column_stack([_angles_at(self._cleared, flow.injection + way) for way in ways])
            for ways in (unit.T, -unit.T)
        )
        # A central difference is exact for a quadratic.
        return 0.5 * (ahead - behind), -problem.physics.topology.solve(unit)


def _angles_at(cleared: Clearing, injection: Floats) -> Floats:
    flow = cleared.problem.physics.power_flow(injection)
    assert flow is not None
    return flow.angles


def _limits(cleared: Clearing) -> tuple[Floats, Floats]:
    return cleared.problem.flow_upper, cleared.problem.flow_lower
