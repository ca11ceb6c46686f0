"""Linear programs, given as arrays."""

import math
from typing import NamedTuple

import numpy as np
from highspy import HighsModelStatus as Code
from scipy import sparse

from bilevel.arrays import Floats
from bilevel.solvers.highs import load_lp


class Minimum(NamedTuple):
    """`value` is +∞ if the program is infeasible, and −∞ if it has no proven bound."""

    value: float
    point: Floats | None = None


def minimise(
    cost: Floats,
    matrix: Floats | sparse.sparray,
    row_bounds: tuple[Floats, Floats],
    bounds: tuple[Floats, Floats],
) -> Minimum:
    lp = load_lp(cost, matrix, row_bounds, bounds)
    lp.setOptionValue("presolve", "off")
    lp.setOptionValue("primal_feasibility_tolerance", 1e-10)
    lp.setOptionValue("dual_feasibility_tolerance", 1e-10)
    lp.run()
    if lp.getModelStatus() == Code.kOptimal:
        return Minimum(lp.getObjectiveValue(), np.array(lp.getSolution().col_value))
    return Minimum(math.inf if lp.getModelStatus() == Code.kInfeasible else -math.inf)


def minimise_within(cost: Floats, limits: Floats, room: Floats) -> Minimum:
    """The least cost·t where limits·t <= room. `room` is at least zero."""
    if len(cost) == 1:
        rises = limits[:, 0] * -np.sign(cost[0])
        reach = (room[rises > 0] / rises[rises > 0]).min(initial=math.inf) if cost[0] else 0.0
        if reach == math.inf:
            return Minimum(-math.inf)
        return Minimum(-abs(cost[0]) * reach, -np.sign(cost) * reach)
    free = np.full(len(cost), math.inf)
    return minimise(cost, limits, (np.full(len(room), -math.inf), room), (-free, free))
