"""Good answers at once, for a follower that only packs: doing less never breaks a row."""

import math
from dataclasses import dataclass

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.local.polish import with_fixed_removed
from bilevel.solvers.highs import matrix_of
from bilevel.tolerances import WHOLE
from kkt.algebra.polynomial import Poly
from kkt.algebra.program import Program

_LARGEST_TABLE = 10**6


@dataclass(frozen=True)
class Packing:
    """Attributes:
    usage: by variable and row, the share of the row's room that one unit takes.
    most: how far each variable may rise above `lower`.
    """

    own: list[int]
    lower: Floats
    most: Floats
    is_integer: list[bool]
    usage: Floats

    @classmethod
    def of(cls, program: Program, own: list[int]) -> "Packing | None":
        """`program` is a follower's, with its parameters fixed."""
        program = with_fixed_removed(program)
        columns = program.columns
        has_equality = any(row.equality and row.poly for row in program.rows)
        limits = [row.poly for row in program.rows if columns.range_of(row.poly)[0] < 0]
        lower = np.array(columns.lower)[own]
        if has_equality or not np.isfinite(lower).all() or len(limits) * len(own) > _LARGEST_TABLE:
            return None
        matrix, constants = matrix_of(limits, len(columns))
        weights = -matrix[:, own].toarray()
        room = constants - weights @ lower
        if (weights < 0).any() or (room <= 0).any():
            return None
        most = np.array(columns.upper)[own] - lower
        return cls(own, lower, most, [k in columns.integers for k in own], weights.T / room)

    def greedy(self, cost: Poly) -> Floats:
        """The values of `own`: as much as fits of each variable, in order of gain per room."""
        gains = np.array([-cost.get((column,), 0.0) for column in self.own])
        worth = gains / np.maximum(self.usage.sum(axis=1), WHOLE)
        answer, room = self.lower.copy(), np.ones(self.usage.shape[1])
        for k in np.argsort(-worth)[: np.count_nonzero(gains > 0)]:
            usage = self.usage[k]
            fits = (room[usage > 0] / usage[usage > 0]).min(initial=self.most[k])
            if 0 < fits < math.inf:
                fits = math.floor(fits + WHOLE) if self.is_integer[k] else fits
                answer[k] += fits
                room -= fits * usage
        return answer
