"""What every solve says about itself: its status, and its progress on the way."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum


class Status(StrEnum):
    """How far an answer can be trusted."""

    OPTIMAL = "optimal"
    """Confirmed by a direct solve, and the gap is closed by a bound that rests on no guess."""
    FEASIBLE = "feasible"
    """Confirmed, but not proven best."""
    INFEASIBLE = "infeasible"
    """Proven to have no solution."""
    UNBOUNDED = "unbounded"
    """Proven to have no finite optimum."""
    UNKNOWN = "unknown"
    """No answer, and no proof that there is none."""

    @property
    def has_answer(self) -> bool:
        return self in (Status.OPTIMAL, Status.FEASIBLE)


@dataclass(frozen=True)
class Progress:
    """A moment in a long solve. Values are in the leader's own units and sense."""

    seconds: float
    stage: str
    incumbent: float | None = None
    bound: float | None = None


ProgressCallback = Callable[[Progress], None]
