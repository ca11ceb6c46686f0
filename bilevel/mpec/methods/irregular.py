"""Follower optima that the KKT conditions miss.

The conditions are necessary only where derivatives are finite and a constraint qualification
holds. In min y s.t. y² <= x, the optimum at x = 0 has no multiplier. Such points are abnormal
Fritz John points: the rows' gradients cancel with no help from the objective.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

from bilevel.mpec.model.identities import kkt_program
from bilevel.mpec.model.problem import Follower, Problem
from bilevel.mpec.reformulation.formulation import draft
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Job
from bilevel.solvers.registry import SCIP
from kkt.algebra.program import Pair, Program, Relation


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
        for irregularity in _irregularities(problem, follower):
            program = problem.without_optimality().minimising({})
            irregularity.impose(program)
            stated = draft(program, [], "sos1", {}).build(program)
            outcome = SCIP.solve(stated, Job(clock, clock.to_search, nodes=500))
            if outcome.bound < float("inf"):
                found.append(irregularity)
    return found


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
    if problem.uses_multipliers_of(follower):
        return
    for base in follower.steep:
        yield Irregularity(follower, [Relation("infinite slope", base, equality=True)], [])
    if follower.has_affine_limits:
        return
    priced = problem.columns.depending_on(follower.multipliers)
    rows = [
        row._replace(poly={m: c for m, c in row.poly.items() if not priced.isdisjoint(m)})
        for row in follower.stationarity
    ]
    # Linear rows need no qualification, so some multiplier of the others must be non-zero.
    curved = [limit for limit in follower.limits if not limit.affine]
    size = {(limit.multiplier,) * (1 + limit.equality): 1.0 for limit in curved}
    rows.append(Relation("normalised multipliers", size | {(): -1.0}, equality=True))
    yield Irregularity(follower, rows, follower.pairs)
