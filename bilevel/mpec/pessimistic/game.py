"""The leader against the followers' ties, in one set of columns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from bilevel.mpec.certify.stakes import Stakes
from bilevel.mpec.model.problem import Vector
from kkt.algebra.polynomial import Poly
from kkt.algebra.program import Program

METHOD = "tie_cuts"
REASON = (
    "The optimistic optimum rests on a tie, so each tie that harms the leader was either paid for "
    "or ruled out, in a search of the followers' KKT conditions."
)
UNSETTLED = "The bound may still count on some ties breaking in the leader's favour."


@dataclass(frozen=True)
class Game:
    """The leader picks a decision, and an adversary picks among the followers' optima.

    Attributes:
        conditions: the followers' KKT conditions, narrowed by nothing that the leader wants.
        relaxation: the optimistic problem. It may have further columns.
        ties_at: the followers' optimal set at a point of `conditions`, if it can be stated.
        consider: confirms the decision of such a point, and keeps it if it is the best.
        exact: takes a solver's point to the followers' optimum, where they may be flat.
        costs: the objectives of those followers whose KKT points need not be optimal.
    """

    stakes: Stakes
    conditions: Program
    relaxation: Program
    ties_at: Callable[[Vector], Program | None]
    consider: Callable[[Vector], object]
    exact: Callable[[Vector], Vector] = np.copy
    costs: Sequence[Poly] = ()
