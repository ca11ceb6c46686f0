"""Newton's method at a set of binding bounds, which it corrects as it goes. It ends at rounding."""

from collections.abc import Callable

import numpy as np

from bilevel.arrays import Floats
from bilevel.solvers.qcqp.newton_system import NewtonSystem, SingularError
from bilevel.solvers.qcqp.program import Qcqp, Solution
from bilevel.tolerances import MARKET_CONVERGED, MARKET_ROUNDING

_REFINEMENTS = 20
_LONGEST_BOLD_STEP = 3.0
_SHOWS_IN_COST = 1e-13
"""Share of the cost. Misses that are worth more, as at a shedding price, get one more step."""


def polish(
    program: Qcqp,
    system: NewtonSystem,
    start: Solution,
    steps: int,
    is_over: Callable[[], bool],
    bold_steps: int = 0,
) -> Solution | None:
    """A KKT point within so many steps of `start`, which may be that of a similar program.

    A bold step changes every bound that it breaks. The others stop at the first.
    """
    lower, upper, rows = program.lower, program.upper, program.rows
    side = start.side * np.isfinite(np.where(start.side < 0, lower, upper)) * ~program.is_pinned
    x, y, last_error = start.x, start.y, np.inf
    seen: set[int] = set()
    converged: Solution | None = None
    for count in range(steps + 1):
        x = np.where(side < 0, lower, np.where(side > 0, upper, np.clip(x, lower, upper)))
        here = Solution(program, x, y, side)
        reduced, missed, price = here.reduced_costs, rows.at(x) - program.right, here.price_unit
        is_free = (side == 0) & ~program.is_pinned
        unmet = np.where(is_free, np.abs(reduced), side * reduced).max(initial=0.0) / price
        error = max(unmet, np.abs(missed).max(initial=0.0))
        if error < (MARKET_ROUNDING if error > 0.3 * last_error else MARKET_CONVERGED):
            if converged or abs(y @ missed) <= _SHOWS_IN_COST * (1.0 + abs(program.value(x))):
                return here
            converged = here
        elif converged:
            break
        if count == steps or is_over() or not error < np.inf:
            break
        try:
            system.factorise(
                x, y, 2.0 * program.quadratic + 1e-3 * min(error, 1e-3) * rows.is_curved, is_free
            )
            precision = 0.1 * MARKET_CONVERGED + (0.0 if rows.is_linear else 1e-3 * error**2)
            precision = min(precision, 1e-3 * error)
            dx, dy, left = system.solve(reduced, missed, _REFINEMENTS, precision)
        except SingularError:
            break
        change = 2.0 * program.quadratic * dx - rows.pull(x, dy)
        if not rows.is_linear:
            change -= rows.curvature(y, dx)
        # What must stay at least zero, and how far it falls: room, or a bound's multiplier.
        room = np.where(is_free, np.where(dx > 0, upper - x, x - lower), -side * reduced / price)
        fall = np.where(is_free, np.abs(dx), side * change / price)
        (broken,) = np.nonzero(fall - room > 0.1 * MARKET_CONVERGED)
        length, last_error = 1.0, error
        if len(broken):
            is_short = max(np.abs(dx).max(), np.abs(dy).max() / price) < _LONGEST_BOLD_STEP
            if bold_steps and is_short and left < 1e-3 * error:
                bold_steps -= 1
            else:
                reach = _reach(room[broken], fall[broken])
                length = float(reach.min())
                broken = broken[reach <= length * (1.0 + 1e-9)]
            side = side.copy()
            side[broken] = np.sign(dx[broken])
            if (key := hash(side.tobytes())) in seen:
                break
            seen = seen | {key} if length < 1e-14 else set()
        x, y = x + length * dx, y + length * dy
    return converged


def _reach(room: Floats, fall: Floats) -> Floats:
    return np.maximum(room, 0.0) / np.maximum(fall, 1e-300)
