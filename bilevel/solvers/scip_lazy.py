"""Rows that SCIP asks for while it branches."""

from collections.abc import Callable
from typing import Any

import pyscipopt
from pyscipopt import SCIP_PARAMSETTING, SCIP_RESULT

from bilevel.solvers.job import LazyRows
from bilevel.solvers.silence import Silence
from kkt.algebra.polynomial import Poly

_AFTER_ALL_OTHERS = -9_000_000
_SETTINGS = {
    # SCIP does not know the rows to come, so it may not argue from those that it has.
    "misc/allowweakdualreds": False,
    "presolving/maxrestarts": 0,
    # The calls back may be long, and only Python's handler can cut them short.
    "misc/catchctrlc": False,
}


class LazyHandler(pyscipopt.Conshdlr):
    """It accepts no point: the caller keeps what it likes, and lowers the cutoff.

    Attributes:
        has_failed: some point went unseen, so the solver's bound does not hold.
    """

    def __init__(self, built: Any, lazy: LazyRows, silence: Silence) -> None:
        self._built, self._lazy, self._silence = built, lazy, silence
        self.has_failed = False

    def attach(self) -> None:
        scip = self._built.scip
        scip.setHeuristics(SCIP_PARAMSETTING.OFF)
        scip.setSeparating(SCIP_PARAMSETTING.OFF)
        scip.setParams(_SETTINGS)
        scip.includeConshdlr(
            self,
            "lazy",
            "rows from the caller",
            enfopriority=_AFTER_ALL_OTHERS,
            chckpriority=_AFTER_ALL_OTHERS,
            sepafreq=1,
            needscons=False,
        )
        scip.setParam("constraints/linear/sepafreq", 1)
        for column in self._lazy.branch_first:
            scip.chgVarBranchPriority(self._built.variables[column], 1)

    def conscheck(self, constraints: Any, solution: Any, *flags: bool) -> dict[str, Any]:
        # Presolve may leave a single point, which is then only ever checked.
        self._ask(solution, lambda rows, cutoff: None)
        return {"result": SCIP_RESULT.INFEASIBLE}

    def conssepalp(self, *_: Any) -> dict[str, Any]:
        return self._separate(otherwise=SCIP_RESULT.DIDNOTFIND)

    def consenfolp(self, *_: Any) -> dict[str, Any]:
        found = self._separate(otherwise=SCIP_RESULT.CUTOFF)
        self.has_failed |= found["result"] == SCIP_RESULT.CUTOFF
        return found

    def consenfops(self, *_: Any) -> dict[str, Any]:
        return self.consenfolp()

    def conslock(self, *_: Any) -> None:
        """With no dual reductions, nothing relies on locks."""

    def _separate(self, otherwise: int) -> dict[str, Any]:
        added = []

        def add(rows: list[Poly], cutoff: float) -> None:
            for row in rows:
                body = self._built.expression(row)
                added.append(self.model.addCons(body >= 0, removable=True))
            self._built.cut_off(cutoff)

        self._ask(None, add)
        return {"result": SCIP_RESULT.CONSADDED if added else otherwise}

    def _ask(self, solution: Any, use: Callable[[list[Poly], float], None]) -> None:
        had_failed, self.has_failed = self.has_failed, True

        def ask() -> None:
            use(*self._lazy.separate(self._built.point(solution)))
            self.has_failed = had_failed

        if self._silence.call_back(ask):
            self.model.interruptSolve()
