"""What a pricing or an expansion study asks. Each checks itself, however it was made."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.grid import load_case
from bilevel.grid.io.candidates import check_candidate
from bilevel.grid.network import Candidate, Network
from bilevel.mpec.model.settings import TIE_RULES
from bilevel.opf.losses import B_LOSS_FORMULAS, LOSS_MODELS
from bilevel.planning.scenarios import Scenario

PRICING_OBJECTIVES = ("revenue", "consumer_payment", "price_deviation")
EXPANSION_OBJECTIVES = ("total_cost", "consumer_payment", "merchant_profit")
Place = tuple[str | int, ...]
"""A key of a study, such as ("charge", 1, "max") for the second charge's."""


class StudyError(InputError):
    """A fault at one place of a study. A file reader adds the file and the line."""

    def __init__(self, place: Place, cause: str) -> None:
        words = [f"{part + 1}," if isinstance(part, int) else part for part in place]
        super().__init__(f"{' '.join(words).rstrip(',')}: {cause}")
        self.place = place


@dataclass(frozen=True)
class Charge:
    """A charge in $/MWh, between `min` and `max`, that is the same at all of `buses`.

    Buses go by number or by name. A study holds them as numbers.
    """

    buses: Sequence[int]
    max: float
    min: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Study:
    """What both leaders share. `case` is anything that `load_case` takes.

    `sources` are the files that the study was read from, which no saved result may replace.
    `ties` says whether a market's equally good answers go to the leader, or against it.
    """

    case: Any = field(repr=False)
    losses: str = "nodal"
    b_loss: str = "resistance"
    reference_bus: int | str | None = None
    scenarios: Sequence[Scenario] = ()
    ties: str = "optimistic"
    name: str = "study"
    sources: tuple[Path, ...] = field(default=(), repr=False)
    network: Network = field(init=False, repr=False)

    def __post_init__(self) -> None:
        network = load_case(self.case)
        if network.cost_problem:
            raise InputError(network.cost_problem)
        self._set("case", network)
        self._set("sources", tuple(dict.fromkeys((*self.sources, *network.sources))))
        if self.reference_bus is not None:
            (reference,) = _bus_numbers(("reference_bus",), [self.reference_bus], network)
            self._set("reference_bus", reference)
            network = network.with_reference(reference)
        self._set("network", network)
        _check_choice("losses", self.losses, LOSS_MODELS)
        _check_choice("b_loss", self.b_loss, B_LOSS_FORMULAS)
        _check_choice("ties", self.ties, TIE_RULES)
        self._set("scenarios", _checked_scenarios(self.scenarios, network) or (Scenario(),))

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def with_ties(self, ties: str | None) -> Self:
        """The study under another tie rule; with None, under its own."""
        return self if ties is None or ties == self.ties else replace(self, ties=ties)

    @property
    def is_pessimistic(self) -> bool:
        return self.ties == "pessimistic"

    @property
    def hours(self) -> Floats:
        return np.array([scenario.hours for scenario in self.scenarios], dtype=float)


@dataclass(frozen=True, eq=False, kw_only=True)
class PricingStudy(Study):
    """Set network charges. Revenue and the objectives are in $/h, averaged over the hours.

    Attributes:
        charges: on the generators at each group of buses.
        demand_charges: on Pd at each group of buses. Demand does not respond to them.
        objective: `revenue` (most), `consumer_payment` or `price_deviation` (least).
        required_revenue: a floor on the revenue.
        generator_share: the share of the revenue, 0 to 1, that generators must pay.
    """

    charges: Sequence[Charge] = ()
    demand_charges: Sequence[Charge] = ()
    objective: str = "revenue"
    required_revenue: float | None = None
    generator_share: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_choice("objective", self.objective, PRICING_OBJECTIVES)
        if not self.charges and not self.demand_charges:
            raise StudyError(("charge",), "a pricing study needs at least one charge")
        for key, charges in (("charge", self.charges), ("demand_charge", self.demand_charges)):
            self._set(f"{key}s", self._checked_charges(key, charges))
        if self.required_revenue is not None:
            check_number(("required_revenue",), self.required_revenue)
        if self.generator_share is not None:
            check_number(("generator_share",), self.generator_share, 0.0, 1.0)
            if not (self.charges and self.demand_charges):
                raise StudyError(("generator_share",), "needs a charge and a demand_charge")
        if self.objective == "price_deviation":
            for scenario in self.scenarios:
                demand = scenario.demand(self.network)
                if demand.sum() <= 0:
                    raise StudyError(("objective",), "price_deviation needs some load to weigh by")

    def _checked_charges(self, key: str, charges: Sequence[Charge]) -> tuple[Charge, ...]:
        taken: dict[int, int] = {}
        checked = []
        for number, charge in enumerate(charges):
            place = (key, number, "buses")
            buses = _bus_numbers(place, charge.buses, self.network)
            checked.append(charge if _are_integers(charge.buses) else replace(charge, buses=buses))
            for bus in buses:
                if bus in taken:
                    raise StudyError(place, f"bus {bus} is already in {key} {taken[bus] + 1}")
                taken[bus] = number
            if key == "charge" and not np.isin(buses, self.network.generators.bus).any():
                raise StudyError(place, "none of these buses has a generator in service")
            check_number((key, number, "min"), charge.min)
            check_number((key, number, "max"), charge.max, least=charge.min)
        return tuple(checked)


