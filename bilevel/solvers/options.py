"""The user's own options for the solvers, and their logs.

They apply to the solves that search for a decision and a bound. The checks of an answer keep their
own settings, so no option can make a confirmed answer false.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

OptionValue = bool | int | float | str

_HARMLESS = {
    "scip": r"(branching|conflict|cutselection|display|estimation|heuristics|history|limits|memory"
    r"|nodeselection|parallel|presolving|propagating|randomization|separating|table|timing"
    r"|visual)/.*|lp/(threads|initalgorithm|resolvealgorithm|pricing|scaling|presolving)"
    r"|constraints/.*/(sepafreq|propfreq|maxprerounds)",
    "highs": r"presolve|parallel|threads|random_seed|time_limit|output_flag|log_.*|simplex_.*"
    r"(strategy|_limit)|mip_(rel_gap|abs_gap|max_.*|heuristic_.*|.*_limit|detect_symmetry"
    r"|allow_restart|pscost_minreliable|min_logging_interval|report_level)",
    "gurobi": r"(?i)threads|seed|(time|node|solution|work|softmem|iteration)limit|mipgap(abs)?"
    r"|(mip|numeric|integrality)focus|heuristics|presolve|aggregate|.*cuts|cutpasses|(node)?method"
    r"|outputflag|logfile|logtoconsole|displayinterval|varbranch|branchdir|symmetry|rins"
    r"|norelheur.*|improvestart.*|scaleflag|nodefile.*",
}
"""Options that change how a solver searches, or when it stops, but not what its bound means."""
_TOLERANCES = (
    r"(?i)numerics/(dual)?feastol|.*_feasibility_tolerance|(feasibility|intfeas|optimality)tol"
)


@dataclass(frozen=True)
class SolverOptions:
    """Attributes:
    tee: print each log to `sys.stdout`.
    by_solver: the options that each solver knows, by its name.
    unsafe: the names of those with which a solver's bound is no proof.
    """

    tee: bool = False
    by_solver: Mapping[str, Mapping[str, OptionValue]] = field(default_factory=dict)
    unsafe: tuple[str, ...] = ()


def keeps_proofs(solver: str, name: str, value: OptionValue, default: OptionValue) -> bool:
    """An option that is not known to be harmless is taken to be harmful."""
    if re.fullmatch(_TOLERANCES, name):
        return float(value) <= float(default)
    return re.fullmatch(_HARMLESS[solver], name) is not None


_in_force: ContextVar[SolverOptions | None] = ContextVar("solver options", default=None)


def options_in_force() -> SolverOptions:
    return _in_force.get() or SolverOptions()


@contextmanager
def in_force(options: SolverOptions) -> Iterator[None]:
    """For the jobs in this context and thread that are marked `is_main`."""
    token = _in_force.set(options)
    try:
        yield
    finally:
        _in_force.reset(token)
