"""The master problem: the leader chooses for the followers too, under the cuts found so far."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from bilevel.arrays import Floats
from bilevel.mpec.bounds.propagation import narrow, propagate
from bilevel.mpec.bounds.tightening import tighten
from bilevel.mpec.integer.exact import CUT, rounding_in
from bilevel.mpec.integer.lattice import is_two_valued, least_above, step_of
from bilevel.mpec.integer.problem import IntegerProblem, LinearFollower
from bilevel.mpec.integer.products import linearised
from bilevel.mpec.model.identities import kkt_program
from bilevel.mpec.model.problem import fitted
from bilevel.mpec.reformulation.formulation import narrowed
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Job
from bilevel.solvers.proof import solve_with_proof
from bilevel.tolerances import FEASIBLE, LARGEST_SAFE_M, LP_MARGIN, STRICT
from kkt.algebra.polynomial import (
    Poly,
    columns_in,
    constant,
    degree,
    difference,
    evaluate,
    largest_coefficient,
    scaled,
    single,
    total,
)
from kkt.algebra.program import Degree, Pair, Program, Relation

_MOST_BOUNDING_LPS = 200
_SECONDS_FOR_PAIRS = 10.0


class Cut(NamedTuple):
    """Where all `conditions` are at least zero, so is `consequence`."""

    conditions: Sequence[Poly]
    consequence: Poly


class Master:
    """A relaxation of the bilevel problem, which each cut tightens.

    Attributes:
        margin: the column by which a condition must be broken if it does not move in steps. It is
            fixed and positive, since no solver takes a strict inequality.
        clearance: a column that adds to it, in the units of the follower's rows. Fixed at zero.
        values: the column of each integer follower's objective.
    """

    def __init__(self, problem: IntegerProblem, clock: Clock) -> None:
        self._problem = problem
        program = kkt_program(problem.smooth, problem.smooth.followers)
        program = program.copy(*problem.followers_rows)
        if program.pairs:
            with clock.searching_for(0.2, _SECONDS_FOR_PAIRS):
                program = narrowed(program, tighten(program, [], clock, for_big_m=True))
        self.program = program
        self.columns = program.columns
        # With nothing continuous, no-good cuts make up for a margin that a solver overlooks.
        theirs = {column for follower in problem.whole.followers for column in follower.own}
        is_whole = theirs <= self.columns.integers and problem.is_discrete
        margin = 2 * FEASIBLE if is_whole else STRICT
        self.margin = self.columns.add("margin", margin, margin)
        self.clearance = self.columns.add("clearance", 0.0, 0.0)
        self.values = {follower: self._value_column(follower) for follower in problem.followers}
        self.cuts: set[object] = set()
        self.has_margins = self.has_conditions = False
        self._escapes: dict[object, Poly] = {}
        self._bound_columns(clock)
        # SCIP takes the nonlinear masters, and its tolerance on a row grows with the row's M.
        is_linear = linearised(self.program).degree() == Degree.LINEAR
        self._largest_m_at_margin = LARGEST_SAFE_M if is_linear else STRICT / FEASIBLE

    def cuts_off(self, cut: Cut, point: Floats) -> bool:
        point = fitted(point, self.columns) if self.columns.definitions else point

        def is_broken(poly: Poly) -> bool:
            return evaluate(poly, point) + rounding_in(poly, point) < -FEASIBLE

        return is_broken(cut.consequence) and not any(map(is_broken, cut.conditions))

    def add(self, cut: Cut) -> bool:
        """False if the master has it already."""
        key = frozenset(map(_key, cut.conditions)), _key(cut.consequence)
        if key in self.cuts:
            return False
        self.cuts.add(key)
        ways_out = {_key(way): way for one in cut.conditions for way in self._ways_to_break(one)}
        self.has_conditions |= bool(ways_out)
        self._add_unless(total(ways_out.values()), cut.consequence, bool(ways_out))
        return True

    def exclude(self, decision: dict[int, float]) -> bool:
        """A no-good cut on whole numbers."""
        sides = [{(k,): sign, (): -sign * v} for k, v in decision.items() for sign in (1.0, -1.0)]
        return self.add(Cut([one for one in sides if self._least(one) < 0], constant(-1.0)))

    def _value_column(self, follower: LinearFollower) -> int:
        column = self.columns.add(f"objective of {follower.name}")
        definition = difference(single(column), follower.objective)
        self.program.rows.append(Relation(self.columns.names[column], definition, equality=True))
        return column

    def _bound_columns(self, clock: Clock) -> None:
        """Finite bounds give finite Ms, and show that some conditions always hold."""
        propagate(self.program)
        rows = [row for row in self.program.rows if degree(row.poly) < 2]
        rows = [r for r in rows if self.columns.definitions.keys().isdisjoint(columns_in(r.poly))]
        relaxation = Program(self.columns.copy(), {}, rows)
        relaxation.columns.integers.clear()
        linking = self.program.unbounded_among(self._problem.linking)
        for column in [*self.values.values(), *linking][:_MOST_BOUNDING_LPS]:
            ends = []
            for sign in (1.0, -1.0):
                job = Job(clock, clock.to_search / 10)
                end = solve_with_proof(relaxation.minimising({(column,): sign}), job).bound
                ends.append(
                    sign * (end - LP_MARGIN * (1 + abs(end)) if end < math.inf else -math.inf)
                )
            narrow(self.columns, column, *ends)
        propagate(self.program)

    def _least(self, poly: Poly) -> float:
        return self.columns.range_of(poly)[0]

    def _add_unless(self, excuse: Poly, slack: Poly, has_excuse: bool = True) -> None:
        """`slack` ≥ 0, unless `excuse`, which is a whole number and not negative, is positive."""
        program, columns, size = self.program, self.columns, max(-self._least(slack), 0.0)
        if not has_excuse:
            program.rows.append(Relation(CUT, slack))
        elif size <= (self._largest_m_at_margin if (self.margin,) in slack else LARGEST_SAFE_M):
            program.rows.append(Relation(CUT, total((slack, scaled(excuse, size)))))
        else:
            holds, shortfall = columns.add("holds", 0, 1, True), columns.add("shortfall", 0.0)
            program.rows.append(Relation(CUT, total((excuse, {(holds,): 1.0, (): -1.0}))))
            program.rows.append(Relation(CUT, total((slack, single(shortfall)))))
            program.pairs.append(Pair(CUT, holds, single(shortfall)))

    def _ways_to_break(self, condition: Poly) -> Iterable[Poly]:
        """Binary expressions, of which one can be 1 wherever the condition is broken."""
        columns, used = self.columns, columns_in(condition)
        if self._least(condition) >= -FEASIBLE:
            return []
        if columns.range_of(condition)[1] < -FEASIBLE:
            return [constant(1.0)]
        if len(used) == 1 and is_two_valued(columns, column := used.pop()):
            lower, upper = columns.lower[column], columns.upper[column]
            if evaluate(condition, {column: lower}) < evaluate(condition, {column: upper}):
                return [difference(constant(upper), single(column))]
            return [difference(single(column), constant(lower))]
        excess = self._excess(condition)
        if (key := _key(excess)) not in self._escapes:
            self._escapes[key] = single(columns.add("escape", 0, 1, integer=True))
            self._add_unless(difference(constant(1.0), self._escapes[key]), excess)
        return [self._escapes[key]]

    def _excess(self, condition: Poly) -> Poly:
        """What is at least zero just where the condition is broken."""
        if (step := step_of(condition, self.columns)) is not None:
            first = least_above(condition.get((), 0.0) + FEASIBLE, step)
            moving = {m: float(round(-c / step)) for m, c in condition.items() if m}
            return total((moving, constant(-round(first / step))))
        self.has_margins = True
        size = min(largest_coefficient(condition), 1.0)
        missed = scaled(total((condition, single(self.clearance))), -1 / size)
        return difference(missed, single(self.margin))


def _key(poly: Poly) -> frozenset[tuple[tuple[int, ...], float]]:
    return frozenset((monomial, round(c, 10)) for monomial, c in poly.items())
