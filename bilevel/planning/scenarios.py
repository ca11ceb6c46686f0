"""Scenarios: which periods, how much load there is, and for how many hours."""

import datetime
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import InputError, listed
from bilevel.grid.network import Network
from bilevel.grid.periods import Periods, Selection, as_label
from bilevel.planning.checks import (
    Place,
    StudyError,
    are_integers,
    bus_numbers,
    check_number,
    check_positive,
)

_SCENARIOS_TO_QUOTE = 3
_YEAR = 8760.0


@dataclass(frozen=True)
class Scenario:
    """`hours` of operation. `demand_mw` replaces Pd at some buses; `load_scale` multiplies all.

    Buses go by number or by name. If the case has periods, a scenario is a run of them that the
    market clears together, by default all, and that stands for `hours` of the year.

    Attributes:
        periods: the first so many, a slice of their positions, also as "48:72", or a date.
        day: in place of `periods`, a date or the number of a day, from 1.
        repeats: in place of `hours`, how many times the run takes place.
    """

    hours: float = _YEAR
    load_scale: float = 1.0
    name: str = ""
    demand_mw: Mapping[Any, float] | None = None
    _: KW_ONLY
    periods: Selection = None
    day: int | str | datetime.date | None = None
    repeats: float | None = None

    def demand(self, network: Network) -> Floats:
        """Pd at each bus of `network`; if it has periods, with a row for each of the scenario's."""
        if network.periods is None and not self.picks_periods:
            return self._changed(network.buses.demand_mw, network)
        return self.demand_over(network.select_periods(timed((), self, network).periods))

    def demand_over(self, run: Network) -> Floats:
        """Pd by period and bus, on a network that has just the scenario's periods."""
        return self._changed(run.by_period("buses.demand_mw"), run)

    def _changed(self, own: Floats, network: Network) -> Floats:
        demand = own.copy()
        if self.demand_mw:
            demand[..., network.positions(list(self.demand_mw))] = list(self.demand_mw.values())
        return demand * self.load_scale

    @property
    def picks_periods(self) -> bool:
        return self.periods is not None or self.day is not None


def checked_scenarios(scenarios: Sequence[Scenario], network: Network) -> tuple[Scenario, ...]:
    """With their buses as numbers, and with `periods` and `hours` for any `day` and `repeats`."""
    checked: list[Scenario] = []
    keys: list[object] = []
    buses: list[int] = []
    for number, scenario in enumerate(scenarios):
        if not isinstance(scenario, Scenario):
            raise StudyError(("scenario", number), f"{scenario!r} is not a Scenario")
        check_positive(("scenario", number, "hours"), scenario.hours)
        check_number(("scenario", number, "load_scale"), scenario.load_scale, least=0.0)
        if not isinstance(scenario.name, str):
            raise StudyError(("scenario", number, "name"), f"{scenario.name!r} is not text")
        if scenario.picks_periods or scenario.repeats is not None:
            scenario = timed(("scenario", number), scenario, network)
        if scenario.demand_mw:
            place = ("scenario", number, "demand_mw")
            if list(scenario.demand_mw) != keys:
                keys, are_numbers = list(scenario.demand_mw), are_integers(scenario.demand_mw)
                buses = bus_numbers(place, keys, network)
                if len(set(buses)) < len(buses):
                    raise StudyError(place, f"bus {max(buses, key=buses.count)} is given twice")
            for load in scenario.demand_mw.values():
                if type(load) is not float or not math.isfinite(load):
                    check_number(place, load)
            if not are_numbers:
                loads = dict(zip(buses, scenario.demand_mw.values(), strict=True))
                scenario = replace(scenario, demand_mw=loads)
        checked.append(scenario)
    return tuple(checked)


def timed(place: Place, scenario: Scenario, network: Network) -> Scenario:
    """`scenario` with its `periods` as a file can hold them, and its `hours`."""
    run, periods, hours = network.horizon, None, scenario.hours
    if scenario.picks_periods:
        key, horizon = "periods" if scenario.day is None else "day", offered_periods(network)
        if scenario.day is not None and scenario.periods is not None:
            raise StudyError((*place, key), "give a day or periods, not both")
        if horizon is None:
            cause = f"{network.name} has no periods; a time series such as `load` gives it some"
            raise StudyError((*place, key), cause)
        try:
            periods = (
                _written(scenario.periods) if key == "periods" else _day(scenario.day, horizon)
            )
            run = horizon.select(periods)
        except InputError as error:
            raise StudyError((*place, key), str(error)) from None
    if scenario.repeats is not None:
        check_positive((*place, "repeats"), scenario.repeats)
        if hours != _YEAR:
            raise StudyError((*place, "repeats"), "give hours or repeats, not both")
        hours = float(scenario.repeats * run.weights.sum())
    return replace(scenario, hours=hours, periods=periods, day=None, repeats=None)


def offered_periods(network: Network) -> Periods | None:
    """Its own, or those of its source if only the first was read."""
    return network.periods or network.source_periods


def _written(periods: Any) -> Any:
    if isinstance(periods, slice | range):
        if periods.step not in (None, 1) or min(periods.start or 0, periods.stop or 0) < 0:
            raise InputError(f"{periods} is not a run of positions, counted from 0")
        return f"{periods.start or 0}:{'' if periods.stop is None else periods.stop}"
    if isinstance(periods, datetime.date):
        return as_label(periods) if isinstance(periods, datetime.datetime) else str(periods)
    return periods.item() if isinstance(periods, np.generic) else periods


def _day(day: Any, horizon: Periods) -> str:
    """The periods that start on that day. Numbered days count from the first period."""
    label = as_label(day)
    if isinstance(label, Integral) and not isinstance(day, bool):
        # A period that starts a rounding error before midnight belongs to the next day.
        days = (np.cumsum(horizon.hours) - horizon.hours + 1e-6) // 24 + 1
        found = np.flatnonzero(days == label)
        if not len(found):
            raise InputError(f"no period starts on day {label}: the days are 1 to {days[-1]:.0f}")
        return f"{found[0]}:{found[-1] + 1}"
    try:
        date = str(datetime.date.fromisoformat(str(label).removesuffix(" 00:00")))
    except ValueError:
        raise InputError(
            f"{day!r} is neither a day's number nor a date written as 2030-07-15"
        ) from None
    if not any(str(one).startswith(date) for one in horizon.labels):
        first, last = horizon.labels[0], horizon.labels[-1]
        raise InputError(f"no period is on {date}: they run from {first} to {last}")
    return date


def scenario_names(scenarios: Sequence[Scenario]) -> list[str]:
    """Each scenario's name, or its number from 1."""
    return [one.name or str(number) for number, one in enumerate(scenarios, 1)]


def scenario_warnings(warnings: Iterable[tuple[str, Sequence[str]]]) -> list[str]:
    """The warnings of the first few scenarios that have any, from pairs of a name and warnings."""
    doubtful = [(name, sentences) for name, sentences in warnings if sentences]
    shown, others = doubtful[:_SCENARIOS_TO_QUOTE], doubtful[_SCENARIOS_TO_QUOTE:]
    lines = [f"Scenario {name}: {one}" for name, sentences in shown for one in sentences]
    if others:
        lines.append(f"Other scenarios have such warnings: {listed([one[0] for one in others])}.")
    return lines
