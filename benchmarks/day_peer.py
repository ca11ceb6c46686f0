"""A market over several periods with losses, in Ipopt, written apart from our own two forms."""

import time

import casadi
import numpy as np

from bilevel import Network


def ipopt_day(day: Network, losses: str) -> tuple[float, float]:
    """The cost and the seconds, for one island with ramps and cyclic storage, hour by hour."""
    units, lines, store, base = day.generators, day.branches, day.storage, day.base_mva
    count, identity = len(day.horizon), np.eye(len(day.buses))
    start, end, at_unit, at_store = (
        identity[day.positions(buses)]
        for buses in (lines.from_bus, lines.to_bus, units.bus, store.bus)
    )
    free = np.delete(identity, np.argmax(day.buses.is_reference), axis=1)
    b, incidence = 1 / (lines.x * lines.tap), start - end
    by_angle = b[:, None] * incidence @ free
    shift_factors = by_angle @ np.linalg.solve(free.T @ incidence.T @ by_angle, free.T)
    b_loss = shift_factors.T @ (lines.r[:, None] * shift_factors)

    problem = casadi.Opti()
    g, angles = problem.variable(len(units), count), problem.variable(free.shape[1], count)
    charge, discharge, level = (problem.variable(len(store), count) for _ in range(3))

    def within(lower: object, values: casadi.MX, upper: object) -> None:
        shape = values.shape[::-1]
        low, high = (np.broadcast_to(one, shape).ravel() / base for one in (lower, upper))  # type: ignore[call-overload]
        problem.subject_to(problem.bounded(low, casadi.vec(values), high))

    flows = casadi.sparsify(casadi.DM(by_angle)) @ angles
    within(units.p_min_mw, g, units.p_max_mw * day.by_period("generators.availability"))
    within(-units.ramp_down_mw, g[:, 1:] - g[:, :-1], units.ramp_up_mw)
    within(-lines.rating_mw, flows, lines.rating_mw)
    within(0.0, charge, store.charge_mw)
    within(0.0, discharge, store.discharge_mw)
    within(0.0, level, store.energy_mwh)
    stored = (
        np.diag(store.charge_efficiency) @ charge
        - np.diag(1 / store.discharge_efficiency) @ discharge
    )
    problem.subject_to(
        casadi.vec(level - casadi.horzcat(level[:, -1], level[:, :-1]) - stored) == 0
    )
    demand = (day.by_period("buses.demand_mw") + day.buses.shunt_mw).T / base
    injection = at_unit.T @ g + at_store.T @ (discharge - charge) - demand
    lost = (
        injection * (b_loss @ injection)
        if losses == "nodal"
        else 0.5 * (start + end).T * lines.r @ flows**2
    )
    problem.subject_to(casadi.vec(injection - lost - incidence.T @ flows) == 0)
    cost = casadi.sum2(
        units.cost_quadratic[None] @ (base * g) ** 2 + units.cost_linear[None] @ (base * g)
    )
    problem.minimize(cost)
    problem.solver(
        "ipopt", {"print_time": False, "expand": True}, {"print_level": 0, "sb": "yes", "tol": 1e-9}
    )
    started = time.perf_counter()
    found = problem.solve()
    return found.value(cost) + count * units.cost_constant.sum(), time.perf_counter() - started
