"""Solving a program, from the last answer if there is one."""

from collections.abc import Callable

import numpy as np

from bilevel.solvers.qcqp.active_set import polish
from bilevel.solvers.qcqp.interior import guesses
from bilevel.solvers.qcqp.newton_system import NewtonSystem
from bilevel.solvers.qcqp.program import Qcqp, Solution

_WARM_STEPS, _STEPS, _MANY_STEPS = 6, 8, 200


def never() -> bool:
    return False


@np.errstate(all="ignore")  # A search that diverges ends with no answer.
def solve(
    program: Qcqp,
    system: NewtonSystem,
    near: Solution | None = None,
    is_over: Callable[[], bool] = never,
) -> Solution | None:
    """A KKT point, or None if the quick ways find none. Then see whether the program has one."""
    if near is not None:
        found = polish(program, system, near, _WARM_STEPS, is_over, bold_steps=3)
        if found is not None and _is_minimum(found, system):
            return found
    return solve_by_interior(program, system, near, is_over)


def solve_by_interior(
    program: Qcqp, system: NewtonSystem, near: Solution | None, is_over: Callable[[], bool]
) -> Solution | None:
    for start in [near, None] if near else [None]:
        for guess in guesses(program, system, is_over, start):
            if found := polish(program, system, guess, _STEPS, is_over):
                return found
    return None


@np.errstate(all="ignore")
def solve_with_care(
    program: Qcqp,
    system: NewtonSystem,
    start: Solution | None = None,
    is_over: Callable[[], bool] = never,
) -> Solution | None:
    """For a program on which `solve` has failed. `start` is another solver's answer, if any."""
    try:
        for system.pivots in (False, True):
            if start and (found := polish(program, system, start, _MANY_STEPS, is_over)):
                return found
            for guess in guesses(program, system, is_over, is_cautious=True):
                if found := polish(program, system, guess, _MANY_STEPS // 4, is_over):
                    return found
        return None
    finally:
        system.pivots = False


def _is_minimum(found: Solution, system: NewtonSystem) -> bool:
    """Newton's method is as happy with a saddle point."""
    program = found.program
    if program.rows.is_linear:
        return True
    is_free = (found.side == 0) & ~program.is_pinned
    try:
        system.factorise(found.x, found.y, 2.0 * program.quadratic, is_free)
    except ArithmeticError:
        return False
    return system.is_convex
