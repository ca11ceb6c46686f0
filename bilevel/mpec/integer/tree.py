"""Branch and cut in one tree, where the followers see only binary variables.

Each decision that the tree reaches is evaluated, and then cut off. So its bound holds for the
decisions that are left, and the others have their own floors.
"""

import math

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.integer.cuts import Separator
from bilevel.mpec.integer.evaluation import Evaluator
from bilevel.mpec.integer.flips import Flips
from bilevel.mpec.integer.lattice import is_two_valued, step_of
from bilevel.mpec.integer.master import Master
from bilevel.mpec.integer.products import linearised
from bilevel.mpec.model.problem import fitted
from bilevel.solvers.job import Job, LazyRows
from bilevel.solvers.proof import solve_with_proof
from bilevel.solvers.registry import SCIP
from bilevel.tolerances import POSITIVE
from kkt.algebra.polynomial import Poly, evaluate, largest_coefficient
from kkt.algebra.program import Relation

_DEEP_ENOUGH = 5e-3
"""A cut at a fractional point is kept if it is broken by this share of its largest coefficient."""
_SHARE_OF_STEP = 0.9


class Tree:
    def __init__(self, evaluator: Evaluator, master: Master, separator: Separator) -> None:
        self._evaluator, self._separator = evaluator, separator
        self._best, self._linking = evaluator.best, evaluator.problem.linking
        self._columns = master.columns.copy()
        self._program = linearised(master.program)
        self._step = step_of(master.program.objective, self._columns) or 0.0
        self._floor, self._shown = math.inf, -math.inf
        self.applies = all(
            is_two_valued(self._columns, k) or self._columns.lower[k] == self._columns.upper[k]
            for k in self._linking
        )

    def search(self) -> float:
        """A bound on all solutions. A later search starts afresh, with this one's cuts."""
        best, clock = self._best, self._best.clock
        self._shown = -math.inf

        def show(bound: float, point: Floats | None) -> None:
            self._shown = bound
            best.report(bound=min(bound, self._floor))

        lazy = LazyRows(self._separate, self._linking)
        job = Job(
            clock, clock.to_search, 0.0, 0.0, self._cutoff, watch=show, lazy=lazy, is_main=True
        )
        bound = solve_with_proof(self._program.copy(), job, SCIP).bound
        if self._step and bound >= self._cutoff and best.value < math.inf:
            # All values lie a whole number of steps from the best.
            bound = best.value - self._step * math.floor((best.value - bound) / self._step + 0.01)
        return min(bound, self._floor)

    @property
    def _cutoff(self) -> float:
        return min(self._best.cutoff, self._best.value - _SHARE_OF_STEP * self._step)

    def _separate(self, point: Floats) -> tuple[list[Poly], float]:
        whole = fitted(point, self._columns)
        decision = self._evaluator.decision_in(whole)
        flips = Flips(decision, self._columns)
        if np.abs(whole - point[: len(whole)])[self._linking].max(initial=0.0) > POSITIVE:
            stated = map(flips.row_for, self._separator.fractional_cuts(point))
            rows = [
                row
                for row in filter(None, stated)
                if evaluate(row, point) < -_DEEP_ENOUGH * largest_coefficient(row)
            ]
        else:
            found = self._evaluator.evaluate(decision)
            self._floor = min(self._floor, max(found.floor, self._shown))
            cuts = [*self._separator.value_cuts(found), *self._separator.tie_cuts(found)]
            rows = [*filter(None, map(flips.row_for, cuts)), flips.no_good()]
        self._program.rows += [Relation("cut", row) for row in rows]
        return rows, self._cutoff
