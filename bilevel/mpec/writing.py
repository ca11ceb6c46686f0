"""The single-level reformulation as a file for another solver."""

import math
import re
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from bilevel.errors import InputError
from bilevel.files.atomic import check_writable, whole_file
from bilevel.mpec.model.compilation import compile_problem
from bilevel.mpec.model.identities import kkt_program
from bilevel.mpec.model.options import read_options
from bilevel.mpec.model.reading import read_model
from bilevel.mpec.model.settings import Settings
from bilevel.mpec.reformulation.formulation import draft, with_bounds
from bilevel.mpec.result import BigM
from bilevel.mpec.search.relaxed import relaxed
from bilevel.solvers.clock import Clock
from kkt.algebra.polynomial import Poly, is_number, scaled
from kkt.algebra.program import Degree, Program

_KEYWORDS = frozenset(
    {"bin", "binary", "bound", "bounds", "end", "free", "gen", "general", "inf", "infinity"}
    | {"max", "maximize", "min", "minimize", "semi", "sos", "st", "subject"}
)


def write_reformulation(
    model: Any,
    followers: Any,
    path: str | Path,
    mode: str = "sos1",
    big_m: Any = None,
    *,
    modes: Any = None,
) -> tuple[BigM, ...]:
    """Write the leader's problem under the followers' KKT conditions to a .lp or .mps file.

    The objective and the user's variables keep their units; rows and multipliers are scaled.
    Nothing checks what another solver makes of the file, so look at the Ms that are returned:
    one that is not proven can cut off the optimum.
    """
    path = Path(path)
    if path.suffix not in (".lp", ".mps"):
        raise InputError(f"{path}: the name must end in .lp or .mps.")
    check_writable(path)
    problem = compile_problem(read_model(model, followers), keep_units=True)
    options = read_options(problem, Settings(mode, big_m=big_m, modes=modes))
    big_ms: tuple[BigM, ...] = ()
    if mode == "nlp":
        stated = relaxed(problem.with_kkt_of(problem.followers), 1e-6)
    else:
        if mode == "auto":
            mode = "big_m" if options.big_ms else "sos1"
        program = kkt_program(problem, problem.followers)
        formulation = draft(program, problem.followers, mode, options.modes)
        if "big_m" in formulation.modes.values():
            formulation = with_bounds(formulation, problem, problem.followers, options, Clock(60))
        stated, big_ms = formulation.build(formulation.root, exact=True), formulation.big_ms
    if stated.degree() > Degree.QUADRATIC:
        raise InputError(
            f"{path}: LP and MPS files hold only linear and quadratic terms, and this "
            "reformulation has others."
        )
    with whole_file(path) as unfinished:
        options_of_writer = {"symbolic_solver_labels": True}
        _as_pyomo(stated, problem.scale).write(
            str(unfinished), path.suffix[1:], io_options=options_of_writer
        )
        unfinished.write_text(_portable(unfinished.read_text()))
    return big_ms


def _portable(text: str) -> str:
    """Gurobi rejects the SOS heading that Pyomo repeats in MPS, and SCIP its "x ^ 2" in LP."""
    before, heading, after = text.replace(" ^ 2", "^2").partition("\nSOS\n")
    return before + heading + after.replace("\nSOS\n", "\n")


def _as_pyomo(program: Program, scale: float) -> pyo.ConcreteModel:
    """A flat model for Pyomo's writers. Its objective is the program's times `scale`."""
    model, columns = pyo.ConcreteModel(name="bilevel"), program.columns

    def declare(wanted: str, component: Any) -> Any:
        name = re.sub(r"[^A-Za-z0-9_]+", "_", wanted).strip("_")[:200]
        if not name[:1].isalpha() or name.lower() in _KEYWORDS:
            name = f"v_{name}"
        while hasattr(model, name):
            name += f"_{len(model.component_map())}"
        model.add_component(name, component)
        return component

    variables = {}
    for k in program.used_columns():
        domain = pyo.Integers if k in columns.integers else pyo.Reals
        bounds = float(columns.lower[k]), float(columns.upper[k])
        variables[k] = declare(columns.names[k], pyo.Var(domain=domain, bounds=bounds))
    # A row with no variable in it still has to be written if it cannot hold.
    one = declare("one", pyo.Var(bounds=(1, 1)))

    def expression(poly: Poly) -> Any:
        terms = (math.prod((variables[k] for k in m), start=c) for m, c in poly.items())
        return poly.get((), 0.0) * one if is_number(poly) else pyo.quicksum(terms)

    sense = pyo.minimize if scale > 0 else pyo.maximize
    declare("leader", pyo.Objective(expr=expression(scaled(program.objective, scale)), sense=sense))
    for name, poly, equality in program.rows:
        if poly:
            body = expression(poly)
            declare(name, pyo.Constraint(expr=body == 0 if equality else body >= 0))
    for members, level in program.sets:
        ordered = [variables[k] for k in members]
        declare("ordered", pyo.SOSConstraint(rule=lambda _, ordered=ordered: ordered, sos=level))
    return model
