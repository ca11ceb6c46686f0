"""The best that the leader can make of the followers' answers to given parameters.

It still chooses its other variables, and, being optimistic, among the followers' ties.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.certify.guarantee import guarantee
from bilevel.mpec.certify.rays import has_ray
from bilevel.mpec.local.polish import piece_of, polish
from bilevel.mpec.structure.subproblem import Subproblem, shortfall
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Job
from bilevel.solvers.proof import solve_with_proof
from bilevel.tolerances import ACTIVE, LEADER_FEASIBLE, RANK
from kkt.algebra.polynomial import Poly, constant, difference, evaluate, largest_coefficient, single
from kkt.algebra.program import Degree, Program, Relation
from kkt.parametric import TieSet

Ties = Sequence[tuple[TieSet, TieSet]]
_SECONDS = 10.0


@dataclass(frozen=True)
class Completion:
    """`value` counts only if there is no `shortfall`; −∞ is proven unbounded.

    Attributes:
        amounts: for each follower, the places in its primal and dual ties.
        floor: no completion of these answers is better.
    """

    point: Floats
    value: float
    shortfall: float
    amounts: Sequence[tuple[Floats, Floats]] = ()
    floor: float = -math.inf

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better: meeting the leader's rows comes first."""
        return self.shortfall, self.value


def have_moves(ties: Ties) -> bool:
    """Whether some tie changes an output."""
    return any(one.moves.any() for pair in ties for one in pair)


def as_it_stands(problem: Subproblem, point: Floats) -> Completion:
    problem.program.columns.complete(point)
    value = evaluate(problem.program.objective, point.tolist())
    missed = shortfall(problem.program.rows, point)
    return Completion(point, value, math.inf if math.isnan(value) else missed)


class TieProgram:
    """Columns for the places in the ties, after the problem's own.

    Attributes:
        outputs: each output in those columns.
        kinds: the columns of the primal ties, and those of the dual ones.
    """

    def __init__(self, problem: Subproblem, point: Floats, ties: Ties) -> None:
        self.program = Program(problem.program.columns.copy(), {})
        self.outputs: dict[int, Poly] = {k: constant(point[k]) for k in problem.outputs}
        self.kinds: tuple[list[int], list[int]] = [], []
        self._spans: list[list[tuple[list[int], int]]] = []
        for follower, pair in zip(problem.followers, ties, strict=False):
            self._spans.append([])
            for kind, one in zip(self.kinds, pair, strict=True):
                added = self._add(follower.outputs, one) if one.moves.any() else []
                self._spans[-1].append((added, one.moves.shape[1]))
                kind += added

    def _add(self, outputs: list[int], ties: TieSet) -> list[int]:
        added = [self.program.columns.add("tie") for _ in ties.moves.T]

        def along(row: Floats) -> Poly:
            return {(k,): c for k, c in zip(added, row.tolist(), strict=True) if abs(c) > RANK}

        for column, moves in zip(outputs, ties.moves, strict=True):
            self.outputs[column] = self.outputs[column] | along(moves)
        for limits, room in zip(ties.limits, ties.room.tolist(), strict=True):
            if slack := along(-limits):
                self.program.rows.append(Relation("tie", slack | constant(room)))
        return added

    def linked(self) -> Program:
        """The followers' optimal set, with rows that give the outputs' own columns."""
        links = (Relation("tie", difference(v, single(k)), True) for k, v in self.outputs.items())
        return self.program.copy(*links)

    def amounts(self, point: Floats) -> list[tuple[Floats, Floats]]:
        found = [
            [point[added] if added else np.zeros(size) for added, size in spans]
            for spans in self._spans
        ]
        return [(primal, dual) for primal, dual in found]


def complete(
    problem: Subproblem,
    point: Floats,
    clock: Clock,
    ties: Ties = (),
    hint: Floats | None = None,
    with_floor: bool = False,
) -> Completion:
    """`point` has the parameters and the outputs. `hint` has values worth starting from."""
    tied, width = TieProgram(problem, point, ties), len(point)
    plain = as_it_stands(problem, point)
    still = tied.amounts(np.zeros(len(tied.program.columns)))
    program = _remaining(problem, point, tied) if problem.auxiliaries or any(tied.kinds) else None
    if program is None:
        floor = math.inf if plain.shortfall else plain.value
        return Completion(point, plain.value, plain.shortfall, still, floor)
    start = np.zeros(len(program.columns))
    start[:width] = point
    if hint is not None:
        start[problem.auxiliaries] = hint[problem.auxiliaries]
        _approach(start, tied, hint)
    found, floor = _solve(program, start, tied, clock, with_floor)
    is_settled = not problem.program.sets  # `plain` has not been held against them.
    best = Completion(point, plain.value, plain.shortfall if is_settled else math.inf, still, floor)
    if found is not None:
        moved = found[:width].copy()
        for column, poly in tied.outputs.items():
            moved[column] = evaluate(poly, found)
        other = as_it_stands(problem, moved)
        value = other.value
        if floor == -math.inf and has_ray(piece_of(program, found, []), found, set(), clock):
            value = -math.inf
        gains = value < best.value - 1e-12 * abs(best.value)
        if other.shortfall < best.shortfall or (gains and not other.shortfall):
            return Completion(moved, value, other.shortfall, tied.amounts(found), floor)
    return best


