"""The market of each scenario of a study: cleared directly, or declared as a follower."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from pyomo.core import quicksum

from bilevel.arrays import Floats
from bilevel.grid.network import Candidate
from bilevel.opf.direct.clearing import NoClearing
from bilevel.opf.follower.model import OpfFollower
from bilevel.opf.horizon.result import HorizonResult
from bilevel.opf.losses.equations import Expr
from bilevel.opf.result import OpfResult, unproven_if_left_out
from bilevel.planning.markets.cleared import Cleared
from bilevel.planning.studies import Study

ByBus = Mapping[int, Expr]
Circuits = Sequence[tuple[Candidate, Expr]]


class Follower:
    """A scenario's market inside a leader's model. Money is in $/h, averaged over the periods.

    Attributes:
        served: by bus, the MW that are served there, averaged too.
        consumer_payment: without the charges on demand.
    """

    def __init__(
        self, market: OpfFollower, served: ByBus, relief: Callable[[], Expr] = float
    ) -> None:
        """`relief` gives what consumers are spared of the market's own `consumer_payment`."""
        self.market, self.served, self._relief = market, served, relief
        self._hours = sum(market.hours.values())
        self._shares = [hours / self._hours for hours in market.hours.values()]

    @property
    def cost(self) -> Expr:
        return self.market.cost / self._hours

    @property
    def consumer_payment(self) -> Expr:
        return (self.market.consumer_payment - self._relief()) / self._hours

    @property
    def generator_charges(self) -> Expr:
        return self.market.charge_revenue / self._hours

    def prices(self, bus: int) -> list[Expr]:
        return by_period(self.market.price[bus])

    def rent(self, circuits: Circuits) -> Expr:
        """Σ flow × price difference on the circuits that it was declared with."""
        return quicksum(
            share * flow * (received - sent)
            for (line, _), flows in zip(circuits, self.market.circuit_flow, strict=True)
            for share, flow, sent, received in zip(
                self._shares,
                by_period(flows),
                self.prices(line.from_bus),
                self.prices(line.to_bus),
                strict=True,
            )
        )


def by_period(outcome: Any) -> list[Expr]:
    """A follower's outcome for one element, whether its market has periods or not."""
    return list(outcome.values()) if isinstance(outcome, dict) else [outcome]


class Markets(ABC):
    """Scenarios go by their position in the study.

    Args:
        built: candidates, and the count of each that is added to the case.
    """

    def __init__(self, study: Study, built: tuple[Sequence[Candidate], Sequence[int]] | None):
        self.study, self._built, self._model = study, built, (study.losses, study.b_loss)
        self._no_charges = np.zeros(len(study.network.buses))

    def clear(
        self,
        scenario: int,
        near: Cleared | None = None,
        method: str = "auto",
        charges: Floats | None = None,
        surcharge: Floats | None = None,
    ) -> Cleared | NoClearing:
        """`charges` are on the generators at each bus, and `surcharge` on the demand there."""
        surcharge = self._no_charges if surcharge is None else surcharge
        found = self._clear(scenario, near, method, charges, surcharge)
        if isinstance(found, NoClearing):
            return unproven_if_left_out(self.study.network, found)
        return self.adopt(found, surcharge)

    def result(self, scenario: int, found: Cleared | NoClearing) -> OpfResult | HorizonResult:
        return found.result() if isinstance(found, Cleared) else self._no_answer(scenario, found)

    @abstractmethod
    def _clear(
        self, scenario: int, near: Any, method: str, charges: Floats | None, surcharge: Floats
    ) -> Any: ...

    @abstractmethod
    def _no_answer(self, scenario: int, found: NoClearing) -> OpfResult | HorizonResult: ...

    @abstractmethod
    def adopt(self, clearing: Any, surcharge: Floats | None = None) -> Cleared:
        """From the clearing of a direct solve, or of a follower."""

    @abstractmethod
    def declare(
        self,
        block: Any,
        scenario: int,
        *,
        charges: ByBus | None = None,
        surcharges: ByBus | None = None,
        circuits: Circuits = (),
    ) -> Follower:
        """Fill an empty Block with `add_opf`."""
