"""The market's data, any of which may be an expression in the leader's variables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyomo.contrib.fbbt.fbbt import compute_bounds_on_expr

from bilevel.errors import InputError
from bilevel.grid.couplers import Couplers
from bilevel.grid.io.candidates import check_candidate
from bilevel.grid.network import Candidate, Network
from bilevel.opf.follower import given as reading
from bilevel.opf.follower.keys import Indexing, Terms2d, are_numbers, is_number, numbers_or
from bilevel.opf.horizon.inputs import HorizonInputs, Latitude, OfferBlocks, Ramps
from bilevel.opf.losses.equations import Expr
from kkt.tables import Table

_SETTINGS: dict[str, tuple[str, reading.Check]] = {
    "demand": ("buses", reading.finite),
    "charges": ("buses", reading.finite),
    "offers": ("generators", reading.finite),
    "quadratic_offers": ("generators", reading.finite),
    "capacities": ("generators", reading.limit),
    "units_in_service": ("generators", reading.switch),
    "ratings": ("branches", reading.limit),
    "branches_in_service": ("branches", reading.switch),
    "bids": ("bids", reading.finite),
    "bid_quantities": ("bids", reading.limit),
    "storage_mw": ("storage", reading.limit),
    "storage_mwh": ("storage", reading.limit),
    "dc_ratings": ("dc_lines", reading.limit),
}
"""By `add_opf`'s argument, the table whose elements are its keys, and what a term must be."""


@dataclass(frozen=True, eq=False)
class Terms:
    """`inputs` has arrays of numbers and expressions, for `full`: the case and its candidates.

    Attributes:
        is_plain: the market is the paper's, whatever the leader does.
    """

    network: Network
    full: Network
    inputs: HorizonInputs
    candidates: tuple[Candidate, ...]
    latitude: Latitude
    blocks: OfferBlocks
    ramps: Ramps
    index: Indexing
    is_plain: bool

    @classmethod
    def of(
        cls, network: Network, circuits: Sequence[tuple[Candidate, Expr]] = (), **given: Any
    ) -> "Terms":
        """`given` has `add_opf`'s arguments."""
        given = {name: one for name, one in given.items() if one is not None}
        for number, (candidate, _) in enumerate(circuits):
            check_candidate(candidate, network, f"circuits[{number}]")
        candidates = tuple(network.numbered(one) for one, _ in circuits)
        full = network.with_circuits(candidates, [1] * len(circuits)) if circuits else network
        reader = _Reader(network, given)
        capacity = _times(
            reader.read("capacities", "generators.p_max_mw"),
            network.by_period("generators.availability"),
        )
        branches_on = reader.branches_on(circuits)
        latitude = Latitude(
            numbers_or(capacity, np.inf).max(axis=0),
            Couplers.of(full.branches, are_numbers(branches_on).all(axis=0)),
            "emission_cap" in given or network.emission_cap < np.inf,
            reader.repriced_units(),
        )
        blocks, ramps = OfferBlocks.of(network, latitude), Ramps.of(network, latitude.reach)
        inputs = reader.inputs(HorizonInputs.of(full, blocks), blocks, capacity, branches_on)
        _check_switches(full, inputs, capacity, ramps)
        extras = "units_in_service", "offer_blocks", "emission_price", "emission_cap"
        is_plain = network.is_plain and given.keys().isdisjoint(extras)
        return cls(
            network, full, inputs, candidates, latitude, blocks, ramps, Indexing(network), is_plain
        )

    def table(self, name: str, values: Terms2d) -> Table:
        """`values` by the index of the follower's components for this table of the network."""
        return self.index.table(self.full.table(name).keys.tolist(), values)

    def column(self, name: str, values: Terms2d) -> Table:
        """`values`, which are the same in every period, by element."""
        return Table(zip(self.full.table(name).keys.tolist(), values.tolist(), strict=True))


