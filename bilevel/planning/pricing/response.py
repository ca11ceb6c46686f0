"""How the market responds to a tariff, and what that is worth to the leader."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bilevel.arrays import Floats
from bilevel.opf.direct.clearing import Clearing, NoClearing
from bilevel.opf.direct.inputs import MarketInputs
from bilevel.opf.direct.solver import DirectSolver
from bilevel.opf.fallback import clear_by
from bilevel.opf.ties import price_ties, tied_dispatch
from bilevel.planning.confirmation import SMALL_NETWORK, cheaper
from bilevel.planning.studies import PricingStudy

SLACK = 1e-8
"""The relative amount by which rounding may miss the revenue floor or the split."""


@dataclass(frozen=True)
class Response:
    """One scenario's answer, small enough to send between processes.

    `tied_revenue` is the part of `revenue` that an equally cheap dispatch would not pay.
    """

    taken: Floats
    revenue: float
    price: Floats
    tied_revenue: float = 0.0


@dataclass(frozen=True)
class Trial:
    """A tariff (the generators' charges, then the loads') and its worth. The leader minimises.

    `forgone` is the share of the tied revenue that the leader gives up to meet the split.
    """

    tariff: Floats
    value: float
    generator_revenue: float = np.nan
    demand_revenue: float = np.nan
    shortfall: float = np.inf
    responses: Sequence[Response] = ()
    forgone: float = 0.0

    @property
    def revenue(self) -> float:
        return self.generator_revenue + self.demand_revenue

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better: meeting the requirements comes first."""
        return self.shortfall, self.value


