"""`solve_expansion`, and what it returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bilevel.files.text import PathLike
from bilevel.mpec.model.settings import Settings
from bilevel.opf.direct.clearing import NoClearing
from bilevel.planning.expansion.model import expansion_model, plan_in
from bilevel.planning.expansion.plans import Plans
from bilevel.planning.markets.kinds import markets_of
from bilevel.planning.outcomes import StudyResult
from bilevel.planning.scenario_outcomes import outcomes_of
from bilevel.planning.scenarios import scenario_names
from bilevel.planning.solving import StudyRun
from bilevel.planning.studies import ExpansionStudy
from bilevel.planning.study_file import as_study
from bilevel.records import Record, records
from bilevel.status import ProgressCallback, Status


@dataclass(frozen=True, eq=False, repr=False)
class ExpansionResult(StudyResult):
    """The circuits built of each candidate, in the study's order, and their cost in dollars."""

    study: ExpansionStudy
    circuits: tuple[int, ...] = ()
    investment: float | None = None

    def to_dict(self) -> Record:
        pairs = list(zip(self.study.candidates, self.circuits, strict=False))
        built = [(number, one, count) for number, (one, count) in enumerate(pairs, 1) if count]
        plan = records(
            candidate=[number for number, _, _ in built],
            from_bus=[one.from_bus for _, one, _ in built],
            to_bus=[one.to_bus for _, one, _ in built],
            circuits=[count for _, _, count in built],
            investment=[float(one.cost * count) for _, one, count in built],
        )
        decision = {"investment": self.investment, "circuits": self.circuits, "plan": plan}
        return self._record(self.study.objective, decision)


def solve_expansion(
    study: ExpansionStudy | PathLike,
    mode: str = "auto",
    solver: str = "auto",
    time_limit: float | None = None,
    *,
    gap: float = 1e-6,
    progress: ProgressCallback | bool | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    ties: str | None = None,
    tee: bool = False,
    solver_options: Mapping[str, Any] | None = None,
) -> ExpansionResult:
    """Choose the circuits of a study, a study file or a bundled study.

    The other arguments are those of `solve`, which gets the study as a model around `add_opf`.
    `ties` takes the place of the study's own rule.
    """
    study = as_study(study, ExpansionStudy).with_ties(ties)
    settings = Settings(mode, solver, gap, workers=workers, scheduler=scheduler, ties=study.ties)
    run = StudyRun(settings.with_options(tee, solver_options), time_limit)
    plans = Plans(study)
    with run.running(progress):
        today = markets_of(study)
        before = run.each(lambda at: today.clear(at, method="fast"), len(study.scenarios))
        model, after = run.solve(lambda: expansion_model(plans))
    if not run.result.status.has_answer:
        return ExpansionResult.of(study, run.finished(), gap, (), _why_none(plans, run))
    plan, outcomes = (
        plan_in(model, len(plans.most)),
        outcomes_of(today, before, [*map(today.adopt, after)]),
    )
    return ExpansionResult.of(
        study, run.finished(), gap, outcomes, circuits=plan, investment=plans.investment(plan)
    )


def _why_none(plans: Plans, run: StudyRun) -> str:
    if run.result.status == Status.UNBOUNDED:
        return "the prices of some plan are not unique, and have no limit"
    everything = plans.markets(plans.most)
    for scenario, name in enumerate(scenario_names(plans.study.scenarios)):
        if run.clock.over:
            return "no plan was evaluated in time that serves the load"
        if isinstance(cleared := everything.clear(scenario, method="fast"), NoClearing):
            return (
                f"no plan was found that serves the load; with every candidate built, in "
                f"scenario {name}, {cleared.message}"
            )
    within = " within the budget" if plans.study.budget is not None else ""
    has_prices = plans.study.objective in ("consumer_payment", "merchant_profit")
    limited = " at prices that have a limit" if has_prices and plans.study.is_pessimistic else ""
    return f"no plan{within} was found that serves the load{limited}"
