"""The fast solve, with the general route behind it."""

from dataclasses import replace

from bilevel.opf.direct.clearing import Clearing, NoClearing
from bilevel.opf.direct.inputs import MarketInputs
from bilevel.opf.direct.solver import DirectSolver
from bilevel.status import Status

METHODS = ("auto", "fast", "general")
_MOST_BUSES_FOR_FALLBACK = 300


def clear_by(
    method: str, solver: DirectSolver, inputs: MarketInputs, near: Clearing | None = None
) -> Clearing | NoClearing:
    """Clear the market by one of `METHODS`, which `Market.solve` describes."""
    if method == "general":
        return solver.refusal(inputs, solver.pose(inputs)) or _generally(solver, inputs)
    fast = solver.clear(inputs, near)
    if isinstance(fast, Clearing) or fast.status != Status.UNKNOWN:
        return fast
    if method == "fast" or len(inputs.demand_mw) > _MOST_BUSES_FOR_FALLBACK:
        return fast
    return _generally(solver, inputs, fast.message)


def _generally(
    solver: DirectSolver, inputs: MarketInputs, message: str | None = None
) -> Clearing | NoClearing:
    from bilevel.opf.general import solve_generally  # Pyomo is slow to import

    status, dispatch = solve_generally(solver.network, solver.losses, solver.b_loss, inputs)
    if dispatch is None:
        return NoClearing(status, message or f"the general solver finds it {status}")
    cleared = solver.clear_from(inputs, dispatch)
    if isinstance(cleared, NoClearing) or status != Status.OPTIMAL:
        return cleared
    problem = cleared.problem
    best = problem.cost(problem.offers.taken_for(dispatch / solver.network.base_mva))
    agrees = problem.cost(cleared.point.x) <= best + 1e-6 * (1.0 + abs(best))
    return replace(cleared, proven="global_solve") if agrees else cleared
