"""Choosing a mode and a solver, and refusing a combination before any time is spent on it."""

from dataclasses import dataclass

from bilevel.errors import InputError
from bilevel.mpec.model.options import Options
from bilevel.mpec.model.problem import Problem
from bilevel.mpec.reformulation.formulation import Formulation, draft
from bilevel.solvers.registry import GUROBI, SCIP, SOLVERS, Solver, gurobi_is_licensed
from kkt.algebra.program import Degree, Program


@dataclass(frozen=True)
class Choice:
    """`tentative` means big_m only if every M turns out to be proven, and sos1 otherwise."""

    mode: str
    solver: Solver
    reason: str
    formulation: Formulation
    tentative: bool = False


def choose(problem: Problem, program: Program, options: Options) -> Choice:
    mode, reason, tentative = options.mode, f"mode='{options.mode}' was asked for.", False
    if mode == "auto":
        if options.big_ms:
            mode, reason = "big_m", "Values of M were given."
        elif options.solver != "auto" and not SOLVERS[options.solver].ordered_sets:
            mode, reason = "big_m", f"{SOLVERS[options.solver].title} has no SOS1 constraints."
        elif program.degree() == Degree.LINEAR and not options.modes:
            mode, tentative = "big_m", True
            reason = "The problem is linear and every M is proven, so it is an exact MILP."
        else:
            mode, reason = "sos1", "SOS1 is exact with no bound on the multipliers."
    formulation = draft(program, problem.followers, mode, options.modes)
    stated = formulation.build(formulation.root)
    if options.solver == "auto":
        solver = GUROBI if GUROBI.takes(stated) and gurobi_is_licensed() else SCIP
    else:
        solver = SOLVERS[options.solver]
        _refuse_if_unfit(solver, mode, program, stated)
    return Choice(mode, solver, reason, formulation, tentative)


def _refuse_if_unfit(solver: Solver, mode: str, program: Program, stated: Program) -> None:
    works = f"mode='{mode}' with solver='scip'"
    if stated.degree() > solver.degree:
        parts = [("objective", stated.objective), *((row.name, row.poly) for row in stated.rows)]
        name, degree = next(
            (name, degree)
            for name, poly in parts
            if (degree := Program(stated.columns, poly).degree()) > solver.degree
        )
        cause = f"'{name}' is {degree.name.lower()}"
    elif not solver.ordered_sets and (mode == "sos1" or stated.sets):
        cause = "it has no SOS1 constraints"
    else:
        return
    if solver.takes(program):
        works += f", or mode='big_m' with solver='{solver.name}'"
    raise InputError(
        f"{solver.title} cannot take this model in mode '{mode}': {cause}. Use {works}."
    )


def refuse_if_unfit_for_nlp(program: Program, options: Options) -> None:
    """The relaxed products are quadratic, and a local method cannot branch."""
    if program.columns.integers or program.sets:
        names = [f"'{program.columns.names[k]}' is integer" for k in program.columns.integers]
        raise InputError(
            f"mode='nlp' is for continuous problems, and {(names or ['the leader has an SOS'])[0]}."
            " Use mode='sos1' with solver='scip'."
        )
    if options.solver != "auto":
        solver = SOLVERS[options.solver]
        if solver.degree < max(Degree.QUADRATIC, program.degree()):
            raise InputError(
                f"{solver.title} cannot take this model in mode 'nlp': it is nonlinear. "
                "Use mode='nlp' with solver='scip'."
            )
