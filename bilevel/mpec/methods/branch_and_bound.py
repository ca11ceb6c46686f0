"""The global search: solve, check, and split the problem wherever the solver's word falls short."""

import heapq
import math
from dataclasses import dataclass, field, replace

import numpy as np

from bilevel.mpec.bounds.relaxation import Relaxation
from bilevel.mpec.bounds.signs import pair_beside_a_power, settled_by_signs
from bilevel.mpec.bounds.tightening import tighten
from bilevel.mpec.certify.confirmation import Refuted
from bilevel.mpec.certify.direct import boxed
from bilevel.mpec.methods import cuts
from bilevel.mpec.methods.branching import (
    moved_pair,
    split_for_bounds,
    split_integer,
    split_pair,
    split_set,
    worst_pair,
)
from bilevel.mpec.model.problem import Vector
from bilevel.mpec.reformulation.formulation import Formulation, narrowed
from bilevel.mpec.search.incumbent import Incumbent
from bilevel.solvers.job import Ending, Job, Outcome
from bilevel.solvers.proof import solve_with_proof
from bilevel.solvers.registry import HIGHS, Solver
from bilevel.tolerances import FEASIBLE, VAST_VALUE
from kkt.algebra.polynomial import constant, evaluate, total
from kkt.algebra.program import Degree, Pair, Program, Relation

_BOX = 1e4
# A spatial search over unbounded columns need not end. With no time limit, these end it.
_MOST_NODES, _MOST_SECONDS = 50_000, 120.0
_MOST_PARTS = 2_000
_MOST_CUTS = 100
_FEW_INTEGERS = 6
_TOO_FLAT = (
    "'{}' is so flat that the solver takes other points for its optimum; the bound has them."
)
_FIRST_PROBE_SECONDS, _PROBE_SECONDS = 1.5, 0.1


@dataclass(order=True)
class _Part:
    bound: float
    order: int
    program: Program = field(compare=False)
    careful: bool = field(default=False, compare=False)
    cut_off: Vector | None = field(default=None, compare=False)


def _is_back(part: _Part, refuted: Refuted) -> bool:
    """Whether the last cut was too shallow for the solver to notice."""
    return part.cut_off is not None and np.allclose(part.cut_off, refuted.point, 0, FEASIBLE)


