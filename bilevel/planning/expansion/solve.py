"""`solve_expansion`: search, prove, confirm."""

import math
from dataclasses import dataclass, replace
from typing import Any

from bilevel.errors import InputError
from bilevel.files.text import PathLike
from bilevel.mpec.certificate import Certificate
from bilevel.mpec.model.settings import check_mode
from bilevel.opf.direct.clearing import Clearing, NoClearing
from bilevel.planning.confirmation import (
    SMALL_NETWORK,
    with_answer,
    without_answer,
)
from bilevel.planning.expansion.embedded import expansion_model, plan_in, set_plan
from bilevel.planning.expansion.floor import operating_floor
from bilevel.planning.expansion.plans import Plan, Plans
from bilevel.planning.expansion.search import PlanSearch
from bilevel.planning.expansion.single_level import SingleLevel
from bilevel.planning.outcomes import StudyResult, outcomes_of
from bilevel.planning.run import PROOF_SECONDS, Run
from bilevel.planning.scenarios import scenario_names
from bilevel.planning.solving import solve_embedded
from bilevel.planning.studies import ExpansionStudy
from bilevel.planning.study_file import as_study
from bilevel.records import Record, records
from bilevel.solvers.registry import GUROBI, SOLVERS, free_solver_for, gurobi_is_licensed
from bilevel.solvers.workers import Workers
from bilevel.status import ProgressCallback, Status

_QUICK_SECONDS = 10.0
_PATIENT_SECONDS = 600.0
"""The longest enumeration that starts when the user sets no time limit."""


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
    progress: ProgressCallback | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> ExpansionResult:
    """Choose the circuits of a study, a study file or a bundled study.

    The arguments are those of `solve_pricing`. With no time limit, `auto` finishes an enumeration
    that it expects to take under ten minutes, and gives any other proof 45 s.
    """
    study = as_study(study, ExpansionStudy)
    check_mode(mode, solver)
    run = Run(-1.0 if study.objective == "merchant_profit" else 1.0, gap, time_limit, progress)
    pool: Any = Workers(Plans, study, workers, scheduler, run.tick)
    with pool:
        leader = _Leader(pool, run)
        with run.interruptible():
            leader.decide(mode, solver)
        return leader.result()


