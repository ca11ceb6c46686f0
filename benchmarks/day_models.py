"""A day of RTS-24 with ramps, and leaders against it, each with its value by direct solves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from leader_models import DAY

import bilevel
from bilevel.arrays import Floats

_RAMP = 0.2
"""Share of a unit's capacity in an hour."""
_UNIT, _BATTERY_BUS, _BATTERY_HOURS = 33, 6, 4.0
_BATTERY_COST = 20.0
"""$ a day for each MW."""


def rts_day() -> bilevel.Network:
    """With ratings at 70%, so that some lines bind."""
    case = bilevel.load_case("rts24")
    ramp = _RAMP * case.generators.p_max_mw
    return replace(
        case,
        generators=replace(case.generators, ramp_up_mw=ramp, ramp_down_mw=ramp),
        branches=replace(case.branches, rating_mw=0.7 * case.branches.rating_mw),
    ).with_periods(load_scale=DAY)


@dataclass(frozen=True)
class DayLeader:
    """It maximises `earned` over `size` numbers between `lower` and `upper`."""

    size: int
    lower: float
    upper: float
    build: Callable[[Any, str], Any]
    earned: Callable[[Floats, str], float]

    def model(self, losses: str) -> tuple[Any, Any]:
        model = pyo.ConcreteModel()
        model.x = pyo.Var(range(self.size), bounds=(self.lower, self.upper))
        model.market = pyo.Block()
        model.profit = pyo.Objective(expr=self.build(model, losses), sense=pyo.maximize)
        return model, model.market


def offer(size: int) -> DayLeader:
    """The 350 MW coal unit chooses one offer for the day, or one for each hour."""
    day, at = rts_day(), _UNIT - 1
    units = day.generators
    bus, cost, square = int(units.bus[at]), units.cost_linear[at], units.cost_quadratic[at]

    def build(model: Any, losses: str) -> Any:
        offers = {_UNIT: model.x if size > 1 else model.x[0]}
        market = bilevel.add_opf(model.market, day, losses, offers=offers)
        sold = market.dispatch[_UNIT]
        return sum((market.price[bus, t] - cost - square * g) * g for t, g in sold.items())

    def earned(x: Floats, losses: str) -> float:
        offered = day.with_periods(generators={"cost_linear": {_UNIT: np.resize(x, 24)}})
        cleared = bilevel.solve_opf(offered, losses)
        sold = cleared.dispatch_mw[:, at]
        return float((cleared.lmp[:, bus - 1] - cost - square * sold) @ sold)

    return DayLeader(size, float(cost), 60.0, build, earned)


def battery() -> DayLeader:
    """An investor sizes a four-hour battery, which the market then operates."""

    def with_battery(mw: float) -> bilevel.Network:
        columns: Any = [_BATTERY_BUS], _BATTERY_HOURS * mw, mw, mw, 0.95, 0.95
        return replace(day, storage=replace(bilevel.Storage(*columns), is_cyclic=np.ones(1, bool)))

    def build(model: Any, losses: str) -> Any:
        sizes = {"storage_mw": {1: model.x[0]}, "storage_mwh": {1: _BATTERY_HOURS * model.x[0]}}
        market = bilevel.add_opf(model.market, with_battery(1.0), losses, **sizes)  # type: ignore[arg-type]
        net = {t: market.discharge[1, t] - market.charge[1, t] for t in market.periods}
        income = sum(market.price[_BATTERY_BUS, t] * sold for t, sold in net.items())
        return income - _BATTERY_COST * model.x[0]

    def earned(x: Floats, losses: str) -> float:
        cleared = bilevel.solve_opf(with_battery(float(x[0])), losses)
        return float(cleared.welfare["storage"] - _BATTERY_COST * x[0])

    day = rts_day()
    return DayLeader(1, 0.0, 400.0, build, earned)


LEADERS: dict[str, Callable[[], DayLeader]] = {
    "one offer for the day": lambda: offer(1),
    "battery size": battery,
    "an offer for each hour": lambda: offer(24),
}
