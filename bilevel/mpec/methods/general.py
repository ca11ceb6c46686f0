"""The general route: any smooth followers, through their KKT conditions."""

import math
from dataclasses import replace

from bilevel.mpec.certificate import Certificate
from bilevel.mpec.certify.isolation import is_kkt_point
from bilevel.mpec.certify.ties import TieReport, examine_ties
from bilevel.mpec.methods.pessimistic import guard_against_ties
from bilevel.mpec.methods.results import result_of, unfinished
from bilevel.mpec.methods.stages import Stages
from bilevel.mpec.model.compilation import compile_problem
from bilevel.mpec.model.identities import kkt_program
from bilevel.mpec.model.options import read_options
from bilevel.mpec.model.reading import BilevelModel
from bilevel.mpec.model.settings import Settings
from bilevel.mpec.pessimistic.incumbent import PessimisticIncumbent
from bilevel.mpec.reformulation.choice import choose, refuse_if_unfit_for_nlp
from bilevel.mpec.result import Result
from bilevel.mpec.search.incumbent import Incumbent
from bilevel.mpec.search.relaxed import search_locally
from bilevel.solvers.clock import Clock
from kkt.deadline import OutOfTime

_LAST_MOMENT = 1.2


def solve_by_kkt(model: BilevelModel, settings: Settings, clock: Clock) -> Result:
    """Solve, and load the answer if there is one. Call it inside `clock.catching_interrupts()`."""
    stages, ties = None, TieReport("unknown")
    try:
        with clock.enforced():
            problem = compile_problem(model)
            options = read_options(problem, settings)
            kind = PessimisticIncumbent if settings.is_pessimistic else Incumbent
            best = hopeful = kind(problem, clock, settings.gap, settings.progress)
            if settings.is_pessimistic:
                hopeful = Incumbent(problem, clock, settings.gap, best.relay)
            with clock.searching_for(1.0 if hopeful is best else 0.5):
                if settings.mode == "nlp":
                    refuse_if_unfit_for_nlp(problem.with_kkt_of(problem.followers), options)
                    stages = Stages(hopeful, options, "nlp", "sqp", "mode='nlp' was asked for.")
                    stages.notes["A local method gives no bound."] = None
                    hopeful.report("local search")
                    stages.solver = search_locally(hopeful, settings.solver)
                else:
                    choice = choose(problem, kkt_program(problem, problem.followers), options)
                    stages = Stages(
                        hopeful, options, choice.mode, choice.solver.name, choice.reason
                    )
                    stages.run(choice, settings.warm_start, settings.confirm_big_m)
            if isinstance(best, PessimisticIncumbent):
                guard_against_ties(best, hopeful, stages, settings.warm_start)
            elif best.point is not None and math.isfinite(best.value):
                best.report("examining ties")
                ties = examine_ties(problem, best.point, clock)
            best.report("done")
    except KeyboardInterrupt:
        clock.interrupt()
    except OutOfTime:
        pass
    if stages is None:
        return unfinished(clock, *model.notes, "The model was still being compiled.")
    for note in (*model.notes, *stages.notes):
        best.note(note)
    if settings.is_pessimistic and math.isfinite(best.value):
        ties = TieReport("none", best.value)
    return _result(best, stages, ties)


def _result(best: Incumbent, stages: Stages, ties: TieReport) -> Result:
    certificate = Certificate(
        big_m=stages.big_m, method=stages.method, solver=stages.solver, reason=stages.reason
    )
    if best.status.has_answer:
        certificate = _with_evidence(certificate, best, ties)
    return replace(result_of(best, certificate), big_ms=stages.big_ms)


def _with_evidence(certificate: Certificate, best: Incumbent, ties: TieReport) -> Certificate:
    """Loads the answer, since residuals are measured on the user's own model."""
    problem, point, confirmed = best.problem, best.point, best.confirmed
    assert point is not None and confirmed is not None
    problem.load(point)
    residuals: dict[str, float] = {}
    for follower, basis in zip(problem.followers, confirmed.bases, strict=True):
        if basis == "local":
            best.note(f"The answer of '{follower.name}' is only known to be a local optimum.")
        if best.clock.overrun > _LAST_MOMENT:
            best.note("There was no time to list the KKT residuals of every follower.")
            continue
        for label, size in follower.system.residuals().by_label().items():
            residuals[label] = max(residuals.get(label, 0.0), size)
        if not is_kkt_point(problem, follower, point):
            best.note(f"The optimum of '{follower.name}' has no KKT multipliers.")
    if ties.broken:
        best.note(f"An equally good follower answer breaks the leader's '{ties.broken}'.")
    return replace(
        certificate,
        confirmed=True,
        kkt_residuals=residuals,
        follower_gap=confirmed.gap,
        follower_optimality=confirmed.weakest,
        ties=ties.ties,
        worst_objective=None if ties.worst is None else ties.worst * problem.scale + 0.0,
    )
