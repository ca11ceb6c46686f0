"""What HiGHS can prove of a program with linear rows: that it has no point, or no least cost."""

from typing import Any, NamedTuple

import numpy as np
from highspy import HighsModelStatus as Code
from scipy import sparse

from bilevel.arrays import Floats, Ints
from bilevel.solvers.highs import load_lp
from bilevel.solvers.qcqp.program import Qcqp, Solution
from bilevel.tolerances import MARKET_KKT_PRICE, MARKET_ROUNDING


class Shortfall(NamedTuple):
    """The least total by which some rows must be missed, what each lacks, and the multipliers."""

    total: float
    lacking: Floats
    reduced_costs: Floats


def _run(
    program: Qcqp,
    cost: Floats,
    matrix: sparse.sparray,
    bounds: tuple[Floats, Floats],
    seconds: float,
) -> Any:
    lp = load_lp(cost, matrix, (program.right, program.right), bounds)
    lp.setOptionValue("primal_feasibility_tolerance", MARKET_ROUNDING)
    lp.setOptionValue("dual_feasibility_tolerance", MARKET_ROUNDING)
    lp.setOptionValue("time_limit", float(seconds))
    lp.run()
    return lp


def least_shortfall(program: Qcqp, soft: Ints, weights: Floats, seconds: float) -> Shortfall | None:
    """With the `soft` rows missed at these weights. None if HiGHS gives no answer."""
    rows, count = program.rows, len(soft)
    slack = sparse.csr_array((np.ones(count), (soft, np.arange(count))), (rows.count, count))
    cost = np.concatenate([np.zeros(rows.columns), weights, weights])
    lower = np.append(program.lower, np.zeros(2 * count))
    upper = np.append(program.upper, np.full(2 * count, np.inf))
    lp = _run(program, cost, sparse.hstack([rows.matrix, slack, -slack]), (lower, upper), seconds)
    if lp.getModelStatus() != Code.kOptimal:
        return None
    found = lp.getSolution()
    short, over = np.reshape(found.col_value[rows.columns :], (2, count))
    return Shortfall(lp.getObjectiveValue(), short - over, np.array(found.col_dual[: rows.columns]))


def falling_ray(program: Qcqp, seconds: float) -> Floats | None:
    """A direction that keeps every row and bound, along which the cost falls without end."""
    is_flat = program.quadratic == 0
    lower, upper = (
        -1.0 * (np.isinf(program.lower) & is_flat),
        1.0 * (np.isinf(program.upper) & is_flat),
    )
    still = Qcqp(program.rows, 0.0 * program.right, lower, upper, program.cost, program.quadratic)
    lp = _run(still, program.cost, program.rows.matrix, (lower, upper), seconds)
    if lp.getModelStatus() == Code.kOptimal and lp.getObjectiveValue() < -MARKET_KKT_PRICE:
        return np.array(lp.getSolution().col_value)
    return None


def vertex(program: Qcqp, seconds: float) -> Solution | None:
    """The simplex method's answer, with any squares in the cost left out."""
    lp = _run(program, program.cost, program.rows.matrix, (program.lower, program.upper), seconds)
    if lp.getModelStatus() != Code.kOptimal:
        return None
    found = lp.getSolution()
    x, reduced = np.array(found.col_value), np.array(found.col_dual)
    return Solution(program, x, np.array(found.row_dual), -np.sign(reduced))
