"""An expansion study in arrays, and what a plan's markets are worth."""

from collections.abc import Sequence

import numpy as np

from bilevel.arrays import Floats
from bilevel.planning.markets.base import Markets
from bilevel.planning.markets.cleared import Cleared, Worth
from bilevel.planning.markets.kinds import markets_of
from bilevel.planning.studies import ExpansionStudy

Plan = tuple[int, ...]
"""The circuits built of each candidate."""


class Plans:
    def __init__(self, study: ExpansionStudy) -> None:
        self.study = study
        self.costs = np.array([candidate.cost for candidate in study.candidates], dtype=float)
        self.most: Plan = tuple(int(candidate.max_circuits) for candidate in study.candidates)

    def investment(self, plan: Plan) -> float:
        return float(self.costs @ plan)

    def is_affordable(self, plan: Plan) -> bool:
        budget = self.study.budget
        return budget is None or self.investment(plan) <= budget * (1.0 + 1e-12)

    def markets(self, plan: Plan) -> Markets:
        return markets_of(self.study, (self.study.candidates, plan))

    def objective(self, plan: Plan, markets: Sequence[Cleared]) -> float:
        operation = float(self.study.hours @ [self._measure(one) for one in markets])
        return self.study.sign * (self.investment(plan) + operation)

    def _measure(self, cleared: Cleared) -> float:
        """The scenario's part of what the leader minimises, in $/h."""
        if self.study.objective == "merchant_profit":
            return cleared.mean(self._price_drops(cleared) * cleared.flows)
        if self.study.objective == "consumer_payment":
            return cleared.accounts.consumer_payment
        return -cleared.accounts.welfare

    def with_ties_broken(self, cleared: Cleared) -> Cleared:
        """Among the market's equally good answers, the leader's best, or its worst."""
        sign = -1.0 if self.study.is_pessimistic else 1.0
        if self.study.objective == "merchant_profit":
            cleared = cleared.with_least_prices(sign * self._sent_by_new(cleared))
            return cleared.with_least_worth(Worth(flows=self._price_drops(cleared)), sign=sign)
        if self.study.objective == "consumer_payment":
            cleared = cleared.with_least_prices(sign * cleared.served)
            worth = Worth(bought=cleared.price * bool(len(cleared.network.bids)))
        else:
            # Tied dispatches cost the same with their emission payments, which are no cost to all.
            worth = Worth(dispatch=-cleared.levies)
        return cleared.with_least_worth(worth, sign=sign)

    def _ends(self, cleared: Cleared) -> Floats:
        """The new circuits' rows of the incidence matrix."""
        network, first = cleared.network, len(self.study.network.branches)
        lines, buses = network.branches, network.buses.number
        return 1.0 * (lines.from_bus[first:, None] == buses) - (lines.to_bus[first:, None] == buses)

    def _sent_by_new(self, cleared: Cleared) -> Floats:
        """What each bus sends into the new circuits."""
        return cleared.flows[:, len(self.study.network.branches) :] @ self._ends(cleared)

    def _price_drops(self, cleared: Cleared) -> Floats:
        """The fall of the price along each branch that is new, and 0 for the others."""
        existing = len(self.study.network.branches)
        return np.pad(cleared.price @ self._ends(cleared).T, ((0, 0), (existing, 0)))