@dataclass(frozen=True, eq=False, kw_only=True)
class ExpansionStudy(Study):
    """Build circuits. The objective is in dollars over all the scenarios' hours.

    Attributes:
        candidates: by default those of the case.
        objective: investment plus `total_cost` or `consumer_payment` (least), or
            `merchant_profit` (most): the congestion rent of the new circuits less their cost.
        budget: a limit on the investment.
        load_shedding_price: $/MWh at which load may go unserved. Without it, none may.
    """

    candidates: Sequence[Candidate] = ()
    objective: str = "total_cost"
    budget: float | None = None
    load_shedding_price: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_choice("objective", self.objective, EXPANSION_OBJECTIVES)
        self._set("candidates", tuple(self.candidates) or self.network.candidates)
        if not self.candidates:
            raise StudyError(("candidate",), "none is given, in the study or in its case")
        checked = []
        for number, candidate in enumerate(self.candidates):
            try:
                checked.append(check_candidate(candidate, self.network, ""))
            except InputError as error:
                raise StudyError(("candidate", number), str(error).removeprefix(": ")) from None
        self._set("candidates", tuple(checked))
        for key in ("budget", "load_shedding_price"):
            if getattr(self, key) is not None:
                check_number((key,), getattr(self, key), least=0.0)


def _checked_scenarios(scenarios: Sequence[Scenario], network: Network) -> tuple[Scenario, ...]:
    """The scenarios, with their buses as numbers."""
    checked: list[Scenario] = []
    keys: list[object] = []
    buses: list[int] = []
    for number, scenario in enumerate(scenarios):
        if not isinstance(scenario, Scenario):
            raise StudyError(("scenario", number), f"{scenario!r} is not a Scenario")
        check_number(("scenario", number, "hours"), scenario.hours, least=0.0)
        if scenario.hours == 0:
            raise StudyError(("scenario", number, "hours"), "must be above 0")
        check_number(("scenario", number, "load_scale"), scenario.load_scale, least=0.0)
        if not isinstance(scenario.name, str):
            raise StudyError(("scenario", number, "name"), f"{scenario.name!r} is not text")
        if scenario.demand_mw:
            place = ("scenario", number, "demand_mw")
            if list(scenario.demand_mw) != keys:
                keys, are_numbers = list(scenario.demand_mw), _are_integers(scenario.demand_mw)
                buses = _bus_numbers(place, keys, network)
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


def check_number(place: Place, value: Any, least: float = -1e15, most: float = 1e15) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or value != value:
        raise StudyError(place, f"{value!r} is not a number")
    if value < least:
        raise StudyError(place, f"{value} is below {least:g}")
    if not value <= most:
        raise StudyError(place, f"{value} is above {most:g}")


def _check_choice(key: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise StudyError((key,), f"{value!r} is not one of {', '.join(choices)}")


def _are_integers(buses: Iterable[object]) -> bool:
    return all(isinstance(bus, Integral) for bus in buses)


def _bus_numbers(place: Place, buses: Any, network: Network) -> list[int]:
    if isinstance(buses, str | dict) or not isinstance(buses, Collection) or not len(buses):
        raise StudyError(place, f"{buses!r} is not a list of bus numbers or names")
    try:
        return [network.bus_number(bus) for bus in buses]
    except InputError as error:
        raise StudyError(place, str(error)) from None
