"""What may change between two solves of a horizon, and how cost curves become offer blocks."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bilevel.arrays import Floats, Ints
from bilevel.grid.checks import curve_lines
from bilevel.grid.couplers import Couplers
from bilevel.grid.network import Network
from bilevel.grid.periods import BLOCK, available


class Latitude(NamedTuple):
    """What the inputs may do, as far as the program's structure must allow for it.

    Attributes:
        reach: the greatest capacity that they give each generator.
        repriced: the generators, by position, whose block prices they change.
    """

    reach: Floats
    couplers: Couplers
    has_cap: bool
    repriced: Collection[int] = ()

    @classmethod
    def of(cls, network: Network) -> "Latitude":
        """For the case's own inputs."""
        reach = capacities(network).max(axis=0)
        return cls(reach, Couplers.of(network.branches), network.emission_cap < np.inf)


class OfferBlocks(NamedTuple):
    """The segments of all cost curves. A unit in service makes its `start` plus its blocks.

    Attributes:
        unit, number: each block's generator, by position, and its number there, from 1.
        start, start_cost: per generator, in MW and $/h.
        prices: the case's own, by period.
    """

    unit: Ints
    number: Ints
    lower: Floats
    upper: Floats
    start: Floats
    start_cost: Floats
    prices: Floats

    def keys(self, network: Network) -> list[tuple[int, int]]:
        """Each block's generator row, and its number."""
        return list(
            zip(network.generators.row[self.unit].tolist(), self.number.tolist(), strict=True)
        )

    def taken_for(self, outputs: Floats, prices: Floats) -> Floats:
        """The blocks, cheapest first, that make these outputs above each unit's `start`."""
        taken = np.zeros(prices.shape)
        for period, (left, own) in enumerate(zip(outputs.copy(), prices, strict=True)):
            for at in np.argsort(own, kind="stable"):
                taken[period, at] = np.clip(left[self.unit[at]], self.lower[at], self.upper[at])
                left[self.unit[at]] -= taken[period, at]
        return taken

    @classmethod
    def of(cls, network: Network, latitude: Latitude) -> "OfferBlocks":
        reach = np.where(latitude.reach < np.inf, latitude.reach, capacities(network).max(axis=0))
        units, least = network.generators, network.by_period("generators.p_min_mw").min(axis=0)
        series = {
            int(found[1]): network.by_period(name)
            for name in network.horizon.series
            if (found := BLOCK.fullmatch(name.removeprefix("generators.")))
        }
        start, start_cost = np.zeros((2, len(units)))
        blocks: list[tuple[float, ...]] = []
        prices = []
        for unit, curve in enumerate(units.cost_curve):
            if not curve:
                continue
            slopes, intercepts, kinks = curve_lines(curve)
            own = np.tile(slopes, (len(network.horizon), 1))
            for number in series.keys() & range(1, len(slopes) + 1):
                own[:, number - 1] = series[number][:, unit]
            edges = np.array(
                [min(least[unit], curve[0][0]), *kinks, max(reach[unit], curve[-1][0])]
            )
            start[unit] = edges[0] if np.isfinite(edges[0]) else curve[0][0]
            start_cost[unit] = slopes[0] * start[unit] + intercepts[0]
            if unit not in latitude.repriced and (np.diff(own) >= 0).all():
                # Ends that repeat the unit's limits would take a share of their multipliers.
                edges[[0, -1]] = -np.inf, np.inf
            origins = np.append(start[unit], kinks)
            numbers = range(1, len(slopes) + 1)
            blocks += zip(
                [unit] * len(slopes),
                numbers,
                edges[:-1] - origins,
                edges[1:] - origins,
                strict=True,
            )
            prices.append(own)
        owner, numbered, lower, upper = np.reshape(blocks, (-1, 4)).T
        by_period = np.hstack([np.zeros((len(network.horizon), 0)), *prices])
        return cls(
            owner.astype(int), numbered.astype(int), lower, upper, start, start_cost, by_period
        )


