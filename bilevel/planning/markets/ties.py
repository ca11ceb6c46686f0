"""Choosing among a market's equally good answers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
import piqp
from scipy.optimize import linprog

from bilevel.arrays import Floats
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Job
from bilevel.solvers.registry import SCIP
from bilevel.tolerances import NEGLIGIBLE
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, constant, product, scaled, single, total
from kkt.algebra.program import Program, Relation

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Ties(Generic[Answer]):
    """Quantities change by `moves @ t` in the answer `moved(t)`, wherever `limits @ t <= room`.

    Each method gives None if it finds nothing better than t = 0, or no limit.
    """

    moves: Floats
    limits: Floats
    room: Floats
    moved: Callable[[Floats], Answer]

    def least(self, *weightings: Floats) -> Answer | None:
        """The least Σ weights·quantity for the first weights; among those, for the next."""
        limits, room, chosen = self.limits, self.room, None
        for weights in weightings:
            slope = weights @ self.moves
            slope[np.abs(slope) <= NEGLIGIBLE * (np.abs(weights) @ np.abs(self.moves))] = 0.0
            if not slope.any():
                continue
            slope /= np.abs(slope).max()
            found = linprog(slope, limits, room, bounds=(None, None))
            if not found.success:
                break
            limits, room, chosen = np.vstack([limits, slope]), np.append(room, found.fun), found.x
        return None if chosen is None else self.moved(chosen)

    def nearest(self, offsets: Floats, weights: Floats) -> Answer | None:
        """The least Σ weights·(offset + change)²."""
        weighted = self.moves.T * weights
        solver = piqp.DenseSolver()
        solver.settings.eps_abs = 1e-10
        solver.setup(
            np.asfortranarray(weighted @ self.moves),
            weighted @ offsets,
            G=np.asfortranarray(self.limits),
            h_u=self.room,
        )
        return self.moved(solver.result.x) if solver.solve() == piqp.PIQP_SOLVED else None

    def farthest(self, offsets: Floats, weights: Floats) -> Answer | None:
        """The most of the same, which takes a global solver."""
        program = Program(Columns(), {})
        places = [single(program.columns.add("tie")) for _ in self.moves.T]

        def affine(start: float, slopes: Floats) -> Poly:
            kept = np.where(np.abs(slopes) > NEGLIGIBLE, slopes, 0.0).tolist()
            return total([constant(float(start)), *map(scaled, places, kept)])

        unit = np.abs(self.moves).max() or 1.0
        changes = map(affine, offsets / unit, self.moves / unit)
        squares = (product(change, change) for change in changes)
        program.objective = total(map(scaled, squares, (-weights / weights.sum()).tolist()))
        program.rows = [Relation("tie", slack) for slack in map(affine, self.room, -self.limits)]
        found = SCIP.solve(program, Job(Clock(None), seconds=10.0, careful=True)).points
        return self.moved(found[0]) if found else None
