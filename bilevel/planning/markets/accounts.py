"""Who pays and earns what in one scenario."""

from dataclasses import dataclass, fields

from bilevel.planning.studies import Study
from bilevel.records import Record


@dataclass(frozen=True)
class Accounts:
    """One scenario's money in $/h, averaged over its periods.

    What consumers pay is the sum of the profits, the network's income, the two costs and the
    emission payment.

    Attributes:
        consumer_payment: served demand at its price and charge, and shed load at its own price.
        network_income: the charges, and the surplus that congestion, losses and DC lines leave.
        generation_cost: what generators, storage and DC lines cost to run.
        emission_payment: what generators pay for their emissions, under a price or a cap.
        bid_value: what the bids that are served are worth, before any charge.
        emissions: tonnes an hour.
    """

    consumer_payment: float
    generator_profit: float
    network_income: float
    generation_cost: float
    shedding_cost: float
    charge_revenue: float
    congestion_rent: float
    losses_mw: float
    shed_mw: float
    storage_profit: float = 0.0
    emission_payment: float = 0.0
    bid_value: float = 0.0
    bid_mw: float = 0.0
    emissions: float = 0.0

    @property
    def welfare(self) -> float:
        """All parties' surplus. Fixed demand has no value of its own, so only changes tell."""
        return self.bid_value - self.generation_cost - self.shedding_cost

    @property
    def surpluses(self) -> dict[str, float]:
        """By party. They sum to `welfare`."""
        return {
            "consumer": self.bid_value - self.consumer_payment,
            "generator": self.generator_profit,
            "storage": self.storage_profit,
            "network": self.network_income,
            "emission": self.emission_payment,
        }

    def gains_over(self, before: "Accounts") -> dict[str, float]:
        old = before.surpluses
        return {party: surplus - old[party] for party, surplus in self.surpluses.items()}

    def record(self, study: Study) -> Record:
        return {name: getattr(self, name) for name in account_names(study)}


_ALL = (*(one.name for one in fields(Accounts)), "welfare")


def account_names(study: Study) -> tuple[str, ...]:
    """Those that its results show. The paper's market has no storage, bids or emission price."""
    return _ALL[: _ALL.index("storage_profit")] if study.is_plain else _ALL


def parties(study: Study) -> tuple[str, ...]:
    if study.is_plain:
        return "consumer", "generator", "network"
    return "consumer", "generator", "storage", "network", "emission"
