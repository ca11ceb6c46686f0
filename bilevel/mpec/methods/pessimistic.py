"""The general route for a pessimistic leader: from the optimistic optimum, which is a bound."""

import math
from dataclasses import replace
from functools import partial
from itertools import islice

from bilevel.mpec.certify.optimal_set import optimal_set
from bilevel.mpec.certify.stakes import Stakes
from bilevel.mpec.local.polish import with_fixed_removed
from bilevel.mpec.methods.enumeration import Decision, few_decisions
from bilevel.mpec.methods.irregular import MOST_CASES, cases, possible_irregularities
from bilevel.mpec.methods.stages import Stages
from bilevel.mpec.methods.strategy import PROOF_SECONDS
from bilevel.mpec.model.identities import kkt_program
from bilevel.mpec.model.options import Options
from bilevel.mpec.pessimistic.game import METHOD, REASON, UNSETTLED, Game
from bilevel.mpec.pessimistic.incumbent import PessimisticIncumbent, followers_conditions
from bilevel.mpec.pessimistic.tree import TieSearch, search_around
from bilevel.mpec.reformulation.formulation import draft, narrowed, with_bounds
from bilevel.mpec.search.incumbent import Incumbent
from bilevel.solvers.job import Job
from bilevel.solvers.proof import solve_with_proof
from kkt.algebra.program import Program

_PARTS_NEARBY = 40
_SECONDS_AT_FIRST, _SECONDS_EACH = 5.0, 10.0


def guard_against_ties(
    best: PessimisticIncumbent, hopeful: Incumbent, stages: Stages, warm_start: bool
) -> None:
    """`stages` has solved the optimistic problem in `hopeful`, and is told what gives the bound."""
    problem, clock = best.problem, best.clock
    best.prove(hopeful.bound, "the optimistic problem")
    best.report("breaking ties against the leader")
    if hopeful.point is not None:
        best.take(hopeful.point)
    if warm_start and not best.closes():
        best.take(problem.current_point())
    if best.closes() or not clock.to_search:
        return
    is_local = stages.method == "nlp"
    if not is_local and (decisions := few_decisions(problem)) is not None:
        bound = min((_floor_of(best, one) for one in decisions), default=math.inf)
        if best.prove(bound, "the enumeration") and best.closes():
            stages.credit_enumeration(len(decisions))
            return
    with clock.searching_for(1.0, PROOF_SECONDS if clock.to_search == math.inf else math.inf):
        game = _game(best)
        if hopeful.point is not None:
            with clock.searching_for(0.3, _SECONDS_AT_FIRST):
                search_around(game, best, hopeful.point, _PARTS_NEARBY)
        if is_local or best.closes():
            return
        search, before = TieSearch(game, best), best.bound
        with clock.searching_for(0.3, _SECONDS_AT_FIRST):
            search.run()
        if not best.closes(search.bound):
            with clock.searching_for(0.3):
                best.search_nearby()
        with clock.searching_for(0.9):
            search.run()
        if search.bound > before:
            best.prove(min(search.bound, _irregular_bound(best)), "the search of the ties")
    if best.bound > before:
        stages.credit(METHOD, search.solvers, REASON, "a search of the ties")
    if not best.closes():
        best.note(UNSETTLED)


def _game(best: PessimisticIncumbent) -> Game:
    leader, clock = best.stakes.program, best.clock
    problem = replace(best.problem, objective=leader.objective, rows=leader.rows, sets=leader.sets)
    program = kkt_program(problem, problem.followers)
    # The identities hold at every KKT point, and so at every tie.
    simplest = Program(program.columns, program.objective, program.rows[: len(leader.rows)])
    stakes: Stakes = replace(best.stakes, program=simplest)
    with clock.searching_for(0.2, at_most=10.0):
        drafted, options = (
            draft(program, problem.followers, "sos1", {}),
            Options("sos1", "", {}, {}),
        )
        stated = with_bounds(drafted, problem, problem.followers, options, clock, best.value)
    assert stated.proof
    return Game(
        stakes,
        followers_conditions(problem),
        narrowed(stated.root.copy(*stated.extra), stated.proof),
        partial(optimal_set, problem),
        best.take,
        best.exact,
        [follower.objective for follower in problem.followers if not follower.convex],
    )


def _floor_of(best: PessimisticIncumbent, decision: Decision) -> float:
    if not best.clock.to_search:
        return -math.inf
    point, program = best.problem.current_point(), best.problem.without_optimality()
    for column, value in decision.items():
        point[column] = value
        program.columns.fix(column, value)
    floor = best.take(point)
    return floor if floor > -math.inf else _least(best, with_fixed_removed(program))


def _irregular_bound(best: PessimisticIncumbent) -> float:
    """On the decisions at which some follower has no optimum that is a KKT point."""
    remaining = cases(best.problem, possible_irregularities(best.problem, best.clock))
    bounds = [_least(best, program) for program, _ in islice(remaining, MOST_CASES)]
    return min(bounds, default=math.inf) if next(remaining, None) is None else -math.inf


def _least(best: PessimisticIncumbent, program: Program) -> float:
    job = Job(best.clock, min(_SECONDS_EACH, best.clock.to_search), cutoff=best.cutoff, nodes=2000)
    return solve_with_proof(program, job).bound
