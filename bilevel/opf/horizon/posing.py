"""From a horizon's inputs to the bounds, costs and right sides of its program."""

import numpy as np

from bilevel.arrays import Floats, Ints
from bilevel.grid.network import Network
from bilevel.grid.periods import available
from bilevel.opf.direct.inputs import MarketInputs
from bilevel.opf.direct.problem import angle_flow_limits, typical_power
from bilevel.opf.horizon.inputs import HorizonInputs, OfferBlocks, Ramps, fixed_draw, least_levels
from bilevel.opf.horizon.layout import Layout, Scales
from bilevel.solvers.qcqp.program import Qcqp
from bilevel.tolerances import MARKET_CONVERGED, MARKET_INFEASIBLE


def scales_of(network: Network, inputs: HorizonInputs, has_cap: bool) -> Scales:
    """Typical sizes, so that no tolerance depends on the case's units."""
    column, horizon = network.by_period, network.horizon
    demand = inputs.demand[np.abs(inputs.demand).sum(axis=1).argmax()]
    wanted = np.minimum(inputs.bid_max, np.abs(inputs.bid_prices) / (column("bids.slope") + 1e-300))
    bought = np.where(wanted < 1e100, wanted, 0.0).sum(axis=1).max()
    own = MarketInputs.of(network)
    peak = vars(own) | {
        "demand_mw": np.abs(demand) + bought / len(demand),
        "capacities_mw": inputs.p_max.max(axis=0),
    }
    power = typical_power(network, MarketInputs(**peak)) * network.base_mva
    # The columns must all be of a size near 1, and flows gather the output of many units.
    power = max(power, float(np.abs(demand).sum() + bought) / (2.0 * np.sqrt(len(demand))))
    middle = np.clip(inputs.p_max, -10.0 * power, 10.0 * power)
    emitted = column("generators.emissions")
    offers = inputs.offers + inputs.quadratic_offers * middle + inputs.emission_price * emitted
    others = (
        inputs.block_prices,
        inputs.bid_prices,
        column("storage.cost_linear"),
        column("dc_lines.cost_linear"),
    )
    prices = np.abs(np.concatenate([one.ravel() for one in (offers, *others)]))
    prices = np.append(prices, column("buses.shedding_price").min() if not prices.any() else [])
    prices = prices[(prices > 0) & (prices < np.inf)]
    price = (
        max(np.median(prices), 1e-2 * np.quantile(prices, 0.9), 1e-4 * prices.max())
        if len(prices)
        else 1.0
    )
    rate = (np.abs(emitted).max(initial=0.0) or 1.0) * has_cap
    return Scales(
        power, float(price), float(horizon.hours.mean()), float(horizon.weights.mean()), rate
    )


class Poser:
    """Holds what no input changes."""

    def __init__(self, network: Network, parts: tuple[OfferBlocks, Ramps, Scales]) -> None:
        self._network, (self._blocks, self._ramps, self._scales) = network, parts
        horizon, storage = network.horizon, network.storage
        self.weights = horizon.weights[:, None] / self._scales.weight
        self._angle_limits = np.array(angle_flow_limits(network.branches)) * network.base_mva
        self._own = {name: network.by_period(name) for name in _STEADY}
        self.level_min, self.drawn = least_levels(network), fixed_draw(network)
        self._filled = horizon.hours[:, None] * self._own["storage.inflow_mw"]
        self._filled[0] += storage.initial_mwh * ~storage.is_cyclic
        self._before = np.zeros_like(self._ramps.up)
        self._before[0] = np.nan_to_num(network.generators.p_initial_mw)

    def flow_limits(self, inputs: HorizonInputs) -> tuple[Floats, Floats]:
        lower, upper = self._angle_limits
        limits = np.maximum(lower, -inputs.ratings), np.minimum(upper, inputs.ratings)
        return np.where(inputs.branches_on > 0.5, limits[0], 0.0), np.where(
            inputs.branches_on > 0.5, limits[1], 0.0
        )

    def ramp_limits(self, inputs: HorizonInputs) -> tuple[Floats, Floats]:
        is_off = 1.0 - inputs.units_on
        is_off[1:] += is_off[:-1].copy()
        lifted = available(self._ramps.leap, is_off)
        return -self._ramps.down - lifted, self._ramps.up + lifted

    def pose(self, layout: Layout, inputs: HorizonInputs) -> Qcqp:
        own, blocks, scales = self._own, self._blocks, self._scales
        power, energy = scales.power, scales.power * scales.hours
        rows = layout.left
        # One place more, for the members that a family does not have.
        lower, upper = np.full(rows.columns + 1, -np.inf), np.full(rows.columns + 1, np.inf)
        cost, quadratic = np.zeros((2, rows.columns + 1))
        for name, family in layout.columns.items():
            if name.startswith("positive"):
                lower[family] = 0.0

        def put(
            name: str,
            limits: tuple[Floats | float, Floats],
            linear: Floats | float = 0.0,
            square: Floats | float = 0.0,
            unit: float = power,
        ) -> None:
            family: Ints = layout.columns[name]
            if family.size:
                lower[family], upper[family] = limits[0] / unit, limits[1] / unit
                worth = self.weights * (unit / (power * scales.price))
                cost[family], quadratic[family] = worth * linear, worth * unit * square

        charged = inputs.charges + inputs.emission_price * own["generators.emissions"]
        put(
            "generation",
            (inputs.p_min, inputs.p_max),
            inputs.offers + charged,
            inputs.quadratic_offers,
        )
        put("block", (blocks.lower, blocks.upper), inputs.block_prices)
        put("ramp", self.ramp_limits(inputs))
        put("charge", (0.0, inputs.charge_max), own["storage.charge_cost"])
        put(
            "discharge",
            (0.0, inputs.discharge_max),
            own["storage.cost_linear"],
            own["storage.cost_quadratic"],
        )
        put("level", (self.level_min, inputs.level_max), own["storage.holding_cost"], unit=energy)
        put("spill", (0.0, own["storage.inflow_mw"]), own["storage.spill_cost"])
        put(
            "dc_flow",
            (inputs.dc_min, inputs.dc_max),
            own["dc_lines.cost_linear"],
            own["dc_lines.cost_quadratic"],
        )
        put("bid", (0.0, inputs.bid_max), -inputs.bid_prices, 0.5 * own["bids.slope"])
        put("shed", (0.0, inputs.sheddable), own["buses.shedding_price"])
        put("flow", self.flow_limits(inputs))
        upper[layout.columns["emitted"]] = inputs.emission_cap / (
            power * scales.weight * scales.emissions or 1.0
        )
        # Rounding in a leader's terms must not leave a limit a hair from the opposite one.
        is_hair = (upper > lower - MARKET_INFEASIBLE) & (upper < lower + 0.1 * MARKET_CONVERGED)
        upper[is_hair] = lower[is_hair]

        right = np.append(layout.right, 0.0)
        right[layout.rows["supply"]] = (inputs.demand + self.drawn) / power
        right[layout.rows["block_sum"]] = inputs.units_on * blocks.start / power
        right[layout.rows["ramp"]] = self._before / power
        right[layout.rows["storage"]] = self._filled / energy
        return Qcqp(rows, right[:-1], lower[:-1], upper[:-1], cost[:-1], quadratic[:-1])


_STEADY = (
    *("generators.emissions", "buses.shedding_price", "bids.slope"),
    *("dc_lines.cost_linear", "dc_lines.cost_quadratic", "storage.inflow_mw"),
    *("storage.cost_linear", "storage.cost_quadratic", "storage.charge_cost"),
    *("storage.spill_cost", "storage.holding_cost"),
)
