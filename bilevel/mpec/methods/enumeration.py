"""A bound for a leader with few choices: try each, and let the followers answer it.

Products of binaries and unbounded multipliers, as where circuits are switched, give a spatial
search no bound at all. With the decision fixed, the followers' optimal set has almost no room.
"""

import math
from collections.abc import Iterator
from functools import partial
from itertools import islice

from bilevel.mpec.certify.confirmation import answered, proof_at, sharpened
from bilevel.mpec.certify.isolation import is_kkt_point
from bilevel.mpec.certify.optimal_set import optimal_set
from bilevel.mpec.certify.prober import Prober
from bilevel.mpec.local.polish import pattern_at, piece_of, polish, with_fixed_removed
from bilevel.mpec.model.problem import Problem, Vector
from bilevel.mpec.search.incumbent import Incumbent
from bilevel.solvers.job import Job
from bilevel.solvers.proof import solve_with_proof
from bilevel.tolerances import LEADER_FEASIBLE, WHOLE
from kkt.algebra.columns import Columns
from kkt.algebra.program import Program
from kkt.deadline import check_deadline

_MOST_DECISIONS = 4096
_MOST_STEPS = 50 * _MOST_DECISIONS
_SECONDS_EACH = 10.0
Decision = dict[int, float]


def few_decisions(problem: Problem) -> list[Decision] | None:
    """Every value of what the followers see, if that is all integer and the values are few."""
    columns = problem.columns.copy()
    seen = sorted(problem.followers_parameters())
    free = [k for k in seen if columns.lower[k] < columns.upper[k]]
    if not free or not columns.integers.issuperset(free) or len(free) > 500:
        return None
    if not all(columns.upper[k] - columns.lower[k] < _MOST_DECISIONS for k in free):
        return None
    found = []
    for step, depth in enumerate(islice(_descend(problem, columns, free), _MOST_STEPS), 1):
        if depth == len(free):
            found.append({k: columns.lower[k] for k in seen})
        if len(found) > _MOST_DECISIONS or step == _MOST_STEPS:
            return None
    return found


def _descend(problem: Problem, columns: Columns, free: list[int], depth: int = 0) -> Iterator[int]:
    """Fix the columns in turn, and yield how many are fixed. A broken row ends the branch."""
    column = free[depth]
    lower, upper = columns.lower[column], columns.upper[column]
    rows = [row for row in problem.rows if any(column in monomial for monomial in row.poly)]
    for value in range(math.ceil(lower - WHOLE), math.floor(upper + WHOLE) + 1):
        check_deadline()
        columns.fix(column, value)
        ranges = ((columns.range_of(row.poly), row.equality) for row in rows)
        if any(
            max(-most, least if equal else 0) > LEADER_FEASIBLE for (least, most), equal in ranges
        ):
            yield 0
            continue
        yield depth + 1
        if depth + 1 < len(free):
            yield from _descend(problem, columns, free, depth + 1)
    columns.lower[column], columns.upper[column] = lower, upper


def bound_by_enumeration(best: Incumbent, decisions: list[Decision]) -> float:
    """The least value that any decision can have; −∞ if one is left in doubt."""
    bound, waiting = math.inf, list(decisions)
    near: Vector | None = None
    while waiting:
        if not best.clock.to_search:
            return -math.inf
        if best.point is not None and best.point is not near:
            # Nearest first, so that a run which is cut short has been a local search.
            near = best.point
            waiting.sort(key=partial(_distance, near), reverse=True)
        bound = min(bound, _least_value(best, waiting.pop()))
        best.report(f"{len(decisions) - len(waiting)} of {len(decisions)} decisions")
    return bound


def _distance(point: Vector, decision: Decision) -> float:
    return sum(abs(point[column] - value) for column, value in decision.items())


def _least_value(best: Incumbent, decision: Decision) -> float:
    problem, start = best.problem, best.problem.current_point()
    start[list(decision)] = list(decision.values())
    point = answered(problem, start, best.clock)
    conditions = _fixed(problem.with_kkt_of(problem.followers), decision)
    if point is not None and not all(
        is_kkt_point(problem, one, point) for one in problem.followers
    ):
        piece = piece_of(conditions, point, pattern_at(conditions, point))
        piece.rows = piece.rows[len(problem.rows) :]
        exact = polish(piece, point, best.clock, improve=False)
        point = point if exact is None else sharpened(problem, exact)
    if point is None or not all(proof_at(problem, one, point) for one in problem.followers):
        return _least_of_any_answer(best, decision, point)
    program = optimal_set(problem, point)
    assert program is not None
    seconds = min(_SECONDS_EACH, best.clock.to_search)
    prober = Prober(_fixed(program, decision), point, best.clock, seconds)
    leader = Program(problem.columns, problem.objective, problem.rows, [], problem.sets)
    prober.pin(problem.followers_columns().intersection(leader.used_columns()))
    bound, found = prober.bound(leader, best.cutoff)
    for candidate in found:
        best.offer(conditions, candidate)
    return bound


def _least_of_any_answer(best: Incumbent, decision: Decision, point: Vector | None) -> float:
    """With no proven answer, allow every feasible one. Mostly this shows that there is none."""
    if point is not None:
        best.complete(point)
    program = with_fixed_removed(_fixed(best.problem.without_optimality(), decision))
    seconds = min(_SECONDS_EACH, best.clock.to_search)
    return solve_with_proof(program, Job(best.clock, seconds, cutoff=best.cutoff, nodes=2000)).bound


def _fixed(program: Program, decision: Decision) -> Program:
    for column, value in decision.items():
        program.columns.fix(column, value)
    return program
