"""What a decision is worth when the followers' ties break against the leader.

The leader sets its other variables before it knows the tie. So they are chosen against the ties
met so far, and the worst tie against them, until no new one does harm (Blankenship and Falk, 1976).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from bilevel.mpec.certify.stakes import Stakes
from bilevel.mpec.local.polish import piece_of, polish
from bilevel.mpec.model.problem import Vector, fitted
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Job
from bilevel.solvers.proof import solve_with_proof
from bilevel.tolerances import FEASIBLE, LEADER_FEASIBLE
from kkt.algebra.polynomial import Poly, constant, difference, evaluate, scaled, single
from kkt.algebra.program import Degree, Program, Relation

_SECONDS = 10.0
_MOST_ROUNDS = 30


class Guarantee(NamedTuple):
    """No choice of the leader's other variables guarantees less than `floor`.

    Attributes:
        point: the worst tie, at which the leader gets `value`. None if nothing is guaranteed.
        missed: by how much a tie breaks the leader's rows.
    """

    floor: float
    point: Vector | None = None
    value: float = math.inf
    missed: float = 0.0


def guarantee(
    stakes: Stakes,
    ties: Program,
    point: Vector,
    decisions: set[int],
    clock: Clock,
    exact: Callable[[Vector], Vector] | None = None,
) -> Guarantee:
    """`ties` is the followers' optimal set at the `decisions` of `point`, which lies in it.

    `exact` takes a solver's point to the followers' optimum, since a flat stretch is no tie.
    """
    leader, point = stakes.program, fitted(point, ties.columns)
    free = set(leader.used_columns()) - leader.columns.definitions.keys()
    free -= stakes.theirs | decisions
    gain = scaled(leader.objective, -1.0)
    met, floor, missed = [point], -math.inf, 0.0
    for _ in range(_MOST_ROUNDS):
        floor, chosen = _best_against(stakes, met, free, clock)
        if chosen is None and (floor == math.inf or len(met) > 1 or leader.sets):
            break
        if chosen is not None:
            met = [_with_values(one, chosen, free, ties) for one in met]
        worst = max(met, key=lambda one: evaluate(leader.objective, one))
        value, count = evaluate(leader.objective, worst), len(met)
        if _shortfall(leader.rows, worst) > LEADER_FEASIBLE or math.isnan(value):
            break
        adversary, is_sure, missed = stakes.adversary(ties, worst, clock, _SECONDS), True, 0.0
        tests = [(row.poly, -LEADER_FEASIBLE) for row in stakes.exposed_rows]
        for poly, enough in [*tests, (gain, -value - FEASIBLE * (1 + abs(value)))]:
            least = adversary.least(poly, enough)
            if least.value == -math.inf and not _can_steer(stakes, poly, free):
                return Guarantee(math.inf, missed=1.0)
            is_sure &= least.is_proven
            if exact and -math.inf < least.value < enough:
                sharp = fitted(exact(least.point), ties.columns)
                least = least._replace(value=evaluate(poly, sharp), point=sharp)
            if least.value < enough:
                met.append(least.point)
                missed += 0.0 if poly is gain else min(-least.value, 1.0)
            if missed and not free:
                return Guarantee(math.inf, missed=missed)
        if len(met) > count and not free:
            worst = met.pop()
            floor = value = evaluate(leader.objective, worst)
        if len(met) == count:
            return Guarantee(floor, stakes.completed(worst), value) if is_sure else Guarantee(floor)
    return Guarantee(floor, missed=missed)


def _best_against(
    stakes: Stakes, met: list[Vector], free: set[int], clock: Clock
) -> tuple[float, Vector | None]:
    """A bound on what the `free` columns can guarantee against these ties, and their values."""
    leader = stakes.program
    if not free:
        if any(_shortfall(leader.rows, one) > LEADER_FEASIBLE for one in met):
            return math.inf, None
        return max(evaluate(leader.objective, one) for one in met), met[0]
    columns = leader.columns.copy()
    settled = set(leader.used_columns()) - columns.definitions.keys() - free
    for column in settled:
        columns.fix(column, met[0][column])
    level = single(columns.add("worst value"))
    program = Program(columns, level, [], [], leader.sets)
    for one in met:
        compose = columns.composer({k: constant(one[k]) for k in settled})
        rows = [row for row in leader.rows if one is met[0] or stakes.is_exposed(row.poly)]
        rows.append(Relation("worst value", difference(level, leader.objective)))
        rows = [row._replace(poly=compose(row.poly)) for row in rows]
        if _shortfall([row for row in rows if not any(row.poly)], one) > LEADER_FEASIBLE:
            return math.inf, None
        program.rows += [row for row in rows if any(row.poly)]
    is_linear = program.degree() == Degree.LINEAR
    outcome = solve_with_proof(
        program, Job(clock, min(_SECONDS, clock.to_check), careful=is_linear)
    )
    for found in outcome.points[:1]:
        return outcome.bound, polish(piece_of(program, found, []), found, clock, not is_linear)
    return outcome.bound, None


def _with_values(point: Vector, chosen: Vector, free: set[int], ties: Program) -> Vector:
    point = point.copy()
    point[list(free)] = chosen[list(free)]
    ties.columns.complete(point)
    return point


def _can_steer(stakes: Stakes, poly: Poly, free: set[int]) -> bool:
    """Whether the free columns change how `poly` moves along a tie."""
    moving = {m: c for m, c in poly.items() if not stakes.moving.isdisjoint(m)}
    return not free.isdisjoint(stakes.program.columns.needed_by([moving]))


def _shortfall(rows: list[Relation], point: Vector) -> float:
    values = ((evaluate(row.poly, point), row.equality) for row in rows)
    return max((abs(value) if equal else -value for value, equal in values), default=0.0)