class _Reader:
    def __init__(self, network: Network, given: Mapping[str, Any]) -> None:
        self._network, self._given = network, given
        for name in given.keys() & {*_SETTINGS, "offer_blocks"}:
            if not hasattr(given[name], "items"):
                noun = network.table(_SETTINGS[name][0]).noun if name in _SETTINGS else "block"
                raise InputError(f"{name} maps each {noun} to a number or an expression")
        for table in {table for table, _ in _SETTINGS.values()}:
            rows = network.table(table)
            if len(set(rows.keys.tolist())) != len(rows):
                raise InputError(f"{network.name}: a {rows.noun} number is used twice")

    def _finder(self, table: str) -> Callable[[Any], int]:
        places = {key: at for at, key in enumerate(self._network.table(table).keys.tolist())}
        return lambda key: places[self._network.directory(table).find(key)]

    def read(self, name: str, own: Terms2d | str) -> Terms2d:
        """`own`, or the column of that name, with what the argument `name` sets."""
        own = self._network.by_period(own) if isinstance(own, str) else own
        if name not in self._given:
            return own
        (table, check), periods = _SETTINGS[name], self._network.periods
        return reading.with_given(own, name, self._given[name], self._finder(table), periods, check)

    def branches_on(self, circuits: Sequence[tuple[Candidate, Expr]]) -> Terms2d:
        existing = self.read("branches_in_service", "branches.in_service")
        built = np.zeros((len(existing), len(circuits)), dtype=object)
        for at, (_, given) in enumerate(circuits):
            place = f"circuits[{at}]"
            for when, term in reading.by_period(given, self._network.periods, place):
                reading.put(
                    built, when, at, reading.switch(term, place, "a circuit is built or not")
                )
        return np.hstack([existing, built]) if circuits else existing

    def _block(self, key: Any) -> tuple[int, int]:
        """The generator's position, and the block's number."""
        if not isinstance(key, tuple) or len(key) < 2:
            raise InputError(f"offer_blocks: {key!r} is not a generator and its block's number")
        try:
            unit = self._finder("generators")(key[0])
        except InputError as error:
            raise InputError(f"offer_blocks: {error}") from None
        units = self._network.generators
        count = max(len(units.cost_curve[unit]) - 1, 0)
        if key[1] not in range(1, count + 1):
            raise InputError(
                f"offer_blocks: {units.label(unit)} has {count} blocks, counted from 1, and no "
                f"block {key[1]!r}; `Network.with_offer_blocks` gives a unit its blocks"
            )
        return unit, int(key[1])

    def repriced_units(self) -> set[int]:
        return {self._block(key)[0] for key, _ in self._given.get("offer_blocks", {}).items()}

    def _block_prices(self, blocks: OfferBlocks) -> Terms2d:
        places = {
            pair: at
            for at, pair in enumerate(
                zip(blocks.unit.tolist(), blocks.number.tolist(), strict=True)
            )
        }
        given, periods = self._given.get("offer_blocks"), self._network.periods
        return reading.with_given(
            blocks.prices,
            "offer_blocks",
            given,
            lambda key: places[self._block(key)],
            periods,
            key_size=2,
        )

    def _whole_market(self, name: str, own: Terms2d, check: reading.Check) -> Terms2d:
        if name not in self._given:
            return own
        terms, periods = own.astype(object), self._network.periods if len(own) > 1 else None
        for when, term in reading.by_period(self._given[name], periods, name):
            reading.put(terms, when, 0, check(term, name))
        return terms

    def inputs(
        self, own: HorizonInputs, blocks: OfferBlocks, capacity: Terms2d, branches_on: Terms2d
    ) -> HorizonInputs:
        network, read, existing = self._network, self.read, len(self._network.branches)
        units_on, demand = read("units_in_service", own.units_on), read("demand", own.demand)
        dc_max, power = read("dc_ratings", own.dc_max), read("storage_mw", own.discharge_max)
        with np.errstate(all="ignore"):
            ratio = own.charge_max / own.discharge_max
        charges = read("charges", np.zeros(demand.shape))
        return HorizonInputs(
            demand=demand,
            sheddable=_sheddable(network, own, demand),
            charges=charges[:, network.positions(network.generators.bus)],
            offers=read("offers", own.offers),
            quadratic_offers=read("quadratic_offers", own.quadratic_offers),
            block_prices=self._block_prices(blocks),
            p_min=_times(network.by_period("generators.p_min_mw"), units_on),
            p_max=_times(capacity, units_on),
            units_on=units_on,
            ratings=np.hstack(
                [read("ratings", own.ratings[:, :existing]), own.ratings[:, existing:]]
            ),
            branches_on=branches_on,
            dc_min=np.where(
                _is_set(dc_max, own.dc_max) & (own.dc_min < 0), _times(dc_max, -1.0), own.dc_min
            ),
            dc_max=dc_max,
            charge_max=np.where(
                _is_set(power, own.discharge_max),
                _times(power, np.where(ratio < np.inf, ratio, 1.0)),
                own.charge_max,
            ),
            discharge_max=power,
            level_max=read("storage_mwh", own.level_max),
            bid_prices=read("bids", own.bid_prices),
            bid_max=read("bid_quantities", own.bid_max),
            emission_price=self._whole_market("emission_price", own.emission_price, reading.finite),
            emission_cap=self._whole_market("emission_cap", own.emission_cap, reading.limit),
        )


