"""`solve`: from a Pyomo model to a checked answer."""

import math
from typing import Any

from bilevel.mpec.certificate import Certificate
from bilevel.mpec.certify.direct import is_kkt_point
from bilevel.mpec.certify.ties import TieReport, examine_ties
from bilevel.mpec.methods.stages import Stages
from bilevel.mpec.model.compilation import compile_problem
from bilevel.mpec.model.identities import kkt_program
from bilevel.mpec.model.options import check_number, read_options
from bilevel.mpec.reformulation.choice import choose, refuse_if_unfit_for_nlp
from bilevel.mpec.result import Result
from bilevel.mpec.search.incumbent import Incumbent
from bilevel.mpec.search.relaxed import search_locally
from bilevel.solvers.clock import Clock
from bilevel.status import ProgressCallback, Status


def solve(
    model: Any,
    followers: Any,
    mode: str = "auto",
    solver: str = "auto",
    time_limit: float | None = None,
    *,
    gap: float = 1e-4,
    big_m: Any = None,
    modes: Any = None,
    confirm_big_m: bool = True,
    warm_start: bool = False,
    progress: ProgressCallback | None = None,
) -> Result:
    """Solve an optimistic bilevel problem, and load the answer into the model's variables.

    Args:
        model: the leader's objective and constraints are all that is active outside the followers.
        followers: blocks of `model`, each with one active objective.
        mode: auto, sos1, big_m, strong_duality or nlp.
        solver: auto, scip, highs or gurobi.
        time_limit: seconds for all stages. Then, or on Ctrl-C, the best confirmed answer is kept.
        gap: the relative gap between objective and bound at which an answer is optimal.
        big_m: an M, or a pair (slack's M, multiplier's M), or a mapping to those from follower
            constraints, variables and blocks. The rest are derived.
        modes: a mapping from the same to "sos1" or "big_m", or from a follower to "strong_duality".
        confirm_big_m: if some M is only assumed, go on to prove the result with SOS1 in SCIP.
        warm_start: take the leader variables' current values as a first decision.
        progress: called with a `Progress` now and then.

    Raises:
        InputError: bad arguments, or a model that this mode and solver cannot take.
    """
    check_number("gap", gap)
    if time_limit is not None:
        check_number("time_limit", time_limit)
    clock = Clock(time_limit)
    problem = compile_problem(model, followers)
    options = read_options(problem, mode, solver, big_m, modes)
    best = Incumbent(problem, clock, gap, progress)
    if mode == "nlp":
        refuse_if_unfit_for_nlp(problem.with_kkt_of(problem.followers), options)
        choice = None
        stages = Stages(best, options, mode, "sqp", "mode='nlp' was asked for.")
        stages.notes["A local method gives no bound."] = None
    else:
        choice = choose(problem, kkt_program(problem, problem.followers), options)
        stages = Stages(best, options, choice.mode, choice.solver.name, choice.reason)
    ties = TieReport("unknown")
    with clock.catching_interrupts():
        try:
            if choice is None:
                best.report("local search")
                stages.solver = search_locally(best, solver)
            else:
                stages.run(choice, warm_start, confirm_big_m)
            if best.point is not None and math.isfinite(best.value):
                ties = examine_ties(problem, best.point, clock)
            best.report("done", stages.bound)
        except KeyboardInterrupt:
            clock.interrupt()
        return _result(best, stages, ties)


def _status(best: Incumbent, bound: float) -> Status:
    if best.verdict is None:
        return Status.INFEASIBLE if bound == math.inf else Status.UNKNOWN
    if best.value == -math.inf:
        return Status.UNBOUNDED
    proven = best.closes(bound) and best.verdict.weakest != "local"
    return Status.OPTIMAL if proven else Status.FEASIBLE


def _result(best: Incumbent, stages: Stages, ties: TieReport) -> Result:
    problem, clock = best.problem, best.clock
    status = _status(best, stages.bound)
    notes = [note for note in stages.notes if note != clock.why_stopped]
    cut_short = clock.why_stopped in stages.notes or not clock.to_search
    if cut_short and status in (Status.FEASIBLE, Status.UNKNOWN):
        notes.append(clock.why_stopped)
    evidence: dict[str, Any] = {}
    if status.has_answer and best.point is not None and best.verdict is not None:
        problem.load(best.point)
        residuals: dict[str, float] = {}
        for follower, basis in zip(problem.followers, best.verdict.bases, strict=True):
            for label, size in follower.system.residuals().by_label().items():
                residuals[label] = max(residuals.get(label, 0.0), size)
            if basis == "local":
                notes.append(
                    f"The answer of '{follower.name}' is only known to be a local optimum."
                )
            if not is_kkt_point(follower, best.point):
                notes.append(f"The optimum of '{follower.name}' has no KKT multipliers.")
        if ties.broken:
            notes.append(f"An equally good follower answer breaks the leader's '{ties.broken}'.")
        evidence = {
            "confirmed": True,
            "kkt_residuals": residuals,
            "follower_gap": best.verdict.gap,
            "follower_optimality": best.verdict.weakest,
            "ties": ties.ties,
            "worst_objective": None if ties.worst is None else ties.worst * problem.scale + 0.0,
        }
    certificate = Certificate(
        big_m=stages.big_m,
        method=stages.method,
        solver=stages.solver,
        reason=stages.reason,
        notes=tuple(notes),
        **evidence,
    )
    objective, bound = map(best.in_users_units, (best.value, stages.bound))
    history = tuple(best.history)
    return Result(status, objective, bound, certificate, clock.elapsed, history, stages.big_ms)
