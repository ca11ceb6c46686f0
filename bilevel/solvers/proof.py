"""The one standard for taking a solver's word on a bound."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from bilevel.arrays import Floats
from bilevel.solvers.job import Ending, Job, Outcome
from bilevel.solvers.registry import SCIP, Solver, free_solver_for
from bilevel.tolerances import FOLLOWER_GAP, NEGLIGIBLE, VAST_IN_OBJECTIVE, VAST_VALUE
from kkt.algebra.polynomial import Poly, columns_in
from kkt.algebra.program import Program
from kkt.modes import sos1

_NODES_TO_RECHECK = 500


def solve_with_proof(
    program: Program, job: Job, solver: Solver | None = None, may_be_vast: Collection[int] = ()
) -> Outcome:
    """Solve a scaled program. The outcome's bound can be trusted, and is −inf where it cannot.

    Pairs are stated as SOS1 sets. SCIP steps in for a solver that cannot take the program.
    `may_be_vast` are columns whose size cannot matter to the objective.
    """
    width, started = len(program.columns), job.clock.elapsed
    if program.pairs:
        program = program.copy()
        for pair in program.pairs:
            sos1.add_safely(program, pair)
        program.pairs = []
    solver = solver or free_solver_for(program)
    solver = solver if solver.takes(program) else SCIP
    outcome = solver.solve(program, job)
    if outcome.bound == math.inf:
        # Presolve is where most false verdicts of "infeasible" come from.
        seconds = job.seconds - (job.clock.elapsed - started)
        if seconds <= 0 or job.clock.interrupted:
            return Outcome(Ending.STOPPED)
        again = replace(
            job, seconds=seconds, nodes=_NODES_TO_RECHECK, presolve=False, watch=None, is_main=False
        )
        if (second := solver.solve(program, again)).points:
            outcome = second
    points = [point[:width] for point in outcome.points]
    if outcome.ending is Ending.UNSURE:
        return replace(outcome, points=points)
    if any(_is_vast(program, one, may_be_vast) for one in outcome.points[:1]) or _hides_a_term(
        program
    ):
        return Outcome(Ending.VAST, points=points)
    return replace(outcome, points=points)


def _is_vast(program: Program, point: Floats, may_be_vast: Collection[int]) -> bool:
    curved = list(program.nonlinear_columns().difference(may_be_vast))
    costed = list(columns_in(program.objective) - program.columns.definitions.keys())
    sizes = np.abs(point)
    return bool((sizes[curved] > VAST_VALUE).any() or (sizes[costed] > VAST_IN_OBJECTIVE).any())


def _hides_a_term(program: Program) -> bool:
    return any(_hidden_terms(program, poly) for poly in program.polys())


def _hidden_terms(program: Program, poly: Poly) -> Poly:
    """Those whose coefficient solvers take for zero, with a factor large enough to matter."""
    # In the objective it is the tolerance on reduced costs that hides a term.
    least = NEGLIGIBLE * (100 if poly is program.objective else 1)
    return {
        monomial: coefficient
        for monomial, coefficient in poly.items()
        if abs(coefficient) <= least
        for low, high in [program.columns.range_of({monomial: coefficient})]
        if FOLLOWER_GAP < high - low < math.inf
    }


def without_hidden_terms(program: Program) -> Program:
    """A relaxation, in which each sum of such terms is a new column with the same range."""
    relaxed = program.copy()

    def shown(poly: Poly) -> Poly:
        if not (hidden := _hidden_terms(program, poly)):
            return poly
        column = relaxed.columns.add("faint terms", *program.columns.range_of(hidden))
        return {m: c for m, c in poly.items() if m not in hidden} | {(column,): 1.0}

    relaxed.objective = shown(program.objective)
    relaxed.rows = [row._replace(poly=shown(row.poly)) for row in program.rows]
    return relaxed
