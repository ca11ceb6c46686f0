"""The choice between the structured route and the general one, which may also follow it."""

import math
from dataclasses import replace

from bilevel.mpec.methods.conclusion import conclude, load
from bilevel.mpec.methods.general import solve_by_kkt
from bilevel.mpec.methods.results import unfinished
from bilevel.mpec.methods.strategy import PROOF_SECONDS
from bilevel.mpec.methods.structured import SMALL_MODEL, StructuredSolve
from bilevel.mpec.model.reading import BilevelModel
from bilevel.mpec.model.settings import Settings
from bilevel.mpec.result import Result
from bilevel.mpec.structure.outline import outline_of
from bilevel.mpec.structure.sources import NoStructureError
from bilevel.solvers.clock import Clock
from bilevel.status import Status
from kkt.deadline import OutOfTime

_SECONDS_WORTH_A_SECOND_ROUTE = 1.0


def solve_model(model: BilevelModel, settings: Settings, clock: Clock) -> Result:
    """Solve, and load the answer if there is one. Call it inside `clock.catching_interrupts()`."""
    if settings.mode != "auto" or settings.big_m is not None or settings.modes is not None:
        return solve_by_kkt(model, settings, clock)
    try:
        with clock.enforced():
            outline = outline_of(model, settings.is_pessimistic)
    except NoStructureError:
        return solve_by_kkt(model, settings, clock)
    except (OutOfTime, KeyboardInterrupt):
        return unfinished(clock, *model.notes, "The model was still being compiled.")
    solve = StructuredSolve(outline, settings, clock)
    for note in model.notes:
        solve.bracket.note(note)
    with clock.enforced():
        solve.run()
        is_open = solve.bracket.status in (Status.FEASIBLE, Status.UNKNOWN)
        is_small = sum(len(level.variables) for level in model.followers) <= SMALL_MODEL
        has_time = clock.to_search > _SECONDS_WORTH_A_SECOND_ROUTE and not solve.has_failed
        if is_open and has_time and (is_small or solve.bracket.value == math.inf):
            return _go_on_by_kkt(solve, model, settings)
        return conclude(solve)


def _go_on_by_kkt(solve: StructuredSolve, model: BilevelModel, settings: Settings) -> Result:
    """From the best answer so far. The better answer and the better bound are kept."""
    bracket, clock = solve.bracket, solve.bracket.clock
    has_answer, before = bracket.status.has_answer, bracket.bound
    if has_answer:
        load(solve.outline, [one.answer for one in solve.findings if one.answer])
    with clock.searching_for(1.0, PROOF_SECONDS if clock.to_search == math.inf else math.inf):
        found = solve_by_kkt(
            model, replace(settings, warm_start=has_answer, progress=bracket.relay), clock
        )
    if found.status is Status.UNBOUNDED:
        return found
    if found.status is Status.INFEASIBLE or found.bound is not None:
        bound = math.inf if found.bound is None else found.bound / bracket.scale
        bracket.prove(bound, "the KKT conditions")
    if found.objective is not None:
        value, is_global = (
            found.objective / bracket.scale,
            found.certificate.follower_optimality != "local",
        )
        if value < bracket.value - bracket.tolerance / 100 and bracket.improve(value, is_global):
            bracket.report("done")
            notes = dict.fromkeys([*bracket.notes, *found.certificate.notes])
            return replace(
                found,
                status=bracket.status,
                bound=bracket.in_users_units(bracket.bound),
                certificate=replace(found.certificate, notes=tuple(notes)),
                history=tuple(bracket.history),
            )
    result, theirs = conclude(solve), found.certificate
    if bracket.bound <= before:
        return result
    certificate = replace(
        result.certificate,
        method=theirs.method,
        solver=theirs.solver,
        reason=theirs.reason,
        big_m=theirs.big_m,
    )
    return replace(result, certificate=certificate, big_ms=found.big_ms)
