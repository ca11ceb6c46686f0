"""The stages of a global solve, and what each is allowed to prove."""

import math
from itertools import islice

from bilevel.mpec.bounds.relaxation import Relaxation
from bilevel.mpec.certificate import BigMState
from bilevel.mpec.methods.branch_and_bound import Search
from bilevel.mpec.methods.enumeration import Decision, bound_by_enumeration, few_decisions
from bilevel.mpec.methods.irregular import MOST_CASES, Irregularity, cases, possible_irregularities
from bilevel.mpec.model.options import Options
from bilevel.mpec.reformulation.choice import Choice
from bilevel.mpec.reformulation.formulation import Formulation, draft, with_bounds
from bilevel.mpec.result import BigM
from bilevel.mpec.search.incumbent import Incumbent
from bilevel.solvers.job import Job
from bilevel.solvers.proof import solve_with_proof
from bilevel.solvers.registry import SCIP
from kkt.algebra.program import Degree

_FEW_PAIRS = 40
_FEW_NODES = 20
_SECONDS_BEFORE_ENUMERATING, _SECONDS_PER_DECISION = 2.0, 0.02


class Stages:
    """Its attributes describe the solve so far, so they hold after an interrupt too."""

    def __init__(
        self, incumbent: Incumbent, options: Options, method: str, solver: str, reason: str
    ) -> None:
        self._best, self._options = incumbent, options
        self._problem, self._clock = incumbent.problem, incumbent.clock
        self.method, self.solver, self.reason = method, solver, reason
        self.big_m: BigMState = "none"
        self.big_ms: tuple[BigM, ...] = ()
        self.notes: dict[str, None] = {}
        self._kkt_bound = self._irregular_bound = -math.inf
        self._source = ""

    def _prove(self, kkt_bound: float, source: str) -> None:
        """A solution is a KKT point or an irregular one, so the lesser of their bounds holds."""
        self._kkt_bound, self._source = kkt_bound, source
        self._best.prove(min(kkt_bound, self._irregular_bound), source)

    def run(self, choice: Choice, warm_start: bool, confirm_big_m: bool) -> None:
        best, clock = self._best, self._clock
        if warm_start:
            best.report("warm start")
            with clock.searching_for(0.3):
                best.complete(self._problem.current_point())
                best.explore()
        decisions = few_decisions(self._problem) if confirm_big_m else None
        if decisions is None:
            return self._search(choice, confirm_big_m)
        if self._options.mode != "auto" or choice.formulation.root.degree() == Degree.LINEAR:
            patience = _SECONDS_BEFORE_ENUMERATING + _SECONDS_PER_DECISION * len(decisions)
            with clock.searching_for(0.3, at_most=patience):
                self._search(choice, confirm_big_m)
            if best.closes():
                return None
        self._enumerate(decisions)
        if not best.closes() and clock.to_search:
            self._search(choice, confirm_big_m)
        return None

    def _enumerate(self, decisions: list[Decision]) -> None:
        bound = bound_by_enumeration(self._best, decisions)
        if not self._best.prove(bound, "the enumeration") or not self._best.closes(bound):
            return
        self.credit_enumeration(len(decisions))

    def credit_enumeration(self, count: int) -> None:
        reason = f"The leader has {count} choices, and the followers answered each."
        self.credit("enumeration", "direct", reason, "an enumeration")

    def credit(self, method: str, solver: str, reason: str, title: str) -> None:
        """Another method gave the bound. A mode that was asked for keeps its place."""
        self.notes.clear()
        if self._options.mode == "auto":
            self.method, self.solver, self.reason = method, solver, reason
            self.big_m, self.big_ms = "none", ()
        else:
            self.notes[f"The bound comes from {title}. {reason}"] = None
            self.big_m = "confirmed" if self.big_m == "assumed" else self.big_m

    def _search(self, choice: Choice, confirm_big_m: bool) -> None:
        best, clock = self._best, self._clock
        self.notes.clear()
        best.report("tightening bounds")
        with clock.searching_for(0.1, at_most=10.0):
            irregularities = possible_irregularities(self._problem, clock)
        self._irregular_bound = math.inf
        if irregularities:
            floor = Relaxation(
                self._problem.without_optimality(), clock.to_search
            ).least_objective()
            self._irregular_bound = floor if floor < math.inf else -math.inf
        formulation = self._tightened(choice, confirm_big_m)
        if formulation.root.degree() == Degree.NONLINEAR and self._leader_has_its_way():
            return
        if irregularities and best.point is not None:
            # Settled now, they let every bound that the long search reports stand.
            with clock.searching_for(0.15, at_most=20.0):
                self._search_irregular_points(irregularities, {})
        pending = not best.closes(self._irregular_bound)
        with clock.searching_for(0.8 if pending else 1.0):
            self._search_kkt_points(formulation, choice, confirm_big_m)
        if not best.closes(self._irregular_bound):
            self._search_irregular_points(irregularities, self.notes)

    def _leader_has_its_way(self) -> bool:
        """Whether the answer is as good as if the leader also chose for the followers."""
        best, clock = self._best, self._clock
        if not math.isfinite(best.value) or best.closes() or not clock.to_search:
            return False
        seconds, gaps = min(clock.to_search / 10, 1.0), (best.gap / 4, best.absolute_gap / 4)
        job = Job(clock, seconds, *gaps, best.cutoff, nodes=_FEW_NODES, careful=True)
        outcome = solve_with_proof(self._problem.without_optimality(), job)
        for found in outcome.points[:1] if not best.closes(outcome.bound) else ():
            with clock.searching_for(0.2):
                best.complete(found)
        if best.closes(outcome.bound) and best.prove(outcome.bound, "the high-point relaxation"):
            best.note("No choice that is feasible for the followers is better for the leader.")
        return best.closes()

    def _tightened(self, choice: Choice, confirm: bool) -> Formulation:
        problem, best, clock = self._problem, self._best, self._clock

        def bounded() -> Formulation:
            with clock.searching_for(0.2, at_most=min(5 + 0.02 * len(problem.columns), 30)):
                return with_bounds(
                    choice.formulation, problem, problem.followers, self._options, clock, best.value
                )

        formulation, ceiling = bounded(), best.value
        hint = formulation.proof.hint if formulation.proof else None
        spatial = formulation.root.degree() > Degree.LINEAR
        if (spatial or len(formulation.root.pairs) > _FEW_PAIRS) and clock.to_search:
            with clock.searching_for(0.3):
                best.complete(problem.current_point() if hint is None else hint)
                best.explore()
            # A spatial search lives on tight bounds, and a good answer makes them much tighter.
            improved = best.value < ceiling - best.tolerance
            if spatial and improved and not best.closes(formulation.floor):
                formulation = bounded()
        if choice.tentative and (formulation.has_assumed_m or formulation.has_huge_m):
            formulation = formulation.as_sos1()
            self.method = "sos1"
            self.reason = "Some pair has no proven M of moderate size, and SOS1 needs none."
        self.big_ms = formulation.big_ms
        if self.big_ms:
            self.big_m = "assumed" if formulation.has_assumed_m else "proven"
        # With an M that is only assumed and left unconfirmed, no bound is given at all.
        is_trusted = confirm or not (formulation.has_assumed_m or formulation.has_huge_m)
        self._prove(formulation.floor if is_trusted else -math.inf, "the linear relaxation")
        return formulation

    def _search_kkt_points(self, formulation: Formulation, choice: Choice, confirm: bool) -> None:
        best = self._best
        best.report("searching")
        if formulation.has_loose_products:
            with self._clock.searching_for(0.5):
                Search(formulation, choice.solver, best, {}).sample()
            self.notes["The duality row has unbounded products, so the bound comes from SOS1."] = (
                None
            )
            formulation = formulation.as_sos1()
        if not (formulation.has_assumed_m or formulation.has_huge_m):
            search = Search(formulation, choice.solver, best, self.notes, self._irregular_bound)
            self._prove(search.run(), f"the search in {choice.solver.title}")
            return
        doubt = "assumed" if formulation.has_assumed_m else "too large for the solver's tolerances"
        with self._clock.searching_for(0.5 if confirm else 1.0):
            Search(formulation, choice.solver, best, {}).run()
        if not confirm:
            self.notes[f"Some Ms are {doubt}, so the solver's bound proves nothing."] = None
            return
        with_ms, tolerance = best.value, best.tolerance
        best.report("confirming without Ms")
        search = Search(formulation.as_sos1(), SCIP, best, self.notes, self._irregular_bound)
        self._prove(search.run(), "the search with SOS1 in SCIP")
        if best.closes(self._kkt_bound) and formulation.has_assumed_m:
            self.big_m = "confirmed"
        self.notes[f"Some Ms are {doubt}, so the bound comes from SOS1 in SCIP."] = None
        if best.value < with_ms - tolerance:
            self.notes["SOS1 found a better answer than the search with Ms."] = None

    def _search_irregular_points(
        self, irregularities: list[Irregularity], notes: dict[str, None]
    ) -> None:
        best, problem, clock = self._best, self._problem, self._clock
        best.report("searching where KKT conditions can fail")
        remaining = cases(problem, irregularities)
        bound = math.inf
        for program, regular in islice(remaining, MOST_CASES):
            formulation = draft(program, regular, "sos1", {})
            with clock.searching_for(0.3, at_most=20.0):
                formulation = with_bounds(
                    formulation, problem, regular, self._options, clock, best.value
                )
            bound = min(bound, Search(formulation, SCIP, best, notes).run())
            if not clock.to_search:
                break
        if next(remaining, None) is None:
            self._irregular_bound = max(self._irregular_bound, bound)
            self._prove(self._kkt_bound, self._source)
        if not best.closes(self._irregular_bound):
            note = "A better follower optimum that has no multipliers could not be ruled out."
            if best.closes(self._kkt_bound):
                note += " No KKT point is better."
            notes[note] = None
