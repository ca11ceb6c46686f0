"""Among equally good answers, one in which storage does not charge and discharge at once."""

from dataclasses import replace

import numpy as np

from bilevel.opf.horizon.clearing import HorizonClearing, checked
from bilevel.solvers.qcqp.program import Solution

_WEARS = (1e-3, 1e-5)
"""Costs on charging, as shares of a typical offer, that break ties towards idle storage."""


def with_idle_storage(cleared: HorizonClearing) -> HorizonClearing:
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
            paired = Solution(problem.program, worn.x, found.y, np.where(found.side, found.side, worn.side))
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
