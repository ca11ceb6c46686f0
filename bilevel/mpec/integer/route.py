"""The route for a model in which some follower has integer variables."""

from contextlib import suppress
from dataclasses import replace

from pyomo.core import value

from bilevel.mpec.certificate import Certificate
from bilevel.mpec.certify.ties import TieReport
from bilevel.mpec.integer.evaluation import Evaluator
from bilevel.mpec.integer.problem import compile_integer_problem
from bilevel.mpec.integer.products import linearised
from bilevel.mpec.integer.search import Search
from bilevel.mpec.methods.results import result_of, unfinished
from bilevel.mpec.model.reading import BilevelModel, RefusedFollowerError
from bilevel.mpec.model.settings import Settings
from bilevel.mpec.result import Result
from bilevel.mpec.search.incumbent import Incumbent
from bilevel.solvers.clock import Clock
from bilevel.solvers.registry import (
    GUROBI,
    SCIP,
    SOLVERS,
    Solver,
    free_solver_for,
    gurobi_is_licensed,
)
from bilevel.tolerances import IDENTITY
from kkt.algebra.program import Program
from kkt.deadline import OutOfTime

_SECONDS_FOR_TIES = 2.0
_REASONS = {
    "value_function": "A follower has integer variables, so its own answers cut a master problem.",
    "interdiction": "The leader's binaries take options from a follower with integer variables, "
    "so each of its answers, less what is taken, cuts a master problem.",
    "enumeration": "A follower has integer variables, and the leader few enough decisions to try.",
}


def solve_with_integers(model: BilevelModel, settings: Settings, clock: Clock) -> Result:
    """Solve, and load the answer if there is one. Call it inside `clock.catching_interrupts()`."""
    _refuse_modes(model, settings)
    search, ties = None, TieReport("unknown")
    try:
        with clock.enforced():
            problem = compile_integer_problem(model)
            best = Incumbent(problem.whole, clock, settings.gap, settings.progress)
            evaluator = Evaluator(problem, best, settings.is_pessimistic)
            search = Search(evaluator, _chosen_solver(settings))
            search.run(settings.warm_start)
            if best.status.has_answer:
                best.report("examining ties")
                ties = _examine_ties(evaluator)
    except KeyboardInterrupt:
        clock.interrupt()
    except OutOfTime:
        pass
    if search is None:
        return unfinished(clock, *model.notes, "The model was still being compiled.")
    for note in model.notes:
        best.note(note)
    method = "interdiction" if search.separator.finds_interdiction else "value_function"
    method = "enumeration" if search.has_enumerated else method
    solver = _solver_of(search.master.program, _chosen_solver(settings))
    solver = SCIP if search.has_branched else solver
    certificate = Certificate(method=method, solver=solver.name, reason=_REASONS[method])
    if best.status.has_answer:
        certificate = _with_evidence(certificate, evaluator, ties)
    best.report("done")
    return _without_rounding(result_of(best, certificate), best, model)


def _without_rounding(result: Result, best: Incumbent, model: BilevelModel) -> Result:
    """The objective from the user's own expression, so that a whole number comes out whole."""
    if not result.status.has_answer:
        return result
    objective, bound = float(value(model.leader.objective)) + 0.0, result.bound
    if bound is not None and best.bound >= best.value - IDENTITY * max(abs(best.value), 1.0):
        bound = objective
    certificate = result.certificate
    if certificate.ties == "none":
        certificate = replace(certificate, worst_objective=objective)
    return replace(result, objective=objective, bound=bound, certificate=certificate)


def _refuse_modes(model: BilevelModel, settings: Settings) -> None:
    if settings.mode != "auto" or settings.big_m is not None or settings.modes is not None:
        variables = (variable for level in model.followers for variable in level.variables)
        name = next(variable.name for variable in variables if not variable.is_continuous())
        raise RefusedFollowerError(
            f"The follower variable '{name}' is integer, so there are no KKT conditions for mode, "
            "modes or big_m to state. Leave those arguments out."
        )


def _chosen_solver(settings: Settings) -> Solver | None:
    if settings.solver == "auto":
        return GUROBI if gurobi_is_licensed() else None
    return SOLVERS[settings.solver]


def _solver_of(master: Program, chosen: Solver | None) -> Solver:
    """SCIP steps in for a solver that cannot take the master."""
    with suppress(OutOfTime):
        master = linearised(master)
    solver = chosen or free_solver_for(master)
    return solver if solver.takes(master) and (solver.ordered_sets or not master.pairs) else SCIP


def _examine_ties(evaluator: Evaluator) -> TieReport:
    best, winner, adversary = evaluator.best, evaluator.winner, evaluator.adversary
    assert winner is not None and best.point is not None
    if evaluator.is_pessimistic:
        return TieReport("none", best.value)
    with best.clock.searching_for(1.0, _SECONDS_FOR_TIES):
        optimal = evaluator.followers.optimal_answers(winner.decision, winner.responses)
        return adversary.report(optimal, best.point)


def _with_evidence(certificate: Certificate, evaluator: Evaluator, ties: TieReport) -> Certificate:
    """Loads the answer, since residuals are measured on the user's own model."""
    problem, best = evaluator.problem, evaluator.best
    assert best.point is not None and best.confirmed is not None
    problem.load(best.point)
    residuals: dict[str, float] = {}
    for follower in problem.smooth.followers:
        for label, size in follower.system.residuals().by_label().items():
            residuals[label] = max(residuals.get(label, 0.0), size)
    names = [f.name for f in problem.smooth.followers] + [f.name for f in problem.followers]
    for name, basis in zip(names, best.confirmed.bases, strict=True):
        if basis == "local":
            best.note(f"The answer of '{name}' is not proven to be its global optimum.")
    if any(follower.has_faint_costs for follower in problem.followers):
        best.note("A follower's costs differ too much in size for a solver to see the small ones.")
    if ties.broken:
        best.note(f"An equally good follower answer breaks the leader's '{ties.broken}'.")
    return replace(
        certificate,
        confirmed=True,
        kkt_residuals=residuals,
        follower_gap=best.confirmed.gap,
        follower_optimality=best.confirmed.weakest,
        ties=ties.ties,
        worst_objective=None if ties.worst is None else ties.worst * best.scale + 0.0,
    )
