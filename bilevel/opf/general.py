"""The general route: the Pyomo follower, solved globally by SCIP. Slow, but independent."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.core import ConcreteModel, Constraint

from bilevel.arrays import Floats, Ints
from bilevel.grid.couplers import Couplers
from bilevel.opf.direct.inputs import MarketInputs
from bilevel.opf.direct.solver import DirectSolver
from bilevel.opf.follower.keys import Indexing
from bilevel.opf.follower.model import OpfFollower
from bilevel.opf.follower.terms import Terms
from bilevel.opf.horizon.inputs import HorizonInputs
from bilevel.opf.horizon.layout import POWERS
from bilevel.opf.horizon.solver import HorizonSolver
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Ending, Job
from bilevel.solvers.registry import SCIP
from bilevel.status import Status
from kkt.algebra.columns import Columns
from kkt.algebra.program import Program, Relation
from kkt.algebra.translate import Translator

_MOST_SECONDS = 20.0
_USUAL_PRICE = 30.0


def solve_generally(
    solver: DirectSolver, inputs: MarketInputs, clock: Clock | None = None
) -> tuple[Status, Floats | None]:
    """SCIP's verdict and dispatch in MW. Ctrl-C interrupts `clock`; with none it is raised."""
    model, base_mva = _scaled_model(solver, inputs)
    status, values = _solve(model, clock)
    return status, base_mva * np.array([*values(model.generation).values()]) if values else None


def solve_horizon_generally(
    solver: HorizonSolver, inputs: HorizonInputs, clock: Clock | None = None
) -> tuple[Status, dict[str, Floats] | None]:
    """SCIP's verdict, and the devices' powers in MW by family."""
    network, scales, model = solver.network, solver.scales, ConcreteModel()
    lines, ratio = network.branches, scales.power / network.base_mva
    scaled = replace(
        network,
        branches=replace(lines, x=ratio * lines.x, r=ratio * lines.r),
        base_mva=scales.power,
    )
    latitude = solver.latitude._replace(couplers=Couplers.of(scaled.branches))
    terms = Terms(
        scaled, scaled, inputs, (), latitude, solver.blocks, solver.ramps, Indexing(scaled), False
    )
    OpfFollower(model, terms, solver.losses, solver.b_loss, is_compact=False)
    status, values = _solve(model, clock, _USUAL_PRICE / (scales.price * scales.weight))
    if values is None:
        return status, None
    powers = {}
    for name, family in solver.pose(inputs).layout.columns.items():
        if name in POWERS and family.size:
            found = values(getattr(model, name, {}))
            own = (
                solver.blocks.keys(network)
                if name == "block"
                else network.table(POWERS[name]).keys.tolist()
            )
            by_period = [
                [found.get(terms.index.at(key, at), 0.0) for key in own]
                for at in terms.index.periods
            ]
            powers[name] = scales.power * np.array(by_period)
    return status, powers


def _solve(
    model: ConcreteModel, clock: Clock | None, money: float = 1.0
) -> tuple[Status, Callable[[Any], dict[Any, float]] | None]:
    """The verdict, and what gives the values of an indexed variable."""
    translate = Translator(Columns())
    program = Program(translate.columns, translate(money * model.offered_cost.expr))
    for row in model.component_data_objects(Constraint, active=True):
        if row.has_lb():
            program.rows.append(Relation(row.name, translate(row.body - row.lb), row.equality))
        if row.has_ub() and not row.equality:
            program.rows.append(Relation(row.name, translate(row.ub - row.body)))
    timer = clock or Clock(None)
    found = SCIP.solve(program, Job(timer, min(_MOST_SECONDS, timer.to_check), gap=1e-7))
    if timer.interrupted and clock is None:
        raise KeyboardInterrupt
    is_solved = found.ending is Ending.SOLVED
    if not found.points:
        return Status.INFEASIBLE if is_solved and found.bound == math.inf else Status.UNKNOWN, None

    def values(variable: Any) -> dict[Any, float]:
        point = found.points[0]
        return {
            key: x.value if x.fixed else point[translate.column(x)] for key, x in variable.items()
        }

    return Status.OPTIMAL if is_solved else Status.FEASIBLE, values


def _scaled_model(solver: DirectSolver, inputs: MarketInputs) -> tuple[ConcreteModel, float]:
    """The follower in units that suit SCIP's absolute tolerances, and its base power."""
    network, problem = solver.network, solver.pose(inputs)
    units, lines = network.generators, network.branches
    power, money = problem.power_scale, _USUAL_PRICE / problem.price_scale
    curves = tuple(tuple((mw, money * cost) for mw, cost in one) for one in units.cost_curve)
    scaled = replace(
        network.with_demand(inputs.demand_mw),
        generators=replace(units, cost_curve=curves),
        branches=replace(lines, x=power * lines.x, r=power * lines.r),
        base_mva=power * network.base_mva,
    )
    model = ConcreteModel()
    terms = Terms.of(
        scaled,
        (),
        offers=_by_row(units.row, money * (inputs.offers + inputs.charges)),
        quadratic_offers=_by_row(units.row, money * inputs.quadratic_offers),
        capacities=_by_row(units.row, np.maximum(inputs.capacities_mw, units.p_min_mw)),
        ratings=_by_row(lines.row, inputs.ratings_mw),
    )
    OpfFollower(model, terms, solver.losses, solver.b_loss, is_compact=False)
    return model, scaled.base_mva


def _by_row(rows: Ints, values: Floats) -> dict[int, float]:
    return dict(zip(rows.tolist(), values.tolist(), strict=True))
