"""Gurobi: linear and quadratic programs, convex or not, with integers and ordered sets."""

import math
import sys
import time
from functools import cache
from typing import Any

import gurobipy
import numpy as np
from gurobipy import GRB

from bilevel.errors import InputError
from bilevel.solvers.job import Ending, Job, Outcome
from bilevel.solvers.options import OptionValue
from bilevel.solvers.silence import Silence
from kkt.algebra.polynomial import Poly, degree
from kkt.algebra.program import Degree, Program
from kkt.deadline import check_deadline

_LICENCE_ERRORS = {
    10009: "Gurobi has no valid licence; the one that comes with gurobipy expires",
    10010: "The model is too large for the licence that comes with gurobipy, which allows 2000 "
    "variables and constraints, or 200 variables once anything is quadratic",
}
_LIMITS = (
    GRB.TIME_LIMIT,
    GRB.NODE_LIMIT,
    GRB.INTERRUPTED,
    GRB.SOLUTION_LIMIT,
    GRB.WORK_LIMIT,
    GRB.ITERATION_LIMIT,
    GRB.MEM_LIMIT,
)


def version() -> str:
    return ".".join(map(str, gurobipy.gurobi.version()))


def _environment() -> Any:
    return gurobipy.Env(params={"OutputFlag": 0})


@cache
def has_full_licence() -> bool:
    try:
        with _environment() as environment, gurobipy.Model(env=environment) as model:
            model.addVars(2001)
            model.optimize()
    except gurobipy.GurobiError:
        return False
    return True


@cache
def _parameters() -> dict[str, tuple[Any, ...]]:
    """Name, type, value, least, most and default, by the name in lower case."""
    names = (name for name in dir(GRB.Param) if not name.startswith("_"))
    try:
        with _environment() as environment, gurobipy.Model(env=environment) as model:
            return {name.lower(): info for name in names if (info := model.getParamInfo(name))}
    except gurobipy.GurobiError:
        return {}


def option_defaults() -> dict[str, OptionValue]:
    return {info[0]: info[1](info[-1]) for info in _parameters().values()}


def takes_option(name: str, value: OptionValue) -> bool:
    *_, least, most, _ = _parameters()[name.lower()]
    return isinstance(value, str) or least <= value <= most


def solve(program: Program, job: Job) -> Outcome:
    try:
        with _environment() as environment, gurobipy.Model(env=environment) as model:
            return _solve(model, program, job)
    except gurobipy.GurobiError as error:
        cause = _LICENCE_ERRORS.get(error.errno, f"Gurobi failed: {error}")
        raise InputError(
            f"{cause} (error {error.errno}). solver='scip' needs no licence and takes this model."
        ) from None


def _build(model: Any, program: Program) -> dict[int, Any]:
    columns = program.columns
    variables = {
        k: model.addVar(columns.lower[k], columns.upper[k], vtype="CI"[k in columns.integers])
        for k in program.used_columns()
    }

    def expression(poly: Poly) -> Any:
        check_deadline()
        linear = gurobipy.LinExpr([(c, variables[m[0]]) for m, c in poly.items() if len(m) == 1])
        linear.addConstant(poly.get((), 0.0))
        if degree(poly) < 2:
            return linear
        quadratic = gurobipy.QuadExpr(linear)
        for monomial, coefficient in poly.items():
            if len(monomial) == 2:
                quadratic.addTerms(coefficient, *(variables[k] for k in monomial))
        return quadratic

    for _, poly, equality in program.rows:
        model.addConstr(expression(poly) == 0 if equality else expression(poly) >= 0)
    for members, level in program.sets:
        model.addSOS(level, [variables[column] for column in members])
    model.setObjective(expression(program.objective))
    return variables


def _solve(model: Any, program: Program, job: Job) -> Outcome:
    started = time.monotonic()
    variables = _build(model, program)
    seconds = max(job.seconds - (time.monotonic() - started), 0.0)
    settings: dict[str, OptionValue] = {
        "MIPGap": job.gap,
        "MIPGapAbs": job.absolute_gap,
        "NodeLimit": job.nodes or math.inf,
        "Presolve": -1 if job.presolve else 0,
        "NonConvex": 2,
        "DualReductions": 0,
        # Gurobi would otherwise restate ordered sets with Ms of its own.
        "PreSOS1BigM": 0,
    }
    given = job.options.by_solver.get("gurobi", {})
    if job.options.tee or "logfile" in map(str.lower, given):
        settings |= {"LogToConsole": 0, "OutputFlag": 1}
    exact = {"FeasibilityTol": 1e-9, "IntFeasTol": 1e-9, "NumericFocus": 2} if job.careful else {}
    for name, value in (*settings.items(), *given.items(), *exact.items()):
        model.setParam(name, value)
    model.setParam("TimeLimit", min(seconds, model.Params.TimeLimit))
    silence = Silence(job.clock, job.options.tee)
    last = time.monotonic()

    def watch(model: Any, where: int) -> None:
        nonlocal last
        tell, stop = job.watch, job.clock.interrupted
        if where == GRB.Callback.MESSAGE and job.options.tee:
            sys.stdout.write(model.cbGet(GRB.Callback.MSG_STRING))
        if tell and where == GRB.Callback.MIP and time.monotonic() - last > 0.5:
            bound = _widened(model.cbGet(GRB.Callback.MIP_OBJBND))
            stop = silence.call_back(lambda: tell(bound, None))
            last = time.monotonic()
        if stop:
            model.terminate()

    with silence.solving():
        model.optimize(watch)
    if model.Status == GRB.INTERRUPTED:
        job.clock.interrupt()
    points = []
    if model.SolCount:
        points.append(np.zeros(len(program.columns)))
        points[0][list(variables)] = [variable.X for variable in variables.values()]
    if model.Status == GRB.INFEASIBLE:
        return Outcome(Ending.SOLVED, math.inf)
    # IsMIP is 0 for a continuous non-convex model, though Gurobi branches on it.
    may_branch = model.IsMIP or program.degree() > Degree.LINEAR
    bound = _widened(getattr(model, "ObjBound", -math.inf)) if may_branch else -math.inf
    if model.Status == GRB.OPTIMAL:
        is_convex = bound == -math.inf and not model.IsMIP and not model.NodeCount
        return Outcome(Ending.SOLVED, model.ObjVal if is_convex else bound, points)
    if model.Status in _LIMITS:
        return Outcome(
            Ending.STOPPED, bound if model.IsMIP or model.NodeCount else -math.inf, points
        )
    return Outcome(Ending.UNSURE, points=points)


def _widened(bound: float) -> float:
    return bound if abs(bound) < 1e30 else -math.inf
