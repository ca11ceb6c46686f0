"""HiGHS: linear programs, with or without integers."""

import math
import time
from collections.abc import Sequence
from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus as Code
from scipy import sparse

from bilevel.solvers.job import Ending, Job, Outcome
from bilevel.solvers.silence import Silence
from kkt.algebra.polynomial import Poly
from kkt.algebra.program import Program

_LIMITS = (Code.kTimeLimit, Code.kSolutionLimit, Code.kInterrupt, Code.kIterationLimit)


def version() -> str:
    return highspy.Highs().version()


def matrix_of(polys: Sequence[Poly], width: int) -> tuple[Any, Any]:
    """The coefficients and constant terms of linear polynomials."""
    starts, places, values = [0], [], []
    for poly in polys:
        for monomial, coefficient in poly.items():
            if monomial:
                places.append(monomial[0])
                values.append(coefficient)
        starts.append(len(places))
    matrix = sparse.csr_array((values, places, starts), shape=(len(polys), width), dtype=float)
    return matrix, np.array([poly.get((), 0.0) for poly in polys])


def load_lp(cost: Any, matrix: Any, row_bounds: tuple[Any, Any], bounds: tuple[Any, Any]) -> Any:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("small_matrix_value", 1e-12)
    lp = highspy.HighsLp()
    matrix = sparse.csr_array(matrix)
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_ = cost
    lp.col_lower_, lp.col_upper_ = bounds
    lp.row_lower_, lp.row_upper_ = row_bounds
    lp.a_matrix_.format_ = highspy.MatrixFormat.kRowwise
    lp.a_matrix_.start_ = matrix.indptr
    lp.a_matrix_.index_ = matrix.indices
    lp.a_matrix_.value_ = matrix.data
    highs.passModel(lp)
    return highs


def load(program: Program) -> Any:
    """The linear program, with its integers relaxed."""
    columns = program.columns
    # HiGHS does not look at the rows of a program that has no column.
    width = len(columns) + 1
    matrix, offsets = matrix_of([row.poly for row in program.rows], width)
    upper = np.where([row.equality for row in program.rows], -offsets, math.inf)
    cost, (offset,) = matrix_of([program.objective], width)
    bounds = [*columns.lower, 0.0], [*columns.upper, 0.0]
    highs = load_lp(cost.toarray()[0], matrix, (-offsets, upper), bounds)
    highs.changeObjectiveOffset(offset)
    return highs


def solve(program: Program, job: Job) -> Outcome:
    highs = load(program)
    integers = sorted(program.columns.integers)
    highs.changeColsIntegrality(len(integers), integers, [1] * len(integers))
    options: dict[str, float] = {
        "time_limit": job.seconds,
        "mip_rel_gap": job.gap,
        "mip_abs_gap": job.absolute_gap,
    }
    if not job.presolve:
        highs.setOptionValue("presolve", "off")
    if job.nodes:
        options["mip_max_nodes"] = job.nodes
    if job.careful:
        options["mip_feasibility_tolerance"] = 1e-9
        options["primal_feasibility_tolerance"] = options["dual_feasibility_tolerance"] = 1e-9
    for name, value in options.items():
        highs.setOptionValue(name, value)
    silence = Silence(job.clock)
    if integers:
        highs.cbMipInterrupt.subscribe(_watcher(job, silence))
    with silence.solving():
        highs.run()
        if highs.getModelStatus() in (Code.kInfeasible, Code.kUnboundedOrInfeasible):
            # Its presolve can take an unbounded or a barely feasible program for infeasible.
            highs.setOptionValue("presolve", "off")
            highs.clearSolver()
            highs.run()
    code, info = highs.getModelStatus(), highs.getInfo()
    found = info.primal_solution_status == highspy.kSolutionStatusFeasible
    points = [np.array(highs.getSolution().col_value[:-1])] if found else []
    if code == Code.kInfeasible:
        return Outcome(Ending.SOLVED, math.inf)
    if code == Code.kOptimal:
        bound = info.mip_dual_bound if integers else info.objective_function_value
        return Outcome(Ending.SOLVED, bound, points)
    if code in _LIMITS:
        return Outcome(Ending.STOPPED, info.mip_dual_bound if integers else -math.inf, points)
    return Outcome(Ending.UNSURE, points=points)


def _watcher(job: Job, silence: Silence) -> Any:
    last = time.monotonic()

    def watch(event: Any) -> None:
        nonlocal last
        tell, stop = job.watch, job.clock.interrupted
        if tell and time.monotonic() - last > 0.5:
            stop = silence.call_back(lambda: tell(event.data_out.mip_dual_bound, None))
            last = time.monotonic()
        if stop:
            event.interrupt()

    return watch
