"""A bound on every decision: tighten the reduced program, then hand it to a solver.

Each step keeps every decision that is about as good as the incumbent, with the followers' answers.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.bounds.rules import loosened
from bilevel.mpec.local.polish import pattern_at, piece_of, polish
from bilevel.mpec.parametric.solving import FormSolver
from bilevel.mpec.reduced.builder import Bounds
from bilevel.mpec.reduced.form_model import FormState
from bilevel.mpec.reduced.model import Depth, ReducedModel
from bilevel.mpec.reduced.relaxations import Relaxations
from bilevel.mpec.reduced.staircase import add_staircases
from bilevel.mpec.reduced.tightening import Tightener
from bilevel.mpec.reduced.variations import Variations
from bilevel.mpec.search.attempt import Attempt, Method
from bilevel.mpec.search.continuous import adopt
from bilevel.solvers.job import Ending
from bilevel.solvers.proof import without_hidden_terms
from bilevel.tolerances import LARGEST_SAFE_M, POSITIVE
from kkt.algebra.polynomial import constant, difference, evaluate
from kkt.algebra.program import Degree, Program, Relation
from kkt.modes import big_m
from kkt.parametric import ReducedForm

_REASON = (
    "The leader moves only the followers' costs and limits, so their KKT conditions reduce to a "
    "few variables, where linear programs prove most limits slack and bound the multipliers."
)
_MOST_CUTS = 12
_FEW_PAIRS = 3
_FEW_SLOTS = 20
"""With more curved variables than this, tightening against the full conditions is slow."""


class _Empty(Exception):
    """The relaxation has no point."""


def form_states(attempt: Attempt, linear: Mapping[int, ReducedForm]) -> list[FormState] | None:
    """`linear` has the forms of the followers whose rows are linear; the others offer theirs."""
    problem, states = attempt.problem, []
    centre = attempt.best_parameters
    points = [
        problem.point_at(one)
        for one in ([] if centre is None else [centre]) + attempt.findings.samples
    ]
    for index, follower in enumerate(problem.followers):
        attempt.check_time()
        samples = np.reshape(
            [point[follower.parameters] for point in points],
            (len(points), len(follower.parameters)),
        )
        if index in linear:
            forms, moves = [linear[index]], [_linear_samples(linear[index], samples)]
        elif len(points) and (curved := follower.responder.reduced_forms(samples[0])):
            forms, moves = curved, follower.responder.moves(samples[0], samples)
        else:
            return None
        for number, (form, own) in enumerate(zip(forms, moves, strict=True)):
            sides = list(range(form.equalities, len(form.room)))
            states.append(FormState(f"{index}.{number}", index, form, own, sides))
    return states


def _linear_samples(form: ReducedForm, samples: Floats) -> list[Floats]:
    """An answer is feasible at other parameters only if they leave the rows alone."""
    if form.room_by.any():
        return []
    solver = FormSolver(form)
    return [solved[0].values for solved in map(solver.solve, np.unique(samples, axis=0)) if solved]


class ReducedProof:
    """Raises the attempt's bound, and hands it any better decision that it meets."""

    def __init__(self, attempt: Attempt, states: list[FormState]) -> None:
        self._attempt, self._states, self._problem = attempt, states, attempt.problem
        self._known: Bounds = {}
        self._solvers = "highs"
        self._centre = attempt.findings.answer.point if attempt.findings.answer else None
        self._origin = attempt.best_parameters
        slots = [state.form.curvature.slots for state in states if state.form.curvature]
        self._is_curved, self._is_large = bool(slots), sum(slots) > _FEW_SLOTS

    def prove(self) -> None:
        attempt = self._attempt
        try:
            if not self._is_curved:
                if self._prepare_linear():
                    return self._branch()
            elif not self._bound_multipliers():
                attempt.note(
                    "No point was found with room on all of a follower's limits, so its "
                    "multipliers have no proven limit, and the bound does without them."
                )
                return None
            self._tighten_while_it_pays()
        except _Empty:
            # One linear program proves nothing empty; the solver's verdict is checked.
            if attempt.findings.answer or (self._is_curved and not self._has_limits()):
                attempt.note("Rounding emptied a relaxation, so the tightening stopped there.")
                return None
        return None if attempt.is_closed else self._branch()

    def _record(self, bound: float) -> None:
        self._attempt.prove(bound, Method("reduced_kkt", self._solvers, _REASON))

    def _model(
        self, depth: Depth, states: Sequence[FormState] = (), first: bool = False
    ) -> ReducedModel:
        self._attempt.check_time()
        states = states or self._states
        return ReducedModel(self._problem, states, self._known, depth, self._centre, first)

    def _relax(
        self, depth: Depth, states: Sequence[FormState] = (), first: bool = False
    ) -> Tightener:
        attempt, bracket, model = (
            self._attempt,
            self._attempt.bracket,
            self._model(depth, states, first),
        )
        program, rows = model.build.program, model.build.implied
        # A little beyond the incumbent, which then stays inside, clear of rounding.
        ceiling = bracket.value + 0.1 * bracket.tolerance
        if model.has_objective and ceiling < math.inf:
            rows = [*rows, Relation("cutoff", difference(constant(ceiling), program.objective))]
        count = min(attempt.cores, 2) if self._is_large else 1
        relaxations = Relaxations(
            program.copy(*rows), count, attempt.check_time, attempt.clock.to_search
        )
        floor = relaxations.first.least_objective()
        if floor == math.inf:
            raise _Empty
        self._record(floor if model.has_objective else -math.inf)
        return Tightener(model, relaxations, self._known)

    def _prepare_linear(self) -> bool:
        """Form by form, drop rows and bound multipliers. True if the rest is for a solver."""
        self._attempt.bracket.report("screening limits")
        for state in self._states:
            if state.sides:
                self._relax(Depth.FEASIBILITY, [state]).screen_rows()
            step = self._relax(Depth.CONDITIONS, [state])
            step.probe_rows()
            step.probe_bounds()
        program = self._model(Depth.CONDITIONS).build.program
        return program.degree() == Degree.LINEAR or not self._attempt.findings.answer

    def _has_limits(self) -> bool:
        return all(state.variations or not state.form.curvature for state in self._states)

    def _bound_multipliers(self) -> bool:
        """Work on the variables alone until the multipliers have limits. False if they get none."""
        self._attempt.bracket.report("screening limits")
        for first in (True, False):
            step = self._relax(Depth.FEASIBILITY, first=first)
            step.screen_rows()
            step.tighten_all()
        for repeat in range(3):
            step = self._relax(Depth.FEASIBILITY)
            if repeat:
                step.tighten_all()
            for one in step.model.forms:
                if one.form.curvature and not one.state.variations:
                    self._known |= Variations(one, step.relaxations).limits()
            if self._has_limits():
                return True
        return False

    def _tighten_while_it_pays(self) -> None:
        attempt, bracket = self._attempt, self._attempt.bracket
        bracket.report("tightening")
        has_light_rounds = self._is_large and self._model(Depth.FEASIBILITY).has_objective
        if has_light_rounds:
            step = self._relax(Depth.VARIATIONS)
            upper = np.array(step.model.build.program.columns.upper)
            for one in step.model.forms:
                if one.form.curvature:
                    highest = upper[self._problem.followers[one.state.follower].parameters]
                    Variations(one, step.relaxations).aim_at_parameters(highest)
            self._relax(Depth.VARIATIONS).tighten_keys()
        gaps = [math.inf] * 2
        while not attempt.is_closed and (len(gaps) < 6 or gaps[-1] < 0.9 * gaps[-3]):
            if has_light_rounds:
                step = self._relax(Depth.VARIATIONS)
                step.probe_rows()
                step.tighten_all()
            if not has_light_rounds or len(gaps) > 3:
                step = self._relax(Depth.CONDITIONS)
                pairs = step.model.build.program.pairs
                if attempt.is_closed or len(pairs) <= _FEW_PAIRS < len(gaps):
                    return
                step.tighten_keys()
                step.probe_rows()
                if not has_light_rounds:
                    step.probe_bounds()
                    step.tighten_all()
            gaps.append(bracket.value - bracket.bound)

    def _branch(self) -> None:
        """Branch on complementarity and on the products. A false KKT point earns a value cut."""
        attempt, width = self._attempt, len(self._problem.program.columns)
        cuts: list[tuple[int, Floats]] = []
        with_ms = True
        for _ in range(_MOST_CUTS):
            attempt.bracket.report("branching")
            model = self._model(Depth.CONDITIONS)
            program = model.build.program.copy()
            program.rows += [Relation("value", model.forms[k].value_cut(s, False)) for k, s in cuts]
            for one in model.forms:
                if not one.form.curvature:
                    add_staircases(program, one)
            program = without_hidden_terms(program)
            stated = _with_ms(program) if with_ms else program
            outcome, solver = attempt.solve(stated)
            self._solvers = "highs" if solver == "highs" else f"highs and {solver}"
            self._record(outcome.bound)
            if not outcome.points or attempt.is_closed:
                return
            point = outcome.points[0]
            if stated.degree() == Degree.LINEAR:
                exact = polish(
                    piece_of(stated, point, pattern_at(stated, point)), point, attempt.clock
                )
                point = point if exact is None else exact
            hint = point[:width].copy()
            hint[list(model.outputs)] = [evaluate(poly, point) for poly in model.outputs.values()]
            adopt(attempt, hint[self._problem.parameters], hint)
            if attempt.is_closed or outcome.ending is not Ending.SOLVED:
                return
            if self._is_curved:
                cuts += self._cuts_at(hint)
            elif stated is program or attempt.findings.ties_mislead:
                return
            with_ms = False

    def _cuts_at(self, point: Floats) -> list[tuple[int, Floats]]:
        assert self._origin is not None
        origin, cuts = self._problem.point_at(self._origin), []
        for index, follower in enumerate(self._problem.followers):
            own = [k for k, state in enumerate(self._states) if state.follower == index]
            if self._states[own[0]].form.curvature:
                seen = np.clip(point[follower.parameters], 0.0, None)
                moves = follower.responder.moves(origin[follower.parameters], seen[None])
                cuts += [(k, move) for k, found in zip(own, moves, strict=True) for move in found]
        return cuts


def _with_ms(program: Program) -> Program:
    """A linear program whose pairs all have proven, moderate Ms as a MILP; any other as it is."""
    columns = program.columns
    ms = [
        (columns.range_of(pair.slack)[1], columns.upper[pair.multiplier]) for pair in program.pairs
    ]
    if not ms or program.degree() > Degree.LINEAR or max(map(max, ms)) > LARGEST_SAFE_M:
        return program
    stated = program.copy()
    for pair, sizes in zip(program.pairs, ms, strict=True):
        big_m.add(stated, pair, *(max(loosened(size, POSITIVE), 1e-2) for size in sizes))
    stated.pairs = []
    return stated
