"""Words, and proofs, for a horizon with no solution. They name the element and the period."""

import numpy as np
from scipy import sparse

from bilevel.arrays import Floats
from bilevel.errors import listed
from bilevel.opf.horizon.inputs import retention
from bilevel.opf.horizon.problem import HorizonProblem
from bilevel.solvers.qcqp.program import read
from bilevel.tolerances import MARKET_EXCUSED, MARKET_INFEASIBLE

_LIMITS = {
    "ramp": ("generators", "the ramp limit"),
    "level": ("storage", "the level"),
    "discharge": ("storage", "the discharge"),
    "charge": ("storage", "the charge"),
    "flow": ("branches", "the flow"),
    "dc_flow": ("dc_lines", "the flow"),
    "generation": ("generators", "the output"),
    "bid": ("bids", "the quantity"),
    "shed": ("buses", "the shed load"),
}
_OWN_ROW = 10.0
"""The weight of a miss in a device's own row, so that a miss of the demand is preferred."""


def plain_obstacle(problem: HorizonProblem) -> str | None:
    """What proves, with no solve, that there is no solution."""
    return _crossed(problem) or _ramp(problem) or _level(problem) or _supply(problem)


def _clear(problem: HorizonProblem) -> float:
    return MARKET_INFEASIBLE * problem.scales.power


def _crossed(problem: HorizonProblem) -> str | None:
    program = problem.program
    if (is_crossed := program.lower > program.upper).any():
        for name, (table, what) in _LIMITS.items():
            for period, at in np.argwhere(read(is_crossed, problem.layout.columns[name])):
                element = problem.network.table(table).label(at)
                return f"the limits on {what} of {element} cross{problem.in_period(period)}"
    return None


def _ramp(problem: HorizonProblem) -> str | None:
    units, inputs = problem.network.generators, problem.inputs
    if (problem.layout.columns["ramp"] < 0).all():
        return None
    low = high = np.nan_to_num(units.p_initial_mw)
    for period, (down, up) in enumerate(zip(*problem.poser.ramp_limits(inputs), strict=True)):
        least, most = inputs.p_min[period], inputs.p_max[period]
        low, high = low + down, high + up
        for at in np.flatnonzero((high < least - _clear(problem)) | (low > most + _clear(problem))):
            need = (
                f"at least {least[at]:.6g} MW, but can ramp up only to {high[at]:.6g} MW"
                if high[at] < least[at]
                else f"at most {most[at]:.6g} MW, but can ramp down only to {low[at]:.6g} MW"
            )
            return f"{units.label(int(at))}{problem.in_period(period)} must make {need}"
        low, high = np.maximum(low, least), np.minimum(high, most)
    return None


def _level(problem: HorizonProblem) -> str | None:
    network, inputs = problem.network, problem.inputs
    storage, column, floor = network.storage, network.by_period, problem.poser.level_min
    if not len(storage):
        return None
    hours, inflow = network.horizon.hours[:, None], column("storage.inflow_mw")
    into = column("storage.charge_efficiency")
    rise = hours * (np.where(into > 0, inputs.charge_max, 0.0) * into + inflow)
    fall = hours * (
        inputs.discharge_max / column("storage.discharge_efficiency") - np.minimum(inflow, 0)
    )
    low, high, start = floor[-1], inputs.level_max[-1], storage.initial_mwh * ~storage.is_cyclic
    for period, kept in enumerate(retention(network)):
        least, most = floor[period], inputs.level_max[period]
        low, high = (
            kept * np.where(kept > 0, end, 0.0) + start * (not period) for end in (low, high)
        )
        low, high = low - fall[period], high + rise[period]
        for at in np.flatnonzero((high < least - _clear(problem)) | (low > most + _clear(problem))):
            need = (
                f"at least {least[at]:.6g} MWh, but can fill only to {high[at]:.6g} MWh"
                if high[at] < least[at]
                else f"at most {most[at]:.6g} MWh, but can empty only to {low[at]:.6g} MWh"
            )
            return f"{storage.label(int(at))}{problem.in_period(period)} must hold {need}"
        low, high = np.maximum(low, least), np.minimum(high, most)
    return None


