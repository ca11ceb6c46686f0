"""Hands a study's model to the engine, and reads its markets back."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from pyomo.core import ConcreteModel, Objective, maximize, minimize

from bilevel.errors import InputError
from bilevel.mpec.methods.results import unfinished, with_omissions, with_tie_rule
from bilevel.mpec.methods.routes import solve_model
from bilevel.mpec.methods.showing import showing, with_solver_options
from bilevel.mpec.model.reading import read_model
from bilevel.mpec.model.settings import Settings
from bilevel.mpec.result import Result
from bilevel.opf.direct.clearing import NoClearing
from bilevel.opf.embedding import clearing_of
from bilevel.planning.markets.base import Follower
from bilevel.planning.markets.cleared import Cleared
from bilevel.planning.studies import Study
from bilevel.solvers.clock import Clock
from bilevel.solvers.threads import one_thread
from bilevel.status import ProgressCallback
from kkt.deadline import OutOfTime, check_deadline


class StudyModel(NamedTuple):
    model: ConcreteModel
    followers: Sequence[Follower]


def goal(study: Study, value: Any) -> Objective:
    return Objective(expr=value, sense=minimize if study.sign > 0 else maximize)


class StudyRun:
    """One clock for building the model, solving it and clearing the markets beside it."""

    def __init__(self, settings: Settings, time_limit: float | None) -> None:
        if time_limit is not None and not time_limit > 0:
            raise InputError(f"the time limit is {time_limit}; it must be above 0 seconds")
        self.settings = settings
        self.clock = Clock(time_limit if time_limit != math.inf else None)
        self.result = unfinished(self.clock)

    @contextmanager
    def running(self, progress: ProgressCallback | bool | None) -> Iterator[None]:
        """If time runs out before the solve, the block ends and `result` says so."""
        shown = showing(self.settings, progress)
        with self.clock.catching_interrupts(), shown as self.settings, one_thread():
            try:
                yield
            except (OutOfTime, KeyboardInterrupt):
                self.result = unfinished(self.clock, "The model was still being built.")

    def each(
        self, clear: Callable[[int], Cleared | NoClearing], count: int
    ) -> list[Cleared | NoClearing]:
        found = []
        with self.clock.enforced():
            for scenario in range(count):
                check_deadline()
                found.append(clear(scenario))
        return found

    def solve(self, build: Callable[[], StudyModel]) -> tuple[ConcreteModel, list[Any]]:
        """The model, and with an answer each market's clearing as the leader gets it."""
        with self.clock.enforced():
            model, followers = build()
        markets = [one.market for one in followers]
        read = read_model(model, [market.block for market in markets])
        found = with_omissions(solve_model(read, self.settings, self.clock), read)
        self.result = with_solver_options(found, self.settings)
        after = map(clearing_of, markets) if self.result.status.has_answer else ()
        is_global = self.result.certificate.follower_optimality == "global_solve"
        return model, [replace(one, proven="global_solve") if is_global else one for one in after]

    def finished(self) -> Result:
        return with_tie_rule(replace(self.result, seconds=self.clock.elapsed), self.settings)
