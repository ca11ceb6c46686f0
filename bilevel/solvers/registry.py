"""The solvers, and what each can take."""

import math
from dataclasses import dataclass
from importlib import import_module
from types import ModuleType

from bilevel.errors import InputError
from bilevel.solvers.job import Ending, Job, Outcome
from bilevel.tolerances import LARGEST_COEFFICIENT
from kkt.algebra.program import Degree, Program
from kkt.sides import INFINITE


@dataclass(frozen=True)
class Solver:
    name: str
    title: str
    degree: Degree
    ordered_sets: bool
    ignores_case: bool = False
    """In the names of its options."""

    @property
    def module(self) -> ModuleType:
        try:
            return import_module(f"bilevel.solvers.{self.name}")
        except ImportError as error:
            raise InputError(f"{self.title} is not installed ({error}).") from None

    def takes(self, program: Program) -> bool:
        return program.degree() <= self.degree and (self.ordered_sets or not program.sets)

    def solve(self, program: Program, job: Job) -> Outcome:
        columns = program.columns
        if any(low > high for low, high in zip(columns.lower, columns.upper, strict=True)):
            return Outcome(Ending.SOLVED, math.inf)
        if _has_vast_numbers(program):
            return Outcome(Ending.VAST)
        if job.options.tee:
            hint = "; 'infeasible' means that nothing beats the best answer" * (
                job.cutoff < math.inf
            )
            print(f"-- {self.title}, on a scaled program of {len(program.rows)} rows{hint}")
        outcome = self.module.solve(program, job)
        for point in outcome.points:
            columns.complete(point)
        return outcome


def _has_vast_numbers(program: Program) -> bool:
    """A solver would refuse them, or read them as infinite. A limit that far off does no harm."""
    polys = [(program.objective, True), *((row.poly, row.equality) for row in program.rows)]
    return not all(
        abs(c) < LARGEST_COEFFICIENT if monomial else (abs(c) if is_exact else -c) < INFINITE
        for poly, is_exact in polys
        for monomial, c in poly.items()
    )


SCIP = Solver("scip", "SCIP", Degree.NONLINEAR, ordered_sets=True)
HIGHS = Solver("highs", "HiGHS", Degree.LINEAR, ordered_sets=False)
GUROBI = Solver("gurobi", "Gurobi", Degree.QUADRATIC, ordered_sets=True, ignores_case=True)
SOLVERS = {solver.name: solver for solver in (SCIP, HIGHS, GUROBI)}


def solver_versions() -> dict[str, str]:
    """The version of each installed solver."""
    versions = {}
    for name, solver in SOLVERS.items():
        try:
            versions[name] = solver.module.version()
        except InputError:
            continue
    return versions


def gurobi_is_licensed() -> bool:
    try:
        return GUROBI.module.has_full_licence()
    except InputError:
        return False


def free_solver_for(program: Program) -> Solver:
    """The quickest solver that takes the program and needs no licence."""
    return HIGHS if HIGHS.takes(program) else SCIP
