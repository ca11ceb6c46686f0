"""The structured route's search of the ties, for followers with linear reduced forms."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bilevel.mpec.certify.stakes import Stakes
from bilevel.mpec.model.problem import Vector
from bilevel.mpec.pessimistic.bases import add_basis
from bilevel.mpec.pessimistic.game import METHOD, REASON, UNSETTLED, Game
from bilevel.mpec.pessimistic.tree import TieSearch
from bilevel.mpec.reduced.builder import Bounds
from bilevel.mpec.reduced.form_model import FormState
from bilevel.mpec.reduced.model import Depth, ReducedModel
from bilevel.mpec.reduced.proof import form_states
from bilevel.mpec.reduced.relaxations import Relaxations
from bilevel.mpec.reduced.tightening import Tightener
from bilevel.mpec.search.attempt import Attempt, Method
from bilevel.tolerances import ACTIVE, FEASIBLE
from kkt.algebra.polynomial import constant, difference, evaluate
from kkt.algebra.program import Program, Relation
from kkt.parametric import ReducedForm


def has_plain_costs(form: ReducedForm) -> bool:
    """A cost that is too faint would pass for a tie, and the adversary would gain by it."""
    costs = np.abs(form.slope) + np.abs(form.slope_by).sum(axis=1) + form.quadratic
    return not ((costs > 0) & (costs < 10 * ACTIVE)).any()


def prove_against_ties(attempt: Attempt, forms: Mapping[int, ReducedForm]) -> None:
    search = TieSearch(_game(attempt, form_states(attempt, forms) or []), attempt.bracket)
    try:
        search.run()
    finally:
        attempt.prove(search.bound, Method(METHOD, search.solvers, REASON))
    if not attempt.is_closed:
        attempt.note(UNSETTLED)


def _game(attempt: Attempt, states: list[FormState]) -> Game:
    problem, leader = attempt.problem, attempt.problem.stakes
    assert leader
    known, width = _proven_limits(attempt, states), len(problem.program.columns)
    model = ReducedModel(replace(problem, program=leader.program), states, known, Depth.CONDITIONS)
    program, columns = model.build.program, model.build.program.columns
    first = len(program.rows) - len(leader.program.rows)
    conditions = Program(columns, {}, program.rows[:first], program.pairs)
    theirs = set(range(width, len(columns))) - columns.definitions.keys()
    own = Program(columns, program.objective, program.rows[first:])

    def ties_at(point: Vector) -> Program:
        """Every optimal answer goes with every optimal multiplier, so a decided pair stays so."""
        ties = Program(columns.copy(), {}, list(conditions.rows))
        for pair in conditions.pairs:
            slack = evaluate(pair.slack, point)
            if slack > 10 * FEASIBLE:
                ties.columns.fix(pair.multiplier, point[pair.multiplier])
            elif point[pair.multiplier] > 10 * FEASIBLE:
                ties.rows.append(Relation("priced", difference(pair.slack, constant(slack)), True))
            else:
                ties.pairs.append(pair)
        return ties

    def consider(point: Vector) -> None:
        hint = point[:width].copy()
        hint[list(model.outputs)] = [evaluate(poly, point) for poly in model.outputs.values()]
        attempt.consider(hint[problem.parameters], leader.completed(hint), is_clear=True)

    stakes, relaxation = Stakes(own, theirs, columns.depending_on(theirs), {}), program.copy()
    for one in model.forms:
        add_basis(relaxation, one)
    return Game(stakes, conditions, relaxation, ties_at, consider)


def _proven_limits(attempt: Attempt, states: list[FormState]) -> Bounds:
    """What holds at every KKT point. The leader's wishes must not hide a tie that harms it."""
    problem = attempt.problem
    indifferent = replace(problem, program=Program(problem.program.columns, {}, problem.own_rows))
    known: Bounds = {}

    def tightener(state: FormState, depth: Depth) -> Tightener:
        model = ReducedModel(indifferent, [state], known, depth)
        program = model.build.program.copy(*model.build.implied)
        relaxations = Relaxations(program, 1, attempt.check_time, attempt.clock.to_search)
        return Tightener(model, relaxations, known)

    for state in states:
        tightener(state, Depth.FEASIBILITY).screen_rows()
        step = tightener(state, Depth.CONDITIONS)
        step.probe_rows()
        step.probe_bounds()
    return known
