"""From a solver's point, right to its tolerances, to one whose complementarity is exact."""

import math

import numpy as np

from bilevel.mpec.local.calculus import Calculus
from bilevel.mpec.local.descent import descend
from bilevel.mpec.local.projection import project
from bilevel.mpec.model.problem import Vector, fitted
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Job
from bilevel.solvers.registry import HIGHS
from kkt.algebra.polynomial import constant, evaluate
from kkt.algebra.program import Degree, Program

_STEPS_OUT_OF_TIME = 2


def pattern_at(program: Program, point: Vector) -> list[bool]:
    """For each pair, whether its row is active: the smaller of the two is taken for zero."""
    point = fitted(point, program.columns)
    return [evaluate(pair.slack, point) < point[pair.multiplier] for pair in program.pairs]


def piece_of(program: Program, point: Vector, pattern: list[bool]) -> Program:
    """The program with its pairs decided by `pattern` and its sets as they are at `point`."""
    piece = program.copy()
    for pair, active in zip(program.pairs, pattern, strict=True):
        piece.settle(pair, active)
    for ordered in program.sets:
        sizes = np.convolve(np.abs(point[list(ordered.columns)]), np.ones(ordered.level), "valid")
        piece.confine(ordered, int(sizes.argmax()))
    piece.pairs, piece.sets = [], []
    return piece


def with_fixed_removed(program: Program) -> Program:
    """Numbers in place of the fixed columns, which can lower the program's degree."""
    columns = program.columns.copy()
    known = {
        column: constant(lower)
        for column, (lower, upper) in enumerate(zip(columns.lower, columns.upper, strict=True))
        if lower == upper
    }
    compose = columns.composer(known)
    rows = [row._replace(poly=compose(row.poly)) for row in program.rows]
    return Program(columns, compose(program.objective), rows, program.pairs, program.sets)


def polish(piece: Program, start: Vector, clock: Clock, improve: bool = True) -> Vector | None:
    """A feasible point of a continuous program, locally best near `start`, with its integers."""
    start = fitted(start, piece.columns)
    piece = piece.copy()
    columns = piece.columns
    if any(low > high for low, high in zip(columns.lower, columns.upper, strict=True)):
        return None
    for column in columns.integers:
        columns.fix(column, start[column])
    columns.integers.clear()
    piece = with_fixed_removed(piece)
    if not all(math.isfinite(c) for poly in piece.polys() for c in poly.values()):
        return None
    calculus = Calculus(piece)
    if not improve:
        found = [project(calculus, start, clock)]
    elif piece.degree() == Degree.LINEAR:
        vertices = HIGHS.solve(piece, Job(clock, clock.to_check, careful=True)).points
        moved = calculus.fit(start)
        for vertex in vertices:
            moved[calculus.free] = vertex[calculus.free]
        found = [project(calculus, moved, clock)]
    else:
        near = project(calculus, start, clock)
        spare = iter(range(_STEPS_OUT_OF_TIME))

        def may_go_on() -> bool:
            return clock.to_search > 0 or (not clock.over and next(spare, None) is not None)

        lowest = descend(calculus, start if near is None else near, may_go_on)
        found = [near, project(calculus, lowest, clock)]
    feasible = [point for point in found if point is not None]
    best = min(feasible, key=lambda point: calculus.values(point)[0], default=None)
    return None if best is None else best[: len(start)]
