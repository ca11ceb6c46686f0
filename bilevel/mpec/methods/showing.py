"""What `tee` and `solver_options` do to a solve and to its result."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

from bilevel.errors import listed
from bilevel.mpec.model.settings import Settings
from bilevel.mpec.result import Result
from bilevel.progress import ProgressLine, watching
from bilevel.solvers.options import in_force
from bilevel.solvers.registry import SOLVERS
from bilevel.status import Progress, ProgressCallback, Status

_WITHOUT_PROOF = {Status.OPTIMAL: Status.FEASIBLE, Status.INFEASIBLE: Status.UNKNOWN}


@contextmanager
def showing(settings: Settings, progress: ProgressCallback | bool | None) -> Iterator[Settings]:
    """The settings with which to solve in this context. A log has the stages too, in order."""
    options = settings.solver_options
    if options.tee and not callable(progress):
        progress = False
    with in_force(options), watching(progress) as shown:
        if not options.tee:
            yield replace(settings, progress=shown)
            return
        log = ProgressLine(in_log=True)

        def both(moment: Progress) -> None:
            log(moment)
            if shown:
                shown(moment)

        yield replace(settings, progress=both, workers=1)


def with_solver_options(result: Result, settings: Settings) -> Result:
    """Without its proof if an option may have voided that, and with a note on any left unused."""
    options, notes = settings.solver_options, list(result.certificate.notes)
    used = options.by_solver.get(result.certificate.solver, {})
    for solver, given in options.by_solver.items():
        if unused := [f"'{name}'" for name in given if name not in used]:
            title = SOLVERS[solver].title
            notes.append(
                f"{title} did not give the bound, so {listed(unused)} may have had no use."
            )
    if options.unsafe:
        names = listed([f"'{name}'" for name in options.unsafe])
        notes.append(f"With the solver option {names}, a solver's bound is no proof.")
        result = replace(
            result,
            status=_WITHOUT_PROOF.get(result.status, result.status),
            bound=None,
            history=tuple(replace(moment, bound=None) for moment in result.history),
        )
    return replace(result, certificate=replace(result.certificate, notes=tuple(notes)))
