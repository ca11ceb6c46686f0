"""Degenerate markets, paths through their inputs, and bisection onto the steps along a path."""

from dataclasses import replace

import numpy as np
from networks import pglib, random_network
from scipy import sparse
from scipy.optimize import linprog

from bilevel import Branches, Buses, Generators, Network, load_case
from bilevel.opf.direct.clearing import Clearing

PATHS = ["demand", "load_scale", "offers", "charges", "near_tie", "capacities", "ratings"]


def with_units(network, **columns):
    return replace(network, generators=replace(network.generators, **columns))


def shedding(network, price):
    """Load may be shed at every bus."""
    loaded, units = network.buses.demand_mw > 0, network.generators
    rows = units.row.max() + 1 + np.arange(loaded.sum())
    more = Generators(
        network.buses.number[loaded], network.buses.demand_mw[loaded], cost_linear=price, row=rows
    )
    return replace(network, generators=units.joined(more))


def bids(seed):
    """No fixed load: blocks of offers and of bids at a few round prices."""
    rng, network = np.random.default_rng(seed), random_network(seed, 6)
    sizes, is_bid = rng.choice([20.0, 25, 50], 30), np.arange(30) >= 16
    units = Generators(
        rng.choice(network.buses.number, 30),
        p_max_mw=sizes * ~is_bid,
        p_min_mw=-sizes * is_bid,
        cost_linear=rng.choice([10.0, 12, 15, 20], 30) + 5 * is_bid,
    )
    return replace(network.with_demand(np.zeros(6)), generators=units)


def islands():
    """Twin circuits, lines in series with one rating, a cost curve, and two lone buses."""
    curve = [(0, 0), (50, 500), (80, 1100), (150, 3200)]
    return Network(
        Buses([1, 2, 3, 4, 5, 6, 7], [0, 0, 100, 10, 90, 20, 0]),
        Generators(
            [1, 1, 3, 4, 5, 6],
            [60, 60, 80, 150, np.inf, 40],
            cost_linear=[10, 10, 30, 0, 30, 20],
            cost_curve=[[], [], [], curve, [], []],
        ),
        Branches([1, 1, 2, 4], [2, 2, 3, 5], 0.1, 0.01, rating_mw=[40, 40, 80, 70]),
    )


def market(name, seed=0):
    if name in ("linear24", "free24", "shed24"):
        network = with_units(load_case("rts24"), cost_quadratic=0.0, p_min_mw=0.0)
        tight = replace(network.branches, rating_mw=0.5 * network.branches.rating_mw)
        network = replace(network, branches=tight)
        if name == "free24":
            return shedding(with_units(network, cost_linear=0.0), 1.0)
        return shedding(network, 1e4) if name == "shed24" else network
    if name == "random":
        return random_network(seed, 5 + seed % 8, linear_costs=seed % 3 > 0)
    if name in ("bids", "islands"):
        return bids(seed) if name == "bids" else islands()
    return load_case(pglib(name) if name[0].isdigit() else name)


