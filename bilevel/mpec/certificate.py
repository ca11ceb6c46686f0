"""The evidence that comes with every bilevel answer."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

FollowerOptimality = Literal["convex", "lagrangian", "global_solve", "local", "none"]
BigMState = Literal["none", "proven", "assumed", "confirmed"]
Ties = Literal["none", "matter", "unknown"]


@dataclass(frozen=True)
class Certificate:
    """Why an answer deserves its status.

    Attributes:
        confirmed: a direct solve of every follower, at the leader's decision, agrees.
        kkt_residuals: the largest residual of each KKT condition, by label, over all followers.
        follower_gap: the most by which a follower's objective is worse than its direct solve's,
            relative to the size of that objective.
        follower_optimality: the weakest basis on which a follower's answer is optimal: the
            follower is `convex`; its `lagrangian` is least there; a `global_solve` agrees; it is
            only a `local` optimum; or `none`, with no answer.
        big_m: `none` were used; all are `proven`; some are `assumed`; or some were assumed and a
            method with no M has `confirmed` the result.
        ties: whether equally good follower answers (dispatch or prices) change the leader's value
            at the chosen decision: `none` do, they `matter`, or it is `unknown`.
        worst_objective: the leader's value if ties break against it; infinite if it has no limit.
        method: the mode or structural method that ran.
        solver: the solver that ran it.
        reason: why that method was chosen.
        notes: anything else that qualifies the answer, as sentences.
    """

    confirmed: bool = False
    kkt_residuals: Mapping[str, float] = field(default_factory=dict)
    follower_gap: float | None = None
    follower_optimality: FollowerOptimality = "none"
    big_m: BigMState = "none"
    ties: Ties = "unknown"
    worst_objective: float | None = None
    method: str = ""
    solver: str = ""
    reason: str = ""
    notes: tuple[str, ...] = ()