def _is_set(terms: Terms2d, own: Terms2d) -> Terms2d:
    return numbers_or(terms, np.nan) != own


def _times(terms: Terms2d, factors: Any) -> Terms2d:
    """Elementwise, where zero times anything is zero."""
    factors = np.broadcast_to(factors, terms.shape)
    if terms.dtype != object and factors.dtype != object:
        return np.where(factors == 0, 0.0, terms) * factors
    product = np.zeros(terms.shape, dtype=object)
    for place, pair in enumerate(
        zip(terms.ravel().tolist(), factors.ravel().tolist(), strict=True)
    ):
        is_zero = any(is_number(one) and one == 0 for one in pair)
        product[np.unravel_index(place, terms.shape)] = 0.0 if is_zero else pair[0] * pair[1]
    return product


def _sheddable(network: Network, own: HorizonInputs, demand: Terms2d) -> Terms2d:
    """All of a demand that cannot be negative. Of one that can, the case's own."""
    can_shed = np.isfinite(network.by_period("buses.shedding_price"))
    if demand.dtype != object or not can_shed.any():
        return own.sheddable
    terms = own.with_demand(network, numbers_or(demand, own.demand)).sheddable.astype(object)
    for period, at in np.argwhere(can_shed & ~are_numbers(demand)):
        least = compute_bounds_on_expr(demand[period, at])[0]
        if least is not None and least >= 0:
            terms[period, at] = demand[period, at]
    return terms


def _check_switches(full: Network, inputs: HorizonInputs, capacity: Terms2d, ramps: Ramps) -> None:
    is_switched = ~are_numbers(inputs.branches_on)
    for _, at in np.argwhere(is_switched & ~are_numbers(inputs.ratings)):
        raise InputError(
            f"{full.branches.label(at)}: set its rating or whether it is in service, not both"
        )
    for _, at in np.argwhere(is_switched & (full.branches.x == 0)):
        raise InputError(f"{full.branches.label(at)} has no reactance, so it cannot be switched")
    units, is_switched = full.generators, ~are_numbers(inputs.units_on)
    is_endless = np.isinf(numbers_or(capacity, 0.0)) | np.isinf(
        full.by_period("generators.p_min_mw")
    )
    for _, at in np.argwhere(is_switched & is_endless):
        raise InputError(f"{units.label(at)} needs finite limits to be switched")
    has_ramp = np.isfinite(np.minimum(ramps.up, ramps.down)).any(axis=0)
    for _, at in np.argwhere(is_switched & has_ramp & np.isinf(ramps.leap)):
        raise InputError(
            f"{units.label(at)} has a ramp limit, so set its capacity or its service, not both"
        )
