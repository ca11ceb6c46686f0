"""A mixed-integer program solved to a point whose integers are exactly whole.

A solver takes 1e-6 for zero, and beside a large coefficient that can switch a row off. So its point
is solved again with the integers fixed. If it was leaning on the tolerance, the program is split.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.bounds.relaxation import Relaxation
from bilevel.mpec.certify import direct
from bilevel.mpec.integer.products import factored, linearised
from bilevel.mpec.local.polish import pattern_at, piece_of, polish, with_fixed_removed
from bilevel.mpec.methods.branching import split_integer, split_pair, worst_pair
from bilevel.mpec.model.problem import fitted
from bilevel.solvers.job import Ending, Job, Outcome
from bilevel.solvers.proof import solve_with_proof
from bilevel.solvers.registry import Solver
from bilevel.solvers.residue import without_residue
from bilevel.tolerances import FEASIBLE, ROUNDING
from kkt.algebra.polynomial import Poly, evaluate, is_number, renumbered, term_values
from kkt.algebra.program import Degree, OrderedSet, Pair, Program, Relation

CUT = "cut"
"""The name of the rows and pairs that state cuts."""
_MOST_PARTS = 200
_NODES_WITH_NO_BOUND = 2000
_FAR = 1e6
_EXACT = 1e-12
"""A point that misses its rows by no more is not solved again."""
_FEW_INTEGERS = 500


@dataclass(frozen=True)
class Solution:
    """`bound` is +∞ if the program is infeasible, and −∞ if nothing is proven.

    Attributes:
        is_optimal: the bound reaches the value, within the job's gap.
        may_be_unbounded: a solver could not tell.
    """

    bound: float
    value: float = math.inf
    point: Floats | None = None
    is_optimal: bool = False
    may_be_unbounded: bool = False


def rounding_in(poly: Poly, point: Floats) -> float:
    return ROUNDING * sum(map(abs, term_values(poly, point)))


def miss(row: Relation, point: Floats) -> float:
    """By how much the point breaks the row, beyond rounding."""
    slack = evaluate(row.poly, point)
    return (abs(slack) if row.equality else -slack) - rounding_in(row.poly, point)


def solve_exactly(program: Program, job: Job, solver: Solver | None = None) -> Solution:
    """Columns that the program does not use get the value nearest zero."""
    whole = factored(linearised(_simplified(program)))
    origin = fitted(np.zeros(0), whole.columns)
    if any(is_number(row.poly) and miss(row, origin) > FEASIBLE for row in whole.rows):
        return Solution(math.inf)
    compact, kept = _compact(whole)
    is_small = len(compact.columns.integers) <= _FEW_INTEGERS
    found = _search(compact, replace(job, few_heuristics=is_small), solver)
    if found.point is None:
        return found
    origin[kept] = found.point
    return replace(found, point=fitted(origin, program.columns))


def fixed_at(program: Program, point: Floats) -> Program:
    """The continuous program that is left when all that is discrete is decided as at `point`."""
    piece = piece_of(program, point, pattern_at(program, point))
    for column in piece.columns.integers:
        piece.columns.fix(column, round(point[column]))
    piece.columns.integers.clear()
    return piece


def boxed(program: Program, radius: float) -> Program:
    """A restriction in which no column runs off."""
    loose = program.unbounded_among(program.used_columns())
    return direct.boxed(program, loose, None, radius)


def _simplified(program: Program) -> Program:
    """Without the fixed columns, and without a cost such as (x − 1)·y at x = 1 − 1e-12."""
    program = with_fixed_removed(program)
    rows = [row._replace(poly=without_residue(row.poly, program.columns)) for row in program.rows]
    objective = without_residue(program.objective, program.columns)
    return replace(program, objective=objective, rows=rows)


def _compact(program: Program) -> tuple[Program, list[int]]:
    rows = [row for row in program.rows if not is_number(row.poly)]
    used = program.columns.needed_by(pair.slack for pair in program.pairs)
    used.update(program.used_columns(), (pair.multiplier for pair in program.pairs))
    # Crossed bounds make the program infeasible, whatever uses them.
    used.update(np.flatnonzero(np.greater(program.columns.lower, program.columns.upper)).tolist())
    columns, place = program.columns.subset(used)
    compact = Program(
        columns,
        renumbered(program.objective, place),
        [row._replace(poly=renumbered(row.poly, place)) for row in rows],
        [Pair(k.name, place[k.multiplier], renumbered(k.slack, place)) for k in program.pairs],
        [OrderedSet(tuple(place[k] for k in one.columns), one.level) for one in program.sets],
    )
    return compact, list(place)


def _search(program: Program, job: Job, solver: Solver | None) -> Solution:
    if not len(program.columns):
        value = program.objective.get((), 0.0)
        return Solution(value, value, np.zeros(0), is_optimal=True)
    end = job.clock.elapsed + job.seconds
    best, bound, room, is_open = Solution(-math.inf), math.inf, 0.0, False
    waiting, parts_left = [(program, -math.inf)], _MOST_PARTS
    while waiting and parts_left and job.clock.elapsed < end and not is_open:
        (part, inherited), parts_left = waiting.pop(), parts_left - 1
        job = replace(job, seconds=end - job.clock.elapsed)
        outcome = _solve_part(part, job, solver)
        floor, smaller = max(outcome.bound, inherited), []
        point = _made_exact(part, outcome, job)
        if point is not None and (value := evaluate(part.objective, point)) < best.value:
            best = Solution(-math.inf, value, point)
            room = 2 * max(job.gap * abs(value), job.absolute_gap)
            room += rounding_in(part.objective, point)
        if outcome.ending is Ending.UNSURE and part.pairs:
            smaller = _split_on_pair(part, job.seconds)
        elif outcome.ending is Ending.UNSURE:
            anywhere = replace(job, watch=None, nodes=_NODES_WITH_NO_BOUND)
            is_open = solve_with_proof(part.minimising({}), anywhere, solver).bound < math.inf
            floor = floor if is_open else math.inf
        elif outcome.ending is Ending.SOLVED and outcome.points and floor < best.value - room:
            smaller = _split_on_integer(part, outcome.points[0])
        waiting += [(one, floor) for one in smaller]
        bound = bound if smaller else min(bound, floor)
        job = replace(job, careful=True, watch=None)
    bound = min([bound, best.value, *(floor for _, floor in waiting)])
    is_optimal = best.point is not None and bound >= best.value - room
    return Solution(bound, best.value, best.point, is_optimal, is_open or bound == -math.inf)


def _made_exact(program: Program, outcome: Outcome, job: Job) -> Floats | None:
    if not outcome.points:
        return None
    point = fitted(outcome.points[0], program.columns)
    piece = piece_of(program, point, pattern_at(program, point))
    point = fitted(point, piece.columns)

    def is_inexact(one: Floats) -> bool:
        return any(miss(row, one) > _EXACT for row in piece.rows)

    if not is_inexact(point):
        return point
    if piece.degree() == Degree.QUADRATIC:
        # A local method is easily lost in the thin sets that margins leave.
        found = (polish(one, point, job.clock) for one in _linear_sections(piece, point))
        if points := [one for one in found if one is not None]:
            return min(points, key=lambda one: (is_inexact(one), evaluate(piece.objective, one)))
    return polish(piece, point, job.clock)


def _linear_sections(program: Program, point: Floats) -> Iterator[Program]:
    """With the first factor of each product fixed as at `point`, and then with the second."""
    products = [monomial for poly in program.polys() for monomial in poly if len(monomial) > 1]
    for place in (0, 1):
        section = program.copy()
        for monomial in products:
            section.columns.fix(monomial[place], point[monomial[place]])
        yield _simplified(section)


def _solve_part(part: Program, job: Job, solver: Solver | None) -> Outcome:
    """Solvers may call a program optimal that is unbounded, so they get none that might be."""
    if part.columns.range_of(part.objective)[0] > -math.inf:
        return solve_with_proof(part, job, solver)
    is_linear = part.degree() == Degree.LINEAR
    is_plain_lp = is_linear and not (part.columns.integers or part.pairs or part.sets)
    if is_plain_lp or Relaxation(part, job.seconds).least_objective() > -math.inf:
        return solve_with_proof(part, job, solver)
    if is_linear or any(pair.name == CUT for pair in part.pairs):
        return Outcome(Ending.UNSURE)
    # The relaxation of a curve may fall where the curve does not.
    outcome = solve_with_proof(part, replace(job, nodes=_NODES_WITH_NO_BOUND), solver)
    return outcome if outcome.bound > -math.inf else Outcome(Ending.UNSURE, points=outcome.points)


def _split_on_pair(program: Program, seconds: float) -> list[Program]:
    """On one that lets the relaxation fall."""
    far = Relaxation(boxed(program, _FAR), seconds)
    point = far.point if math.isfinite(far.least_objective()) else None
    point = point if point is None else fitted(point, replace(program.columns, integers=set()))
    return split_pair(program, worst_pair(program, point, FEASIBLE) or program.pairs[-1])


def _split_on_integer(program: Program, point: Floats) -> list[Program]:
    """On the one whose distance from a whole number does most for some row."""
    columns, weights = program.columns, np.zeros(len(program.columns))
    for poly in program.polys():
        for monomial, coefficient in poly.items():
            for column in monomial:
                weights[column] = max(weights[column], abs(coefficient))
    free = [k for k in columns.integers if columns.lower[k] < columns.upper[k]]
    leaks = weights * np.abs(point - fitted(point, columns))
    if not leaks[free].any():
        return []
    column = max(free, key=leaks.__getitem__)
    parts = split_integer(program, column, round(fitted(point, columns)[column]))
    return [with_fixed_removed(part) for part in reversed(parts)]
