"""Splitting a program into parts that together hold all its solutions."""

import math

from bilevel.mpec.certify.confirmation import Refuted
from bilevel.mpec.model.problem import Vector
from bilevel.tolerances import FEASIBLE, POSITIVE
from kkt.algebra.polynomial import evaluate
from kkt.algebra.program import Pair, Program

_FEW_PAIRS = 30


def worst_pair(program: Program, point: Vector | None, above: float) -> Pair | None:
    """The pair whose smaller member is largest, if that is above the threshold."""
    if point is None:
        return None
    worst = None
    for pair in program.pairs:
        if (breach := min(point[pair.multiplier], evaluate(pair.slack, point))) > above:
            worst, above = pair, breach
    return worst


def moved_pair(program: Program, refuted: Refuted) -> Pair | None:
    """Of the pairs that are active at just one of the two answers, the one that differs most."""
    moved, most = None, POSITIVE
    for pair in program.pairs:
        slacks = [evaluate(pair.slack, point) for point in (refuted.point, refuted.better)]
        if min(slacks) <= FEASIBLE and max(slacks) > most:
            moved, most = pair, max(slacks)
    return moved


def split_integer(program: Program, column: int, value: int) -> list[Program]:
    """The column at `value`, below it and above it."""
    lower, upper = program.columns.lower[column], program.columns.upper[column]
    parts = []
    for span in ((value, value), (lower, value - 1), (value + 1, upper)):
        if span[0] <= span[1]:
            parts.append(program.copy())
            parts[-1].columns.lower[column], parts[-1].columns.upper[column] = span
    return parts


def split_pair(program: Program, pair: Pair) -> list[Program]:
    parts = [program.copy(), program.copy()]
    for part, active in zip(parts, (False, True), strict=True):
        part.settle(pair, active)
        part.pairs.remove(pair)
    return parts


def split_for_bounds(program: Program, loose: list[int]) -> list[Program]:
    """Two parts in which the unbounded factors `loose` may get limits; none if that is hopeless.

    A product has no linear relaxation until its factors have at least a sign.
    """
    columns = program.columns
    if not loose or len(program.pairs) > _FEW_PAIRS:
        return []
    if program.pairs:
        pair = min(program.pairs, key=lambda one: columns.upper[one.multiplier] < math.inf)
        return split_pair(program, pair)
    for column in loose:
        if column < len(columns) and columns.lower[column] < 0 < columns.upper[column]:
            parts = [program.copy(), program.copy()]
            parts[0].columns.upper[column] = parts[1].columns.lower[column] = 0.0
            return parts
    return []


def split_set(program: Program) -> list[Program]:
    """One part for each place where the last ordered set may be non-zero."""
    parts = []
    for ordered in program.sets[-1:]:
        for first in range(max(len(ordered.columns) - ordered.level, 0) + 1):
            parts.append(program.copy())
            parts[-1].confine(parts[-1].sets.pop(), first)
    return parts
