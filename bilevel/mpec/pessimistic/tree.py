"""Branch and bound on the optimistic problem, in which every harmful tie splits a part.

In one child the tie exists, and the leader pays for it. In each of the others something is strictly
positive that rules it out. Bounds come from the closure of a part, and decisions from inside it.
"""

import heapq
import math
from dataclasses import dataclass, field, replace
from itertools import count

from bilevel.mpec.certify.direct import boxed
from bilevel.mpec.local.polish import pattern_at, piece_of, polish
from bilevel.mpec.model.problem import Vector, fitted
from bilevel.mpec.pessimistic.game import Game
from bilevel.mpec.pessimistic.pivots import pivot
from bilevel.mpec.search.bracket import Bracket
from bilevel.solvers.job import Ending, Job
from bilevel.solvers.proof import solve_with_proof
from bilevel.solvers.registry import free_solver_for
from bilevel.tolerances import ACTIVE, FEASIBLE, LEADER_FEASIBLE, TIE_CLEARANCE
from kkt.algebra.polynomial import Poly, constant, difference, evaluate, scaled, single, total
from kkt.algebra.program import Program, Relation

_AMPLE = 1e-4
"""A clearance from a tie beyond which none of the gap is spent."""
_SEEN_AS_TIE = 15 * FEASIBLE
_BOX = 1e4
_SECONDS_PER_TIE = 5.0


@dataclass(order=True)
class _Part:
    """The points of `program` at which all of `strict` are above zero."""

    bound: float
    order: int
    program: Program = field(compare=False)
    strict: list[Poly] = field(default_factory=list, compare=False)


