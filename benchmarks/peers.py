"""Other tools' OPFs of a `Network`. Each gives its cost in $/h, or NaN, and its seconds."""

import io
import logging
import time
import warnings
from contextlib import redirect_stdout
from typing import Any

import casadi
import numpy as np
import pypsa
from pypower import api as pypower
from scipy import sparse

from bilevel import Network
from bilevel.opf.ac import pypower_case

Timed = tuple[float, float]


def ipopt(network: Network) -> Timed:
    """The Modified DCOPF in its sparse form. Only the solve is timed, not CasADi's set-up."""
    buses, units, lines, base = (
        network.buses,
        network.generators,
        network.branches,
        network.base_mva,
    )
    identity = sparse.eye_array(len(buses)).tocsr()
    start, end, at_bus = (
        identity[network.positions(numbers)]
        for numbers in (lines.from_bus, lines.to_bus, units.bus)
    )
    free = np.delete(np.arange(len(buses)), np.argmax(buses.is_reference)).tolist()
    incidence, reduced, to_bus, spread = (
        casadi.DM(sparse.csc_matrix(matrix))
        for matrix in (start - end, (start - end)[:, free], at_bus.T, identity[:, free])
    )
    b, shift = 1 / (lines.x * lines.tap), np.radians(lines.shift_deg)
    g = casadi.SX.sym("g", len(units))
    delta, theta, u = (casadi.SX.sym(name, len(free)) for name in ("delta", "theta", "u"))
    injection = to_bus @ g - (buses.demand_mw + buses.shunt_mw) / base
    flows = b * (reduced @ delta - shift)
    equations = casadi.vertcat(
        incidence.T @ flows - injection + injection * (spread @ u),
        reduced.T @ (b * (reduced @ theta)) - injection[free],
        reduced.T @ (b * (reduced @ u) - lines.r * b**2 * (reduced @ theta)),
    )
    by_angle = np.sort(b * (np.radians([lines.angle_min_deg, lines.angle_max_deg]) - shift), axis=0)
    lower, upper = np.clip(by_angle, -lines.rating_mw / base, lines.rating_mw / base)
    cost = casadi.sum1(units.cost_quadratic * (base * g) ** 2 + units.cost_linear * base * g)
    solver = casadi.nlpsol(
        "opf",
        "ipopt",
        {"x": casadi.vertcat(g, delta, theta, u), "f": cost, "g": casadi.vertcat(equations, flows)},
        {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "max_wall_time": 120.0}},
    )
    zero, far = np.zeros(equations.shape[0]), np.full(3 * len(free), np.inf)
    started = time.perf_counter()
    found = solver(
        lbx=np.concatenate([units.p_min_mw / base, -far]),
        ubx=np.concatenate([units.p_max_mw / base, far]),
        lbg=np.concatenate([zero, lower]),
        ubg=np.concatenate([zero, upper]),
    )
    seconds = time.perf_counter() - started
    total = float(found["f"]) + units.cost_constant.sum()
    return total if solver.stats()["success"] else np.nan, seconds


def pypower_opf(network: Network, is_ac: bool) -> Timed:
    """`runopf` or `rundcopf`."""
    case, solve = pypower_case(network), pypower.runopf if is_ac else pypower.rundcopf
    started = time.perf_counter()
    with warnings.catch_warnings(), redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        solved = solve(case, pypower.ppoption(VERBOSE=0, OUT_ALL=0))
    return solved["f"] if solved["success"] else np.nan, time.perf_counter() - started


def pypsa_opf(network: Network, loss_tangents: int) -> Timed:
    """Building and solving its model with HiGHS, with no phase shifts or angle limits.

    The rest of `optimize` is left out, since it inverts a dense matrix to find the angles.
    """
    logging.disable(logging.CRITICAL)
    buses, units, lines, base = (
        network.buses,
        network.generators,
        network.branches,
        network.base_mva,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        grid: Any = pypsa.Network()
        names = buses.number.astype(str)
        grid.add("Bus", names)
        grid.add("Load", names, bus=names, p_set=buses.demand_mw + buses.shunt_mw)
        size = np.maximum(np.maximum(units.p_max_mw, -units.p_min_mw), 1.0)
        grid.add(
            "Generator",
            units.row.astype(str),
            bus=units.bus.astype(str),
            p_nom=size,
            p_min_pu=units.p_min_mw / size,
            p_max_pu=units.p_max_mw / size,
            marginal_cost=units.cost_linear,
            marginal_cost_quadratic=units.cost_quadratic,
        )
        grid.add(
            "Line",
            lines.row.astype(str),
            bus0=lines.from_bus.astype(str),
            bus1=lines.to_bus.astype(str),
            x=lines.x * lines.tap / base,
            r=np.maximum(lines.r, 0.0) / base,
            s_nom=np.minimum(lines.rating_mw, buses.demand_mw.sum()),
        )
        started = time.perf_counter()
        model = grid.optimize.create_model(transmission_losses=loss_tangents)
        _, ending = model.solve("highs", "direct", output_flag=False, time_limit=60.0)
    seconds = time.perf_counter() - started
    cost = model.objective.value + units.cost_constant.sum() if ending == "optimal" else np.nan
    return cost, seconds
