"""A second solve of the OPF, through its KKT system alone."""

import numpy as np
from pyomo.core import Block, ConcreteModel, Objective, value

import kkt
from bilevel import mpec
from bilevel.grid.network import Network
from bilevel.opf.direct.clearing import Clearing
from bilevel.opf.embedding import add_opf
from bilevel.opf.follower.model import OpfFollower
from bilevel.opf.horizon.clearing import HorizonClearing
from bilevel.opf.result import OpfResult
from bilevel.opf.ties import price_ties, tied_dispatch
from bilevel.planning.verification.findings import Failure

_MOST_BUSES_TO_SOLVE, _SECONDS_TO_SOLVE = 40, 20.0


def solve_conditions(
    direct: OpfResult, cleared: Clearing, failures: list[Failure], notes: list[str]
) -> dict[str, float] | None:
    """Solve the conditions with no help from the direct solve, and give the distances to it."""
    follower = _solved(direct.network, (direct.losses, direct.b_loss), notes)
    if follower is None:
        return None
    prices = follower.price
    dispatch = np.array([value(output) for output in follower.dispatch.values()])
    distances = {
        "cost": abs(value(follower.cost) - direct.cost),
        "dispatch_mw": np.abs(dispatch - direct.dispatch_mw).max(initial=0),
        "lmp": np.nan_to_num(np.abs([value(one) for one in prices.values()] - direct.lmp)).max(),
    }
    towards = tied_dispatch(cleared, direct.dispatch_mw - dispatch)
    allowed = {
        "cost": 1e-5 * (100.0 + abs(direct.cost)),
        "dispatch_mw": 0.01 if towards is cleared else np.inf,
        "lmp": np.inf if price_ties(cleared) else 0.01,
    }
    for name, distance in distances.items():
        if distance > allowed[name]:
            failures.append(Failure(name, "the solve of the KKT system", float(distance)))
        elif distance > 0.01 and allowed[name] == np.inf:
            notes.append(f"The two solves differ in {name}, which is not unique here.")
    return distances


def solve_horizon_conditions(
    direct: HorizonClearing, model: tuple[str, str], failures: list[Failure], notes: list[str]
) -> dict[str, float] | None:
    """The same for a horizon. Its ties are many, so only what the market minimises is compared."""
    network = direct.problem.network
    follower = _solved(network, model, notes)
    if follower is None:
        return None
    distance = abs(network.base_mva * value(follower.block.offered_cost) - direct.offered_cost)
    if distance > 1e-5 * (100.0 + abs(direct.offered_cost)):
        failures.append(Failure("cost", "the solve of the KKT system", distance))
    return {"cost": distance}


def _solved(network: Network, model: tuple[str, str], notes: list[str]) -> OpfFollower | None:
    if len(network.buses) * len(network.horizon) > _MOST_BUSES_TO_SOLVE:
        counted = ", counted once for each period" * bool(network.periods)
        notes.append(
            f"The KKT system itself is solved only up to {_MOST_BUSES_TO_SOLVE} buses{counted}."
        )
        return None
    whole = ConcreteModel()
    whole.market = Block()
    follower = add_opf(whole.market, network, *model)
    kkt.attach_direct_solve(whole.market, lambda: None)
    _, whole.any_point = follower.price, Objective(expr=0.0)
    if not mpec.solve(whole, [whole.market], "sos1", "scip", _SECONDS_TO_SOLVE).status.has_answer:
        notes.append(f"The KKT system itself was not solved in {_SECONDS_TO_SOLVE:g} s.")
        return None
    return follower