class _Leader:
    def __init__(self, pool: Any, run: Run) -> None:
        self._plans: Plans = pool.task
        self._study, self._run = self._plans.study, run
        self._floor = operating_floor(self._plans)
        self._search = PlanSearch(self._plans, pool, run, self._floor)
        self._route = Certificate(
            method="search", reason="Direct solves: there are too many plans for a proof."
        )

    def decide(self, mode: str, solver: str) -> None:
        run, search = self._run, self._search
        run.record("searching", bound=self._floor if mode == "auto" else -math.inf)
        search.try_all([self._plans.nothing])
        if mode != "auto":
            self._embed(mode, solver)
            return
        is_aligned = self._study.objective == "total_cost"
        is_linear = self._study.losses == "none"
        is_small = len(self._study.network.buses) * len(self._study.scenarios) <= SMALL_NETWORK
        is_milp = (
            is_aligned and is_linear and not self._plans.network.generators.cost_quadratic.any()
        )
        if search.best_value == math.inf and is_milp and run.remaining > 2 * _QUICK_SECONDS:
            # Where most plans fail to serve the load, a solver finds one sooner than a search.
            with run.lasting(_QUICK_SECONDS):
                self._solve_single_level(solver)
            if run.is_closed:
                return
        if search.best_value == math.inf:
            self._start_by_shedding()
        search.improve()
        if search.best_value == -math.inf:
            return
        if is_aligned and is_linear:
            is_quick = solver == "auto" and search.seconds_to_enumerate(_QUICK_SECONDS) < math.inf
        else:
            patience = run.remaining if run.has_time_limit else _PATIENT_SECONDS
            is_quick = search.seconds_to_enumerate(patience) < math.inf
        if is_quick:
            self._enumerate()
            return
        if not run.has_time_limit:
            run.limit_to(PROOF_SECONDS)
        if is_aligned and (is_linear or is_small):
            self._solve_single_level(solver)
        elif is_small:
            self._embed("auto", solver)
        elif search.best_value == math.inf:
            self._enumerate()

    def _start_by_shedding(self) -> None:
        """Find a plan that serves the load by first letting it go unserved at a high price."""
        units, plans = self._study.network.generators, self._plans
        price = max(1e3, 100.0 * float(abs(units.cost_linear).max(initial=0)))
        lenient = replace(self._study, objective="total_cost", load_shedding_price=price)
        # Its values are not the study's, so it has a run of its own, on the same clock.
        run = Run(1.0, self._run.gap, None, lambda _: self._run.tick())
        pool: Any = Workers(Plans, lenient, 1, None)
        search = PlanSearch(pool.task, pool, run, -math.inf)
        search.try_all([plans.nothing])
        search.improve()
        self._search.try_all([search.best, tuple(min(most, 1) for most in plans.most), plans.most])

    def _enumerate(self) -> None:
        self._route = Certificate(
            method="enumeration",
            solver="direct",
            reason="Every plan that its investment does not rule out is valued by direct solves.",
        )
        self._run.tick("enumerating")
        self._search.enumerate()

    def _solve_single_level(self, name: str) -> None:
        self._run.tick("branching")
        single = SingleLevel(self._search)
        solver = SOLVERS.get(name) or free_solver_for(single.program)
        if name == "auto" and gurobi_is_licensed() and GUROBI.takes(single.program):
            solver = GUROBI
        if not solver.takes(single.program):
            if (
                self._search.seconds_to_enumerate(min(self._run.remaining, _PATIENT_SECONDS))
                < math.inf
            ):
                self._run.notes.append(
                    f"{solver.title} cannot take this model, and was not needed."
                )
                self._enumerate()
                return
            raise InputError(
                f"{solver.title} cannot take quadratic costs or losses together with binaries; "
                "use solver scip"
            )
        self._route = Certificate(
            method="single_level",
            solver=solver.name,
            reason="The leader and the market both minimise cost, so one program holds both.",
        )
        single.prove(solver, self._run)

    def _embed(self, mode: str, solver: str) -> None:
        model, search = expansion_model(self._plans), self._search
        set_plan(model, search.best)
        found = solve_embedded(model, mode, solver, self._run, search.best_value < math.inf)
        self._route = found.certificate
        if found.status.has_answer:
            plan = plan_in(model, len(self._plans.most), model.build.extract_values().values())
            search.keep(plan, self._plans((plan, True)))

    def result(self) -> ExpansionResult:
        run, plans, plan = self._run, self._plans, self._search.best
        if self._search.best_value == -math.inf:
            message = f"the prices of plan {list(plan)} are not unique, and have no limit"
            return ExpansionResult.of(
                self._study, run, without_answer(run, self._route, Status.UNBOUNDED), (), message
            )
        markets = self._markets(plan) if self._search.best_value < math.inf else []
        cleared = [one for one in markets if isinstance(one, Clearing)]
        if len(cleared) < len(plans.hours):
            return ExpansionResult.of(
                self._study, run, without_answer(run, self._route), (), self._why_none()
            )
        chosen = [plans.tie_broken(one, 1.0) for one in cleared]
        after = [one for one, _, _ in chosen]
        value = plans.value_of(plan, [measure for _, measure, _ in chosen])
        worst = plans.value_of(plan, [plans.tie_broken(one, -1.0)[1] for one in cleared])
        verdict = with_answer(
            run, self._route, after, value, worst, plans.follower_gap(plan, cleared)
        )
        outcomes = outcomes_of(self._study, self._markets(plans.nothing, "fast"), after)
        return ExpansionResult.of(
            self._study, run, verdict, outcomes, circuits=plan, investment=plans.investment(plan)
        )

    def _markets(self, plan: Plan, method: str | None = None) -> list[Clearing | NoClearing]:
        plans = self._plans
        market, scenarios = plans.market(plan), range(len(plans.hours))
        if method:
            return [plans.clear(market, scenario, None, method) for scenario in scenarios]
        return [plans.clear_thoroughly(market, scenario) for scenario in scenarios]

    def _why_none(self) -> str:
        names, most = scenario_names(self._study.scenarios), self._plans.most
        for name, cleared in zip(names, self._markets(most, "fast"), strict=True):
            if isinstance(cleared, NoClearing):
                return (
                    f"no plan was found that serves the load; with every candidate built, in "
                    f"scenario {name}, {cleared.message}"
                )
        within = " within the budget" if self._study.budget is not None else ""
        return f"no plan{within} was found that serves the load"