@dataclass(frozen=True, eq=False)
class HorizonInputs:
    """Arrays with a row for each period, in MW, MWh and $/MWh. Change them with `replace`.

    Attributes:
        sheddable: the most demand that may go unserved.
        p_min, p_max: the limits that availability and outages leave.
        units_on, branches_on: 1 in service, and 0 out.
        emission_price, emission_cap: one column each; the cap has one row.
    """

    demand: Floats
    sheddable: Floats
    charges: Floats
    offers: Floats
    quadratic_offers: Floats
    block_prices: Floats
    p_min: Floats
    p_max: Floats
    units_on: Floats
    ratings: Floats
    branches_on: Floats
    dc_min: Floats
    dc_max: Floats
    charge_max: Floats
    discharge_max: Floats
    level_max: Floats
    bid_prices: Floats
    bid_max: Floats
    emission_price: Floats
    emission_cap: Floats

    @classmethod
    def of(cls, network: Network, blocks: OfferBlocks) -> "HorizonInputs":
        """The case's own values, with no charges."""
        column = network.by_period
        demand, is_on = column("buses.demand_mw"), column("generators.in_service")
        return cls(
            demand=demand,
            sheddable=_sheddable(network, demand),
            charges=np.zeros_like(is_on),
            offers=column("generators.cost_linear"),
            quadratic_offers=column("generators.cost_quadratic"),
            block_prices=blocks.prices,
            p_min=available(column("generators.p_min_mw"), is_on),
            p_max=available(capacities(network), is_on),
            units_on=is_on,
            ratings=column("branches.rating_mw"),
            branches_on=column("branches.in_service"),
            dc_min=column("dc_lines.p_min_mw"),
            dc_max=column("dc_lines.p_max_mw"),
            charge_max=column("storage.charge_mw"),
            discharge_max=column("storage.discharge_mw"),
            level_max=column("storage.energy_mwh"),
            bid_prices=column("bids.price"),
            bid_max=column("bids.quantity_mw"),
            emission_price=np.full((len(demand), 1), float(network.emission_price)),
            emission_cap=np.full((1, 1), float(network.emission_cap)),
        )

    def with_demand(self, network: Network, demand: Floats) -> "HorizonInputs":
        return replace(self, demand=demand, sheddable=_sheddable(network, demand))


def _sheddable(network: Network, demand: Floats) -> Floats:
    return np.maximum(demand, 0.0) * np.isfinite(network.by_period("buses.shedding_price"))


def capacities(network: Network) -> Floats:
    """What is available of each generator in each period, if it is in service."""
    column = network.by_period
    return available(column("generators.p_max_mw"), column("generators.availability"))


def retention(network: Network) -> Floats:
    """The share of the level before each period that is left in it; 0 for an initial level."""
    kept = (1.0 - network.by_period("storage.standing_loss")) ** network.horizon.hours[:, None]
    kept[0] *= network.storage.is_cyclic
    return kept


def least_levels(network: Network) -> Floats:
    levels = network.by_period("storage.energy_min_mwh").copy()
    levels[-1] = np.maximum(levels[-1], network.storage.final_mwh)
    return levels


def fixed_draw(network: Network) -> Floats:
    """By bus, the MW that shunts and DC lines take whatever the dispatch."""
    drawn, lines = network.buses.shunt_mw.copy(), network.dc_lines
    np.add.at(drawn, network.positions(lines.to_bus), lines.loss_mw)
    return drawn


class Ramps(NamedTuple):
    """The most by which each output may rise and fall into each period, in MW.

    A unit that enters or leaves service may change by `leap` more, which lifts the limit.
    """

    up: Floats
    down: Floats
    leap: Floats

    @classmethod
    def of(cls, network: Network, reach: Floats) -> "Ramps":
        """A limit that the unit's range puts out of reach is infinite."""
        before, hours = network.generators.p_initial_mw, network.horizon.hours[:, None]
        least = network.by_period("generators.p_min_mw").min(axis=0)
        leap = np.fmax(np.maximum(reach, 0.0), before) - np.fmin(np.minimum(least, 0.0), before)
        up, down = (
            hours * network.by_period(f"generators.ramp_{way}_mw") for way in ("up", "down")
        )
        for limit in (up, down):
            limit[0, np.isnan(before)] = np.inf
            limit[(limit > 1.001 * leap) | (leap == 0)] = np.inf
        return cls(up, down, leap)


def joins_periods(network: Network, ramps: Ramps, has_cap: bool) -> bool:
    """Whether its storage, these ramps or an emission cap do."""
    return bool(len(network.storage) or has_cap or np.isfinite(ramps[:2]).any())
