"""Mode nlp: follow the relaxed products down to zero by a local method."""

from bilevel.mpec.local.calculus import Calculus
from bilevel.mpec.local.descent import descend
from bilevel.mpec.search.incumbent import Incumbent
from bilevel.solvers.job import Job
from bilevel.solvers.registry import SCIP, SOLVERS
from kkt.algebra.program import Program
from kkt.modes import nlp

_RELAXATIONS = (1e4, 1e2, 1.0, 1e-1, 1e-2, 1e-4, 1e-6)


def relaxed(program: Program, relaxation: float) -> Program:
    result = program.copy()
    for pair in program.pairs:
        nlp.add(result, pair, relaxation)
    result.pairs = []
    return result


def search_locally(incumbent: Incumbent, solver_name: str) -> str:
    """Start from the variables' current values. Returns the name of what ran.

    A solver that was named adds a short search of its own; SCIP does if nothing else was found.
    """
    problem, clock = incumbent.problem, incumbent.clock
    program = problem.with_kkt_of(problem.followers)
    point = problem.current_point()
    with clock.searching_for(0.2):
        if (answered := incumbent.complete(point)) is not None:
            point = answered
    for done, relaxation in enumerate(_RELAXATIONS):
        calculus = Calculus(relaxed(program, relaxation))
        with clock.searching_for(1 / (len(_RELAXATIONS) + 1 - done)):
            point = descend(calculus, point, lambda: clock.to_search > 0, steps=20, precision=1e-6)
        incumbent.report()
    incumbent.offer(program, point)
    if not clock.over:
        incumbent.complete(point)
    ran = "sqp"
    if clock.to_search and (solver_name != "auto" or incumbent.point is None):
        stated = relaxed(program, _RELAXATIONS[-1])
        solver = SOLVERS.get(solver_name, SCIP)
        solver = solver if solver.takes(stated) else SCIP
        job = Job(
            clock, clock.to_search, incumbent.gap, cutoff=incumbent.value, nodes=100, is_main=True
        )
        for found in solver.solve(stated, job).points:
            incumbent.offer(program, found)
            incumbent.complete(found)
        ran = solver.name
    incumbent.explore()
    return ran
