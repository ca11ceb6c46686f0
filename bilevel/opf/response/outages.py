"""Ceilings on a lossless market's cost under many outages, from a few dispatches with room.

A dispatch that stays within the limits when some circuits open is one that the market could
choose, so its cost is a ceiling. Opening circuits K is the same as transfers t between their ends
with (I − Φ_KK)·t = f_K, where Φ holds the flows of unit transfers and f the flows with all closed.
"""

from typing import NamedTuple

import numpy as np

from bilevel.arrays import Bools, Floats, Ints
from bilevel.opf.direct.inputs import MarketInputs
from bilevel.opf.direct.problem import DispatchProblem
from bilevel.opf.direct.solver import DirectSolver
from bilevel.opf.response.floor import block_value
from bilevel.solvers.linear import minimise
from bilevel.tolerances import ACTIVE
from kkt.deadline import check_deadline

_MOST_BRANCHES, _MOST_OPEN = 1500, 8
_MOST_NEW_DISPATCHES, _MOST_FAILURES = 200, 2
_NUMBERS_AT_ONCE = 2_000_000
_CHORDS = 8
_SINGULAR = 1e-7
"""A singular value of I − Φ_KK below which the outage is taken to split the network."""


class Dispatch(NamedTuple):
    value: float
    flows: Floats


def ceilings(
    solver: DirectSolver, inputs: MarketInputs, is_open: Bools, wanted: float, known: list[Dispatch]
) -> Floats:
    """For each row of `is_open`, which covers the last branches. New dispatches join `known`."""
    problem, found = solver.pose(inputs), np.full(len(is_open), np.inf)
    sizes = is_open.sum(axis=1)
    if len(problem.flow_lower) > _MOST_BRANCHES or sizes.min() > _MOST_OPEN:
        return found
    screen, first = _Screen(problem), len(problem.flow_lower) - is_open.shape[1]
    tries, failures = _MOST_NEW_DISPATCHES, _MOST_FAILURES
    for size in np.unique(sizes[sizes <= _MOST_OPEN])[::-1]:
        plans = np.flatnonzero(sizes == size)
        opened = first + np.nonzero(is_open[plans])[1].reshape(len(plans), size)
        outages = screen.outages(opened)
        left = np.arange(len(plans))
        waiting = [one for one in known if one.value <= wanted]
        while len(left) and (waiting or (tries and failures)):
            check_deadline()
            if not waiting:
                tries -= 1
                spare = wanted - block_value(solver, inputs, problem.offers.lower)
                middle = len(left) // 2
                x = screen.roomiest(outages, left[middle], spare)
                if x is not None:
                    known.append(Dispatch(block_value(solver, inputs, x), screen.flows_at(x)))
                    waiting.append(known[-1])
                if x is None or not screen.holds(outages, left[[middle]], known[-1].flows)[0]:
                    found[plans[left[middle]]] = np.nan
                    failures, left = failures - 1, np.delete(left, middle)
                continue
            dispatch = waiting.pop()
            holds = screen.holds(outages, left, dispatch.flows)
            found[plans[left[holds]]], left = dispatch.value, left[~holds]
    return found


class _Outages(NamedTuple):
    """Per outage: its branches, I − Φ_KK, and the pseudo-inverse of that."""

    branches: Ints
    matrices: Floats
    inverses: Floats


