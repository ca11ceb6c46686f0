"""Clearing a market for a certificate: cold, and by a global solver where that is affordable."""

from bilevel.grid.network import Network
from bilevel.opf.direct.clearing import Clearing, NoClearing
from bilevel.opf.direct.inputs import MarketInputs
from bilevel.opf.direct.solver import DirectSolver
from bilevel.opf.fallback import clear_by, clear_horizon, horizon_generally
from bilevel.opf.horizon.clearing import HorizonClearing
from bilevel.opf.horizon.inputs import HorizonInputs
from bilevel.opf.horizon.solver import HorizonSolver
from bilevel.opf.horizon.tidying import tidied
from bilevel.solvers.clock import Clock

_MOST_BUSES = 60


def is_small(network: Network) -> bool:
    """Whether a global solver is worth calling on its market."""
    return len(network.buses) <= _MOST_BUSES


def offered_cost(cleared: Clearing) -> float:
    """What the market minimises at the case's own offers, in $/h."""
    return cleared.cost + float(cleared.charges @ cleared.dispatch_mw)


def cheaper(cleared: Clearing, other: Clearing | NoClearing) -> Clearing:
    """The better of two answers of one market; of two equal ones, the better proven."""
    if not isinstance(other, Clearing):
        return cleared
    ours, theirs = (one.problem.cost(one.point.x) for one in (cleared, other))
    if abs(ours - theirs) <= 1e-9 * (cleared.problem.price_scale + abs(ours)):
        return other if cleared.best_optimality == "local" else cleared
    return other if theirs < ours else cleared


def clear_thoroughly(
    solver: DirectSolver, inputs: MarketInputs, clock: Clock | None = None
) -> Clearing | NoClearing:
    cleared = clear_by("auto", solver, inputs, clock=clock)
    is_doubtful = isinstance(cleared, Clearing) and cleared.best_optimality == "local"
    if isinstance(cleared, Clearing) and is_doubtful and is_small(solver.network):
        return cheaper(cleared, clear_by("general", solver, inputs, clock=clock))
    return cleared


def clear_horizon_thoroughly(
    solver: HorizonSolver, inputs: HorizonInputs, clock: Clock | None = None
) -> HorizonClearing | NoClearing:
    cleared = clear_horizon("auto", solver, inputs, clock=clock)
    if isinstance(cleared, NoClearing):
        return cleared
    if cleared.optimality == "local" and inputs.demand.size <= _MOST_BUSES:
        cleared = horizon_generally(solver, inputs, cleared, clock)
    return tidied(cleared) if isinstance(cleared, HorizonClearing) else cleared
