"""Follower optima that the KKT conditions miss.

The conditions are necessary only where derivatives are finite and a constraint qualification
holds. In min y s.t. y² <= x, the optimum at x = 0 has no multiplier. Such points are abnormal
Fritz John points: the rows' gradients cancel with no help from the objective.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

from bilevel.mpec.certify.isolation import isolated
from bilevel.mpec.model.identities import kkt_program
from bilevel.mpec.model.problem import Follower, Problem
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Job
from bilevel.solvers.proof import solve_with_proof
from bilevel.solvers.registry import SCIP
from kkt.algebra.program import Pair, Program, Relation

MOST_CASES = 64
"""A search tries so many of `cases`. If any are left, it has no bound."""
_FEW_FOLLOWERS = 4


@dataclass(frozen=True)
class Irregularity:
    """Conditions that stand in for one follower's KKT conditions."""

    follower: Follower
    rows: list[Relation]
    pairs: list[Pair]

    def impose(self, program: Program) -> None:
        program.rows += self.rows
        program.pairs += self.pairs


def possible_irregularities(problem: Problem, clock: Clock) -> list[Irregularity]:
    """Those that a short solve cannot rule out."""
    found = []
    for follower in problem.followers:
        if follower.needs_multipliers or problem.uses_multipliers_of(follower):
            continue
        # Alone, a follower is free of the leader's rows: that rules out less, at less cost.
        alone = isolated(problem, follower)
        scopes = [(problem, follower), (alone.problem, alone.follower)]
        for in_whole, on_its_own in zip(*(_irregularities(*one) for one in scopes), strict=True):
            if _is_possible(alone.problem, on_its_own, clock) and (
                len(problem.followers) > _FEW_FOLLOWERS or _is_possible(problem, in_whole, clock)
            ):
                found.append(in_whole)
    return found


def _is_possible(problem: Problem, irregularity: Irregularity, clock: Clock) -> bool:
    if not clock.to_search:
        return True
    program = problem.without_optimality().minimising({})
    irregularity.impose(program)
    return solve_with_proof(program, Job(clock, clock.to_search, nodes=500), SCIP).bound < math.inf


def cases(
    problem: Problem, irregularities: list[Irregularity]
) -> Iterator[tuple[Program, list[Follower]]]:
    """Each way for some followers to be irregular, with those that are not."""
    ways = [[None, *(i for i in irregularities if i.follower is f)] for f in problem.followers]
    for chosen in product(*ways):
        if any(chosen):
            regular = [f for f, way in zip(problem.followers, chosen, strict=True) if way is None]
            program = kkt_program(problem, regular)
            for irregularity in filter(None, chosen):
                irregularity.impose(program)
            yield program, regular


def _irregularities(problem: Problem, follower: Follower) -> Iterator[Irregularity]:
    for base in follower.steep:
        yield Irregularity(follower, [Relation("infinite slope", base, equality=True)], [])
    if follower.has_affine_limits:
        return
    columns = problem.columns
    priced = columns.depending_on(follower.multipliers, follower.columns_in(columns))
    rows = [
        row._replace(poly={m: c for m, c in row.poly.items() if not priced.isdisjoint(m)})
        for row in follower.stationarity
    ]
    # Linear rows need no qualification, so some multiplier of the others must be non-zero.
    curved = [limit for limit in follower.limits if not limit.affine]
    size = {(limit.multiplier,) * (1 + limit.equality): 1.0 for limit in curved}
    rows.append(Relation("normalised multipliers", size | {(): -1.0}, equality=True))
    yield Irregularity(follower, rows, follower.pairs)
