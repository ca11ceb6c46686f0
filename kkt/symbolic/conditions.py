"""What `KktSystem.symbolic` returns."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import ObjectiveData

from kkt.conditions import Row, Stationarity
from kkt.errors import FollowerError
from kkt.symbolic.algebra.values import forget_plans
from kkt.symbolic.document import document_of
from kkt.symbolic.pairs import MODES
from kkt.symbolic.reading.follower import FollowerFormulas
from kkt.symbolic.statements import Derivation
from kkt.symbolic.writing.pages import Pages


class SymbolicConditions:
    """A follower's problem, Lagrangian and KKT conditions, with one line for each family of rows.

    `print` it, or leave it as the last line of a Jupyter cell.

    Attributes:
        notes: which families are shown row by row and why, and any multiplier whose sign differs
            from that of `kkt.multiplier`. They are printed too.
    """

    def __init__(
        self,
        follower: BlockData,
        objective: ObjectiveData,
        derivatives: Sequence[Stationarity],
        rows: Sequence[Row],
        mode: str,
        data: Mapping[str, Any],
    ) -> None:
        if mode not in MODES:
            raise FollowerError(f"mode is {mode!r}; choose from {', '.join(MODES)}.")
        if not isinstance(data, Mapping):
            raise FollowerError("data maps names to your dicts and lists, as locals() does.")
        variables = [entry.variable for entry in derivatives]
        try:
            with warnings.catch_warnings(action="ignore"):  # From data tried with a wrong index.
                formulas = FollowerFormulas(follower, objective, variables, rows, data)
                derivation = Derivation(formulas, objective, derivatives)
                self.document = document_of(derivation, int(objective.sense) < 0, mode)
        finally:
            forget_plans()
        self.notes = self.document.notes

    def to_text(self, max_rows: int | None = 4) -> str:
        """Of a family that is shown row by row, `max_rows` are written; None writes all."""
        return self._pages(False, max_rows).text()

    def to_latex(self, max_rows: int | None = 4, *, standalone: bool = False) -> str:
        """Sections for the body of a paper that loads `amsmath`, or else a whole document."""
        return self._pages(True, max_rows).latex(standalone)

    def _pages(self, latex: bool, max_rows: int | None) -> Pages:
        if max_rows is not None and max_rows < 1:
            raise FollowerError(f"max_rows is at least 1, or None for no limit; got {max_rows}.")
        return Pages(self.document, latex, max_rows)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_markdown_(self) -> str:
        return self._pages(True, 4).markdown()
