"""What a bilevel solve returns."""

from dataclasses import dataclass, field

from bilevel.mpec.certificate import Certificate
from bilevel.records import Record, Tabular, plain
from bilevel.status import Progress, Status, seconds_by_stage


@dataclass(frozen=True)
class BigM:
    """The two Ms of one complementarity pair, in the units of the user's model."""

    name: str
    slack: float
    multiplier: float
    slack_proven: bool
    multiplier_proven: bool

    @property
    def proven(self) -> bool:
        return self.slack_proven and self.multiplier_proven


@dataclass(frozen=True)
class Result(Tabular):
    """The outcome of a bilevel solve.

    Attributes:
        objective: the leader's value at the answer; None if there is no answer.
        bound: no decision is better than this; None if no finite bound is proven.
        big_ms: the pairs that were stated with Ms. A pair that was proven settled needs none.
        ties: the rule that broke the followers' ties, `optimistic` or `pessimistic`.
    """

    status: Status
    objective: float | None
    bound: float | None
    certificate: Certificate
    seconds: float = 0.0
    history: tuple[Progress, ...] = field(default=(), repr=False)
    big_ms: tuple[BigM, ...] = field(default=(), repr=False)
    ties: str = "optimistic"

    @property
    def timing(self) -> dict[str, float]:
        """The `seconds`, by the stage that took them."""
        return seconds_by_stage(self.history, self.seconds)

    def to_dict(self) -> Record:
        summary = {
            name: getattr(self, name)
            for name in ("status", "objective", "bound", "ties", "seconds", "timing")
        }
        tables = {name: list(map(vars, getattr(self, name))) for name in ("history", "big_ms")}
        return plain({**summary, "certificate": vars(self.certificate), **tables})
