"""Choosing among a market's equally good answers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
import piqp
from scipy import sparse
from scipy.optimize import OptimizeResult, linprog

from bilevel.arrays import Floats
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Job
from bilevel.solvers.registry import SCIP
from bilevel.tolerances import ACTIVE, NEGLIGIBLE
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, constant, product, scaled, single, total
from kkt.algebra.program import Program, Relation

Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Ties(Generic[Answer]):
    """Quantities change by `moves @ t` in the answer `moved(t)`, wherever `limits @ t <= room`.

    Each method gives None if it finds nothing better than t = 0, or no limit.

    Attributes:
        balances: rows that t must keep at zero. A horizon's dispatch may have thousands of tied
            directions, so it gives these and sparse matrices in place of a basis.
    """

    moves: Any
    limits: Any
    room: Floats
    moved: Callable[[Floats], Answer]
    balances: Any = None

    def least(self, *weightings: Floats) -> Answer | None:
        """The least Σ weights·quantity for the first weights; among those, for the next."""
        ties, chosen = self, None
        for weights in weightings:
            slope = weights @ self.moves
            slope[np.abs(slope) <= NEGLIGIBLE * (np.abs(weights) @ abs(self.moves))] = 0.0
            if not slope.any():
                continue
            slope /= np.abs(slope).max()
            found = ties.lowest(slope)
            if not found.success:
                break
            is_better = found.fun < (0.0 if chosen is None else slope @ chosen) - NEGLIGIBLE
            chosen = found.x if is_better else chosen
            ties = ties.within(slope[None], np.array([min(found.fun, 0.0)]))
        return None if chosen is None else self.moved(chosen)

    def lowest(self, slope: Floats) -> OptimizeResult:
        """The linear program for the least slope·t."""
        zeros = None if self.balances is None else np.zeros(self.balances.shape[0])
        options = {"primal_feasibility_tolerance": NEGLIGIBLE}
        rows = self.limits, self.room, self.balances, zeros
        return linprog(slope, *rows, bounds=(None, None), options=options)

    def within(self, limits: Floats, room: Floats) -> "Ties[Answer]":
        """With these further limits."""
        rows = sparse.vstack([sparse.csr_array(one) for one in (self.limits, limits)])
        return replace(self, limits=rows, room=np.append(self.room, room))

    @property
    def has_room(self) -> bool:
        """Whether t can leave 0, by trying an arbitrary direction each way."""
        probe = np.cos(np.arange(self.moves.shape[1]) + 1.0)
        ends = (self.lowest(way * probe) for way in (1.0, -1.0))
        return any(not found.success or found.fun < -ACTIVE for found in ends)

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


def together(parts: Sequence[Ties[Answer]]) -> Ties[list[Answer]]:
    """The ties of several markets as one, with their quantities one after the other."""
    widths = [one.moves.shape[1] for one in parts]

    def stacked(name: str) -> Any:
        own = (getattr(one, name) for one in parts)
        pairs = zip(own, widths, strict=True)
        return sparse.block_diag(
            [sparse.csr_array((0, width) if rows is None else rows) for rows, width in pairs], "csr"
        )

    def moved(amounts: Floats) -> list[Answer]:
        shares = np.split(amounts, np.cumsum(widths)[:-1])
        return [one.moved(share) for one, share in zip(parts, shares, strict=True)]

    room = np.concatenate([one.room for one in parts])
    return Ties(stacked("moves"), stacked("limits"), room, moved, stacked("balances"))
