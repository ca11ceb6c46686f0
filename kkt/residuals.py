"""How far a point is from meeting the KKT conditions."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from pyomo.core.base.component import ComponentData

from kkt.annotations import KINDS, Annotations
from kkt.conditions import Row, Stationarity
from kkt.walk import Evaluator


class Residual(NamedTuple):
    """One condition: its label, the component it comes from (named from the follower down)."""

    label: str
    component: str
    index: Any
    value: float


class Residuals(list[Residual]):
    """How far a point is from meeting each condition."""

    def __init__(self, residuals: Iterable[Residual], declared: Iterable[str]) -> None:
        super().__init__(residuals)
        self._declared = tuple(declared)

    def by_label(self) -> dict[str, float]:
        """The largest residual of each label; 0.0 for a declared label that has no rows."""
        largest = dict.fromkeys(self._declared, 0.0)
        for residual in self:
            largest[residual.label] = max(largest.get(residual.label, 0.0), residual.value)
        return largest

    def worst(self, label: str | None = None) -> Residual | None:
        """The largest residual with this label, or of all."""
        chosen = (residual for residual in self if label in (None, residual.label))
        return max(chosen, key=lambda residual: residual.value, default=None)


def measure(
    stationarity: Sequence[Stationarity], rows: Sequence[Row], annotations: Annotations
) -> Residuals:
    labels = annotations.labels.values()
    declared = (name for kind in KINDS for label in labels if (name := getattr(label, kind)))
    found = Residuals((), declared)
    evaluate = Evaluator()

    def note(kind: str, source: ComponentData, family: str, index: Any, violation: float) -> None:
        name = getattr(annotations.label_of(source), kind) or kind
        size = math.inf if math.isnan(violation) else max(0.0, violation)
        found.append(Residual(name, family, index, size))

    for variable, family, index, derivative in stationarity:
        note("stationarity", variable, family, index, abs(evaluate(derivative)))
    for row in rows:
        where = row.source, row.family, row.index
        slack = evaluate(row.larger) - evaluate(row.smaller)
        note("feasibility", *where, abs(slack) if row.equality else -slack)
        if row.is_pair:
            price = evaluate(row.multiplier)
            note("sign", *where, -price)
            note("complementarity", *where, abs(price * slack))
        elif not row.binds:
            note("sign", *where, abs(row.multiplier.value or 0.0))
    return found
