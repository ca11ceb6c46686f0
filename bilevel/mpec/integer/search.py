"""Solve the master, let the followers answer its decision, cut, and repeat."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.integer.cuts import Separator
from bilevel.mpec.integer.edges import Edge
from bilevel.mpec.integer.evaluation import Evaluation, Evaluator
from bilevel.mpec.integer.exact import Solution, boxed, solve_exactly
from bilevel.mpec.integer.master import Master
from bilevel.mpec.integer.neighbours import search_neighbours
from bilevel.mpec.integer.rays import is_unbounded
from bilevel.mpec.integer.responses import Decision
from bilevel.mpec.integer.tree import Tree
from bilevel.mpec.methods.enumeration import few_decisions
from bilevel.mpec.methods.irregular import possible_irregularities
from bilevel.mpec.methods.strategy import PROOF_SECONDS
from bilevel.mpec.model.problem import fitted
from bilevel.solvers.job import Job
from bilevel.solvers.registry import Solver
from bilevel.tolerances import PESSIMISTIC_GAP, STRICT
from kkt.algebra.polynomial import degree, evaluate

_RADII = (1e2, 1e4, 1e6)
_FIRST_TURN = 1.0
_PATIENCE = 4.0
_WIDE_MARGIN = 100 * STRICT
_MASTER, _TREE, _ENUMERATION = "the master problem", "the branch and cut", "the enumeration"
_STALLED = "No cut was found for the master problem's last decision, so the search ended there."
_OPEN = "The master problem has no bound. Bounds on all variables would give it one."
_IRREGULAR = "A continuous follower may have optima with no multipliers, so there is no bound."
_NOT_REACHED = (
    "The best value is a limit that no decision was found to reach: at that point a follower "
    "changes its answer. The decision returned is a small step away from it."
)


class Search:
    """Gives its answers and bounds to the evaluator's `best`.

    Attributes:
        has_enumerated: trying every decision turned out quicker than more cuts.
        has_branched: the tree, and not the master, last raised the bound.
    """

    def __init__(self, evaluator: Evaluator, solver: Solver | None) -> None:
        self._evaluator, self._solver = evaluator, solver
        self._problem, self._best = evaluator.problem, evaluator.best
        self._clock = self._best.clock
        self.master = Master(self._problem, self._clock)
        self.separator = Separator(evaluator, self.master)
        self.has_enumerated = False
        self.has_branched = False
        self._tree = Tree(evaluator, self.master, self.separator)
        self._excluded_floor = math.inf
        self._wide_gap = PESSIMISTIC_GAP * self._best.absolute_gap
        self._radii = list(_RADII)
        self._next_turn, self._master_since = _FIRST_TURN, self._clock.elapsed
        self._stepped_back: Evaluation | None = None

    def run(self, warm_start: bool) -> None:
        best, clock = self._best, self._clock
        is_patient = self._is_finite or clock.to_search < math.inf
        with clock.searching_for(1.0, math.inf if is_patient else PROOF_SECONDS):
            best.report("first decisions")
            starts = [self._problem.whole.current_point()] if warm_start else []
            for start in [*starts, np.zeros(0)]:
                with clock.searching_for(0.3):
                    self._evaluate(fitted(start, self.master.columns))
            best.report("cutting")
            while clock.to_search and not (self._is_over or self.has_enumerated) and self._step():
                self._take_turns()
            if not clock.to_search and not self._is_over:
                best.note(clock.why_stopped)
        if self._stepped_back and self._stepped_back is self._evaluator.winner:
            best.note(_NOT_REACHED)

    @property
    def _is_over(self) -> bool:
        return self._best.closes() or self._best.value == -math.inf

    @property
    def _is_finite(self) -> bool:
        """Whether there are only so many cuts to find."""
        program, problem = self.master.program, self._problem
        integers = program.columns.integers
        is_linear = all(degree(poly) < 2 for poly in program.polys())
        return not program.unbounded_among(integers) and (problem.is_discrete or is_linear)

    @cached_property
    def _kkt_points_suffice(self) -> bool:
        if possible_irregularities(self._problem.smooth, self._clock):
            self._best.note(_IRREGULAR)
            return False
        return True

    def _prove(self, bound: float, source: str = _MASTER) -> None:
        before = self._best.bound
        if self._kkt_points_suffice:
            self._best.prove(bound, source)
        if self._best.bound > before:
            self.has_branched = source == _TREE

    def _take_turns(self) -> None:
        """Which way is quickest cannot be told beforehand, so all get ever longer turns.

        The tree's cuts are far cheaper than the master's, and as strong if they have no conditions.
        """
        best, clock, turn = self._best, self._clock, self._next_turn
        has_tree = self._tree.applies and best.bound > -math.inf
        is_interdiction = has_tree and self.separator.finds_interdiction
        if is_interdiction and not self.master.has_conditions:
            turn = math.inf
        is_tree_first = is_interdiction and turn in (_FIRST_TURN, math.inf)
        if not is_tree_first:
            if clock.elapsed - self._master_since < turn:
                return
            best.report("searching")
            with clock.searching_for(1.0, 2 * turn):
                search_neighbours(self._evaluator, self.master.columns)
        if not is_tree_first and self._should_enumerate():
            self._enumerate()
        elif has_tree and clock.to_search:
            best.report("branch and cut")
            with clock.searching_for(1.0, 2 * turn):
                self._prove(self._tree.search(), _TREE)
        self._next_turn, self._master_since = 3 * self._next_turn, clock.elapsed
        best.report("cutting")

    def _step(self) -> bool:
        """One round. False if another would be no different."""
        clock = self._clock
        # Whole-number decisions have other ways, which a hard master must not keep waiting.
        seconds = _PATIENCE * self._next_turn if self._problem.is_discrete else math.inf
        with clock.searching_for(1.0, seconds):
            found = self._solve_master()
            was_stopped = not clock.to_search
        is_cut = False
        if found.point is not None and self.master.has_margins and not self._problem.is_discrete:
            is_cut = self._cut_beside_edge(found.point, found.bound)
        else:
            self._prove(found.bound)
            is_cut = found.point is not None and not self._is_over and self._cut(found.point)
        self._best.report()
        if found.may_be_unbounded and clock.to_search:
            self._look_for_ray()
        return not self._is_over and (is_cut or was_stopped or self._tighten(found))

    def _solve_master(self) -> Solution:
        best, clock, master = self._best, self._clock, self.master
        program = master.program

        def show(bound: float, point: Floats | None) -> None:
            best.report(bound=min(bound, self._excluded_floor))

        gaps = best.gap / 10, best.absolute_gap / 10
        job = Job(
            clock, clock.to_search, *gaps, careful=master.has_margins, watch=show, is_main=True
        )
        found = solve_exactly(program, job, self._solver)
        if found.may_be_unbounded and clock.to_search:
            job = replace(job, seconds=clock.to_search, watch=None)
            near = solve_exactly(boxed(program, self._radii[0]), job, self._solver)
            found = replace(found, point=near.point)
        elif master.has_margins and not found.is_optimal and clock.to_search:
            # It leaned on a tolerance. The bound holds, and a wider margin gives a true point.
            wider = program.copy()
            wider.columns.fix(master.margin, _WIDE_MARGIN)
            other = solve_exactly(
                wider, replace(job, seconds=clock.to_search, watch=None), self._solver
            )
            found = replace(found, point=other.point) if other.value < found.value else found
        return replace(found, bound=min(found.bound, self._excluded_floor))

    def _cut_beside_edge(self, point: Floats, bound: float) -> bool:
        """`point` may be too near an edge to return. Try the edge, and then a point clear of it."""
        best, edge = self._best, Edge(self.master, point, self._best, self._wide_gap)
        self._prove(min(bound, edge.limit.value))
        is_cut = False
        for other in edge.candidates():
            if self._is_over:
                return is_cut
            is_cut |= self._cut(other)
            found = self._evaluate(other)
            if found is self._evaluator.winner and other is not edge.limit.point:
                self._stepped_back = found
            if best.value <= evaluate(self.master.program.objective, other) + best.absolute_gap:
                return is_cut
        return is_cut or self._cut(point)

    def _evaluate(self, point: Floats) -> Evaluation:
        return self._evaluator.evaluate(self._evaluator.decision_in(point))

    def _cut(self, point: Floats) -> bool:
        """Add the cuts that remove the master's `point`. False if there is no new one."""
        found, master = self._evaluate(point), self.master
        cuts = [*self.separator.value_cuts(found), *self.separator.tie_cuts(found)]
        return sum(master.add(cut) for cut in cuts if master.cuts_off(cut, point)) > 0

    def _tighten(self, found: Solution) -> bool:
        """What is left to do when no cut removes the master's point."""
        if found.may_be_unbounded:
            del self._radii[0]
            if not self._radii:
                self._best.note(_OPEN)
            return bool(self._radii)
        if found.point is not None and self._problem.is_discrete:
            last = self._evaluate(found.point)
            self._excluded_floor = min(self._excluded_floor, max(last.floor, found.bound))
            if self.master.exclude(last.decision):
                return True
        if not self._stepped_back:
            self._best.note(_STALLED)
        return False

    def _look_for_ray(self) -> None:
        best = self._best
        if best.point is not None and is_unbounded(self._evaluator, best.point):
            assert best.confirmed is not None
            best.improve(-math.inf, best.confirmed.weakest != "local")

    @cached_property
    def _decisions(self) -> list[Decision] | None:
        return few_decisions(replace(self._problem.whole, columns=self.master.columns))

    def _should_enumerate(self) -> bool:
        """Whether the decisions that are left would take only a few times as long as so far."""
        if not self._decisions:
            return False
        known = len(self._evaluator.known)
        needed = self._evaluator.seconds / max(known, 1) * (len(self._decisions) - known)
        return needed < min(_PATIENCE * self._clock.elapsed, self._clock.to_search)

    def _enumerate(self) -> None:
        decisions, floor = self._decisions or [], math.inf
        for count, decision in enumerate(decisions, 1):
            if not self._clock.to_search or self._is_over:
                return
            floor = min(floor, self._evaluator.evaluate(decision).floor)
            self._best.report(f"{count} of {len(decisions)} decisions")
        self.has_enumerated = True
        self._prove(floor, _ENUMERATION)
