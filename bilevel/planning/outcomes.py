"""What a study found: the decision's worth, and who pays and earns what in each scenario."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.certificate import Certificate
from bilevel.mpec.result import Result
from bilevel.opf.direct.clearing import Clearing, NoClearing
from bilevel.opf.result import OpfResult
from bilevel.planning.scenarios import scenario_names, scenario_warnings
from bilevel.planning.studies import Study
from bilevel.records import Record, Tabular, plain, records
from bilevel.status import Progress, Status, seconds_by_stage


@dataclass(frozen=True)
class Accounts:
    """One scenario's money in $/h. What consumers pay is the sum of the next four.

    Attributes:
        consumer_payment: served load at its price and charge, and shed load at the shedding price.
        network_income: the charges, and the surplus that congestion and losses leave.
    """

    consumer_payment: float
    generator_profit: float
    network_income: float
    generation_cost: float
    shedding_cost: float
    charge_revenue: float
    congestion_rent: float
    losses_mw: float
    shed_mw: float

    @classmethod
    def of(cls, cleared: Clearing, study: Study, surcharge: Floats | float = 0.0) -> "Accounts":
        """Any generators beyond the study's own stand for shed load."""
        own = len(study.network.generators)
        shed, profits = cleared.dispatch_mw[own:], cleared.generator_profits
        shedding_cost = float(cleared.network.generators.cost_linear[own:] @ shed)
        from_loads = float(np.sum(surcharge * cleared.demand_mw))
        payment = cleared.consumer_payment + from_loads - float(profits[own:].sum())
        profit = float(profits[:own].sum())
        return cls(
            consumer_payment=payment,
            generator_profit=profit,
            network_income=payment - profit - cleared.cost,
            generation_cost=cleared.cost - shedding_cost,
            shedding_cost=shedding_cost,
            charge_revenue=float(cleared.charges @ cleared.dispatch_mw) + from_loads,
            congestion_rent=cleared.congestion_rent,
            losses_mw=float(cleared.point.flow.bus_losses.sum()) * study.network.base_mva,
            shed_mw=float(shed.sum()),
        )


@dataclass(frozen=True, eq=False)
class ScenarioOutcome:
    """A scenario's market before the leader's decision and after it."""

    name: str
    hours: float
    before: OpfResult
    after: OpfResult
    accounts_before: Accounts | None
    accounts_after: Accounts


def outcomes_of(
    study: Study,
    before: Sequence[Clearing | NoClearing],
    after: Sequence[Clearing],
    surcharge: Floats | float = 0.0,
) -> tuple[ScenarioOutcome, ...]:
    model = study.network, study.losses, study.b_loss
    return tuple(
        ScenarioOutcome(
            name,
            scenario.hours,
            OpfResult.of(*model, old),
            OpfResult.of(*model, new),
            Accounts.of(old, study) if isinstance(old, Clearing) else None,
            Accounts.of(new, study, surcharge),
        )
        for name, scenario, old, new in zip(
            scenario_names(study.scenarios), study.scenarios, before, after, strict=True
        )
    )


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
        of_case = self.study.network.warnings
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


def outcome_tables(study: Study, outcomes: Sequence[ScenarioOutcome]) -> Record:
    return {
        "scenarios": [_scenario_row(one) for one in outcomes],
        "prices": [row for one in outcomes for row in _price_rows(one)],
        "generators": [row for one in outcomes for row in _generator_rows(study, one)],
    }


def _generator_rows(study: Study, one: ScenarioOutcome) -> list[Record]:
    units = study.network.generators
    return records(
        scenario=[one.name] * len(units),
        row=units.row,
        **units.name_column(),
        bus=units.bus,
        p_mw_before=_padded(one.before.dispatch_mw, len(units)),
        p_mw_after=one.after.dispatch_mw[: len(units)],
    )


def _padded(values: Floats, size: int) -> Floats:
    return values[:size] if len(values) else np.full(size, np.nan)


def _price_rows(one: ScenarioOutcome) -> list[Record]:
    buses = one.after.network.buses
    return records(
        scenario=[one.name] * len(buses),
        bus=buses.number,
        **buses.name_column(),
        demand_mw=buses.demand_mw,
        lmp_before=_padded(one.before.lmp, len(buses)),
        lmp_after=one.after.lmp,
    )


def _scenario_row(one: ScenarioOutcome) -> Record:
    old, new = one.accounts_before, one.accounts_after
    return {
        "scenario": one.name,
        "hours": float(one.hours),
        "consumer_gain": old and old.consumer_payment - new.consumer_payment,
        "generator_gain": old and new.generator_profit - old.generator_profit,
        "network_gain": old and new.network_income - old.network_income,
        **asdict(new),
    }
