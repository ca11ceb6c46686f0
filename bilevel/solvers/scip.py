"""SCIP: takes everything."""

import math
import time
from collections.abc import Iterable
from contextlib import redirect_stderr, suppress
from functools import cache
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
import pyscipopt
from pyscipopt import SCIP_EVENTTYPE, SCIP_LPSOLSTAT
from pyscipopt.scip import Expr, Term

from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Ending, Job, Outcome
from bilevel.solvers.options import OptionValue
from bilevel.solvers.residue import without_residue
from bilevel.solvers.scip_lazy import LazyHandler
from bilevel.solvers.silence import Silence
from kkt.algebra.polynomial import Poly, difference
from kkt.algebra.program import Program
from kkt.deadline import check_deadline

_HUGE = 1e19
_EVENTS = SCIP_EVENTTYPE.BESTSOLFOUND | SCIP_EVENTTYPE.NODESOLVED | SCIP_EVENTTYPE.LPEVENT
_SETTINGS = {
    # These argue from "some optimum exists", which fails when the relaxation is unbounded.
    "misc/allowstrongdualreds": False,
    "misc/usesymmetry": 0,
    "timing/clocktype": 2,
}
_INVERSE_RANGES = {
    "asin": (-math.pi / 2, math.pi / 2),
    "acos": (0.0, math.pi),
    "atan": (-math.pi / 2, math.pi / 2),
}


def version() -> str:
    model = pyscipopt.Model()
    return f"{model.getMajorVersion()}.{model.getMinorVersion()}.{model.getTechVersion()}"


@cache
def option_defaults() -> dict[str, OptionValue]:
    return pyscipopt.Model().getParams()


def takes_option(name: str, value: OptionValue) -> bool:
    # After one solve with a log, SCIP sends its errors through Python.
    with Silence(Clock(None)).solving(), redirect_stderr(StringIO()):
        try:
            pyscipopt.Model().setParam(name, value)
        except (ValueError, TypeError, OverflowError):
            return False
    return True


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None


class _Model:
    def __init__(self, program: Program, more_columns: Iterable[int] = ()) -> None:
        self.scip = scip = pyscipopt.Model()
        scip.hideOutput()
        self.size = len(program.columns)
        self.cutoff = math.inf
        self.variables: dict[int, Any] = {}
        self._functions: dict[int, Any] = {}
        for column in sorted({*program.used_columns(), *more_columns}):
            self._add_column(program, column)
        for _, poly, equality in program.rows:
            # Given a term such as 1e-16·x in a nonlinear row, SCIP cuts off feasible points.
            body = self.expression(without_residue(poly, program.columns))
            scip.addCons(body == 0 if equality else body >= 0)
        for members, level in program.sets:
            add = scip.addConsSOS1 if level == 1 else scip.addConsSOS2
            weights = list(range(1, len(members) + 1))
            add([self.variables[column] for column in members], weights)
        linear = {
            m: c
            for m, c in program.objective.items()
            if len(m) < 2 and self._functions.keys().isdisjoint(m)
        }
        objective = self.expression(linear)
        if curved := difference(program.objective, linear):
            excess = scip.addVar(lb=None)
            scip.addCons(self.expression(curved) - excess <= 0)
            objective += excess
        scip.setObjective(objective)

    def _add_column(self, program: Program, column: int) -> None:
        columns = program.columns
        definition = columns.definitions.get(column)
        lower, upper = columns.lower[column], columns.upper[column]
        if definition and not definition.is_alias:
            function, argument, exponent = definition
            inner = self.expression(argument)
            if function == "power":
                whole = exponent == int(exponent) and exponent > 0
                general = pyscipopt.scip.buildGenExprObj(inner)
                self._functions[column] = general ** (int(exponent) if whole else exponent)
                return
            if function not in _INVERSE_RANGES:
                apply = abs if function == "abs" else getattr(pyscipopt, function)
                self._functions[column] = apply(inner)
                return
            lower, upper = _INVERSE_RANGES[function]
        kind = "I" if column in columns.integers else "C"
        self.variables[column] = variable = self.scip.addVar(
            f"x{column}", kind, _finite(lower), _finite(upper)
        )
        if definition is None:
            return
        sine, cosine = pyscipopt.sin(variable), pyscipopt.cos(variable)
        inner = self.expression(definition.argument)
        side = {"power": variable, "asin": sine, "acos": cosine}.get(definition.function)
        self.scip.addCons((sine - inner * cosine if side is None else side - inner) == 0)

    def expression(self, poly: Poly) -> Any:
        check_deadline()
        terms, general = {}, []
        for monomial, coefficient in poly.items():
            if self._functions.keys().isdisjoint(monomial):
                terms[Term(*(self.variables[column] for column in monomial))] = coefficient
            else:
                factors: list[Any] = [
                    self._functions.get(k, self.variables.get(k)) for k in monomial
                ]
                general.append(math.prod(factors, start=coefficient))
        return sum(general, Expr(terms))

    def point(self, solution: Any) -> Any:
        point = np.zeros(self.size)
        for column, variable in self.variables.items():
            point[column] = self.scip.getSolVal(solution, variable)
        return point

    def cut_off(self, cutoff: float) -> None:
        if -math.inf < cutoff < self.cutoff:
            self.cutoff = cutoff
            self.scip.setObjlimit(cutoff)

    def bound(self) -> float:
        bound = self.scip.getDualbound()
        return bound if abs(bound) < _HUGE else math.copysign(math.inf, bound)


