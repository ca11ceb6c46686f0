"""Decisions beside an edge, at which a follower gains an answer that it prefers.

The leader's best value may be a limit that the edge itself does not give. The answer is then a
decision that is within the gap of the limit, and as far from the edge as that allows.
"""

from collections.abc import Iterator

from bilevel.arrays import Floats
from bilevel.mpec.integer.exact import Solution, fixed_at, solve_exactly
from bilevel.mpec.integer.master import Master
from bilevel.mpec.integer.responses import exact_job
from bilevel.mpec.search.bracket import Bracket
from bilevel.tolerances import EDGE_CLEARANCE
from kkt.algebra.polynomial import Poly, constant, difference
from kkt.algebra.program import Relation

_AMPLE = 1e-2
_SHARE_OF_GAP = 0.7


class Edge:
    """The master, with everything discrete decided as at one of its points.

    Attributes:
        limit: its optimum if the conditions that it breaks may just hold.
    """

    def __init__(self, master: Master, point: Floats, best: Bracket, wide_gap: float) -> None:
        """`wide_gap` becomes the absolute gap if the limit is not reached."""
        self._wide_gap = wide_gap
        self._piece, self._best = fixed_at(master.program, point), best
        self._piece.columns.fix(master.margin, 0.0)
        self._clearance = master.clearance
        self.limit = self._solve(self._piece.objective, 0.0, 0.0)

    def candidates(self) -> Iterator[Floats]:
        """The limit; then the farthest within its gap, or else the best that is far enough."""
        if self.limit.point is None:
            return
        yield self.limit.point
        best, objective, limit = self._best, self._piece.objective, self.limit.value
        best.absolute_gap = self._wide_gap
        room = _SHARE_OF_GAP * max(best.gap * abs(limit), best.absolute_gap)
        within_gap = Relation("gap", difference(constant(limit + room), objective))
        farthest: Poly = {(self._clearance,): -1.0}
        found = self._solve(farthest, EDGE_CLEARANCE, _AMPLE, within_gap)
        if found.point is None:
            clearance = -self._solve(farthest, 0.0, EDGE_CLEARANCE).value
            found = self._solve(objective, clearance, clearance) if clearance > 0 else found
        if found.point is not None:
            yield found.point

    def _solve(self, objective: Poly, least: float, most: float, *rows: Relation) -> Solution:
        program = self._piece.copy(*rows).minimising(objective)
        program.columns.lower[self._clearance], program.columns.upper[self._clearance] = least, most
        return solve_exactly(program, exact_job(self._best.clock))
