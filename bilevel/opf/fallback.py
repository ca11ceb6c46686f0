"""The fast solve, with the general route behind it."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bilevel.opf.direct.clearing import Clearing, NoClearing
from bilevel.opf.direct.inputs import MarketInputs
from bilevel.opf.direct.solver import DirectSolver
from bilevel.opf.horizon.clearing import HorizonClearing
from bilevel.opf.horizon.completion import completed
from bilevel.opf.horizon.inputs import HorizonInputs
from bilevel.opf.horizon.solver import NOT_CONVERGED, HorizonSolver
from bilevel.solvers.qcqp.program import Solution
from bilevel.status import Status
from bilevel.tolerances import BOUND_OVERSHOOT, MARKET_GLOBAL_GAP

if TYPE_CHECKING:
    from bilevel.solvers.clock import Clock

METHODS = ("auto", "fast", "general")
_MOST_BUSES_FOR_FALLBACK = 300


def clear_by(
    method: str,
    solver: DirectSolver,
    inputs: MarketInputs,
    near: Clearing | None = None,
    clock: "Clock | None" = None,
) -> Clearing | NoClearing:
    """Clear the market by one of `METHODS`, which `Market.solve` describes."""
    if method == "general":
        cleared = solver.refusal(inputs, solver.pose(inputs)) or _generally(solver, inputs, clock)
        if not _is_unknown(cleared):
            return cleared
        # SCIP's word that there is no limit is no proof.
        fast = solver.clear(inputs, None, clock)
        return fast if isinstance(fast, NoClearing) and fast.status == Status.UNBOUNDED else cleared
    fast = solver.clear(inputs, near, clock)
    may_fall_back = method == "auto" and len(inputs.demand_mw) <= _MOST_BUSES_FOR_FALLBACK
    if isinstance(fast, Clearing) or not _is_unknown(fast) or not may_fall_back:
        return fast
    return fast if clock and clock.over else _generally(solver, inputs, clock, fast.message)


def clear_horizon(
    method: str,
    solver: HorizonSolver,
    inputs: HorizonInputs,
    near: HorizonClearing | None = None,
    clock: "Clock | None" = None,
) -> HorizonClearing | NoClearing:
    """The same for a horizon, whose buses count once for each period."""
    fast = solver.clear(inputs, near, clock)
    may_fall_back = method == "auto" and inputs.demand.size <= _MOST_BUSES_FOR_FALLBACK
    is_wanted = method == "general" and isinstance(fast, HorizonClearing)
    if not (is_wanted or (_is_unknown(fast) and (may_fall_back or method == "general"))):
        return fast
    return fast if clock and clock.over else horizon_generally(solver, inputs, fast, clock)


def horizon_generally(
    solver: HorizonSolver,
    inputs: HorizonInputs,
    fast: HorizonClearing | NoClearing,
    clock: "Clock | None",
) -> HorizonClearing | NoClearing:
    """The better of `fast` and SCIP's answer, which is proven global if SCIP ends."""
    from bilevel.opf.general import solve_horizon_generally  # Pyomo is slow to import

    status, powers = solve_horizon_generally(solver, inputs, clock)
    if powers is None:
        if status != Status.INFEASIBLE or not isinstance(fast, NoClearing):
            return fast
        return NoClearing(
            status, fast.message.replace(NOT_CONVERGED, "the general solver finds none")
        )
    problem = solver.pose(inputs)
    rows = problem.program.rows
    zeros = Solution(
        problem.program, np.zeros(rows.columns), np.zeros(rows.count), np.zeros(rows.columns)
    )
    rough = completed(
        fast if isinstance(fast, HorizonClearing) else HorizonClearing(problem, zeros),
        powers,
        {},
        {},
    )
    found = [
        one
        for one in (fast, solver.clear(inputs, rough, clock))
        if isinstance(one, HorizonClearing)
    ]
    if not found:
        return fast
    best = found[0] if found[0].is_as_cheap_as(found[-1]) else found[-1]
    # An answer that beats SCIP's optimum shows that its proof is broken.
    agrees = best.is_as_cheap_as(rough, MARKET_GLOBAL_GAP) and rough.is_as_cheap_as(
        best, BOUND_OVERSHOOT
    )
    return replace(best, proven="global_solve") if agrees and status == Status.OPTIMAL else best


def _is_unknown(cleared: object) -> bool:
    return isinstance(cleared, NoClearing) and cleared.status == Status.UNKNOWN


def _generally(
    solver: DirectSolver, inputs: MarketInputs, clock: "Clock | None", message: str | None = None
) -> Clearing | NoClearing:
    from bilevel.opf.general import solve_generally  # Pyomo is slow to import

    status, dispatch = solve_generally(solver, inputs, clock)
    if dispatch is None:
        return NoClearing(status, message or f"the general solver finds it {status}")
    cleared = solver.clear_from(inputs, dispatch)
    if isinstance(cleared, NoClearing) or status != Status.OPTIMAL:
        return cleared
    problem = cleared.problem
    best = problem.cost(problem.offers.taken_for(dispatch / solver.network.base_mva))
    excess = (problem.cost(cleared.point.x) - best) / problem.cost_scale(cleared.point.x)
    # An answer that beats SCIP's optimum shows that its proof is broken.
    agrees = -BOUND_OVERSHOOT <= excess <= MARKET_GLOBAL_GAP
    return replace(cleared, proven="global_solve") if agrees else cleared
