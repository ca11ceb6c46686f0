"""The general route: the Pyomo follower, solved globally by SCIP. Slow, but independent."""

import math
from dataclasses import replace

import numpy as np
from pyomo.core import ConcreteModel, Constraint

from bilevel.arrays import Floats, Ints
from bilevel.opf.direct.inputs import MarketInputs
from bilevel.opf.direct.solver import DirectSolver
from bilevel.opf.follower.model import OpfFollower
from bilevel.opf.follower.terms import Terms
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
    translate = Translator(Columns())
    program = Program(translate.columns, translate(model.offered_cost.expr))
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
    point = found.points[0]
    outputs = [
        g.value if g.fixed else point[translate.column(g)] for g in model.generation.values()
    ]
    return Status.OPTIMAL if is_solved else Status.FEASIBLE, base_mva * np.array(outputs)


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
