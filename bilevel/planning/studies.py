"""What a pricing or an expansion study asks. Each checks itself, however it was made."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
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
from bilevel.planning.checks import (
    StudyError,
    are_integers,
    bus_numbers,
    check_choice,
    check_number,
    own_buses,
)
from bilevel.planning.responses import Bid, DemandCurve, checked_bids, checked_curves
from bilevel.planning.scenarios import Scenario, checked_scenarios

PRICING_OBJECTIVES = ("revenue", "consumer_payment", "price_deviation", "welfare")
EXPANSION_OBJECTIVES = ("total_cost", "consumer_payment", "merchant_profit", "welfare")
_MAXIMISED = ("revenue", "merchant_profit", "welfare")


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

    Attributes:
        bids, demand_curves: demand that responds to the price, beside the case's own bids.
        load_shedding_price: $/MWh at which load may go unserved, wherever the case gives none.
        ties: whether a market's equally good answers go to the leader, or against it.
        sources: the files that the study was read from, which no saved result may replace.
    """

    case: Any = field(repr=False)
    losses: str = "nodal"
    b_loss: str = "resistance"
    reference_bus: int | str | None = None
    scenarios: Sequence[Scenario] = ()
    bids: Sequence[Bid] = ()
    demand_curves: Sequence[DemandCurve] = ()
    load_shedding_price: float | None = None
    ties: str = "optimistic"
    name: str = "study"
    sources: tuple[Path, ...] = field(default=(), repr=False)
    network: Network = field(init=False, repr=False)

    def __post_init__(self) -> None:
        network = load_case(self.case)
        if network.cost_problem:
            raise InputError(network.cost_problem)
        if network.source_periods and any(
            isinstance(one, Scenario) and one.picks_periods for one in self.scenarios
        ):
            network = network.select_periods("all")
        self._set("case", network)
        self._set("sources", tuple(dict.fromkeys((*self.sources, *network.sources))))
        if self.reference_bus is not None:
            (reference,) = bus_numbers(("reference_bus",), [self.reference_bus], network)
            self._set("reference_bus", reference)
            network = network.with_reference(reference)
        self._set("network", network)
        check_choice("losses", self.losses, LOSS_MODELS)
        check_choice("b_loss", self.b_loss, B_LOSS_FORMULAS)
        check_choice("ties", self.ties, TIE_RULES)
        self._set("scenarios", checked_scenarios(self.scenarios, network) or (Scenario(),))
        self._set("bids", checked_bids(self.bids, network))
        self._set("demand_curves", checked_curves(self.demand_curves, network))
        if self.load_shedding_price is not None:
            check_number(("load_shedding_price",), self.load_shedding_price, least=0.0)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def with_ties(self, ties: str | None) -> Self:
        """The study under another tie rule; with None, under its own."""
        return self if ties is None or ties == self.ties else replace(self, ties=ties)

    @property
    def is_pessimistic(self) -> bool:
        return self.ties == "pessimistic"

    @property
    def is_plain(self) -> bool:
        """Whether its markets are the paper's, with generators that stand for any shed load."""
        return self.network.is_plain and not self.bids and not self.demand_curves

    @property
    def sign(self) -> float:
        """What the objective is multiplied by, to be minimised."""
        return -1.0 if vars(self).get("objective") in _MAXIMISED else 1.0

    @property
    def warnings(self) -> tuple[str, ...]:
        network, whole = self.network, self.network.horizon
        runs = {one.periods for one in self.scenarios} - {None}
        if network.emission_cap == np.inf or all(
            len(whole.select(it)) == len(whole) for it in runs
        ):
            return network.warnings
        cap = f"The emission cap of {network.emission_cap:g} t is for all {len(whole)} periods"
        return (*network.warnings, f"{cap}, but a scenario with fewer may use the whole of it.")

    @property
    def hours(self) -> Floats:
        return np.array([scenario.hours for scenario in self.scenarios], dtype=float)


@dataclass(frozen=True, eq=False, kw_only=True)
class PricingStudy(Study):
    """Set network charges. Revenue and the objectives are in $/h, averaged over the hours.

    Attributes:
        charges: on the generators at each group of buses.
        demand_charges: on the demand that is served at each group of buses. Bids respond to them.
        objective: `revenue` or `welfare` (most), `consumer_payment` or `price_deviation` (least).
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
        check_choice("objective", self.objective, PRICING_OBJECTIVES)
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
        if self.objective == "price_deviation" and not (self.bids or len(self.network.bids)):
            for scenario in self.scenarios:
                demand = scenario.demand(self.network)
                if demand.sum() <= 0:
                    raise StudyError(("objective",), "price_deviation needs some load to weigh by")

    @property
    def is_plain(self) -> bool:
        """A generator that stood for shed load would pay the charges."""
        return super().is_plain and self.load_shedding_price is None

    def _checked_charges(self, key: str, charges: Sequence[Charge]) -> tuple[Charge, ...]:
        taken: dict[int, int] = {}
        checked = []
        for number, charge in enumerate(charges):
            place = (key, number, "buses")
            buses = own_buses((key, number), charge.buses, self.network, taken)
            checked.append(charge if are_integers(charge.buses) else replace(charge, buses=buses))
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
        objective: investment plus `total_cost` or `consumer_payment` (least); or `welfare`, or
            `merchant_profit`, the congestion rent of the new circuits, less investment (most).
        budget: a limit on the investment.
    """

    candidates: Sequence[Candidate] = ()
    objective: str = "total_cost"
    budget: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("objective", self.objective, EXPANSION_OBJECTIVES)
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
        if self.budget is not None:
            check_number(("budget",), self.budget, least=0.0)