def path(kind, start: Clearing, rng):
    """The inputs at each t from 0 to 1. Many paths end beyond the edge of feasibility."""
    inputs, network, output = start.inputs, start.network, start.dispatch_mw
    units = network.generators
    running = np.flatnonzero(output > units.p_min_mw + 1e-6)
    unit = rng.choice(running) if len(running) else 0
    typical = start.problem.price_scale

    def moving(name, at, first, last):
        def at_share(t):
            values = getattr(inputs, name).copy()
            values[at] = first + t * (last - first)
            return replace(inputs, **{name: values})

        return at_share

    if kind == "demand":
        bus = rng.integers(len(network.buses))
        more = rng.choice([-1, 1, 2, 5]) * np.abs(output).max()
        return moving("demand_mw", bus, inputs.demand_mw[bus], inputs.demand_mw[bus] + more)
    if kind == "load_scale":
        last = rng.choice([0, 0.7, 1.1, 2]) * inputs.demand_mw
        return moving("demand_mw", slice(None), inputs.demand_mw, last)
    if kind == "offers":
        return moving("offers", unit, inputs.offers[unit], inputs.offers[unit] + 2 * typical)
    if kind == "charges":
        group = np.isin(units.bus, [units.bus[unit], rng.choice(units.bus)])
        return moving("charges", group, 0.0, typical)
    if kind == "near_tie":
        tied = typical + 1e-9 * rng.integers(-3, 4, len(units))
        last = typical + 1e-9 * rng.integers(-3, 4, len(units))
        chosen = rng.random(len(units)) < min(0.7, 30 / len(units))
        return moving("offers", chosen, tied[chosen], last[chosen])
    if kind == "capacities":
        return moving("capacities_mw", unit, output[unit] + 10, units.p_min_mw[unit])
    flows = np.abs(start.point.flow.flows) * network.base_mva
    line = rng.choice(np.argsort(-flows)[: max(3, len(flows) // 3)])
    return moving("ratings_mw", line, 1.1 * flows[line], 0.0)


def jump(one, other):
    """How far apart two answers are, in prices and in flows."""
    if not (isinstance(one, Clearing) and isinstance(other, Clearing)):
        return np.inf if isinstance(one, Clearing) or isinstance(other, Clearing) else 0.0
    prices = np.abs(one.point.price - other.point.price).max() / one.problem.price_scale
    injections = np.abs(one.point.flow.injection - other.point.flow.injection).max()
    return prices + injections / one.problem.power_scale


def bisection(clear, inputs_at, start, steps=44):
    """Yield each t tried and its answer, while closing in on the largest jump."""
    near = start

    def solved(t):
        nonlocal near
        cleared = clear(inputs_at(t), near)
        near = cleared if isinstance(cleared, Clearing) else near
        return t, cleared

    left, right = solved(0.0), solved(1.0)
    yield from (left, right)
    for _ in range(steps):
        middle = solved(0.5 * (left[0] + right[0]))
        yield middle
        if jump(left[1], middle[1]) > jump(middle[1], right[1]):
            right = middle
        else:
            left = middle


def offered_cost(cleared):
    """What the market minimises, in $/h, without constants or the cost of fixed output."""
    return cleared.problem.cost(cleared.point.x) * cleared.network.base_mva


def highs_gap(network, inputs, cleared):
    """What HiGHS saves on a lossless answer, in $/h at its marginal costs; None if it has none.

    A convex problem's optimum is also that of its linearisation there.
    """
    units, lines, size = network.generators, network.branches, len(network.buses)
    ends = [
        sparse.eye_array(size).tocsr()[network.positions(b)]
        for b in (lines.from_bus, lines.to_bus, units.bus)
    ]
    output = cleared.dispatch_mw if isinstance(cleared, Clearing) else np.zeros(len(units))
    slopes = inputs.offers + inputs.charges + 2 * inputs.quadratic_offers * output
    incidence, to_angle = ends[0] - ends[1], lines.x * lines.tap / network.base_mva
    by_angle = np.radians([lines.angle_min_deg, lines.angle_max_deg] - lines.shift_deg) / to_angle
    flow = np.clip(np.sort(by_angle, axis=0), -inputs.ratings_mw, inputs.ratings_mw)
    bounds = [*zip(units.p_min_mw, inputs.capacities_mw, strict=True), *flow.T]
    ohm = [None, sparse.diags_array(1e3 * to_angle), -incidence]
    found = linprog(
        np.concatenate([slopes, np.zeros(len(lines) + size)]),
        A_eq=sparse.block_array([[ends[2].T, -incidence.T, None], ohm]),
        b_eq=[*(inputs.demand_mw + network.buses.shunt_mw), *-1e3 * np.radians(lines.shift_deg)],
        bounds=[*bounds, (0, 0), *[(None, None)] * (size - 1)],
    )
    return slopes @ output - found.fun if found.success else None
