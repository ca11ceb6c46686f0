"""The single-level reformulation as a file for another solver."""

from pathlib import Path
from typing import Any

from bilevel.errors import InputError
from bilevel.mpec.clock import Clock
from bilevel.mpec.compilation import compile_problem
from bilevel.mpec.formulation import draft, with_bounds
from bilevel.mpec.identities import kkt_program
from bilevel.mpec.options import read_options
from bilevel.mpec.relaxed import relaxed
from bilevel.mpec.result import BigM
from bilevel.mpec.solvers import SCIP
from kkt.algebra.program import Degree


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
    problem = compile_problem(model, followers)
    options = read_options(problem, mode, "auto", big_m, modes)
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
        stated, big_ms = formulation.build(formulation.root), formulation.big_ms
    if stated.degree() > Degree.QUADRATIC:
        raise InputError(
            f"{path}: LP and MPS files hold only linear and quadratic terms, and this "
            "reformulation has others."
        )
    try:
        path.write_bytes(b"")
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}).") from None
    SCIP.module.write(stated, path, problem.scale)
    return big_ms
