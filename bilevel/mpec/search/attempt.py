"""The work on one subproblem: its best answer, its bound, and the workers that it may use."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from bilevel.arrays import Floats
from bilevel.mpec.search.bracket import Bracket
from bilevel.mpec.search.retreat import clear_of_ties
from bilevel.mpec.structure.completion import have_moves
from bilevel.mpec.structure.evaluation import Answer, cleared, confirmed
from bilevel.mpec.structure.subproblem import Subproblem
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Job, Outcome
from bilevel.solvers.proof import solve_with_proof
from bilevel.solvers.registry import (
    GUROBI,
    SCIP,
    SOLVERS,
    free_solver_for,
    gurobi_is_licensed,
)
from bilevel.tolerances import ABSOLUTE_GAP, FAINT_TERM
from kkt.algebra.program import Program
from kkt.deadline import OutOfTime

_SECONDS_BETWEEN_REPORTS = 1.0

Step = Callable[..., Any]
"""A function of a subproblem, a clock and further arguments, which may run in another process."""
Spread = Callable[[Step, Sequence[tuple[Any, ...]]], Iterator[Any]]


class Method(NamedTuple):
    """What gave the bound, and why it applies."""

    name: str
    solver: str
    reason: str


SEARCH = Method("search", "direct", "Direct solves; no method for a bound applied in the time.")


@dataclass
class Findings:
    """All that is known of a subproblem. It travels between processes.

    Attributes:
        bounds: by their source.
        samples: parameters at which the followers have answers, for cuts.
        near: the parameters that come nearest to the leader's rows, while there is no answer.
        exhausted: the stages that would find nothing more if they ran again.
        ties_mislead: a pessimistic leader has met a tie that no step back escapes.
    """

    answer: Answer | None = None
    bounds: dict[str, float] = field(default_factory=dict)
    method: Method = SEARCH
    notes: list[str] = field(default_factory=list)
    samples: list[Floats] = field(default_factory=list)
    near: Floats | None = None
    exhausted: set[str] = field(default_factory=set)
    ties_mislead: bool = False

    @property
    def value(self) -> float:
        return self.answer.value if self.answer else math.inf

    @property
    def bound(self) -> float:
        return max(self.bounds.values(), default=-math.inf)


class Attempt:
    """Its methods raise `OutOfTime` when the search time is over, and `stage` catches that."""

    def __init__(
        self,
        problem: Subproblem,
        findings: Findings,
        bracket: Bracket,
        solver: str = "auto",
        spread: Spread | None = None,
        cores: int = 1,
    ) -> None:
        self.problem, self.findings, self.bracket, self.cores = problem, findings, bracket, cores
        self.clock: Clock = bracket.clock
        self.solver, self._spread = solver, spread
        terms = (abs(c) for monomial, c in problem.program.objective.items() if monomial)
        # What a solver may miss, if the objective has terms too faint for it.
        self._unseen = ABSOLUTE_GAP * (min(terms, default=1.0) < FAINT_TERM)
        if findings.answer:
            bracket.improve(findings.answer.value, findings.answer.weakest != "local")
        for source, bound in findings.bounds.items():
            bracket.prove(bound, source)

    @property
    def is_closed(self) -> bool:
        return self.bracket.closes()

    @property
    def best_parameters(self) -> Floats | None:
        answer = self.findings.answer
        return self.findings.near if answer is None else answer.point[self.problem.parameters]

    def check_time(self) -> None:
        if not self.clock.to_search:
            raise OutOfTime
        history = self.bracket.history
        if history and self.clock.elapsed > history[-1].seconds + _SECONDS_BETWEEN_REPORTS:
            self.bracket.report()

    @contextmanager
    def stage(self, name: str, share: float = 1.0, at_most: float = math.inf) -> Iterator[None]:
        self.bracket.report(name)
        with self.clock.searching_for(share, at_most), suppress(OutOfTime):
            yield

    def map(self, step: Step, arguments: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
        """`step` on each of the arguments, in order, on as many cores as pays."""
        self.check_time()
        if self._spread:
            answers = self._spread(step, arguments)
        else:
            answers = (step(self.problem, self.clock, *one) for one in arguments)
        for count, answer in enumerate(answers, 1):
            yield answer
            if count < len(arguments):
                self.check_time()

    def consider(
        self, parameters: Floats, hint: Floats | None = None, is_clear: bool = False
    ) -> Answer | None:
        """Solve the followers afresh at these parameters, and keep the answer if it is the best.

        A pessimistic leader first steps back from any tie, unless it `is_clear` of them.
        """
        if self.problem.stakes is None or self.problem.is_discrete or is_clear:
            answer = confirmed(self.problem, self.clock, parameters, hint)
        else:
            answer = self._clear_of_ties(parameters, hint)
        if answer and self.bracket.improve(answer.value, answer.weakest != "local"):
            self.findings.answer = answer
            self.bracket.report()
        return answer

    def _clear_of_ties(self, parameters: Floats, hint: Floats | None) -> Answer | None:
        here = cleared(self.problem, self.clock, parameters, hint)
        if here is None or here.best.shortfall or not here.best.value < self.bracket.value:
            return None
        hope = here.best.value
        budget = self.bracket.step_back(hope) if math.isfinite(hope) else 0.0
        answer = clear_of_ties(self.problem, self.clock, here, budget)
        if have_moves(here.ties) and not (answer and answer.value <= hope + 2 * budget):
            self.findings.ties_mislead = True
        return answer

    def prove(self, bound: float, method: Method) -> None:
        """Take a bound on the whole subproblem."""
        bound -= self._unseen
        source, bounds = f"the method {method.name}", self.findings.bounds
        if bound >= self.bracket.bound or self.findings.method.name in (SEARCH.name, method.name):
            self.findings.method = method
        is_news = bound > self.bracket.bound
        bounds[source] = max(bound, bounds.get(source, -math.inf))
        if self.bracket.prove(bound, source) and is_news:
            self.bracket.report()

    def summary(self) -> Findings:
        """The findings, with no bound that an answer has contradicted."""
        findings, bracket = self.findings, self.bracket
        findings.bounds = {k: v for k, v in findings.bounds.items() if not bracket.contradicts(v)}
        for note in bracket.notes:
            if note != self.clock.why_stopped:
                self.note(note)
        return findings

    def note(self, sentence: str) -> None:
        if sentence not in self.findings.notes:
            self.findings.notes.append(sentence)

    def solve(
        self, program: Program, is_bound: bool = True, few_cuts: bool = False
    ) -> tuple[Outcome, str]:
        """Hand a relaxation, or a model for finding decisions, to a solver. Also its name."""
        self.check_time()
        bracket, solver = self.bracket, SOLVERS.get(self.solver)
        if solver is None:
            is_licensed = gurobi_is_licensed() and GUROBI.takes(program)
            solver = GUROBI if is_licensed else SCIP if few_cuts else free_solver_for(program)
        if not solver.takes(program) or (program.pairs and not solver.ordered_sets):
            solver = SCIP

        def watch(bound: float, _: Floats | None) -> None:
            bracket.report(bound=bound if is_bound else -math.inf)

        share = 0.4 if self.problem.stakes else 0.5  # The step back from a tie takes some too.
        job = Job(
            self.clock,
            self.clock.to_search,
            gap=share * bracket.gap,
            absolute_gap=share * bracket.absolute_gap,
            cutoff=bracket.value - 0.9 * bracket.tolerance
            if bracket.value < math.inf
            else math.inf,
            watch=watch,
            is_main=True,
            few_cuts=few_cuts,
        )
        return solve_with_proof(
            program, job if is_bound else replace(job, cutoff=math.inf), solver
        ), solver.name
