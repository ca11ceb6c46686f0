"""The usual way: KKT conditions and SOS1 sets, handed to SCIP with nothing else."""

import time
from typing import Any

import pyomo.environ as pyo
from pyomo.contrib.solver.solvers.scip.scip_direct import ScipDirect

import kkt
from bilevel import ExpansionStudy, PricingStudy
from bilevel.planning.expansion.model import expansion_model
from bilevel.planning.expansion.plans import Plans
from bilevel.planning.pricing.model import pricing_model
from bilevel.planning.pricing.tariffs import Tariffs


def solve_plainly(
    study: PricingStudy | ExpansionStudy, seconds: float
) -> tuple[float | None, float | None, float] | None:
    """SCIP's objective and bound, both unchecked, and the seconds taken. None if it fails."""
    started = time.monotonic()
    is_pricing = isinstance(study, PricingStudy)
    model, _ = (
        pricing_model(Tariffs(study))
        if isinstance(study, PricingStudy)
        else expansion_model(Plans(study))
    )
    for at, follower in model.market.items():
        _replace_by_conditions(model, follower, at)
    try:
        outcome = ScipDirect().solve(
            model,
            time_limit=seconds,
            rel_gap=1e-4 if is_pricing else 1e-6,
            # A long log would fill Pyomo's pipe, and block for good.
            solver_options={"display/verblevel": 0},
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
        )
    except Exception as error:  # PySCIPOpt has no error type for numerical trouble in the LP.
        if "error in LP solver" not in str(error):
            raise
        return None
    objective, bound = (
        None if value is None or not abs(value) < 1e19 else value
        for value in (outcome.incumbent_objective, outcome.objective_bound)
    )
    return objective, bound, time.monotonic() - started


def _replace_by_conditions(model: Any, follower: Any, at: int) -> None:
    rows = [row for row in follower.component_data_objects(pyo.Constraint) if not row.equality]
    multipliers = [kkt.multiplier(follower, row) for row in (*rows, *follower.balance.values())]
    conditions = kkt.derive(follower).block
    conditions.complementarity.deactivate()
    follower.offered_cost.deactivate()
    model.add_component(f"conditions{at}", conditions)
    conditions.slack = slack = pyo.Var(range(len(rows)), within=pyo.NonNegativeReals)
    conditions.slack_of = pyo.Constraint(
        range(len(rows)), rule=lambda _, k: slack[k] == rows[k].expr.arg(1) - rows[k].expr.arg(0)
    )
    conditions.either = pyo.SOSConstraint(
        range(len(rows)), rule=lambda _, k: [slack[k], multipliers[k]], sos=1
    )
