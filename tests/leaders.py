"""Leaders of every kind on a given network, each as a Pyomo model and as plain direct solves."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
from networks import random_candidates, random_network

import bilevel
from bilevel.mpec.methods.strategy import Forms
from bilevel.mpec.model.reading import read_model
from bilevel.mpec.search.attempt import Attempt, Findings
from bilevel.mpec.search.bracket import Bracket
from bilevel.mpec.structure.forms import linear_form
from bilevel.mpec.structure.outline import outline_of
from bilevel.solvers.clock import Clock


@dataclass
class Leader:
    """Maximises profit(x, markets) where rows(x, markets) >= 0. `terms` has one entry a market."""

    network: bilevel.Network
    bounds: list
    terms: Callable
    profit: Callable
    rows: Callable = lambda x, markets: ()
    whole: tuple = ()

    def model(self, losses):
        model = pyo.ConcreteModel()
        model.x = pyo.Var(
            range(len(self.bounds)),
            bounds=lambda _, k: self.bounds[k],
            within=lambda _, k: pyo.Integers if k in self.whole else pyo.Reals,
        )
        x = list(model.x.values())
        model.market = pyo.Block(range(len(self.terms(x))))
        markets = [
            bilevel.add_opf(model.market[at], self.network, losses, **terms)
            for at, terms in enumerate(self.terms(x))
        ]
        model.rows = pyo.ConstraintList()
        for row in self.rows(x, markets):
            model.rows.add(row >= 0)
        model.profit = pyo.Objective(expr=self.profit(x, markets), sense=pyo.maximize)
        return model

    def cleared(self, x, losses):
        return [clear(self.network, losses, **terms) for terms in self.terms(x)]

    def worth(self, x, losses):
        markets = self.cleared(x, losses)
        if None in markets or any(row < -1e-9 for row in self.rows(x, markets)):
            return -np.inf
        return self.profit(x, markets)

    def grid(self, points):
        """About this many decisions, evenly spread."""
        each = max(round(points ** (1 / max(len(self.bounds) - len(self.whole), 1))), 2)
        axes = [
            range(low, high + 1) if k in self.whole else np.linspace(low, high, each).tolist()
            for k, (low, high) in enumerate(self.bounds)
        ]
        return list(product(*axes))


def clear(network, losses, circuits=(), charges=None, **terms):
    """The market as a plain network with these terms; None if it has no solution."""

    def changed(keys, values, name):
        given = terms.get(name, {})
        return [given.get(key, value) for key, value in zip(keys.tolist(), values, strict=True)]

    buses, units, lines = network.buses, network.generators, network.branches
    offered = replace(
        network.with_demand(changed(buses.number, buses.demand_mw, "demand")),
        generators=replace(
            units,
            cost_linear=changed(units.row, units.cost_linear, "offers"),
            p_max_mw=changed(units.row, units.p_max_mw, "capacities"),
        ),
        branches=replace(lines, rating_mw=changed(lines.row, lines.rating_mw, "ratings")),
    ).with_circuits([one for one, _ in circuits], [round(built) for _, built in circuits])
    found = bilevel.Market(offered, losses).solve(charges=charges, method="fast")
    if not found.status.has_answer:
        return None
    output = found.dispatch_mw
    markups = offered.generators.cost_linear - units.cost_linear
    return SimpleNamespace(
        price=dict(zip(buses.number.tolist(), found.lmp, strict=True)),
        dispatch=dict(zip(units.row.tolist(), output, strict=True)),
        flow=dict(zip(lines.row.tolist(), found.flow_mw, strict=False)),
        capacity_price=dict(zip(units.row.tolist(), found.sigma_upper, strict=True)),
        cost=found.cost - markups @ output,
        offered_cost=found.cost + found.charges @ output,
        consumer_payment=found.lmp @ offered.buses.demand_mw,
        charge_revenue=found.charges @ output,
        congestion_rent=found.congestion_rent,
        losses=found.losses_mw,
    )


def margin(network, market, row):
    units, at = network.generators, row - 1
    output, price = market.dispatch[row], market.price[int(units.bus[at])]
    return (price - units.cost_linear[at]) * output - units.cost_quadratic[at] * output**2


def cheapest(network, count):
    return (1 + np.argsort(network.generators.cost_linear)[:count]).tolist()


def scaled_demand(network, scale):
    buses = network.buses
    return dict(zip(buses.number.tolist(), (scale * buses.demand_mw).tolist(), strict=True))


def offers(network, count=1, most=25):
    rows, costs = cheapest(network, count), network.generators.cost_linear
    return Leader(
        network,
        [(0, most)] * count,
        lambda x: [{"offers": {row: costs[row - 1] + x[k] for k, row in enumerate(rows)}}],
        lambda x, markets: sum(margin(network, markets[0], row) for row in rows),
    )


def ramped_offers(network):
    (row,) = cheapest(network, 1)
    cost = network.generators.cost_linear[row - 1]

    def ramp(x, markets):
        rise = markets[1].dispatch[row] - markets[0].dispatch[row]
        return [10 - rise, 10 + rise]

    return Leader(
        network,
        [(0, 25)] * 2,
        lambda x: [
            {"offers": {row: cost + markup}, "demand": scaled_demand(network, scale)}
            for markup, scale in zip(x, (0.6, 1.1), strict=True)
        ],
        lambda x, markets: sum(margin(network, market, row) for market in markets),
        ramp,
    )


def tolls(network):
    buses = np.unique(network.generators.bus[np.array(cheapest(network, 2)) - 1]).tolist()
    return Leader(
        network,
        [(0, 20)] * len(buses),
        lambda x: [{"charges": dict(zip(buses, x, strict=True))}],
        lambda x, markets: markets[0].charge_revenue,
    )


def battery(network):
    """Charges at night, and sells no more than it has bought."""
    bus = int(network.buses.number[-1])

    def terms(x):
        hours = [scaled_demand(network, scale) for scale in (0.4, 1.2)]
        hours[0][bus] += x[0]
        hours[1][bus] -= x[1]
        return [{"demand": demand} for demand in hours]

    return Leader(
        network,
        [(0, 60)] * 2,
        terms,
        lambda x, markets: markets[1].price[bus] * x[1] - markets[0].price[bus] * x[0],
        lambda x, markets: [0.95 * x[0] - x[1]],
    )


def plant(network):
    (row,) = cheapest(network, 1)
    return Leader(
        network,
        [(network.generators.p_min_mw[row - 1], 150)],
        lambda x: [
            {"capacities": {row: x[0]}, "demand": scaled_demand(network, scale)}
            for scale in (0.7, 1.0)
        ],
        lambda x, markets: sum(margin(network, market, row) for market in markets) - 3 * x[0],
    )


def rating(network):
    row = 1 + int(np.argmax(np.abs(bilevel.solve_opf(network, "none").flow_mw)))
    return Leader(
        network,
        [(5, 120)],
        lambda x: [{"ratings": {row: x[0]}}],
        lambda x, markets: -markets[0].consumer_payment - 2 * x[0] + markets[0].flow[row],
    )


def mixed(network):
    """Whole machines of 20 MW, and an offer for them."""
    (row,) = cheapest(network, 1)
    cost = network.generators.cost_linear[row - 1]
    return Leader(
        network,
        [(1, 5), (0, 25)],
        lambda x: [{"capacities": {row: 20 * x[0]}, "offers": {row: cost + x[1]}}],
        lambda x, markets: margin(network, markets[0], row) - 60 * x[0],
        whole=(0,),
    )


def circuits(network, measure="cost"):
    candidates = random_candidates(network, len(network.branches), count=4)

    def profit(x, markets):
        investment = sum(one.cost / 8760 * built for one, built in zip(candidates, x, strict=True))
        return -investment - getattr(markets[0], measure)

    return Leader(
        network,
        [(0, 1)] * 4,
        lambda x: [{"circuits": list(zip(candidates, x, strict=True))}],
        profit,
        lambda x, markets: [3 - sum(x)],
        whole=tuple(range(4)),
    )


def attack(network, cut=2):
    """Every branch can be opened, and every load shed at 200 $/MWh."""
    lines, buses, units = network.branches, network.buses, network.generators
    candidates = [
        bilevel.Candidate(int(i), int(j), x, r, min(mw, 150.0), tap=tap, shift_deg=shift)
        for i, j, x, r, mw, tap, shift in zip(
            *(lines.from_bus, lines.to_bus, lines.x, lines.r),
            *(lines.rating_mw, lines.tap, lines.shift_deg),
            strict=True,
        )
    ]
    shedding = bilevel.Generators(
        buses.number,
        buses.demand_mw + buses.shunt_mw,
        cost_linear=200,
        row=len(units) + 1 + np.arange(len(buses)),
    )
    bare = replace(
        network,
        generators=replace(units, p_min_mw=0).joined(shedding),
        branches=bilevel.Branches([], [], x=[]),
    )
    return Leader(
        bare,
        [(0, 1)] * len(lines),
        lambda x: [{"circuits": [(one, 1 - x[k]) for k, one in enumerate(candidates)]}],
        lambda x, markets: markets[0].cost,
        lambda x, markets: [cut - sum(x)],
        whole=tuple(range(len(lines))),
    )


KINDS = {
    "offer": offers,
    "two offers": lambda network: offers(network, 2),
    "ramped offers": ramped_offers,
    "tolls": tolls,
    "battery": battery,
    "plant": plant,
    "rating": rating,
    "mixed": mixed,
    "circuits": circuits,
    "circuits for consumers": lambda network: circuits(network, "consumer_payment"),
    "attack": attack,
}


def random_leader(kind, seed, size=6):
    """Odd seeds have linear costs, and so steps in their prices."""
    return KINDS[kind](random_network(seed, size, linear_costs=bool(seed % 2)))


def outline_for(model):
    return outline_of(read_model(model, list(model.market.values())))


def attempt_on(model, gap=1e-4, seconds=60):
    """The work on a model that is all one part, before any of it is done, and its linear forms."""
    outline = outline_for(model)
    (part,) = outline.parts
    part.problem.program.objective[()] = outline.constant
    bracket = Bracket(Clock(seconds), gap, None, outline.scale, outline.absolute_gap)
    pairs = zip(outline.sources, part.problem.followers, strict=True)
    forms = {at: form for at, pair in enumerate(pairs) if (form := linear_form(outline, *pair))}
    return Attempt(part.problem, Findings(), bracket), Forms(forms)
