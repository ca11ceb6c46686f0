"""A bound on every tariff: tighten the reduced program, then hand it to a solver.

Each step keeps every tariff that is about as good as the incumbent, with the market's answer to it.
"""

import math

import numpy as np

from bilevel.opf.direct.clearing import Clearing
from bilevel.planning.pricing.builder import Bounds
from bilevel.planning.pricing.island import islands_of
from bilevel.planning.pricing.lanes import Lanes
from bilevel.planning.pricing.reduced import Depth, ReducedModel
from bilevel.planning.pricing.response import Trial
from bilevel.planning.pricing.search import TariffSearch
from bilevel.planning.pricing.tightening import Tightener
from bilevel.planning.pricing.variations import Variations
from bilevel.planning.run import Run
from bilevel.planning.solving import solve_program
from bilevel.solvers.job import Ending
from bilevel.solvers.registry import Solver
from kkt.algebra.polynomial import constant, difference, evaluate
from kkt.algebra.program import Relation

_MOST_CUTS = 12
_FEW_PAIRS = 3
_FEW_SOURCES = 20
"""With more generator buses than this, tightening against the full conditions is slow."""


class _Empty(Exception):
    """The relaxation has no point."""


class Proof:
    """Raises the run's bound, and hands any better tariff that it meets to the search."""

    def __init__(self, search: TariffSearch, centres: list[Clearing], run: Run) -> None:
        self._search, self._tariffs, self._centres, self._run = search, search.tariffs, centres, run
        self._islands = [
            island
            for scenario, cleared in enumerate(centres)
            for island in islands_of(self._tariffs, scenario, cleared)
        ]
        self._known: Bounds = {}
        self.solvers_used = "highs"
        self._is_lossy = any(island.b_loss.any() for island in self._islands)
        self._is_large = self._is_lossy and sum(one.sources for one in self._islands) > _FEW_SOURCES

    def prove(self, solver: Solver | None, is_asked_for: bool = False) -> None:
        """`solver` branches on what tightening leaves open; if `is_asked_for`, it always runs."""
        run = self._run
        try:
            if not self._bound_multipliers():
                run.notes.append(
                    "No dispatch was found with room on every line, so the market's multipliers "
                    "have no proven limit, and the bound does not use its KKT conditions."
                )
                return
            self._tighten_while_it_pays()
        except _Empty:
            if run.incumbent == math.inf:
                run.record(bound=math.inf)
            else:
                run.notes.append("Rounding emptied a relaxation, so the proof stopped there.")
            return
        if solver is not None and (is_asked_for or not run.is_closed):
            self._branch(solver)

    def _model(self, depth: Depth, samples: list[Trial], first: bool = False) -> ReducedModel:
        return ReducedModel(
            self._tariffs, self._centres, self._islands, self._known, samples, depth, first
        )

    def _relax(self, depth: Depth, first: bool = False) -> Tightener:
        run, search = self._run, self._search
        model = self._model(depth, [search.best, *search.samples], first)
        program, rows = model.build.program, model.build.implied
        if model.has_objective and run.incumbent < math.inf:
            # A little beyond the incumbent, which then stays inside, clear of rounding.
            ceiling = constant((run.incumbent + 0.1 * run.tolerance) / model.scale)
            rows = [*rows, Relation("cutoff", difference(ceiling, program.objective))]
        lanes = Lanes(program.copy(*rows), min(search.cores, 2) if self._is_large else 1, run.tick)
        floor = lanes.first.least_objective()
        if floor == math.inf:
            raise _Empty
        run.tick(bound=floor * model.scale if model.has_objective else -math.inf)
        return Tightener(model, lanes, self._known)

    def _bound_multipliers(self) -> bool:
        """Work on the dispatch alone until the multipliers have limits. False if they get none."""
        self._run.tick("screening lines")
        for first in (True, False):
            step = self._relax(Depth.DISPATCH, first)
            step.screen_lines()
            step.tighten_all()
        for attempt in range(3):
            step = self._relax(Depth.DISPATCH)
            if attempt:
                step.tighten_all()
            for one in step.model.islands:
                if not one.island.variations:
                    self._known |= Variations(one, step.lanes).limits()
            # Linear limits need no qualification, and SOS1 needs no bounds.
            if not self._is_lossy or all(island.variations for island in self._islands):
                return True
        return False

    def _tighten_while_it_pays(self) -> None:
        run, study = self._run, self._tariffs.study
        run.tick("tightening")
        has_light_rounds = self._is_large and study.objective == "revenue"
        if has_light_rounds:
            step = self._relax(Depth.VARIATIONS)
            charges = step.model.tariff[: self._tariffs.count]
            highest = np.array([step.model.build.range_of(charge)[1] for charge in charges])
            for one in step.model.islands:
                Variations(one, step.lanes).aim_at_revenue(highest)
            self._relax(Depth.VARIATIONS).tighten_keys()
        gaps = [math.inf] * 2
        while not run.is_closed and (len(gaps) < 6 or gaps[-1] < 0.9 * gaps[-3]):
            if has_light_rounds:
                step = self._relax(Depth.VARIATIONS)
                step.probe_lines()
                step.tighten_all()
            if not has_light_rounds or len(gaps) > 3:
                step = self._relax(Depth.CONDITIONS)
                if run.is_closed or len(step.model.build.program.pairs) <= _FEW_PAIRS < len(gaps):
                    return
                step.tighten_keys()
                step.probe_lines()
                if not has_light_rounds:
                    step.probe_offers()
                    step.tighten_all()
            gaps.append(run.incumbent - run.bound)

    def _branch(self, solver: Solver) -> None:
        """Branch on complementarity and on the products. A false KKT point earns a value cut."""
        run, search = self._run, self._search
        refuted: list[Trial] = []
        while len(refuted) < _MOST_CUTS:
            run.tick("branching")
            self.solvers_used = f"highs and {solver.name}"
            model = self._model(Depth.CONDITIONS, [])
            program = model.build.program
            for sample in refuted:
                program.rows += model.value_cuts(sample)
            outcome = solve_program(solver, program, model.scale, run)
            before = len(search.samples)
            for point in outcome.points[:1]:
                search.adopt(np.array([evaluate(charge, point) for charge in model.tariff]))
            refuted += search.samples[before:]
            if run.is_closed or outcome.ending != Ending.SOLVED or len(search.samples) == before:
                return
