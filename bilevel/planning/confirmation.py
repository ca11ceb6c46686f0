"""From direct solves at the leader's decision to a status and a certificate."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import get_args

from bilevel.mpec.certificate import Certificate, FollowerOptimality, Ties
from bilevel.opf.direct.clearing import Clearing, NoClearing
from bilevel.planning.run import Run
from bilevel.status import Status

SMALL_NETWORK = 60
"""Buses up to which a global solver is worth calling on a market."""
_STRONGEST_FIRST = get_args(FollowerOptimality)


def offered_cost(cleared: Clearing) -> float:
    """What the market minimises, in $/h."""
    return cleared.cost + float(cleared.charges @ cleared.dispatch_mw)


def cheaper(cleared: Clearing, other: Clearing | NoClearing) -> Clearing:
    """The better of two answers of one market; of two equal ones, the better proven."""
    if not isinstance(other, Clearing):
        return cleared
    saving = offered_cost(cleared) - offered_cost(other)
    if abs(saving) <= 1e-9 * (1.0 + abs(offered_cost(cleared))):
        return other if cleared.best_optimality == "local" else cleared
    return other if saving > 0 else cleared


def solved_thoroughly(solve: Callable[[str], Clearing | NoClearing]) -> Clearing | NoClearing:
    """`solve(method)`, with a global solve as well where a small market's answer is only local."""
    cleared = solve("auto")
    is_doubtful = isinstance(cleared, Clearing) and cleared.best_optimality == "local"
    if isinstance(cleared, Clearing) and is_doubtful and len(cleared.demand_mw) <= SMALL_NETWORK:
        return cheaper(cleared, solve("general"))
    return cleared


@dataclass(frozen=True)
class Verdict:
    """What a finished run amounts to, in the leader's own sense."""

    status: Status
    objective: float | None
    bound: float | None
    certificate: Certificate


def without_answer(run: Run, route: Certificate, status: Status | None = None) -> Verdict:
    """Infeasible if the bound says that nothing is left, and otherwise unknown."""
    status = status or (Status.INFEASIBLE if run.bound == math.inf else Status.UNKNOWN)
    certificate = replace(route, confirmed=False, notes=(*route.notes, *run.notes))
    return Verdict(status, None, run.in_own_sense(run.bound), certificate)


def with_answer(
    run: Run,
    route: Certificate,
    markets: Sequence[Clearing],
    value: float,
    worst: float,
    follower_gap: float,
) -> Verdict:
    """`value` comes from `markets`, which were solved afresh at the decision."""
    optimality = max((one.best_optimality for one in markets), key=_STRONGEST_FIRST.index)
    residuals: dict[str, float] = {}
    for market in markets:
        for label, residual in market.residuals.items():
            residuals[label] = max(residual, residuals.get(label, 0.0))
    run.incumbent = value
    if run.bound > value + max(run.tolerance, 1e-7 * abs(value)):
        run.notes.append("The bound contradicts the confirmed answer, so it is withdrawn.")
        run.bound = -math.inf
    if optimality == "local":
        run.notes.append("The market's answer is a local optimum; a cheaper one is not ruled out.")
    ties: Ties = "matter" if worst > value + 1e-7 * (1.0 + abs(value)) else "none"
    run.record("done")
    certificate = replace(
        route,
        confirmed=True,
        kkt_residuals=residuals,
        follower_gap=follower_gap,
        follower_optimality=optimality,
        ties="unknown" if optimality == "local" and ties == "none" else ties,
        worst_objective=run.sign * max(worst, value) + 0.0,
        notes=(*route.notes, *run.notes),
    )
    status = Status.OPTIMAL if run.is_closed and optimality != "local" else Status.FEASIBLE
    return Verdict(
        status, run.sign * value + 0.0, run.in_own_sense(min(run.bound, value)), certificate
    )
