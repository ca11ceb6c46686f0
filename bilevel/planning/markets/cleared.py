"""One scenario's answer, as a leader sees it."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import numpy as np

from bilevel.arrays import Floats
from bilevel.grid.network import Network
from bilevel.opf.horizon.result import HorizonResult
from bilevel.opf.result import OpfResult
from bilevel.planning.markets.accounts import Accounts
from bilevel.planning.markets.ties import Ties


class Worth(NamedTuple):
    """$/MWh on each generator's output, on what each bus buys and sheds, and on each flow."""

    dispatch: Floats | float = 0.0
    bought: Floats | float = 0.0
    shed: Floats | float = 0.0
    flows: Floats | float = 0.0


class Cleared(ABC):
    """Arrays have a row for each period, and are in MW and $/MWh.

    Attributes:
        network: with any circuits that are built after its own branches.
        shares: each period's share of the scenario's hours.
        surcharge: the charge on the demand at each bus.
        charges, levies: what each generator pays as a charge, and for its emissions.
        demand, shed, bought: by bus; Pd, the part of it that is not served, and what bids buy.
        limit_prices: those of the flow limits.
    """

    network: Network
    shares: Floats
    surcharge: Floats
    price: Floats
    charges: Floats
    levies: Floats | float
    dispatch: Floats
    demand: Floats
    shed: Floats
    bought: Floats
    flows: Floats
    limit_prices: Floats

    @property
    @abstractmethod
    def is_global(self) -> bool: ...

    @property
    @abstractmethod
    def warnings(self) -> tuple[str, ...]:
        """Doubts about this answer, without those about the case."""

    @property
    @abstractmethod
    def accounts(self) -> Accounts: ...

    @abstractmethod
    def result(self) -> OpfResult | HorizonResult: ...

    @abstractmethod
    def price_ties(self) -> Ties[Self] | None:
        """Those that move `price`, flattened."""

    @abstractmethod
    def power_ties(self) -> Ties[Self] | None:
        """Those that move the quantities of a `Worth`, each flattened, one after the other."""

    @property
    def served(self) -> Floats:
        return self.demand - self.shed + self.bought

    def mean(self, values: Floats) -> float:
        """The sum over the elements, averaged over the periods."""
        return float(self.shares @ values.sum(axis=1))

    @property
    def generator_charges(self) -> float:
        return self.mean(self.charges * self.dispatch)

    @property
    def demand_charges(self) -> float:
        return self.mean(self.surcharge * self.served)

    @property
    def has_other_powers(self) -> bool:
        """Whether any device might run otherwise at the same cost."""
        return (ties := self.power_ties()) is not None and ties.has_room

    def with_least_prices(self, weights: Floats) -> Self:
        """Among the market's prices, those with the least mean of weights·price."""
        ties = self.price_ties()
        return (ties and ties.least((self.shares[:, None] * weights).ravel())) or self

    def with_least_worth(self, *worths: Worth, sign: float = 1.0) -> Self:
        """Among its dispatches, that with the least sign·worth; each worth breaks the ties left."""
        matters = any(np.any(per_mwh) for worth in worths for per_mwh in worth)
        ties = self.power_ties() if matters else None
        if ties is None:
            return self
        return ties.least(*(sign * self.weights_of(worth) for worth in worths)) or self

    def weights_of(self, worth: Worth) -> Floats:
        """What a MW more of each quantity of `power_ties` is worth, in $/h."""
        powers = self.dispatch, self.bought, self.shed, self.flows
        parts = [
            np.broadcast_to(self.shares[:, None] * per_mwh, mw.shape)
            for per_mwh, mw in zip(worth, powers, strict=True)
        ]
        return np.concatenate(parts, axis=None)
