"""A pricing study in arrays, and the figures of a given tariff."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from bilevel.arrays import Floats
from bilevel.opf.direct.clearing import NoClearing
from bilevel.planning.checks import StudyError
from bilevel.planning.markets.cleared import Cleared, Worth
from bilevel.planning.markets.kinds import markets_of
from bilevel.planning.markets.ties import together
from bilevel.planning.studies import PricingStudy
from bilevel.tolerances import LEADER_ROW_MISS


class TariffFigures(NamedTuple):
    """In $/h. `shortfall` is the most by which the revenue floor or the split is missed."""

    objective: float
    revenue: float
    shortfall: float


class Tariffs:
    """A tariff holds the generators' charges, and then the loads'."""

    def __init__(self, study: PricingStudy) -> None:
        self.study, self.markets = study, markets_of(study)
        everything = [*study.charges, *study.demand_charges]
        self.lower = np.array([charge.min for charge in everything], dtype=float)
        self.upper = np.array([charge.max for charge in everything], dtype=float)
        self.count = len(study.charges)
        buses = study.network.buses.number
        self._pays = np.array([np.isin(buses, charge.buses) for charge in everything], dtype=float)
        self.weights = study.hours / study.hours.sum()
        self._uncharged: dict[int, Cleared | NoClearing] = {}

    def uncharged(self, scenario: int) -> Cleared | NoClearing:
        """The scenario with no charges."""
        if scenario not in self._uncharged:
            self._uncharged[scenario] = self.clear(np.zeros_like(self.lower), scenario)
        return self._uncharged[scenario]

    def _cleared_uncharged(self, scenario: int) -> Cleared:
        found = self.uncharged(scenario)
        if isinstance(found, NoClearing):
            raise StudyError(("scenario", scenario), f"with no charges, {found.message}")
        return found

    def loads(self, scenario: int) -> Floats:
        """Pd and what bids buy with no charges, by period and bus, times the period's share."""
        found = self._cleared_uncharged(scenario)
        return found.shares[:, None] * (found.demand + found.bought)

    def baseline(self, scenario: int) -> tuple[Floats, Floats]:
        """What `price_deviation` measures from: the prices with no charges, and their weights."""
        loads = self.loads(scenario)
        if loads.sum() <= 0:
            raise StudyError(("objective",), "price_deviation needs some load to weigh by")
        return self._cleared_uncharged(scenario).price, loads / loads.sum()

    def surcharge(self, tariff: Floats) -> Floats:
        """The charge on the demand at each bus."""
        return tariff[self.count :] @ self._pays[self.count :]

    def clear(
        self, tariff: Floats, scenario: int, near: Cleared | None = None
    ) -> Cleared | NoClearing:
        charges = tariff[: self.count] @ self._pays[: self.count]
        return self.markets.clear(scenario, near, "auto", charges, self.surcharge(tariff))

    def _aims(self, cleared: Cleared) -> list[Worth]:
        """What the leader minimises among tied dispatches: its objective, then revenue forgone."""
        worths = [_revenue_forgone(cleared)]
        if self.study.objective == "consumer_payment":
            charge = cleared.surcharge
            worths.insert(0, Worth(bought=cleared.price + charge, shed=-charge))
        elif self.study.objective == "welfare":
            # The market is indifferent, so welfare moves as what is paid on top of costs does.
            worths.insert(0, worths[0]._replace(dispatch=-cleared.charges - cleared.levies, shed=0))
        return worths

    def with_dispatch_chosen(self, cleared: Cleared) -> Cleared:
        sign = -1.0 if self.study.is_pessimistic else 1.0
        return cleared.with_least_worth(*self._aims(cleared), sign=sign)

    def with_revenue(self, markets: Sequence[Cleared], revenue: float) -> list[Cleared]:
        """The best tied dispatches that bring this revenue, split as it must be, if any do.

        An optimistic leader may take only part of a tie, to meet its floor or its split.
        """
        tied = {at: own for at, one in enumerate(markets) if (own := one.power_ties())}
        if not tied:
            return list(markets)

        ties = together(list(tied.values()))

        def slopes(worth: Callable[[Cleared], Worth]) -> Floats:
            weights = [self.weights[at] * markets[at].weights_of(worth(markets[at])) for at in tied]
            return np.concatenate(weights) @ ties.moves

        from_generators, from_loads = self.revenues(markets)
        rows, misses = [slopes(_revenue_forgone)], [from_generators + from_loads - revenue]
        if (share := self.study.generator_share) is not None:
            rows.append(slopes(self._excess_share))
            misses.append(share * (from_generators + from_loads) - from_generators)
        both_ways = np.vstack([rows, np.negative(rows)])
        room = np.append(misses, np.negative(misses)) + LEADER_ROW_MISS * (1.0 + abs(revenue))
        found = ties.within(both_ways, room).lowest(slopes(lambda one: self._aims(one)[0]))
        moved = dict(zip(tied, ties.moved(found.x), strict=True)) if found.success else {}
        return [moved.get(at, one) for at, one in enumerate(markets)]

    def with_ties_broken(self, cleared: Cleared, scenario: int) -> Cleared:
        """Among the market's equally good answers, the leader's best, or its worst."""
        cleared, is_worst = self.with_dispatch_chosen(cleared), self.study.is_pessimistic
        if self.study.objective == "consumer_payment":
            return cleared.with_least_prices(-cleared.served if is_worst else cleared.served)
        ties = cleared.price_ties() if self.study.objective == "price_deviation" else None
        if ties is None or isinstance(self.uncharged(scenario), NoClearing):
            return cleared
        before, weights = self.baseline(scenario)
        offsets, choose = (
            cleared.price + cleared.surcharge - before,
            ties.farthest if is_worst else ties.nearest,
        )
        return choose(offsets.ravel(), np.maximum(weights, 0.0).ravel()) or cleared

    def revenues(self, markets: Sequence[Cleared]) -> tuple[float, float]:
        """From generators, and from demand."""
        paid = self.weights @ [(one.generator_charges, one.demand_charges) for one in markets]
        return float(paid[0]), float(paid[1])

    def figures(self, markets: Sequence[Cleared]) -> TariffFigures:
        """From markets `with_ties_broken`. A pessimistic leader's rows must hold at every tie."""
        study, share, floor = self.study, self.study.generator_share, self.study.required_revenue

        def revenues_at(worth: Callable[[Cleared], Worth], sign: float) -> tuple[float, float]:
            if not study.is_pessimistic:
                return self.revenues(markets)
            return self.revenues([one.with_least_worth(worth(one), sign=sign) for one in markets])

        misses = [0.0]
        if floor is not None:
            misses.append(floor - sum(revenues_at(_revenue_forgone, -1.0)))
        if share is not None:
            ends = (revenues_at(self._excess_share, sign) for sign in (1.0, -1.0))
            misses += [abs(paid[0] - share * sum(paid)) for paid in ends]
        measures = [self._measure(at, one) for at, one in enumerate(markets)]
        return TariffFigures(
            float(self.weights @ measures), sum(self.revenues(markets)), max(misses)
        )

    def _excess_share(self, cleared: Cleared) -> Worth:
        share = self.study.generator_share or 0.0
        on_demand = share * cleared.surcharge
        return Worth((1.0 - share) * cleared.charges, -on_demand, on_demand)

    def _measure(self, scenario: int, cleared: Cleared) -> float:
        if self.study.objective == "price_deviation":
            before, weights = self.baseline(scenario)
            return float((weights * (cleared.price + cleared.surcharge - before) ** 2).sum())
        name = "charge_revenue" if self.study.objective == "revenue" else self.study.objective
        return getattr(cleared.accounts, name)


def _revenue_forgone(cleared: Cleared) -> Worth:
    return Worth(-cleared.charges, -cleared.surcharge, cleared.surcharge)
