"""What every solve says about itself: its status, and its progress on the way."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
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


def seconds_by_stage(history: Sequence[Progress], seconds: float) -> dict[str, float]:
    """Where a solve's `seconds` went, in the order in which the stages began."""
    spent: dict[str, float] = defaultdict(float)
    stage, since = "preparing", 0.0
    for moment in history:
        # A count, such as "3 of 8 decisions", is reported after the work; a stage before it.
        counted = re.fullmatch(r"\d+ of \d+ (?:parts: )?(.*)", moment.stage)
        name = counted[1].replace("decisions", "trying decisions") if counted else moment.stage
        spent[name if counted else stage] += moment.seconds - since
        stage, since = "finishing" if name == "done" else name, moment.seconds
    spent[stage] += seconds - since
    return dict(spent)
