"""`solve_pricing`, and what it returns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bilevel.files.text import PathLike
from bilevel.mpec.certificate import Certificate
from bilevel.mpec.model.settings import Settings
from bilevel.opf.direct.clearing import NoClearing
from bilevel.planning.outcomes import StudyResult
from bilevel.planning.pricing.model import pricing_model
from bilevel.planning.pricing.tariffs import Tariffs
from bilevel.planning.scenario_outcomes import outcomes_of
from bilevel.planning.scenarios import scenario_names
from bilevel.planning.solving import StudyRun
from bilevel.planning.studies import PricingStudy
from bilevel.planning.study_file import as_study
from bilevel.records import Record, records
from bilevel.status import ProgressCallback, Status


@dataclass(frozen=True, eq=False, repr=False)
class PricingResult(StudyResult):
    """The charges in $/MWh, in the study's order, and the revenue in $/h."""

    study: PricingStudy
    charges: tuple[float, ...] = ()
    demand_charges: tuple[float, ...] = ()
    generator_revenue: float | None = None
    revenue: float | None = None

    def to_dict(self) -> Record:
        decision: Record = {"revenue": self.revenue, "generator_revenue": self.generator_revenue}
        for name in ("charges", "demand_charges"):
            values = getattr(self, name)
            groups = [list(one.buses) for one in getattr(self.study, name)][: len(values)]
            decision[name] = records(buses=groups, value=values)
        return self._record(self.study.objective, decision)


def solve_pricing(
    study: PricingStudy | PathLike,
    mode: str = "auto",
    solver: str = "auto",
    time_limit: float | None = None,
    *,
    gap: float = 1e-4,
    progress: ProgressCallback | bool | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    ties: str | None = None,
    tee: bool = False,
    solver_options: Mapping[str, Any] | None = None,
) -> PricingResult:
    """Set the charges of a study, a study file or a bundled study.

    The other arguments are those of `solve`, which gets the study as a model around `add_opf`.
    `ties` takes the place of the study's own rule.
    """
    study = as_study(study, PricingStudy).with_ties(ties)
    settings = Settings(mode, solver, gap, workers=workers, scheduler=scheduler, ties=study.ties)
    run = StudyRun(settings.with_options(tee, solver_options), time_limit)
    with run.running(progress):
        tariffs = Tariffs(study)
        before = run.each(tariffs.uncharged, len(study.scenarios))
        for name, cleared in zip(scenario_names(study.scenarios), before, strict=True):
            if isinstance(cleared, NoClearing):
                reason = "Charges do not change what the market can do."
                status = cleared.status if cleared.status == Status.INFEASIBLE else Status.UNKNOWN
                certificate = Certificate(method="search", solver="direct", reason=reason)
                run.result = replace(run.result, status=status, certificate=certificate)
                message = f"scenario {name} does not clear at any charges: {cleared.message}"
                return PricingResult.of(study, run.finished(), gap, (), message)
        model, after = run.solve(lambda: pricing_model(tariffs))
    if not run.result.status.has_answer:
        return PricingResult.of(study, run.finished(), gap, (), _why_none(study, run.result.status))
    # A charge that nobody pays is in no row, so the solve leaves it without a value.
    values = [0.0 if one.value is None else one.value for one in model.charge.values()]
    tariff = np.clip(values, tariffs.lower, tariffs.upper)
    after = [tariffs.markets.adopt(one, tariffs.surcharge(tariff)) for one in after]
    if study.is_pessimistic:  # The revenue that is reported is the least that a tie can bring.
        after = [tariffs.with_dispatch_chosen(one) for one in after]
    from_generators, from_loads = tariffs.revenues(after)
    return PricingResult.of(
        study,
        run.finished(),
        gap,
        outcomes_of(tariffs.markets, before, after),
        charges=tuple(tariff[: tariffs.count].tolist()),
        demand_charges=tuple(tariff[tariffs.count :].tolist()),
        generator_revenue=from_generators,
        revenue=from_generators + from_loads,
    )


def _why_none(study: PricingStudy, status: Status) -> str:
    is_free = study.required_revenue is None and study.generator_share is None
    if status == Status.UNBOUNDED or (is_free and status == Status.INFEASIBLE):
        return "the prices are not unique, and have no limit"
    if is_free:
        return "no tariff was evaluated in time"
    however = ", however ties break" * study.is_pessimistic
    return f"no charges were found that meet the required revenue and split{however}"
