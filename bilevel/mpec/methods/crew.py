"""Running the subproblems' stages: here, on the local cores, or on a Dask cluster."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from bilevel.mpec.search.attempt import Attempt, Findings, Step
from bilevel.mpec.search.bracket import Bracket
from bilevel.mpec.structure.subproblem import Subproblem
from bilevel.solvers.clock import Clock
from bilevel.solvers.options import SolverOptions, in_force, options_in_force
from bilevel.solvers.workers import Workers
from kkt.deadline import OutOfTime

Stage = Callable[..., None]
"""A function of an attempt and further arguments."""


@dataclass(frozen=True)
class Assignment:
    """`step(problem, clock, *arguments)` for one subproblem, to end within `seconds`."""

    step: Step
    problem: int
    arguments: tuple[Any, ...]
    seconds: float
    options: SolverOptions = field(default_factory=options_in_force)


class Runner:
    """What each process keeps: the subproblems, whose responders remember their last answers."""

    def __init__(self, problems: Sequence[Subproblem]) -> None:
        self._problems = problems
        self.clock: Clock | None = None
        """The solve's own, in the process that started it."""

    def __call__(self, assignment: Assignment) -> Any:
        seconds = assignment.seconds
        clock = self.clock or Clock(seconds if seconds < math.inf else None)
        with clock.searching_for(1.0, seconds), in_force(assignment.options):
            return assignment.step(self._problems[assignment.problem], clock, *assignment.arguments)


class Crew:
    """Use it in a `with` block, which ends the workers."""

    def __init__(
        self,
        problems: Sequence[Subproblem],
        clock: Clock,
        workers: int | None,
        scheduler: str | None,
    ) -> None:
        self._clock = clock
        self.workers: Workers[Assignment, Any] = Workers(
            Runner, problems, workers, scheduler, self._stop_when_over
        )
        runner: Any = self.workers.task
        runner.clock = clock

    def _stop_when_over(self) -> None:
        if not self._clock.to_search:
            raise OutOfTime

    def spread(self, step: Step, arguments: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
        """Steps of the only subproblem."""
        seconds = self._clock.to_search
        return self.workers.map([Assignment(step, 0, one, seconds) for one in arguments])

    def run(self, jobs: dict[int, tuple[Any, ...]]) -> Iterator[tuple[int, Findings]]:
        """`run_stage` on several subproblems, which share the search time that is left."""
        seconds = 0.9 * self._clock.to_search / math.ceil(len(jobs) / self.workers.width)
        assignments = [Assignment(run_stage, index, one, seconds) for index, one in jobs.items()]
        return zip(jobs, self.workers.map(assignments), strict=True)


def run_stage(
    problem: Subproblem,
    clock: Clock,
    findings: Findings,
    gaps: tuple[float, float],
    solver: str,
    stage: Stage,
    *arguments: Any,
) -> Findings:
    bracket = Bracket(clock, gaps[0], absolute_gap=gaps[1])
    attempt = Attempt(problem, findings, bracket, solver)
    with suppress(OutOfTime):
        stage(attempt, *arguments)
    return attempt.summary()
