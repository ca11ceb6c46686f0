"""A linear program that contains a Program, kept warm for many objectives."""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from highspy import HighsModelStatus as Code

from bilevel.solvers import highs
from kkt.algebra import intervals
from kkt.algebra.polynomial import Monomial, Poly, collect
from kkt.algebra.program import Program, Relation
from kkt.deadline import check_deadline

# Planes through bounds larger than this cost more in accuracy than they give.
_LARGEST_CORNER = 1e6
_DUAL, _PRIMAL = 1, 4


class Relaxation:
    """Products get McCormick planes, functions only their range; pairs and integers are dropped."""

    def __init__(self, program: Program, seconds: float = math.inf) -> None:
        """After `seconds`, no more bounds are found."""
        self._end = time.monotonic() + seconds
        self._columns = program.columns.copy()
        self._products: dict[Monomial, int] = {}
        self._planes: list[Relation] = []
        self._slacks = {pair.multiplier: self._linear(pair.slack) for pair in program.pairs}
        self._objective = self._linear(program.objective)
        rows = [row._replace(poly=self._linear(row.poly)) for row in program.rows]
        self._slack_rows = {key: len(rows) + k for k, key in enumerate(self._slacks)}
        rows += [Relation("slack", slack) for slack in self._slacks.values()]
        self._lp = highs.load(Program(self._columns, {}, rows + self._planes))
        highs.set_options(
            self._lp,
            presolve="off",
            dual_feasibility_tolerance=1e-9,
            simplex_iteration_limit=20_000,
        )
        self._costed: list[int] = []
        self.point = np.zeros(0)
        """The solution of the last program that had one."""

    def _linear(self, poly: Poly) -> Poly:
        return collect(((self._column(m),) if m else (), c) for m, c in poly.items())

    def _column(self, monomial: Monomial) -> int:
        if len(monomial) == 1:
            return monomial[0]
        if monomial not in self._products:
            columns = self._columns
            left, right = self._column(monomial[:-1]), monomial[-1]
            span = intervals.monomial_range(monomial, columns.lower, columns.upper)
            self._products[monomial] = product = columns.add("product", *span)
            ends = [[(columns.lower[k], 1.0), (columns.upper[k], -1.0)] for k in (left, right)]
            corners = [(a, b, s * t) for a, s in ends[0] for b, t in ends[1]]
            if left == right:
                middle = (columns.lower[left] + columns.upper[left]) / 2
                corners += [(a, a, 1.0) for a in (middle, -1.0, 1.0)]
            for a, b, sign in corners:  # sign · (left − a) · (right − b) >= 0
                if abs(a) < _LARGEST_CORNER and abs(b) < _LARGEST_CORNER:
                    terms = [((product,), 1.0), ((left,), -b), ((right,), -a), ((), a * b)]
                    if not any(0 < abs(corner) < 1e-10 for corner in (a, b)):
                        self._planes.append(Relation("", collect((m, sign * c) for m, c in terms)))
        return self._products[monomial]

    def least(self, linear: Poly, checked: bool = True) -> float:
        """The minimum: +inf if the relaxation is infeasible, −inf if no bound was found.

        Unless `checked`, +inf is only a suspicion.
        """
        lp = self._lp
        trusted = [Code.kOptimal, Code.kUnbounded] + ([] if checked else [Code.kInfeasible])
        lp.changeColsCost(len(self._costed), self._costed, np.zeros(len(self._costed)))
        self._costed = [monomial[0] for monomial in linear if monomial]
        lp.changeColsCost(len(self._costed), self._costed, [c for m, c in linear.items() if m])
        if not len(self.point) or self._run(_PRIMAL) not in trusted:
            lp.clearSolver()  # A warm start can end in a wrong verdict; a cold one is the check.
            self._run(_DUAL)
        if lp.getModelStatus() == Code.kInfeasible:
            return math.inf
        if lp.getModelStatus() != Code.kOptimal:
            return -math.inf
        self.point = np.array(lp.getSolution().col_value)
        return lp.getObjectiveValue() + linear.get((), 0.0)

    def _run(self, method: int) -> Code:
        lp = self._lp
        check_deadline()
        seconds = max(self._end - time.monotonic(), 0.0)
        highs.set_options(lp, simplex_strategy=method, time_limit=lp.getRunTime() + seconds)
        lp.run()
        return lp.getModelStatus()

    def least_objective(self) -> float:
        return self.least(self._objective)

    def slack(self, multiplier: int) -> Poly:
        """The linear stand-in for the slack that is paired with this multiplier."""
        return self._slacks[multiplier]

    def set_bounds(self, column: int, lower: float, upper: float) -> None:
        self._columns.lower[column], self._columns.upper[column] = lower, upper
        self._lp.changeColBounds(column, lower, upper)

    @contextmanager
    def supposing(self, active: int | None, idle: Sequence[int]) -> Iterator[None]:
        """For a while, the slack of `active` and the multipliers `idle` are zero."""
        lp, columns = self._lp, self._columns
        if active is not None:
            row, offset = self._slack_rows[active], self._slacks[active].get((), 0.0)
            lp.changeRowBounds(row, -offset, -offset)
        for column in idle:
            lp.changeColBounds(column, 0.0, 0.0)
        yield
        if active is not None:
            lp.changeRowBounds(row, -offset, math.inf)
        for column in idle:
            lp.changeColBounds(column, columns.lower[column], columns.upper[column])
