"""The general route: the Pyomo follower, solved globally by SCIP. Slow, but independent."""

import numpy as np
from pyomo.contrib.solver.common.results import TerminationCondition
from pyomo.contrib.solver.solvers.scip.scip_direct import ScipDirect
from pyomo.core import ConcreteModel

from bilevel.arrays import Floats, Ints
from bilevel.grid.network import Network
from bilevel.opf.direct.inputs import MarketInputs
from bilevel.opf.follower.block import add_opf
from bilevel.status import Status

_SECONDS = 20.0


def solve_generally(
    network: Network, losses: str, b_loss: str, inputs: MarketInputs
) -> tuple[Status, Floats | None]:
    """SCIP's verdict and dispatch in MW."""
    model, units, lines = ConcreteModel(), network.generators.row, network.branches.row
    add_opf(
        model,
        network.with_demand(inputs.demand_mw),
        losses,
        b_loss,
        offers=_by_row(units, inputs.offers + inputs.charges),
        quadratic_offers=_by_row(units, inputs.quadratic_offers),
        capacities=_by_row(units, inputs.capacities_mw),
        ratings=_by_row(lines, inputs.ratings_mw),
    )
    outcome = ScipDirect().solve(
        model,
        time_limit=_SECONDS,
        rel_gap=1e-7,
        load_solutions=False,
        raise_exception_on_nonoptimal_result=False,
    )
    ending = outcome.termination_condition
    if ending == TerminationCondition.provenInfeasible:
        return Status.INFEASIBLE, None
    if ending == TerminationCondition.unbounded and losses == "none":
        return Status.UNBOUNDED, None
    if outcome.incumbent_objective is None:
        return Status.UNKNOWN, None
    outcome.solution_loader.load_vars()
    dispatch = np.array([g.value for g in model.generation.values()]) * network.base_mva
    is_proven = ending == TerminationCondition.convergenceCriteriaSatisfied
    return Status.OPTIMAL if is_proven else Status.FEASIBLE, dispatch


def _by_row(rows: Ints, values: Floats) -> dict[int, float]:
    return dict(zip(rows.tolist(), values.tolist(), strict=True))