class _Screen:
    def __init__(self, problem: DispatchProblem) -> None:
        self._problem, grid = problem, problem.physics.topology
        factors = np.array(problem.physics.shift_factors(np.arange(len(grid.susceptance))))
        self._by_offer = factors[:, problem.offers.bus]
        self._transfers = (factors[:, grid.from_position] - factors[:, grid.to_position]).T
        flow = problem.power_flow(problem.offers.lower)
        assert flow is not None
        self._least = flow

    def flows_at(self, x: Floats) -> Floats:
        return self._least.flows + self._by_offer @ (x - self._problem.offers.lower)

    def outages(self, branches: Ints) -> _Outages:
        coupling = self._transfers[branches[:, None, :], branches[:, :, None]]
        matrices = np.eye(branches.shape[1]) - coupling
        left, sizes, right = np.linalg.svd(matrices)
        inverse = np.divide(1.0, sizes, out=np.zeros_like(sizes), where=sizes > _SINGULAR)
        return _Outages(branches, matrices, (right.mT * inverse[:, None, :]) @ left.mT)

    def holds(self, outages: _Outages, chosen: Ints, flows: Floats) -> Bools:
        """Whether the dispatch with these flows balances, and meets every limit, in each outage."""
        problem, results = self._problem, []
        step = max(_NUMBERS_AT_ONCE // len(flows), 1)
        for start in range(0, len(chosen), step):
            some = chosen[start : start + step]
            branches, matrices = outages.branches[some], outages.matrices[some]
            lost = flows[branches][:, :, None]
            transfers = outages.inverses[some] @ lost
            after = np.tile(flows, (len(branches), 1))
            for column in range(branches.shape[1]):
                after += self._transfers[branches[:, column]] * transfers[:, column]
            excess = np.maximum(after - problem.flow_upper, problem.flow_lower - after)
            np.put_along_axis(excess, branches, np.abs(matrices @ transfers - lost)[:, :, 0], 1)
            results.append(excess.max(axis=1) <= ACTIVE * problem.power_scale)
        return np.concatenate(results)

    def roomiest(self, outages: _Outages, index: int, spare: float) -> Floats | None:
        """The offers that load the branches least in this outage, for `spare` above the least."""
        problem, offers = self._problem, self._problem.offers
        branches, matrix, inverse = (part[index] for part in outages)
        # Each column is a step along an offer; the chord of a curved cost lies above it.
        steps = np.where(offers.quadratic > 0, _CHORDS, 1)
        owner = np.repeat(np.arange(len(steps)), steps)
        width = ((offers.upper - offers.lower) / steps)[owner]
        middle = offers.lower[owner] + width * (np.concatenate(list(map(np.arange, steps))) + 0.5)
        cost = problem.linear[owner] + 2.0 * offers.quadratic[owner] * middle

        closed = np.column_stack([self._by_offer[:, owner], self._least.flows])
        after = closed + self._transfers[branches].T @ (inverse @ closed[branches])
        cut_off = (np.eye(len(branches)) - matrix @ inverse) @ closed[branches]
        cut_off[np.abs(cut_off) < 1e-3 * ACTIVE] = 0.0
        island = problem.physics.topology.island[offers.bus[owner]]
        supply = island == np.arange(len(self._least.imbalance))[:, None]
        balances = np.vstack([cut_off, np.column_stack([supply, -self._least.imbalance])])
        rows = [np.column_stack([balances[:, :-1], np.zeros(len(balances))]), np.append(cost, 0.0)]
        upper = [-balances[:, -1], np.array([spare])]
        for sign, limit in ((1.0, problem.flow_upper), (-1.0, -problem.flow_lower)):
            kept = np.setdiff1d(np.flatnonzero(np.isfinite(limit)), branches)
            rows.append(np.column_stack([sign * after[kept, :-1], np.abs(limit[kept])]))
            upper.append(limit[kept] - sign * after[kept, -1])
        most = np.concatenate(upper)
        least = np.where(np.arange(len(most)) < len(balances), most, -np.inf)
        goal = np.append(np.zeros(len(owner)), -1.0)
        bounds = np.zeros(len(goal)), np.append(width, 1.0)
        taken = minimise(goal, np.vstack(rows), (least, most), bounds).point
        if taken is None or np.abs(balances[len(branches) :] @ [*taken[:-1], 1.0]).max() > ACTIVE:
            return None
        return offers.lower + np.bincount(owner, np.clip(taken[:-1], 0.0, width))
