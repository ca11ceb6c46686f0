"""What a study found: the decision's worth, its proof, and each scenario's outcome."""

from dataclasses import dataclass
from typing import Any, Self

from bilevel.mpec.certificate import Certificate
from bilevel.mpec.result import Result
from bilevel.planning.scenario_outcomes import ScenarioOutcome, outcome_tables
from bilevel.planning.scenarios import scenario_warnings
from bilevel.planning.studies import Study
from bilevel.records import Record, Tabular, plain
from bilevel.status import Progress, Status, seconds_by_stage


@dataclass(frozen=True, eq=False, repr=False)
class StudyResult(Tabular):
    """What both leaders report. With no answer, `objective` is None and `message` says why.

    Attributes:
        bound: no decision can beat this; None if nothing is proven.
        requested_gap: the relative gap that counts as closed.
        history: the incumbent and the bound over time.
    """

    study: Study
    status: Status
    objective: float | None
    bound: float | None
    certificate: Certificate
    scenarios: tuple[ScenarioOutcome, ...]
    message: str
    seconds: float
    requested_gap: float
    history: tuple[Progress, ...]

    @classmethod
    def of(
        cls,
        study: Study,
        found: Result,
        gap: float,
        scenarios: tuple[ScenarioOutcome, ...] = (),
        message: str = "",
        **decision: Any,
    ) -> Self:
        return cls(
            study,
            found.status,
            found.objective,
            found.bound,
            found.certificate,
            scenarios=scenarios,
            message=message,
            seconds=found.seconds,
            requested_gap=gap,
            history=found.history,
            **decision,
        )

    @property
    def timing(self) -> dict[str, float]:
        """The `seconds`, by the stage that took them."""
        return seconds_by_stage(self.history, self.seconds)

    @property
    def gap(self) -> float | None:
        """The distance from the objective to the bound, relative to the objective."""
        if self.objective is None or self.bound is None:
            return None
        return abs(self.objective - self.bound) / max(abs(self.objective), 1e-2)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the case, then any doubts about a scenario's answer."""
        of_case = self.study.warnings
        doubts = (
            (one.name, [text for text in one.after.warnings if text not in of_case])
            for one in self.scenarios
        )
        return (*of_case, *scenario_warnings(doubts))

    def __repr__(self) -> str:
        ties = ", ties='pessimistic'" * self.study.is_pessimistic
        if self.certificate.ties == "matter":
            ties = "; ties matter, see ties='pessimistic'"
        return (
            f"{type(self).__name__}({self.study.name!r}, {self.status}, "
            f"objective={self.objective}, bound={self.bound}{ties})"
        )

    def _record(self, measure: str, decision: Record) -> Record:
        names = ("status", "objective", "bound", "gap", "requested_gap", "message", "seconds")
        return plain(
            {
                "study": self.study.name,
                "case": self.study.network.name,
                "losses": self.study.losses,
                "ties": self.study.ties,
                "objective_name": measure,
                **{name: getattr(self, name) for name in names},
                "timing": self.timing,
                **decision,
                "certificate": vars(self.certificate),
                **outcome_tables(self.study, self.scenarios),
                "warnings": self.warnings,
            }
        )
