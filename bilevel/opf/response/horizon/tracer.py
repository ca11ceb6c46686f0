"""Following a lossless horizon's answers as its one parameter moves."""

import numpy as np

from bilevel.opf.response.horizon.ties import ties_of
from bilevel.opf.response.horizon.values import LinearValues
from bilevel.solvers.qcqp.newton_system import NewtonSystem
from bilevel.solvers.qcqp.parametric import Family
from bilevel.solvers.qcqp.program import Solution
from bilevel.solvers.qcqp.solver import solve
from bilevel.tolerances import ACTIVE
from kkt.parametric import Stop, TieSet, Tracer


class HorizonTracer(Tracer):
    def __init__(self, family: Family, system: NewtonSystem, outputs: LinearValues) -> None:
        self._family, self._system, self._outputs = family, system, outputs
        self._last: Solution | None = None

    def span(self, upper: float) -> tuple[float, float]:
        return self._family.span(upper)

    def stretch(self, p: float, left: float, right: float) -> tuple[Stop, Stop, Stop] | None:
        self._last = found = solve(self._family.at(p), self._system, self._last)
        try:
            ends = found and self._family.ends(found, self._system, p, left, right)
        except ArithmeticError:
            ends = None
        if not ends or not all(_is_optimal(one) for _, one in ends):
            self._last = None
            return None
        (first, start), (last, end) = ends
        half = 0.5 * (first + last)
        middle = Solution(
            self._family.at(half), 0.5 * (start.x + end.x), 0.5 * (start.y + end.y), start.side
        )
        return self._stop(first, start), self._stop(half, middle), self._stop(last, end)

    def _stop(self, p: float, found: Solution) -> Stop:
        def ties() -> tuple[TieSet, TieSet] | None:
            listed = ties_of(found, self._outputs)
            return listed.sets if listed else None

        return Stop(np.append(p, self._outputs.at(found)), ties)


def _is_optimal(found: Solution) -> bool:
    """Closely enough for its ties to be found."""
    rows, bounds, slopes = (one.max(initial=0.0) for one in found.errors(0.5 * ACTIVE))
    return bool(max(rows, bounds, slopes / found.price_unit) <= 0.5 * ACTIVE)
