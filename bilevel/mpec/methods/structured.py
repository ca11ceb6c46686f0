"""The structured route: followers as functions of a few parameters, and no KKT system."""

import math
from collections.abc import Callable
from contextlib import suppress

from bilevel.errors import WorkersLostError
from bilevel.mpec.methods import strategy
from bilevel.mpec.methods.crew import Crew, Stage
from bilevel.mpec.methods.parametric import can_trace_itself
from bilevel.mpec.methods.single_level import is_aligned
from bilevel.mpec.model.settings import Settings
from bilevel.mpec.search.attempt import Attempt, Findings
from bilevel.mpec.search.bracket import Bracket
from bilevel.mpec.structure.forms import linear_form, single_level
from bilevel.mpec.structure.outline import Outline
from bilevel.solvers.clock import Clock
from kkt.deadline import OutOfTime

SMALL_MODEL = 200
"""Followers' variables in all, up to which a nonlinear program over them is worth trying."""


class StructuredSolve:
    """`bracket` holds the sum over the independent parts, and `findings` each part's own."""

    def __init__(self, outline: Outline, settings: Settings, clock: Clock) -> None:
        self.outline, self._settings, self._clock = outline, settings, clock
        self.bracket = Bracket(
            clock, settings.gap, settings.progress, outline.scale, outline.absolute_gap
        )
        self.findings = [Findings() for _ in outline.parts]
        self._problems = [part.problem for part in outline.parts]
        if len(self._problems) == 1:
            objective = self._problems[0].program.objective
            objective |= {(): outline.constant} if outline.constant else {}
        self.has_failed = False
        self._forms: dict[int, strategy.Forms] = {}

    def run(self) -> None:
        """Ends early, with what it has, at the time limit, on Ctrl-C or if the workers are lost."""
        settings = self._settings
        self._crew = Crew(self._problems, self._clock, settings.workers, settings.scheduler)
        try:
            with self._crew.workers, suppress(OutOfTime):
                if len(self._problems) == 1:
                    self._solve_whole()
                else:
                    try:
                        self._solve_parts()
                    finally:
                        self._add_up()
        except KeyboardInterrupt:
            self._clock.interrupt()
        except WorkersLostError as error:
            self.bracket.note(f"The search ended early: {error}")
            self.has_failed = True

    def _solve_whole(self) -> None:
        crew = self._crew
        attempt = Attempt(
            self._problems[0],
            self.findings[0],
            self.bracket,
            self._settings.solver,
            crew.spread,
            crew.workers.width,
        )
        strategy.start(attempt)
        for stage in (strategy.search, strategy.prove):
            attempt.check_time()
            if attempt.bracket.value > -math.inf:
                stage(attempt, self._forms_of(0))

    def _solve_parts(self) -> None:
        everything = range(len(self._problems))
        self._run("starting", everything, strategy.start, lambda _: ())
        with self._clock.searching_for(0.6), suppress(OutOfTime):
            self._run("searching", everything, strategy.search, lambda k: (self._forms_of(k),))
        before: object = None
        for _ in range(3):
            # A later pass has the time that the others left, and their values to set its gap by.
            waiting = [k for k in everything if not self._is_closed(k)]
            if self.bracket.closes() or not waiting or (waiting, self._gaps()) == before:
                return
            before = waiting, self._gaps()
            self._run("proving", waiting, strategy.prove, lambda k: (self._forms_of(k),))
            if self._clock.to_search == math.inf and self._gaps()[0] >= 0.9 * before[1][0]:
                return

    def _run(
        self,
        name: str,
        parts: range | list[int],
        stage: Stage,
        arguments: Callable[[int], tuple[object, ...]],
    ) -> None:
        self.bracket.report(name)
        common = self._gaps(), self._settings.solver, stage
        jobs = {k: (self.findings[k], *common, *arguments(k)) for k in parts}
        for count, (index, findings) in enumerate(self._crew.run(jobs), 1):
            self.findings[index] = findings
            self._add_up()
            self.bracket.report(f"{count} of {len(jobs)} parts: {name}")
            if not self._clock.to_search and stage is not strategy.start:
                raise OutOfTime

    def _gaps(self) -> tuple[float, float]:
        """Each part's relative and absolute gap, such that they add up to less than the whole's."""
        bracket, values = self.bracket, [one.value for one in self.findings]
        sizes = sum(map(abs, values))
        share = min(abs(bracket.value) / sizes, 1.0) if 0 < sizes < math.inf else 1.0
        absolute = max(bracket.absolute_gap, 0.1 * bracket.tolerance) / len(values)
        return 0.8 * share * bracket.gap, absolute

    def _is_closed(self, index: int) -> bool:
        (relative, absolute), own = self._gaps(), self.findings[index]
        return own.bound >= own.value - (
            max(relative * abs(own.value), absolute) if own.answer else 0
        )

    def _add_up(self) -> None:
        bracket, constant = self.bracket, self.outline.constant
        answers = [one.answer for one in self.findings if one.answer]
        if len(answers) == len(self.findings):
            is_global = all(one.weakest != "local" for one in answers)
            bracket.improve(constant + sum(one.value for one in answers), is_global)
        bounds = [one.bound for one in self.findings]
        bracket.prove(
            math.inf if math.inf in bounds else constant + sum(bounds), "the parts' bounds"
        )

    def _forms_of(self, index: int) -> strategy.Forms:
        if index not in self._forms:
            self._forms[index] = self._read_forms(index)
        return self._forms[index]

    def _read_forms(self, index: int) -> strategy.Forms:
        outline, part = self.outline, self.outline.parts[index]
        sources = [outline.sources[k] for k in part.followers]
        is_linear = all(source.offered.has_linear_rows for source in sources)
        is_small = sum(len(source.level.variables) for source in sources) <= SMALL_MODEL
        if is_aligned(part.problem) and (is_linear or is_small):
            return strategy.Forms(single_level=single_level(outline, part), is_linear=is_linear)
        is_large = any(
            len((one.whole or one.level).variables) > strategy.LARGE_FORM for one in sources
        )
        if is_large and can_trace_itself(part.problem):
            return strategy.Forms()
        linear = {}
        for place, pair in enumerate(zip(sources, part.problem.followers, strict=True)):
            if not self._clock.to_search:
                break
            if (form := linear_form(outline, *pair)) is not None:
                linear[place] = form
        return strategy.Forms(linear)