def _supply(problem: HorizonProblem) -> str | None:
    """Whatever the lines can carry. With no negative resistance, losses deepen a shortage."""
    layout, program, power = problem.layout, problem.program, problem.scales.power
    count, size = layout.rows["supply"].shape
    islands = np.array([one.topology.island for one in layout.physics])
    is_passive = np.array([(one.conductance >= 0).all() for one in layout.physics])
    for group in (np.zeros_like(islands), islands):
        places = (group + size * np.arange(count)[:, None]).ravel()
        summing = sparse.csr_array(
            (np.ones(len(places)), (places, np.arange(len(places)))), shape=(len(places),) * 2
        )
        shares = sparse.coo_array(summing @ problem.injections)
        shares.eliminate_zeros()
        wanted = summing @ program.right[layout.rows["supply"].ravel()]
        for sign, applies in ((1.0, is_passive), (-1.0, np.full(count, program.rows.is_linear))):
            ends = np.where(
                sign * shares.data > 0, program.upper[shares.col], program.lower[shares.col]
            )
            lack = sign * (wanted - np.bincount(shares.row, shares.data * ends, len(wanted)))
            lack = power * lack.reshape(count, size)
            for period, label in np.argwhere((lack > _clear(problem)) & applies[:, None]):
                buses = problem.network.buses.number[group[period] == label].tolist()
                place = (
                    "the network" if len(buses) == size else f"the island of bus {listed(buses)}"
                )
                amount = f"{lack[period, label]:.6g} MW"
                fault = (
                    f"is short of {amount} of supply"
                    if sign > 0
                    else f"must take {amount} more than it can"
                )
                return f"{place} {fault}{problem.in_period(period)}"
    return None


def shortfall(problem: HorizonProblem, seconds: float) -> str | None:
    """For linear rows: where the nearest dispatch misses, if it is proven that every one does."""
    from bilevel.solvers.qcqp.verdicts import least_shortfall  # HiGHS's adapter loads Pyomo.

    layout, network, power = problem.layout, problem.network, problem.scales.power
    families = {name: layout.rows[name] for name in ("supply", "storage", "ramp", "emitted")}
    soft = np.concatenate([family[family >= 0] for family in families.values()])
    weights = np.where(np.arange(len(soft)) < families["supply"].size, 1.0, _OWN_ROW)
    found = least_shortfall(problem.program, soft, weights, seconds)
    if found is None or found.total <= MARKET_EXCUSED:
        return None
    lacking = np.zeros(problem.program.rows.count)
    lacking[soft] = found.lacking * (np.abs(found.lacking) > 1e-3 * np.abs(found.lacking).max())
    missed = power * read(lacking, families["supply"])
    parts = [
        f"{network.buses.label(at)} is {'short' if missed[period, at] > 0 else 'in surplus'} by "
        f"{abs(missed[period, at]):.4g} MW{problem.in_period(period)}"
        for period, at in np.argwhere(missed)
    ]
    held = _binding(problem, found.reduced_costs, np.flatnonzero(missed.any(axis=1))[:1])
    for name, table, what in (
        ("storage", "storage", "level"),
        ("ramp", "generators", "ramp limit"),
    ):
        parts += [
            f"{network.table(table).label(at)} cannot keep its {what}{problem.in_period(period)}"
            for period, at in np.argwhere(read(lacking, families[name]))
        ]
    parts += ["the emission cap is passed"] * bool(read(lacking, families["emitted"]).any())
    limits = f"; the limits that bind are {listed(held)}" if held else ""
    return f"at the nearest dispatch, {listed(parts, 3)}{limits}"


def _binding(problem: HorizonProblem, reduced: Floats, first: np.ndarray) -> list[str]:
    """Those nearest in time to the first miss come first. Plain capacities are not named."""
    layout, found = problem.layout, []
    binds = (np.abs(reduced) > 1e-6) & ~problem.program.is_pinned
    for rank, (name, (table, what)) in enumerate(list(_LIMITS.items())[:6]):
        for period, at in np.argwhere(read(binds, layout.columns[name])):
            label = f"{what} of {problem.network.table(table).label(at)}{problem.in_period(period)}"
            found.append((abs(period - first).sum(), rank, label))
    cap = ["the emission cap"] * bool(read(binds, layout.columns["emitted"]).any())
    return cap + [label for _, _, label in sorted(found)]


def runaway(problem: HorizonProblem, seconds: float) -> str | None:
    """For linear rows that can be met: what can grow without end, at a gain."""
    from bilevel.solvers.qcqp.verdicts import falling_ray, least_shortfall

    none = np.zeros(0, dtype=np.int64)
    ray = falling_ray(problem.program, seconds)
    if ray is not None and least_shortfall(problem.program, none, np.zeros(0), seconds):
        for name, (table, what) in reversed(_LIMITS.items()):
            for period, at in np.argwhere(np.abs(read(ray, problem.layout.columns[name])) > 1e-6):
                element = problem.network.table(table).label(at)
                return f"{what} of {element} has no limit{problem.in_period(period)}"
    return None
