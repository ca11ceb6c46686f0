"""`solve_pricing`: search, prove, confirm."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bilevel.files.text import PathLike
from bilevel.mpec.certificate import Certificate
from bilevel.mpec.model.settings import check_mode
from bilevel.opf.direct.clearing import Clearing, NoClearing
from bilevel.opf.ties import between, tied_dispatch
from bilevel.planning.confirmation import (
    SMALL_NETWORK,
    Verdict,
    offered_cost,
    solved_thoroughly,
    with_answer,
    without_answer,
)
from bilevel.planning.outcomes import ScenarioOutcome, StudyResult, outcomes_of
from bilevel.planning.pricing.embedded import pricing_model
from bilevel.planning.pricing.proof import Proof
from bilevel.planning.pricing.response import Tariffs, Trial
from bilevel.planning.pricing.search import TariffSearch
from bilevel.planning.run import PROOF_SECONDS, OutOfTime, Run
from bilevel.planning.scenarios import scenario_names
from bilevel.planning.solving import solve_embedded
from bilevel.planning.studies import PricingStudy
from bilevel.planning.study_file import as_study
from bilevel.records import Record, records
from bilevel.solvers.registry import GUROBI, SCIP, gurobi_is_licensed
from bilevel.solvers.workers import Workers
from bilevel.status import ProgressCallback

_FEW_OFFERS = 20
_MOST_OFFERS, _MOST_BRANCHES = 400, 1000
"""Over all scenarios, and per network: beyond these the proof's linear programs are too slow."""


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
    progress: ProgressCallback | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
) -> PricingResult:
    """Set the charges of a study, a study file or a bundled study.

    `auto` searches by direct solves and then proves a bound; other modes go to `solve`. The time
    limit or Ctrl-C returns the best confirmed answer. With no limit, `auto` gives its proof 45 s.
    `workers` local processes (by default one per core), or a Dask `scheduler`, share the solves.
    """
    study = as_study(study, PricingStudy)
    check_mode(mode, solver)
    run = Run(-1.0 if study.objective == "revenue" else 1.0, gap, time_limit, progress)
    pool: Any = Workers(Tariffs, study, workers, scheduler, run.tick)
    with pool:
        leader = _Leader(TariffSearch(pool.task, pool, run), run)
        with run.interruptible():
            leader.decide(mode, solver)
        return leader.result()