class TieSearch:
    """`bound` holds for the game's whole relaxation at every moment."""

    def __init__(self, game: Game, bracket: Bracket) -> None:
        self._game, self._bracket, self._clock = game, bracket, bracket.clock
        root = game.relaxation.copy()
        self._level = single(root.columns.add("worst value"))
        self._clearance = root.columns.add("clearance", 0.0, 1.0)
        root.rows.append(Relation("value", difference(self._level, root.objective)))
        self._open = [_Part(-math.inf, 0, root.minimising(self._level))]
        self._order, self._left, self._current = count(-1, -1), math.inf, math.inf

    @property
    def bound(self) -> float:
        return min(self._left, self._current, *(part.bound for part in self._open[:1]))

    @property
    def solvers(self) -> str:
        root = self._game.relaxation
        return "scip" if root.pairs else free_solver_for(root).name

    def run(self, most_parts: float = math.inf, is_whole: bool = True) -> None:
        bracket, visits = self._bracket, count()
        while self._open and self._clock.to_search and next(visits) < most_parts:
            if bracket.closes() or bracket.closes(self._open[0].bound):
                return
            self._current = self._open[0].bound
            part = heapq.heappop(self._open)
            if not self._visit(part):
                if self._clock.to_search:
                    self._left = min(self._left, part.bound)
                else:
                    heapq.heappush(self._open, part)
            self._current = math.inf
            if is_whole and self._clock.elapsed > bracket.history[-1].seconds + 1.0:
                bracket.report(bound=self.bound)

    def _visit(self, part: _Part) -> bool:
        """Raises the part's bound. True if the part lives on in others."""
        bracket, clock = self._bracket, self._clock
        cutoff = bracket.value - 0.9 * bracket.tolerance if bracket.value < math.inf else math.inf
        job = Job(
            clock, clock.to_search, bracket.gap / 4, bracket.absolute_gap / 4, cutoff, is_main=True
        )
        outcome = solve_with_proof(part.program, job)
        part.bound = max(part.bound, outcome.bound)
        if bracket.closes(part.bound):
            return False
        within = part
        if outcome.ending in (Ending.UNSURE, Ending.VAST):
            # A box gives points, and no bound.
            program = boxed(part.program, part.program.used_columns(), None, _BOX)
            within = replace(part, program=program)
            outcome = solve_with_proof(program, replace(job, seconds=clock.to_search))
        point = self._inside(within, outcome.points[0]) if outcome.points else None
        # The best of the closure may be a limit of no point of the part.
        values = [evaluate(self._level, one) for one in outcome.points[:1]]
        for level in (*(one + bracket.step_back(one) for one in values), cutoff):
            if point is None and (part.strict or level == cutoff) and clock.to_search:
                found = self._clear_below(part, min(level, cutoff))
                point = None if found is None else self._inside(within, found)
        if point is None:
            return False
        before, decision = bracket.value, fitted(point, self._game.conditions.columns)
        self._game.consider(decision)
        if bracket.closes(part.bound) or bracket.closes():
            return False
        tie = self._worse_tie(decision, evaluate(self._level, point))
        if tie is not None:
            self._try_without_ties(within, point)
            self._split(part, decision, *tie)
        elif bracket.value < before - bracket.tolerance / 100:
            heapq.heappush(self._open, part)
        else:
            return False
        return True

    def _try_without_ties(self, part: _Part, point: Vector) -> None:
        """Step back from all ties at once: one member of each pair leaves zero, where it can."""
        conditions = self._game.conditions
        sums = [total([single(pair.multiplier), pair.slack]) for pair in conditions.pairs]
        if all(evaluate(one, point) >= _AMPLE for one in sums):
            return
        piece = piece_of(part.program, point, pattern_at(part.program, point))
        shares = [single(piece.columns.add("clearance", 0.0, 1.0)) for _ in sums]
        for one, share in zip(sums, shares, strict=True):
            piece.rows.append(Relation("clearance", difference(one, scaled(share, _AMPLE))))
        spread = polish(piece.minimising(scaled(total(shares), -1.0)), point, self._clock)
        if spread is not None:
            strict = [one for one in sums if evaluate(one, spread) >= TIE_CLEARANCE]
            inner = self._inside(replace(part, strict=part.strict + strict), point)
            if inner is not None and evaluate(self._level, inner) < self._bracket.value:
                self._game.consider(fitted(inner, conditions.columns))

    def _widest(self, program: Program, strict: list[Poly], level: float) -> Program:
        """The most clearance at this value or better, as a share of what is ample."""
        room = scaled(single(self._clearance), _AMPLE)
        rows = [Relation("clearance", difference(poly, room)) for poly in strict]
        if level < math.inf:
            rows.append(Relation("level", difference(constant(level), self._level)))
        return program.copy(*rows).minimising({(self._clearance,): -1.0})

    def _clear_below(self, part: _Part, level: float) -> Vector | None:
        """A point of the part, of this value or better. If there is none, that is its bound."""
        clock, least = self._clock, ACTIVE / _AMPLE
        job = Job(clock, clock.to_search, gap=0.5, cutoff=-least, careful=True)
        outcome = solve_with_proof(self._widest(part.program, part.strict, level), job)
        if outcome.bound >= -least:
            part.bound = max(part.bound, level)
            return None
        return next(iter(outcome.points), None)

    def _inside(self, part: _Part, found: Vector) -> Vector | None:
        """The best point with the same active set that is clear of the part's edges."""
        clock, found = self._clock, fitted(found, part.program.columns)
        piece = piece_of(part.program, found, pattern_at(part.program, found))
        best = polish(piece, found, clock)
        if best is None or self._room(part, best) >= _AMPLE:
            return best
        value = evaluate(self._level, best)
        for level, wanted in (
            (value + self._bracket.step_back(value), _AMPLE),
            (math.inf, TIE_CLEARANCE),
        ):
            widest = self._widest(piece, part.strict, level)
            inner = polish(widest, best, clock)
            room = 0.0 if inner is None else min(self._room(part, inner), wanted)
            if inner is not None and room >= (TIE_CLEARANCE if level < math.inf else _SEEN_AS_TIE):
                widest.columns.fix(self._clearance, 0.999 * room / _AMPLE)
                lowest = polish(widest.minimising(self._level), inner, clock)
                return inner if lowest is None else lowest
        return None

    def _room(self, part: _Part, point: Vector) -> float:
        return min((evaluate(poly, point) for poly in part.strict), default=math.inf)

    def _worse_tie(self, point: Vector, value: float) -> tuple[Vector, bool] | None:
        """One that breaks a row or leaves the leader worse off, and whether it starts a ray."""
        stakes, ties = self._game.stakes, self._game.ties_at(point)
        if ties is None:
            return None
        adversary = stakes.adversary(ties, point, self._clock, _SECONDS_PER_TIE)
        tests = [(row.poly, -LEADER_FEASIBLE) for row in stakes.exposed_rows]
        harm = value + self._bracket.step_back(value) / 4
        for poly, enough in [*tests, (scaled(stakes.program.objective, -1.0), -harm)]:
            least = adversary.least(poly, enough)
            if least.value == -math.inf:
                return least.point, True
            if least.value < enough:
                worse = self._game.exact(self._simplest(ties, point, least.point, poly))
                if evaluate(poly, worse) < enough:
                    return worse, False
        return None

    def _simplest(self, ties: Program, point: Vector, worse: Vector, poly: Poly) -> Vector:
        """A tie that does the same to `poly`, and leaves alone what has no part in that."""
        theirs, distances = self._game.stakes.theirs, []
        program = piece_of(ties, worse, pattern_at(ties, worse))
        columns, used = program.columns, program.columns.needed_by([poly])
        for column in set(range(len(point))) - columns.definitions.keys():
            if column in used or column not in theirs:
                columns.fix(column, worse[column])
                continue
            distances.append(single(columns.add("distance", 0.0)))
            for sign in (1.0, -1.0):
                moved = {(column,): sign, (): -sign * point[column]}
                program.rows.append(Relation("distance", total([distances[-1], moved])))
        nearest = polish(program.minimising(total(distances)), worse, self._clock)
        return (worse if nearest is None else nearest)[: len(point)]

    def _split(self, part: _Part, point: Vector, worse: Vector, is_ray: bool) -> None:
        rest = part.program.copy()
        moved = pivot(self._game, rest.columns, point, worse, is_ray)
        children = []
        for escape in moved.escapes:
            child = rest.copy(Relation("no tie", escape))
            for pair in rest.pairs:
                if escape in (single(pair.multiplier), pair.slack):
                    child.settle(pair, active=escape != pair.slack)
                    child.pairs.remove(pair)
            children.append((child, [*part.strict, escape]))
            rest.rows.append(Relation("tie", scaled(escape, -1.0)))
        rest.rows += [Relation("at the tie", poly) for poly in moved.rows]
        rest.rows.append(Relation("value at the tie", difference(self._level, moved.objective)))
        for program, strict in [(rest, part.strict), *reversed(children)]:
            heapq.heappush(self._open, _Part(part.bound, next(self._order), program, strict))


def search_around(game: Game, bracket: Bracket, point: Vector, most_parts: int) -> None:
    """For decisions only: the same search, over the active sets that meet at `point`."""
    program = game.relaxation.copy()
    point = fitted(point, program.columns)
    for column in program.columns.integers:
        program.columns.fix(column, point[column])
    for pair in game.relaxation.pairs:
        slack = evaluate(pair.slack, point)
        if max(slack, point[pair.multiplier]) > LEADER_FEASIBLE:
            program.settle(pair, active=slack < point[pair.multiplier])
            program.pairs.remove(pair)
    TieSearch(replace(game, relaxation=program), bracket).run(most_parts, is_whole=False)
