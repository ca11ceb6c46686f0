"""Among equally good answers, the one that a reader expects rather than one in their midst."""

from dataclasses import replace

import numpy as np

from bilevel.opf.direct.clearing import NoClearing
from bilevel.opf.horizon.clearing import HorizonClearing, checked
from bilevel.solvers.qcqp.program import Solution
from bilevel.tolerances import MARKET_KKT_POWER

_WEARS = (1e-3, 1e-5)
"""Costs on charging, as shares of a typical offer, that break ties towards idle storage."""


def tidied(cleared: HorizonClearing) -> HorizonClearing:
    return _at_shedding_prices(_with_idle_storage(cleared))


def _at_shedding_prices(cleared: HorizonClearing) -> HorizonClearing:
    """Where all load is cut off, any price from the shedding price up would do."""
    problem, y = cleared.problem, cleared.solution.y.copy()
    layout, shed = problem.layout, problem.layout.columns["shed"]
    if (shed < 0).all():
        return cleared
    ceiling = np.where(shed >= 0, problem.program.cost[shed], np.inf)
    is_above = y[layout.rows["supply"]] > ceiling
    for period in np.flatnonzero(is_above.any(axis=1)):
        island = layout.physics[period].topology.island
        is_dark = ~np.isin(
            island,
            island[np.abs(cleared.injection_mw[period]) > MARKET_KKT_POWER * problem.scales.power],
        )
        for label in np.unique(island[is_dark & is_above[period]]):
            there = island == label
            before, most = y.copy(), ceiling[period, there & is_above[period]].max()
            for family in ("supply", "balance"):
                y[layout.rows[family][period, there]] = most
            if isinstance(checked(problem, replace(cleared.solution, y=y)), NoClearing):
                y = before
    return replace(cleared, solution=replace(cleared.solution, y=y))


def _with_idle_storage(cleared: HorizonClearing) -> HorizonClearing:
    """Storage goes on cycling only where that pays, as it does at a negative price."""
    if cleared.is_cycling.any():
        cleared = _or_else(cleared, _netted(cleared))
    problem, found = cleared.problem, cleared.solution
    for wear in _WEARS:
        if not cleared.is_cycling.any():
            break
        cost = problem.program.cost.copy()
        cost[problem.layout.columns["charge"]] += wear
        if worn := problem.layout.solve(replace(problem.program, cost=cost), found):
            # Optimal dispatches and optimal multipliers go together in any pairing.
            paired = Solution(
                problem.program, worn.x, found.y, np.where(found.side, found.side, worn.side)
            )
            other = _or_else(cleared, problem.layout.solve(problem.program, paired))
            if other.is_cycling.sum() < cleared.is_cycling.sum():
                return other
    return cleared


def _netted(cleared: HorizonClearing) -> Solution:
    """A unit that loses nothing can do both by any amount."""
    column, columns = cleared.problem.network.by_period, cleared.problem.layout.columns
    is_lossless = column("storage.charge_efficiency") * column("storage.discharge_efficiency") == 1
    x = cleared.solution.x.copy()
    both = np.minimum(x[columns["charge"]], x[columns["discharge"]]) * is_lossless
    for name in ("charge", "discharge"):
        x[columns[name]] -= both
    return replace(cleared.solution, x=x)


def _or_else(cleared: HorizonClearing, found: Solution | None) -> HorizonClearing:
    """`found`, if it is as good."""
    other = found and checked(cleared.problem, found)
    is_as_good = isinstance(other, HorizonClearing) and other.is_as_cheap_as(cleared)
    return replace(cleared, solution=found) if found and is_as_good else cleared
