"""Newton steps from a nearly feasible point to one that is feasible to rounding."""

import numpy as np
from highspy import HighsModelStatus

from bilevel.mpec.local.calculus import Calculus
from bilevel.mpec.matrices import joined
from bilevel.mpec.model.problem import Vector
from bilevel.solvers.clock import Clock
from bilevel.solvers.highs import load_lp, set_options
from bilevel.tolerances import FEASIBLE
from kkt.deadline import check_deadline

_EXACT = 1e-13
_STEPS = 30


def project(calculus: Calculus, start: Vector, clock: Clock) -> Vector | None:
    """A feasible point near `start`; None if there seems to be none."""
    best = point = calculus.fit(start)
    least = calculus.violation(point)
    failures = 0
    for _ in range(_STEPS):
        if least <= _EXACT or least == np.inf or not calculus.free:
            break
        check_deadline()
        step = _newton_step(calculus, point, clock)
        if step is None:
            break
        point = calculus.moved(point, step)
        violation = calculus.violation(point)
        failures += violation > 0.7 * least
        if violation < least:
            best, least = point, violation
        done = least <= FEASIBLE
        if violation == np.inf or failures > (0 if done else 4) or (done and clock.over):
            break
    return best if least <= FEASIBLE else None


def _newton_step(calculus: Calculus, point: Vector, clock: Clock) -> Vector | None:
    """The shortest step that meets the linearised rows, magnified past the LP's tolerance."""
    rows = calculus.values(point)[1]
    jacobian = calculus.slopes(point)[1]
    here = point[calculus.free]
    room = np.concatenate([calculus.upper - here, here - calculus.lower])
    worst = min(calculus.shortfalls(rows).max(), 1.0)
    for unit in sorted({max(worst, 1e-7), max(worst, 1e-2)}):
        lp = load_lp(
            np.ones(len(room)),
            joined([[jacobian, -jacobian]]),
            (np.maximum(-rows / unit, -1e15), np.where(calculus.equalities, -rows / unit, np.inf)),
            (np.zeros(len(room)), np.where(room < 1e9 * unit, room / unit, np.inf)),
        )
        set_options(lp, time_limit=float(clock.to_check))
        lp.run()
        if lp.getModelStatus() == HighsModelStatus.kOptimal:
            up, down = np.split(np.array(lp.getSolution().col_value), 2)
            return unit * (up - down)
    return None
