"""`solve`: from a Pyomo model to a checked answer."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bilevel.mpec.integer.route import solve_with_integers
from bilevel.mpec.methods.results import with_omissions, with_tie_rule
from bilevel.mpec.methods.routes import solve_model
from bilevel.mpec.methods.showing import showing, with_solver_options
from bilevel.mpec.model.reading import read_model
from bilevel.mpec.model.settings import Settings, check_number
from bilevel.mpec.model.suffixes import fill_suffixes
from bilevel.mpec.result import Result
from bilevel.solvers.clock import Clock
from bilevel.status import ProgressCallback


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
    progress: ProgressCallback | bool | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    ties: str = "optimistic",
    tee: bool = False,
    solver_options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve a bilevel problem, and load the answer into the model's variables.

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
        progress: called with a `Progress` now and then. By default a long solve shows one line at
            a terminal and in Jupyter; True shows progress anywhere, and False nowhere.
        workers: local processes for the followers' solves; by default one per core, once there
            is enough work.
        scheduler: the address of a Dask scheduler, whose workers then do those solves.
        ties: who picks among a follower's equally good answers and multipliers. "optimistic"
            gives the leader the best of them. "pessimistic" gives it the worst, and its
            constraints must hold for all.
        tee: print the stages, and the log of each solve that searches or gives a bound.
        solver_options: for those solves, by the solver's own names. With one that is not known
            to leave its bound valid, nothing is called optimal or infeasible.

    Raises:
        InputError: bad arguments, or a model that this mode and solver cannot take.
    """
    settings = Settings(
        mode, solver, gap, big_m, modes, confirm_big_m, warm_start, None, workers, scheduler, ties
    ).with_options(tee, solver_options)
    if time_limit is not None:
        check_number("time_limit", time_limit)
    clock = Clock(time_limit)
    with clock.catching_interrupts(), showing(settings, progress) as shown:
        read = read_model(model, followers)
        has_integers = any(follower.has_integers for follower in read.followers)
        route = solve_with_integers if has_integers else solve_model
        result = with_solver_options(route(read, shown, clock), settings)
        if result.status.has_answer and (left_out := fill_suffixes(read)):
            notes = (*result.certificate.notes, *left_out)
            result = replace(result, certificate=replace(result.certificate, notes=notes))
    return with_tie_rule(with_omissions(result, read), settings)
