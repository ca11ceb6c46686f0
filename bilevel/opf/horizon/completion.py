"""A point of a horizon's program, from the devices' powers and the prices alone."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from bilevel.arrays import Floats, Ints
from bilevel.opf.horizon.clearing import HorizonClearing
from bilevel.solvers.qcqp.faces import with_sides
from bilevel.solvers.qcqp.program import Solution, read


def completed(
    near: HorizonClearing,
    powers: Mapping[str, Floats],
    prices: Mapping[str, Floats],
    limit_prices: Mapping[str, Floats],
) -> HorizonClearing:
    """`near`, with these families in the units of its own methods, and what follows from them.

    It need not be a KKT point: whatever is wrong with the values given stays wrong.
    """
    problem, layout = near.problem, near.problem.layout
    x, y = np.append(near.solution.x, 0.0), np.append(near.solution.y, 0.0)
    for family, values in powers.items():
        x[layout.columns[family]] = values / problem.unit(family)
    for family in ("ramp", "emitted"):
        x[layout.columns[family]] = 0.0
        missed = problem.program.rows.at(x[:-1]) - problem.program.right
        x[layout.columns[family]] = read(missed, layout.rows[family])
        if family in limit_prices and (layout.rows[family] >= 0).any():
            y[layout.rows[family]] = -limit_prices[family] / problem.price_unit(family)
    _put_network(near, x)
    for family, values in prices.items():
        y[layout.rows[family]] = np.nan_to_num(values) / problem.price_unit(family)
    x, y = x[:-1], y[:-1]
    if "flow" in limit_prices:
        given = np.concatenate([layout.rows[family].ravel() for family in prices])
        y = _with_network_multipliers(
            near, x, y, given, -limit_prices["flow"] / problem.price_unit("flow")
        )
    point = with_sides(Solution(problem.program, x, y, near.solution.side))
    return HorizonClearing(problem, point, near.proven)


def _put_network(near: HorizonClearing, x: Floats) -> None:
    """The power flow of the devices in `x`."""
    problem, columns = near.problem, near.problem.layout.columns
    layout, power = problem.layout, problem.scales.power / problem.network.base_mva
    moved = HorizonClearing(
        problem, Solution(problem.program, x[:-1].copy(), near.solution.y, near.solution.side)
    )
    for period, physics in enumerate(layout.physics):
        flow, angle = moved.power_flow(period), layout.angle_units[period]
        x[columns["flow"][period, layout.branches_on[period]]] = flow.flows / power
        own = physics.follower_values(flow.injection, 0.0 * flow.injection)
        own |= {"angle": flow.angles, "injection": flow.injection}
        units = {"angle": angle, "lossless_angle": angle, "injection": power}
        for family in own.keys() & columns.keys():
            x[columns[family][period]] = own[family] / units.get(family, 1.0)


def _with_network_multipliers(
    near: HorizonClearing, x: Floats, y: Floats, given: Ints, flow_costs: Floats
) -> Floats:
    """Those that best fit the stationarity of the network's columns, with these reduced costs."""
    program, layout = near.problem.program, near.problem.layout
    is_open = np.arange(len(y)) >= layout.device_rows
    is_open[layout.rows["supply"]] = True
    is_open[given[given >= 0]] = False
    wanted, counts = np.zeros(len(x)), np.arange(len(x)) >= layout.device_columns
    wanted[layout.columns["flow"]] = flow_costs
    counts[layout.columns["flow"][~layout.branches_on]] = False
    pull = sparse.csr_array(program.rows.jacobian(x)[is_open][:, counts])
    if not pull.nnz:
        return y
    damping = 1e-12 * sparse.eye_array(pull.shape[0])
    factors = splu(
        sparse.block_array(
            [[sparse.eye_array(pull.shape[1]), pull.T], [pull, -damping]], format="csc"
        )
    )
    for _ in range(2):
        missed = (program.reduced_costs(x, y) - wanted)[counts]
        y[is_open] += factors.solve(np.append(missed, np.zeros(pull.shape[0])))[pull.shape[1] :]
    return y
