"""HiGHS: linear programs, with or without integers."""

import math
import os
import re
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import highspy
import numpy as np
from highspy import HighsModelStatus as Code
from scipy import sparse

from bilevel.solvers.job import Ending, Job, Outcome
from bilevel.solvers.options import OptionValue
from bilevel.solvers.silence import Silence
from kkt.algebra.polynomial import Poly
from kkt.algebra.program import Program
from kkt.deadline import check_deadline, is_overdue

_LIMITS = (Code.kTimeLimit, Code.kSolutionLimit, Code.kInterrupt, Code.kIterationLimit)
_OK = highspy.HighsStatus.kOk
_LONG_ENOUGH_TO_WATCH = 5_000
_COSTLY_WHEN_SMALL = (
    "mip_allow_restart",
    *(f"mip_heuristic_run_{h}" for h in ("feasibility_jump", "rins", "rens", "root_reduced_cost")),
)


def version() -> str:
    return highspy.Highs().version()


@cache
def option_defaults() -> dict[str, OptionValue]:
    highs = highspy.Highs()
    set_options(highs, output_flag=False)
    # The class of the options lacks some that the solver takes; the file has them all.
    with TemporaryDirectory() as folder:
        highs.writeOptions(str(file := Path(folder, "options.txt")))
        names = {*re.findall(r"(?m)^(\w+) = ", file.read_text()), *dir(highs.getOptions())}
    answers = {name: highs.getOptionValue(name) for name in names}
    return {name: value for name, (code, value) in answers.items() if code == _OK}


def takes_option(name: str, value: OptionValue) -> bool:
    if name.endswith("_file"):  # HiGHS would create it at once.
        return True
    highs = highspy.Highs()
    set_options(highs, output_flag=False)
    return bool(highs.setOptionValue(name, value) == _OK)


def matrix_of(polys: Sequence[Poly], width: int) -> tuple[Any, Any]:
    """The coefficients and constant terms of linear polynomials."""
    check_deadline()
    starts, places, values = [0], [], []
    for poly in polys:
        for monomial, coefficient in poly.items():
            if monomial:
                places.append(monomial[0])
                values.append(coefficient)
        starts.append(len(places))
    matrix = sparse.csr_array((values, places, starts), shape=(len(polys), width), dtype=float)
    return matrix, np.array([poly.get((), 0.0) for poly in polys])


def set_options(highs: highspy.Highs, **options: float | str) -> None:
    """HiGHS answers a name or value that it does not take with a code, and goes on without it."""
    for name, value in options.items():
        if highs.setOptionValue(name, value) != _OK:
            raise RuntimeError(f"HiGHS {highs.version()} does not take {name} = {value!r}.")


def load_lp(cost: Any, matrix: Any, row_bounds: tuple[Any, Any], bounds: tuple[Any, Any]) -> Any:
    """A program that HiGHS refuses is replaced by one that ends with no verdict."""
    highs = highspy.Highs()
    set_options(highs, output_flag=False, small_matrix_value=1e-12)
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
    if highs.passModel(lp) == highspy.HighsStatus.kError:
        highs.clearModel()
    if matrix.nnz > _LONG_ENOUGH_TO_WATCH:
        highs.cbSimplexInterrupt.subscribe(_stop_if_overdue)
    return highs


def _stop_if_overdue(event: Any) -> None:
    """Python also handles Ctrl-C here, which it cannot while HiGHS runs."""
    if is_overdue():
        event.interrupt()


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
    started, highs = time.monotonic(), load(program)
    integers = sorted(program.columns.integers)
    highs.changeColsIntegrality(len(integers), integers, [1] * len(integers))
    _configure(highs, job, max(float(job.seconds) - (time.monotonic() - started), 0.0))
    silence = Silence(job.clock, job.options.tee)
    if integers:
        highs.cbMipInterrupt.subscribe(_watcher(job, silence))
    with silence.solving(), _own_threads("threads" in job.options.by_solver.get("highs", {})):
        highs.run()
        if highs.getModelStatus() in (Code.kInfeasible, Code.kUnboundedOrInfeasible):
            # Its presolve can take an unbounded or a barely feasible program for infeasible.
            set_options(highs, presolve="off")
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


def _configure(highs: Any, job: Job, seconds: float) -> None:
    for name in _COSTLY_WHEN_SMALL if job.few_heuristics else ():
        highs.setOptionValue(name, False)  # Older versions lack some.
    options: dict[str, OptionValue] = {
        "mip_rel_gap": float(job.gap),
        "mip_abs_gap": float(job.absolute_gap),
    }
    if not job.presolve:
        options["presolve"] = "off"
    if job.nodes:
        options["mip_max_nodes"] = job.nodes
    given = job.options.by_solver.get("highs", {})
    if job.options.tee or "log_file" in given:
        # With neither console nor file, some versions do not call back.
        options |= {"output_flag": True, "log_to_console": False, "log_file": os.devnull}
    if job.options.tee:
        highs.cbLogging.subscribe(lambda event: sys.stdout.write(event.message))
    options |= given
    options["time_limit"] = min(seconds, float(given.get("time_limit", math.inf)))
    if job.careful:
        options["mip_feasibility_tolerance"] = 1e-9
        options["primal_feasibility_tolerance"] = options["dual_feasibility_tolerance"] = 1e-9
    set_options(highs, **options)


@contextmanager
def _own_threads(is_given: bool) -> Iterator[None]:
    """HiGHS keeps one pool of threads, and fails if it is asked for another number of them."""
    if is_given:
        highspy.Highs.resetGlobalScheduler(True)
    yield
    if is_given:
        highspy.Highs.resetGlobalScheduler(True)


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
