"""A pricing study in arrays, and the figures of a given tariff."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bilevel.arrays import Floats
from bilevel.opf.direct.clearing import Clearing, NoClearing
from bilevel.opf.direct.solver import DirectSolver
from bilevel.opf.fallback import clear_by
from bilevel.opf.thorough import cheaper, is_small
from bilevel.opf.ties import PriceTies, price_ties, tied_dispatch
from bilevel.planning.studies import PricingStudy
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Job
from bilevel.solvers.registry import SCIP
from bilevel.tolerances import NEGLIGIBLE
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, constant, product, scaled, single, total
from kkt.algebra.program import Program, Relation


class TariffFigures(NamedTuple):
    """In $/h. `shortfall` is the most by which the revenue floor or the split is missed."""

    objective: float
    revenue: float
    shortfall: float


class Tariffs:
    """A tariff holds the generators' charges, and then the loads'."""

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
        self._uncharged: dict[int, Clearing | NoClearing] = {}

    def uncharged(self, scenario: int) -> Clearing | NoClearing:
        """The scenario with no charges."""
        if scenario not in self._uncharged:
            self._uncharged[scenario] = self.clear(np.zeros_like(self.lower), scenario)
        return self._uncharged[scenario]

    def base_price(self, scenario: int) -> Floats:
        cleared = self.uncharged(scenario)
        return cleared.point.price if isinstance(cleared, Clearing) else self.demands[0] * np.nan

    def surcharge(self, tariff: Floats) -> Floats:
        """The charge on the load at each bus."""
        return tariff[self.count :] @ self.load_pays

    def clear(
        self, tariff: Floats, scenario: int, near: Clearing | None = None
    ) -> Clearing | NoClearing:
        charges = tariff[: self.count] @ self.pays
        inputs = replace(self.market.inputs, demand_mw=self.demands[scenario], charges=charges)
        cleared = clear_by("auto", self.market, inputs, near)
        # A chain of warm starts can follow a local optimum that is no longer the best.
        is_doubtful = near and is_small(self.study.network)
        if isinstance(cleared, Clearing) and is_doubtful and cleared.best_optimality == "local":
            return cheaper(cleared, self.market.clear(inputs))
        return cleared

    def with_ties_broken(self, cleared: Clearing, tariff: Floats, scenario: int) -> Clearing:
        """Among the market's equally good answers, the leader's best, or its worst."""
        sign = -1.0 if self.study.is_pessimistic else 1.0
        cleared = tied_dispatch(cleared, -sign * cleared.charges)
        ties = price_ties(cleared) if self.study.objective != "revenue" else None
        if ties is None:
            return cleared
        demand = self.demands[scenario]
        if self.study.objective == "consumer_payment":
            return ties.least(sign * demand) or cleared
        target, weights = self.base_price(scenario) - self.surcharge(tariff), np.maximum(demand, 0)
        return ties.nearest(target, weights) if sign > 0 else _farthest(ties, target, weights)

    def figures(self, tariff: Floats, markets: Sequence[Clearing]) -> TariffFigures:
        """From markets `with_ties_broken`.

        An optimistic leader may give up tied revenue to meet the split. For a pessimistic one, the
        split must hold at the other end of the ties too.
        """
        study, share = self.study, self.study.generator_share
        from_generators, spread = self._charged(markets), 0.0
        from_loads = float(self.charged_load @ tariff[self.count :])
        if share is not None and share < 1 and study.is_pessimistic:
            most = self._charged([tied_dispatch(one, -one.charges) for one in markets])
            spread = (1 - share) * (most - from_generators)
        elif share is not None and share < 1:
            least = self._charged([tied_dispatch(one, one.charges) for one in markets])
            from_generators = min(max(from_loads * share / (1 - share), least), from_generators)
        revenue, surcharge = from_generators + from_loads, self.surcharge(tariff)
        paid = np.array([one.point.price + surcharge for one in markets])
        if study.objective == "revenue":
            objective = revenue
        elif study.objective == "consumer_payment":
            objective = self.weights @ (paid * self.demands).sum(axis=1)
        else:
            changes = paid - [self.base_price(scenario) for scenario in range(len(markets))]
            objective = self.weights @ np.average(changes**2, axis=1, weights=self.demands)
        below_floor = 0.0 if study.required_revenue is None else study.required_revenue - revenue
        off_split = 0.0 if share is None else abs(from_generators - share * revenue)
        return TariffFigures(float(objective), revenue, max(below_floor, off_split, spread))

    def _charged(self, markets: Sequence[Clearing]) -> float:
        return float(self.weights @ [one.charges @ one.dispatch_mw for one in markets])


def _farthest(ties: PriceTies, target: Floats, weights: Floats) -> Clearing:
    """The answer with the most Σ weights·(price − target)², which takes a global solver."""
    program, scale = Program(Columns(), {}), ties.cleared.problem.price_scale
    places = [single(program.columns.add("tie")) for _ in ties.prices.T]

    def affine(start: float, slopes: Floats) -> Poly:
        terms = map(scaled, places, np.where(np.abs(slopes) > NEGLIGIBLE, slopes, 0.0).tolist())
        return total([constant(float(start) / scale), *terms])

    changes = map(affine, ties.cleared.point.price - target, ties.prices)
    squares = (product(change, change) for change in changes)
    program.objective = total(map(scaled, squares, (-weights / weights.sum()).tolist()))
    program.rows = [Relation("tie", slack) for slack in map(affine, ties.room, -ties.limits)]
    found = SCIP.solve(program, Job(Clock(None), seconds=10.0, careful=True)).points
    return ties.moved(scale * found[0]) if found else ties.cleared