class Tariffs:
    """A pricing study in arrays. Calling it clears one scenario under one tariff."""

    def __init__(self, study: PricingStudy) -> None:
        self.study, network = study, study.network
        self.sign = -1.0 if study.objective == "revenue" else 1.0
        everything = [*study.charges, *study.demand_charges]
        self.lower = np.array([charge.min for charge in everything], dtype=float)
        self.upper = np.array([charge.max for charge in everything], dtype=float)
        self.count = len(study.charges)
        self.pays = np.array([np.isin(network.generators.bus, c.buses) for c in study.charges])
        self.pays = self.pays.reshape(self.count, len(network.generators)).astype(float)
        loads = [np.isin(network.buses.number, c.buses) for c in study.demand_charges]
        self.load_pays = np.array(loads, dtype=float).reshape(len(loads), len(network.buses))
        self.weights = study.hours / study.hours.sum()
        self.demands = np.array([scenario.demand(network) for scenario in study.scenarios])
        self.charged_load = self.load_pays @ (self.weights @ self.demands)
        self.market = DirectSolver(network, study.losses, study.b_loss)
        self._last: dict[int, Clearing] = {}
        self._latest: Clearing | None = None
        self._uncharged: dict[int, Clearing | NoClearing] = {}

    def uncharged(self, scenario: int) -> Clearing | NoClearing:
        """The scenario with no charges."""
        if scenario not in self._uncharged:
            self._uncharged[scenario] = self.cold(np.zeros_like(self.lower), scenario)
        return self._uncharged[scenario]

    def base_price(self, scenario: int) -> Floats:
        cleared = self.uncharged(scenario)
        return cleared.point.price if isinstance(cleared, Clearing) else self.demands[0] * np.nan

    def surcharge(self, tariff: Floats) -> Floats:
        """The charge on the load at each bus."""
        return tariff[self.count :] @ self.load_pays

    def inputs(self, tariff: Floats, scenario: int) -> MarketInputs:
        charges = tariff[: self.count] @ self.pays
        return replace(self.market.inputs, demand_mw=self.demands[scenario], charges=charges)

    def cold(self, tariff: Floats, scenario: int, method: str = "auto") -> Clearing | NoClearing:
        """A solve that owes nothing to earlier ones."""
        return clear_by(method, self.market, self.inputs(tariff, scenario))

    def warm(self, tariff: Floats, scenario: int, method: str = "fast") -> Clearing | NoClearing:
        near = self._last.get(scenario, self._latest)
        cleared = clear_by(method, self.market, self.inputs(tariff, scenario), near)
        if isinstance(cleared, Clearing):
            self._latest = cleared
            # A chain of warm starts can follow a local optimum that is no longer the best.
            if len(cleared.demand_mw) <= SMALL_NETWORK and cleared.best_optimality == "local":
                cleared = cheaper(cleared, self.cold(tariff, scenario, "fast"))
            self._last[scenario] = cleared
        return cleared

    def __call__(self, item: tuple[Floats, int]) -> Response | None:
        cleared = self.warm(*item)
        return (
            self.response(self.best_tie(cleared, *item)) if isinstance(cleared, Clearing) else None
        )

    def best_tie(self, cleared: Clearing, tariff: Floats, scenario: int) -> Clearing:
        """Among the market's equally good answers, the one that the leader prefers."""
        cleared = tied_dispatch(cleared, -cleared.charges)
        ties = price_ties(cleared) if self.study.objective != "revenue" else None
        if ties is None:
            return cleared
        demand = self.demands[scenario]
        if self.study.objective == "consumer_payment":
            return ties.least(demand) or cleared
        target = self.base_price(scenario) - self.surcharge(tariff)
        return ties.nearest(target, np.maximum(demand, 0.0))

    def worst_measure(self, cleared: Clearing, tariff: Floats, scenario: int) -> float:
        """The scenario's part of the objective if ties break against the leader."""
        others: list[Clearing | None] = [cleared]
        if self.study.objective == "revenue":
            others.append(tied_dispatch(cleared, cleared.charges))
        elif ties := price_ties(cleared):
            demand = self.demands[scenario]
            ways = (
                [demand] if self.study.objective == "consumer_payment" else ties.prices.T * demand
            )
            others += [ties.least(sign * way) for way in ways for sign in (-1.0, 1.0)]
        return max(
            self.measure(tariff, scenario, self.response(one)) if one else np.inf for one in others
        )

    def least_revenue(self, cleared: Clearing) -> float:
        """What the generators pay if ties in the dispatch break against the leader."""
        return float(cleared.charges @ tied_dispatch(cleared, cleared.charges).dispatch_mw)

    def response(self, cleared: Clearing) -> Response:
        revenue = float(cleared.charges @ cleared.dispatch_mw)
        tied = 0.0 if self.study.generator_share is None else revenue - self.least_revenue(cleared)
        return Response(cleared.point.x, revenue, cleared.point.price, tied)

    def measure(self, tariff: Floats, scenario: int, response: Response) -> float:
        """One scenario's part of the objective, before its weight."""
        demand, surcharge = self.demands[scenario], self.surcharge(tariff)
        if self.study.objective == "revenue":
            return -response.revenue - float(surcharge @ demand)
        paid = response.price + surcharge
        if self.study.objective == "consumer_payment":
            return float(paid @ demand)
        return float(demand @ (paid - self.base_price(scenario)) ** 2 / demand.sum())

    def trial(self, tariff: Floats, responses: Sequence[Response | None]) -> Trial:
        answers = [response for response in responses if response is not None]
        if len(answers) < len(responses):
            return Trial(tariff, np.inf)
        from_generators = float(self.weights @ [response.revenue for response in answers])
        from_loads = float(self.charged_load @ tariff[self.count :])
        value = self.weights @ [self.measure(tariff, *one) for one in enumerate(answers)]
        tied = float(self.weights @ [response.tied_revenue for response in answers])
        share, given_up = self.study.generator_share, 0.0
        if tied > 0 and share is not None and share < 1:
            given_up = min(max(from_generators - from_loads * share / (1 - share), 0.0), tied)
            from_generators -= given_up
            value += given_up * (self.study.objective == "revenue")
        above_floor, off_split = self.requirements(from_generators, from_loads)
        missed = max(-above_floor, abs(off_split))
        is_met = missed <= SLACK * max(1.0, abs(from_generators) + abs(from_loads))
        shortfall = 0.0 if is_met else missed
        forgone = given_up / tied if given_up else 0.0
        return Trial(tariff, float(value), from_generators, from_loads, shortfall, answers, forgone)

    def requirements(self, from_generators: float, from_loads: float) -> tuple[float, float]:
        """The revenue above its floor, and what generators pay beyond their share, in $/h."""
        floor, share = self.study.required_revenue, self.study.generator_share
        revenue = from_generators + from_loads
        return (
            0.0 if floor is None else revenue - floor,
            0.0 if share is None else from_generators - share * revenue,
        )

    def repaired(self, trial: Trial) -> Trial:
        """`trial` with the loads' charges moved to meet the split, or else the revenue floor."""
        share, floor = self.study.generator_share, self.study.required_revenue
        if not trial.responses or not trial.shortfall or not len(self.charged_load):
            return trial
        if share:
            wanted = trial.generator_revenue * (1.0 - share) / share
        elif floor is not None:
            wanted = floor - trial.generator_revenue
        else:
            return trial
        missing, loads = wanted - trial.demand_revenue, slice(self.count, None)
        limit = np.where(missing * self.charged_load > 0, self.upper[loads], self.lower[loads])
        way = limit - trial.tariff[loads]
        reach = self.charged_load @ way
        tariff = trial.tariff.copy()
        tariff[loads] += way * min(1.0, missing / reach) if reach else 0.0
        return self.trial(tariff, trial.responses)