class _Leader:
    def __init__(self, search: TariffSearch, run: Run) -> None:
        self._search, self._tariffs, self._run = search, search.tariffs, run
        self._study = search.tariffs.study
        self._scenarios = range(len(self._study.scenarios))
        self._route = Certificate(method="search", reason="Direct solves; no proof was reached.")
        self._message = ""

    def decide(self, mode: str, solver: str) -> None:
        run, search = self._run, self._search
        for at, name in enumerate(scenario_names(self._study.scenarios)):
            cleared = self._tariffs.uncharged(at)
            if isinstance(cleared, NoClearing):
                self._message = f"scenario {name} does not clear at any charges: {cleared.message}"
                run.record(bound=np.inf if cleared.status == "infeasible" else -np.inf)
                return
            if at:
                run.tick()
        if mode != "auto":
            search.try_all([0.5 * (self._tariffs.lower + self._tariffs.upper)])
            self._embed(mode, solver)
            return
        search.explore()
        # With few generators the proof is quicker than the rest of the search, and replaces it.
        has_quick_proof = len(self._study.network.generators) * len(self._scenarios) <= _FEW_OFFERS
        if not has_quick_proof:
            search.settle()
        search.tidy()
        if not run.has_time_limit:
            run.limit_to(PROOF_SECONDS)
        try:
            with run.lasting(run.remaining * (0.7 if has_quick_proof else 1.0)):
                self._bound(solver)
        except OutOfTime:
            if not has_quick_proof:
                raise
            run.notes.append(f"The proof's time ran out at the stage: {run.stage}.")
        if has_quick_proof and not run.is_closed:
            run.tick("searching")
            search.settle()
        is_small = len(self._study.network.buses) * len(self._scenarios) <= SMALL_NETWORK
        if not run.is_closed and is_small and solver != "highs":
            self._embed("auto", solver)

    def _bound(self, solver: str) -> None:
        search = self._search
        centres = [self._tariffs.cold(search.best.tariff, at) for at in self._scenarios]
        cleared_centres = [one for one in centres if isinstance(one, Clearing)]
        obstacle = self._obstacle(cleared_centres)
        if obstacle is None:
            self._prove(cleared_centres, solver)
        else:
            self._route = replace(self._route, reason=f"Direct solves, with no bound: {obstacle}.")

    def _obstacle(self, centres: list[Clearing]) -> str | None:
        """What keeps the reduced program from standing for this study."""
        if len(centres) < len(self._scenarios) or not self._search.best.responses:
            return "a market did not clear"
        problem, network = centres[0].problem, self._study.network
        offers, island = problem.offers, problem.physics.topology.island
        if not problem.physics.is_quadratic:
            return f"`{self._study.losses}` losses are not quadratic in the dispatch"
        if len(offers.bus) * len(centres) > _MOST_OFFERS or len(network.branches) > _MOST_BRANCHES:
            return "the study is too large for the proof"
        if (np.maximum(offers.upper, -offers.lower) >= offers.far).any():
            return "a generator has no limit"
        is_unpriced = ~np.isin(island, island[offers.bus]) & self._tariffs.demands.any(axis=0)
        if self._study.objective != "revenue" and is_unpriced.any():
            return "an island's generation is all fixed, so it has no price"
        return None

    def _prove(self, centres: list[Clearing], solver: str) -> None:
        takes_gurobi = solver == "gurobi" or (solver == "auto" and gurobi_is_licensed())
        brancher = None if solver == "highs" else GUROBI if takes_gurobi else SCIP
        proof = Proof(self._search, centres, self._run)
        try:
            proof.prove(brancher, is_asked_for=solver != "auto")
        finally:
            self._route = Certificate(
                method="reduced_kkt",
                solver=proof.solvers_used,
                reason="The charges leave the network as it is, so the KKT conditions reduce to "
                "the generators, where tightening their bounds closes most of the gap.",
            )
        self._search.tidy()

    def _embed(self, mode: str, solver: str) -> None:
        model, best = pricing_model(self._tariffs), self._search.best
        model.charge.set_values(dict(enumerate(best.tariff.tolist())))
        found = solve_embedded(model, mode, solver, self._run, warm_start=not best.shortfall)
        self._route = found.certificate
        if found.status.has_answer:
            self._search.take(np.array([charge.value for charge in model.charge.values()]))

    def result(self) -> PricingResult:
        run, best = self._run, self._search.best
        confirmed = self._confirm(best) if not best.shortfall else None
        if confirmed is None:
            message = self._message or self._unmet(best)
            return PricingResult.of(self._study, run, without_answer(run, self._route), (), message)
        verdict, outcomes, trial = confirmed
        count = self._tariffs.count
        return PricingResult.of(
            self._study,
            run,
            verdict,
            outcomes,
            charges=tuple(trial.tariff[:count].tolist()),
            demand_charges=tuple(trial.tariff[count:].tolist()),
            generator_revenue=trial.generator_revenue,
            revenue=trial.revenue,
        )

    def _confirm(self, best: Trial) -> tuple[Verdict, tuple[ScenarioOutcome, ...], Trial] | None:
        """Solve every market afresh at the best tariff; the answer is what these solves say."""
        tariffs, tariff = self._tariffs, best.tariff
        markets, follower_gap = [], 0.0
        for at, response in enumerate(best.responses):
            cleared = solved_thoroughly(partial(tariffs.cold, tariff, at))
            if isinstance(cleared, NoClearing):
                return None
            excess = cleared.problem.cost(response.taken) - cleared.problem.cost(cleared.point.x)
            size = 1.0 + abs(offered_cost(cleared)) / cleared.network.base_mva
            follower_gap = max(follower_gap, abs(excess) / size)
            markets.append(tariffs.best_tie(cleared, tariff, at))
        trial = tariffs.repaired(tariffs.trial(tariff, [tariffs.response(one) for one in markets]))
        if trial.shortfall:
            return None
        if trial.forgone:
            ends = [tied_dispatch(one, one.charges) for one in markets]
            markets = [between(*pair, trial.forgone) for pair in zip(markets, ends, strict=True)]
        worst = tariffs.weights @ [
            tariffs.worst_measure(one, trial.tariff, at) for at, one in enumerate(markets)
        ]
        self._note_ties(markets, trial)
        verdict = with_answer(
            self._run, self._route, markets, trial.value, float(worst), follower_gap
        )
        before = [tariffs.uncharged(at) for at in self._scenarios]
        surcharge = tariffs.surcharge(trial.tariff)
        return verdict, outcomes_of(self._study, before, markets, surcharge), trial

    def _note_ties(self, markets: list[Clearing], trial: Trial) -> None:
        least = [self._tariffs.least_revenue(one) for one in markets]
        lost = trial.generator_revenue - float(self._tariffs.weights @ least)
        if self._study.objective != "revenue" and lost > 1e-6 * (1.0 + abs(trial.revenue)):
            self._run.notes.append(
                f"Ties in the dispatch could lower the revenue by {lost:.6g} $/h."
            )

    def _unmet(self, best: Trial) -> str:
        if not best.responses:
            return "no tariff was evaluated in time"
        return (
            "no charges were found that meet the required revenue and split; the nearest raise "
            f"{best.revenue:.6g} $/h, of which generators pay {best.generator_revenue:.6g}"
        )
