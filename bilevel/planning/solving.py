"""Hands a leader's model or program to a solver, within a run's time and gap."""

import math
from typing import Any

from bilevel import mpec
from bilevel.arrays import Floats
from bilevel.planning.run import Run
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Job, Outcome
from bilevel.solvers.registry import Solver
from bilevel.status import Progress, Status
from kkt.algebra.program import OrderedSet, Program


def solve_program(solver: Solver, program: Program, scale: float, run: Run) -> Outcome:
    """Seek a value below the incumbent's, and raise the bound. `scale` gives the run's units."""
    program = program.copy()
    for pair in program.pairs:
        slack = program.column_for(pair.name, pair.slack)
        program.sets.append(OrderedSet((pair.multiplier, slack)))
    program.pairs = []

    def watch(bound: float, _: Floats | None) -> None:
        run.record(bound=bound * scale)

    clock = Clock(None)
    job = Job(
        clock,
        seconds=max(run.remaining - 0.5, 0.0),
        gap=0.5 * run.gap,
        absolute_gap=1e-7 / scale,
        cutoff=(run.incumbent - 0.9 * run.tolerance) / scale,
        watch=watch,
    )
    with clock.catching_interrupts():
        outcome = solver.solve(program, job)
    run.record(bound=outcome.bound * scale)
    if clock.interrupted:
        raise KeyboardInterrupt
    return outcome


def solve_embedded(model: Any, mode: str, solver: str, run: Run, warm_start: bool) -> mpec.Result:
    """`solve` on a model whose followers are `model.market`, and whose objective is the run's."""

    def relay(moment: Progress) -> None:
        incumbent = math.inf if moment.incumbent is None else moment.incumbent
        run.record(moment.stage, incumbent, -math.inf if moment.bound is None else moment.bound)

    proven = run.bound
    try:
        result = mpec.solve(
            model,
            list(model.market.values()),
            mode,
            solver,
            max(run.remaining, 0.1) if run.has_time_limit else None,
            # Short of the run's gap, so that the answer still closes it when it is valued afresh.
            gap=0.8 * run.gap,
            warm_start=warm_start,
            progress=relay,
        )
    finally:
        run.bound = proven  # The bounds on the way were for show; only the last one counts.
    if result.status == Status.INFEASIBLE:
        run.record(bound=math.inf)
    elif result.bound is not None:
        run.record(bound=result.bound)
    return result