def guaranteed(problem: Subproblem, best: Completion, clock: Clock, ties: Ties) -> Completion:
    """As `complete`, with the ties against the leader. `best` has them in its favour."""
    if problem.stakes is None or best.shortfall or not have_moves(ties):
        return best
    tied = TieProgram(problem, best.point, seen_from(ties, best.amounts))
    found = guarantee(problem.stakes, tied.linked(), best.point, set(problem.parameters), clock)
    floor = max(found.floor, best.floor)
    if found.point is None:
        return Completion(best.point, math.inf, found.missed or LEADER_FEASIBLE, floor=floor)
    amounts = [
        (before[0] + after[0], before[1] + after[1])
        for before, after in zip(best.amounts, tied.amounts(found.point), strict=True)
    ]
    return Completion(found.point[: len(best.point)], found.value, 0.0, amounts, floor)


def seen_from(ties: Ties, amounts: Sequence[tuple[Floats, Floats]]) -> Ties:
    """The same ties, as moves from these places in them."""

    def moved(one: TieSet, amount: Floats) -> TieSet:
        return one._replace(room=np.maximum(one.room - one.limits @ amount, 0.0))

    return [
        (moved(pair[0], own[0]), moved(pair[1], own[1]))
        for pair, own in zip(ties, amounts, strict=True)
    ]


def _remaining(problem: Subproblem, point: Floats, tied: TieProgram) -> Program | None:
    """The program in the columns that are still open; None if there is none."""
    whole, columns = problem.program, tied.program.columns
    for column in (*problem.parameters, *problem.outputs):
        columns.fix(column, point[column])
    compose = columns.composer(tied.outputs | {k: constant(point[k]) for k in problem.parameters})
    places = {*tied.kinds[0], *tied.kinds[1]}

    def simplified(poly: Poly) -> Poly:
        # What is left of terms that cancel along a tie must not pass for a slope.
        noise = ACTIVE * 0.1 * largest_coefficient(poly)
        return {m: c for m, c in compose(poly).items() if abs(c) > noise or places.isdisjoint(m)}

    rows = [row._replace(poly=simplified(row.poly)) for row in whole.rows]
    open_rows = [row for row in rows if any(row.poly)]
    objective = simplified(whole.objective)
    settled = [row for row, rest in zip(whole.rows, rows, strict=True) if not any(rest.poly)]
    if shortfall(settled, point) or not (any(objective) or open_rows or whole.sets):
        return None
    return Program(columns, objective, open_rows + tied.program.rows, [], whole.sets)


def _approach(start: Floats, tied: TieProgram, hint: Floats) -> None:
    """Set the places in the ties so that the outputs come near those of `hint`."""
    places = [*tied.kinds[0], *tied.kinds[1]]
    moving = {k: poly for k, poly in tied.outputs.items() if any(poly) and np.isfinite(hint[k])}
    if moving:
        matrix = np.array([[poly.get((k,), 0.0) for k in places] for poly in moving.values()])
        start[places] = np.linalg.lstsq(matrix, (hint - start[: len(hint)])[list(moving)])[0]


def _solve(
    program: Program, start: Floats, tied: TieProgram, clock: Clock, with_floor: bool
) -> tuple[Floats | None, float]:
    """A good point, exact in the rows, and a bound."""
    is_linear = program.degree() == Degree.LINEAR
    is_mixed = bool(program.sets or program.columns.integers.intersection(program.used_columns()))
    floor = -math.inf
    if is_linear or is_mixed or with_floor:
        job = Job(clock, min(_SECONDS, clock.to_check), careful=is_linear)
        outcome = solve_with_proof(program, job)
        floor = outcome.bound
        if floor == math.inf:
            return None, floor
        if outcome.points:
            used = program.used_columns()
            start = start.copy()
            start[used] = outcome.points[0][used]
            if is_linear and not is_mixed and floor > -math.inf:
                return start, floor
        program = piece_of(program, start, [])
        if floor == -math.inf and is_linear:
            return polish(program, start, clock, improve=False), floor
    if not all(tied.kinds):
        return polish(program, start, clock), floor
    # Price × quantity is linear in either kind of tie while the other kind rests.
    found = polish(Program(program.columns, {}, tied.program.rows), start, clock, improve=False)
    best = None
    for resting in (tied.kinds[1], tied.kinds[0], tied.kinds[1]):
        held, here = program.copy(), next(one for one in (best, found, start) if one is not None)
        for column in resting:
            held.columns.fix(column, here[column])
        others = set(resting)
        held.rows = [row for row in held.rows if not all(map(others.issuperset, row.poly))]
        moved = polish(held, here, clock)
        best = best if moved is None else moved
    return best, floor