class _Watcher(pyscipopt.Eventhdlr):
    def __init__(self, built: _Model, job: Job, silence: Silence) -> None:
        self._built, self._job, self._silence = built, job, silence
        self._last = time.monotonic()
        self._improved = False

    def eventinit(self) -> None:
        self.model.catchEvent(_EVENTS, self)

    def eventexec(self, event: Any) -> None:
        self._improved |= event.getType() == SCIP_EVENTTYPE.BESTSOLFOUND
        if time.monotonic() - self._last < 0.5 or event.getType() == SCIP_EVENTTYPE.BESTSOLFOUND:
            return
        if self._silence.call_back(self._report):
            self.model.interruptSolve()
        self._last = time.monotonic()

    def _report(self) -> None:
        built, model = self._built, self.model
        point = None
        if self._improved:
            point = built.point(model.getBestSol())
        elif model.getLPSolstat() == SCIP_LPSOLSTAT.OPTIMAL:
            point = built.point(None)
        self._improved = False
        cutoff = self._job.watch and self._job.watch(min(built.bound(), built.cutoff), point)
        if cutoff is not None:
            built.cut_off(cutoff)


def solve(program: Program, job: Job) -> Outcome:
    started = time.monotonic()
    built = _Model(program, job.lazy.branch_first if job.lazy else ())
    scip = built.scip
    scip.setParams(_SETTINGS)
    with suppress(KeyError):  # A SCIP without Ipopt.
        scip.setParam("nlpi/ipopt/optfile", str(Path(__file__).with_name("ipopt.opt")))
    scip.setParam("limits/gap", min(job.gap, _HUGE))
    scip.setParam("limits/absgap", job.absolute_gap)
    scip.setParam("limits/totalnodes", job.nodes or -1)
    if not job.presolve:
        scip.setPresolve(pyscipopt.SCIP_PARAMSETTING.OFF)
    if job.few_cuts:
        scip.setSeparating(pyscipopt.SCIP_PARAMSETTING.FAST)
        scip.setParams({"presolving/maxrestarts": 0, "separating/maxrounds": 0})
    if job.few_heuristics:
        scip.setHeuristics(pyscipopt.SCIP_PARAMSETTING.FAST)
    built.cut_off(job.cutoff)
    silence = Silence(job.clock, job.options.tee)
    if job.watch:
        scip.includeEventhdlr(_Watcher(built, job, silence), "watcher", "reports progress")
    handler = job.lazy and LazyHandler(built, job.lazy, silence)
    if handler:
        handler.attach()
    if job.options.tee:
        scip.redirectOutput()
        scip.hideOutput(False)
    scip.setParams(job.options.by_solver.get("scip", {}))
    seconds = max(job.seconds - (time.monotonic() - started), 0.0)
    scip.setParam("limits/time", min(seconds, scip.getParam("limits/time")))
    if job.careful:
        scip.setParam("numerics/feastol", 1e-9)
    with silence.solving():
        try:
            scip.optimize()
        except Exception:  # PySCIPOpt raises a bare Exception for numerical trouble in the LP.
            return Outcome(Ending.UNSURE)
    status = scip.getStatus()
    if status == "userinterrupt":
        job.clock.interrupt()
    if handler and handler.has_failed:
        return Outcome(Ending.STOPPED)
    points = [built.point(solution) for solution in scip.getSols()[:3]]
    if status in ("unbounded", "inforunbd"):
        return Outcome(Ending.UNSURE, points=points)
    if status == "infeasible":
        return Outcome(Ending.SOLVED, built.cutoff, points)
    ending = Ending.SOLVED if status in ("optimal", "gaplimit") else Ending.STOPPED
    return Outcome(ending, min(built.bound(), built.cutoff), points)
