"""Leaders as users write them with `add_opf`, each beside the loop over direct solves that they
would write without it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pyomo.environ as pyo

import bilevel
from bilevel import Network
from bilevel.arrays import Floats

# fmt: off
DAY = [0.67, 0.63, 0.60, 0.59, 0.59, 0.60, 0.74, 0.86, 0.95, 0.96, 0.96, 0.95,
       0.95, 0.95, 0.93, 0.94, 0.99, 1.00, 1.00, 0.96, 0.91, 0.83, 0.73, 0.63]
# fmt: on
"""The load of a winter weekday in the IEEE Reliability Test System of 1979."""


class Leader(Protocol):
    def model(self, case: Network, losses: str) -> Any: ...

    def loop(self, case: Network, losses: str) -> float: ...


def demand(case: Network, scale: float) -> dict[int, Any]:
    return dict(
        zip(case.buses.number.tolist(), (scale * case.buses.demand_mw).tolist(), strict=True)
    )


def best_on_grids(profit: Callable[[Floats], float], size: int, most: float) -> float:
    """One number at a time on a grid, and then on ever finer ones around the best."""
    best = np.full(size, most / 2)
    value = profit(best)
    for reach in (*[most] * min(size, 3), *(most * 0.2 ** np.arange(2, 7))):
        for at in range(size):
            steps = np.linspace(-reach, reach, 41 if reach == most else 11)
            for number in np.unique(np.clip(best[at] + steps, 0, most)):
                trial = np.where(np.arange(size) == at, number, best)
                if (found := profit(trial)) > value:
                    best, value = trial, found
    return value


@dataclass
class Offers:
    """A firm marks up the linear offers of its units, hour by hour, and earns nodal prices."""

    rows: Sequence[int]
    markup: float
    scales: Sequence[float] = (1.0,)

    def _margin(self, case: Network, row: int, price: Any, output: Any) -> Any:
        units, at = case.generators, case.generators.row.tolist().index(row)
        cost = float(units.cost_linear[at]) + float(units.cost_quadratic[at]) * output
        return (price[int(units.bus[at])] - cost) * output

    def model(self, case: Network, losses: str) -> Any:
        model, hours, profit = pyo.ConcreteModel(), range(len(self.scales)), 0
        model.markup = pyo.Var(hours, self.rows, bounds=(0, self.markup))
        model.market = pyo.Block(hours)
        costs = dict(
            zip(case.generators.row.tolist(), case.generators.cost_linear.tolist(), strict=True)
        )
        for t, scale in enumerate(self.scales):
            bids = {row: costs[row] + model.markup[t, row] for row in self.rows}
            market = bilevel.add_opf(
                model.market[t], case, losses, demand=demand(case, scale), offers=bids
            )
            profit += sum(
                self._margin(case, k, market.price, market.dispatch[k]) for k in self.rows
            )
        model.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
        return model

    def loop(self, case: Network, losses: str) -> float:
        """Each unit is alone at its bus, so its markup is a charge there."""
        market, places = bilevel.Market(case, losses), np.isin(case.generators.row, self.rows)
        buses, total = case.generators.bus[places].tolist(), 0.0
        for scale in self.scales:

            def profit(markups: Floats, scale: float = scale) -> float:
                found = market.solve(
                    scale * case.buses.demand_mw, dict(zip(buses, markups, strict=True))
                )
                price = dict(zip(buses, found.lmp[case.positions(buses)], strict=True))
                outputs = zip(self.rows, found.dispatch_mw[places], strict=True)
                return float(sum(self._margin(case, row, price, mw) for row, mw in outputs))

            total += best_on_grids(profit, len(self.rows), self.markup)
        return total


@dataclass
class Storage:
    """A battery, empty at the start, trades for a day at the price that it moves."""

    bus: int
    power_mw: float = 300
    energy_mwh: float = 1200
    efficiency: float = 0.9

    def model(self, case: Network, losses: str) -> Any:
        model, hours, profit = pyo.ConcreteModel(), range(24), 0
        model.bought = pyo.Var(hours, bounds=(0, self.power_mw))
        model.sold = pyo.Var(hours, bounds=(0, self.power_mw))
        model.level = pyo.Var(hours, bounds=(0, self.energy_mwh))
        model.carry, model.market = pyo.ConstraintList(), pyo.Block(hours)
        for t, scale in enumerate(DAY):
            stored = self.efficiency * model.bought[t] - model.sold[t]
            model.carry.add(model.level[t] == (model.level[t - 1] if t else 0) + stored)
            load = demand(case, scale)
            load[self.bus] += model.bought[t] - model.sold[t]
            market = bilevel.add_opf(model.market[t], case, losses, demand=load)
            profit += market.price[self.bus] * (model.sold[t] - model.bought[t])
        model.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
        return model

    def loop(self, case: Network, losses: str) -> float:
        """Dynamic programming over 240 levels."""
        market, (place,) = bilevel.Market(case, losses), case.positions([self.bus])
        levels = np.arange(241)
        best, step = np.where(levels == 0, 0.0, -np.inf), self.energy_mwh / 240
        for scale in DAY:
            after = np.full(len(levels), -np.inf)
            for change in range(-240, 241):
                bought = change * step / (self.efficiency if change > 0 else 1)
                if abs(bought) <= self.power_mw:
                    load = scale * case.buses.demand_mw
                    load[place] += bought
                    found = market.solve(load, method="fast")
                    if found.status.has_answer:
                        reached = np.flatnonzero((levels >= change) & (levels - change <= 240))
                        value = best[reached - change] - found.lmp[place] * bought
                        after[reached] = np.maximum(after[reached], value)
            best = after
        return float(best.max())


@dataclass
class Plant:
    """An investor sizes a plant against every third hour of the day. Money is per hour."""

    bus: int
    most_mw: float
    running_cost: float
    capital_cost: float

    def _with_plant(self, case: Network, size: float) -> Network:
        row = int(case.generators.row.max()) + 1
        columns: Any = {"cost_linear": self.running_cost, "row": [row]}
        plant = bilevel.Generators(np.array([self.bus]), np.array([size]), **columns)
        return replace(case, generators=case.generators.joined(plant))

    def model(self, case: Network, losses: str) -> Any:
        model, grown, margin = pyo.ConcreteModel(), self._with_plant(case, self.most_mw), 0
        model.size, model.market = pyo.Var(bounds=(0, self.most_mw)), pyo.Block(range(8))
        row = int(grown.generators.row[-1])
        for t, scale in enumerate(DAY[::3]):
            terms: dict[str, Any] = {"demand": demand(case, scale), "capacities": {row: model.size}}
            market = bilevel.add_opf(model.market[t], grown, losses, **terms)
            margin += (market.price[self.bus] - self.running_cost) * market.dispatch[row] / 8
        model.profit = pyo.Objective(
            expr=margin - self.capital_cost * model.size, sense=pyo.maximize
        )
        return model

    def loop(self, case: Network, losses: str) -> float:
        (place,) = case.positions([self.bus])

        def profit(size: Floats) -> float:
            market = bilevel.Market(self._with_plant(case, size[0]), losses)
            hours = (market.solve(scale * case.buses.demand_mw) for scale in DAY[::3])
            margins = [(one.lmp[place] - self.running_cost) * one.dispatch_mw[-1] for one in hours]
            return float(np.mean(margins) - self.capital_cost * size[0])

        return best_on_grids(profit, 1, self.most_mw)


@dataclass
class Tolls:
    """The bundled revenue studies, by hand."""

    buses: Sequence[int]
    most: float = 15

    def model(self, case: Network, losses: str) -> Any:
        model = pyo.ConcreteModel()
        model.toll, model.market = pyo.Var(self.buses, bounds=(0, self.most)), pyo.Block([0])
        market = bilevel.add_opf(model.market[0], case, losses, charges=model.toll)
        model.profit = pyo.Objective(expr=market.charge_revenue, sense=pyo.maximize)
        return model

    def loop(self, case: Network, losses: str) -> float:
        market = bilevel.Market(case, losses)

        def revenue(tolls: Floats) -> float:
            found = market.solve(charges=dict(zip(self.buses, tolls, strict=True)))
            return float(found.charges @ found.dispatch_mw)

        return best_on_grids(revenue, len(self.buses), self.most)