class Search:
    """Finds answers for the incumbent, and a bound that is as good as the formulation is exact.

    `notes` collects the reasons for which the bound may fall short. `ceiling` is the bound on
    what lies outside this formulation, for the progress reports.
    """

    def __init__(
        self,
        formulation: Formulation,
        solver: Solver,
        incumbent: Incumbent,
        notes: dict[str, None],
        ceiling: float = -math.inf,
    ) -> None:
        self._formulation, self._solver, self._best = formulation, solver, incumbent
        self._clock, self._notes, self._ceiling = incumbent.clock, notes, ceiling
        self._open = [_Part(formulation.floor, 0, formulation.root)]
        self._left = math.inf
        self._count = self._cuts = 0
        self._checking = 0.0
        problem = incumbent.problem
        prices = {k for follower in problem.followers for k in follower.multipliers}
        self._unpriced = prices - problem.columns.needed_by([problem.objective])

    def run(self) -> float:
        best = self._best
        while self._open and self._clock.to_search and not best.closes(self._open[0].bound):
            is_hopeless = self._open[0].bound == -math.inf and self._clock.elapsed > _MOST_SECONDS
            if (self._count > _MOST_PARTS or is_hopeless) and self._clock.to_search == math.inf:
                self._notes["The search was ended after too many parts."] = None
                break
            self._visit(heapq.heappop(self._open))
        return self._bound(math.inf)

    def _bound(self, current: float) -> float:
        return min(current, self._left, self._open[0].bound if self._open else math.inf)

    def _leave(self, bound: float, reason: str | None = None) -> None:
        self._left = min(self._left, bound)
        if reason and not self._best.closes(bound):
            self._notes[reason] = None

    def _push(self, parent: _Part, programs: list[Program]) -> None:
        for program in programs:
            self._count += 1
            heapq.heappush(self._open, replace(parent, order=-self._count, program=program))

    def _push_tightened(self, parent: _Part, programs: list[Program]) -> None:
        for program in programs:
            proof = tighten(program, [], self._clock, for_big_m=False)
            self._push(replace(parent, bound=proof.floor), [narrowed(program, proof)])

    def _split_by_signs(self, parent: _Part, pair: Pair) -> None:
        halves = split_pair(parent.program, pair)
        signed = (settled_by_signs(self._best.problem, half) for half in halves)
        self._push(parent, list(filter(None, signed)))

    def _patience(self, can_split: bool, is_endless: bool) -> float:
        """A solver with no bound in sight is given a moment, if splitting may bring one."""
        if can_split:
            return _PROBE_SECONDS if self._count else _FIRST_PROBE_SECONDS
        return _MOST_SECONDS if is_endless else math.inf

    def _visit(self, part: _Part) -> None:
        if pair := pair_beside_a_power(self._best.problem, part.program):
            return self._split_by_signs(part, pair)
        best, stated = self._best, self._formulation.build(part.program)
        linear = stated.degree() == Degree.LINEAR
        loose = stated.unbounded_among(stated.nonlinear_columns())
        falls = linear and Relaxation(stated, self._clock.to_search).least_objective() == -math.inf
        if not self._clock.to_search:
            return self._leave(part.bound, self._clock.why_stopped)
        if self._count == 0 and (loose or falls):
            self.sample()
            if best.closes(part.bound):
                return self._leave(part.bound)
        if falls:
            return self._split_unbounded(part, self._far_point(stated))
        endless = self._clock.to_search == math.inf and (loose or part.careful) and not linear
        halves = split_for_bounds(part.program, loose) if part.bound == -math.inf else []
        with self._clock.searching_for(1.0, self._patience(bool(halves), bool(endless))):
            outcome = self._solve(part, stated, _MOST_NODES if endless else None, watch=True)
        refuted, contradicted = None, False
        for found in outcome.points[:1]:
            before = best.value
            refuted = best.offer(part.program, found)
            # A confirmed point of this very part lies below what the solver called its bound.
            contradicted = best.value < min(before, outcome.bound - 10 * best.tolerance)
            if refuted or not best.closes(evaluate(stated.objective, found)):
                best.complete(found if refuted is None else refuted.point)
        if contradicted:
            return self._split_inexact(part, None)
        if outcome.ending is Ending.UNSURE:
            return self._split_unbounded(part, next(iter(outcome.points), None))
        if self._has_gone_far(loose, outcome):
            return self._leave(part.bound, "Numbers grew too large or too small to trust a bound.")
        part.bound = max(part.bound, outcome.bound)
        if best.closes(part.bound):
            return self._leave(part.bound)
        if outcome.ending is Ending.STOPPED and halves and self._clock.to_search:
            if part.bound > -math.inf:
                return self._push(part, [part.program])
            return self._push_tightened(part, halves)
        if outcome.ending is Ending.STOPPED:
            note = "The solver did not close the gap; bounds on all variables would help it."
            return self._leave(part.bound, note if endless else self._clock.why_stopped)
        if refuted and refuted.is_flat and (pair := moved_pair(part.program, refuted)):
            return self._split_by_signs(part, pair)
        if refuted is None or (refuted.is_flat and not part.careful) or _is_back(part, refuted):
            return self._split_inexact(part, next(iter(outcome.points), None))
        self._cuts += 1
        parts = cuts.exclude(part.program, refuted) if self._cuts <= _MOST_CUTS else None
        if parts is not None:
            return self._push(replace(part, cut_off=refuted.point), parts)
        if refuted.is_flat:
            return self._leave(part.bound, _TOO_FLAT.format(refuted.follower.name))
        best.scatter(refuted.point)
        return self._leave(
            part.bound,
            f"A KKT point of '{refuted.follower.name}' is not its optimum, and no valid cut was "
            "found to remove it. The bound includes such false points.",
        )

    def _solve(self, part: _Part, stated: Program, nodes: int | None, watch: bool) -> Outcome:
        best, clock = self._best, self._clock

        def tell(bound: float, found: Vector | None) -> float:
            if found is not None and self._checking < 0.25 * clock.elapsed:
                started = clock.elapsed
                best.complete(found)
                self._checking += clock.elapsed - started
            known = self._bound(max(part.bound, bound) if watch else part.bound)
            best.report(bound=min(known, self._ceiling))
            return best.cutoff

        gaps = best.gap / 4, best.absolute_gap / 4
        job = Job(
            clock, clock.to_search, *gaps, best.cutoff, nodes, part.careful, tell, is_main=True
        )
        return self._run(stated, job)

    def _run(self, stated: Program, job: Job) -> Outcome:
        solver = self._solver
        if not solver.takes(stated):
            self._notes[f"SCIP solved the parts with cuts that {solver.title} cannot take."] = None
        return solve_with_proof(stated, job, solver, self._unpriced)

    def sample(self) -> None:
        """A short search in a box, where solvers find answers and starts of rays more surely."""
        part = _Part(self._formulation.floor, 0, self._formulation.root)
        stated = self._formulation.build(part.program)
        within = boxed(stated, stated.used_columns(), None, _BOX)
        with self._clock.searching_for(0.25):
            outcome = self._solve(part, within, nodes=200, watch=False)
        for found in outcome.points[:1]:
            if refuted := self._best.offer(part.program, found):
                self._best.complete(refuted.point)

    def _has_gone_far(self, loose: list[int], outcome: Outcome) -> bool:
        """Near its "infinity" a solver calls optimal what is in truth unbounded."""
        point, watched = self._best.point, [k for k in loose if k not in self._unpriced]
        is_vast = point is not None and np.abs(point[watched]).max(initial=0.0) > VAST_VALUE
        return is_vast or outcome.ending is Ending.VAST

    def _far_point(self, stated: Program) -> Vector | None:
        """A point far down the unbounded relaxation, which shows the pairs that let it fall."""
        relaxed = stated.copy(Relation("depth", total((stated.objective, constant(100 * _BOX)))))
        relaxed.columns.integers.clear()
        relaxed.sets = []
        outcome = HIGHS.solve(relaxed, Job(self._clock, self._clock.to_search))
        return next(iter(outcome.points), None)

    def _split_unbounded(self, part: _Part, found: Vector | None) -> None:
        """With no bound, split until each part has one, is empty, or has a ray."""
        program, best = part.program, self._best
        pair = worst_pair(program, found, 1e-9)
        if pair is None:
            anywhere = self._formulation.build(program).minimising({})
            outcome = self._run(anywhere, Job(self._clock, self._clock.to_search, nodes=1000))
            if outcome.bound == math.inf:
                return None
            refuted = None
            for point in ([] if found is None else [found]) + outcome.points[:1]:
                refuted = best.offer(program, point) or refuted
            self._cuts += refuted is not None
            if refuted and self._cuts <= _MOST_CUTS and (parts := cuts.exclude(program, refuted)):
                return self._push(part, parts)
            pair = next(iter(program.pairs), None)
        if pair is not None:
            return self._push(part, split_pair(program, pair))
        if parts := split_set(program):
            return self._push(part, parts)
        return self._leave(part.bound, "The problem may be unbounded, but no ray proves it.")

    def _split_inexact(self, part: _Part, found: Vector | None) -> None:
        """The solver's optimum leans on its tolerances: take away what it leans on."""
        program, columns = part.program, part.program.columns
        if pair := worst_pair(program, found, 1e-9 if part.careful else 1e-6):
            return self._push(part, split_pair(program, pair))
        if not part.careful:
            return self._push(replace(part, careful=True), [program])
        free = [k for k in sorted(columns.integers) if columns.lower[k] < columns.upper[k]]
        for k in free:
            # With an integer fixed, presolve removes exactly what tolerances let through.
            if found is not None and (found[k] % 1 or len(free) <= _FEW_INTEGERS):
                return self._push(part, split_integer(program, k, round(found[k])))
        return self._leave(part.bound, "The solver's tolerances leave a gap to the exact answer.")
