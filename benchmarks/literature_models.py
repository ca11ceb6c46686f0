"""Lossless studies of the kinds that the literature solves, each twice: with `add_opf`, and as the
mixed-integer program that a researcher writes by hand, with guessed Ms."""

import json
from collections.abc import Container, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from leader_models import DAY
from scipy.sparse.csgraph import dijkstra

import bilevel

Line = tuple[int, int, float, float]
"""From, to, x and MW."""
Unit = tuple[int, float, float, Any]
"""Bus, least and most MW, and offer. A bid is a unit below zero."""


def network(
    buses: Sequence[int], lines: Sequence[Line], units: Sequence[Unit], load: Mapping[int, float]
) -> bilevel.Network:
    bus, least, most, offer = map(np.array, zip(*units, strict=True))
    start, end, x, rating = np.reshape(lines, (-1, 4)).T
    return bilevel.Network(
        bilevel.Buses(np.array(buses), np.array([load.get(n, 0) for n in buses])),
        bilevel.Generators(bus, most, least, cost_linear=offer),
        bilevel.Branches(start, end, x, rating_mw=rating),
    )


def parts(name: str | bilevel.Network) -> tuple[dict[int, float], list[Line], list[Unit]]:
    case = bilevel.load_case(name)
    b, g = case.branches, case.generators
    lines = zip(
        b.from_bus.tolist(), b.to_bus.tolist(), b.x.tolist(), b.rating_mw.tolist(), strict=True
    )
    units = zip(
        g.bus.tolist(), [0.0] * len(g), g.p_max_mw.tolist(), g.cost_linear.tolist(), strict=True
    )
    load = zip(case.buses.number.tolist(), case.buses.demand_mw.tolist(), strict=True)
    return dict(load), list(lines), list(units)


def market_by_hand(
    b: Any,
    load: Mapping[int, Any],
    lines: Sequence[Line],
    units: Sequence[Unit],
    own: Container[int],
    ms: tuple[float, float],
) -> Any:
    """KKT and big-M. By strong duality, the income of the units `own` less Σ price·load."""
    buses, U, L, (unit_m, line_m) = list(load), range(len(units)), range(len(lines)), ms
    b.p = pyo.Var(U, bounds=lambda _, u: units[u][1:3])
    b.angle, b.price = pyo.Var(buses), pyo.Var(buses)
    b.sigma, b.at_limit = (
        pyo.Var(U, (1, -1), bounds=(0, unit_m)),
        pyo.Var(U, (1, -1), within=pyo.Binary),
    )
    b.gamma, b.full = (
        pyo.Var(L, (1, -1), bounds=(0, line_m)),
        pyo.Var(L, (1, -1), within=pyo.Binary),
    )
    b.angle[buses[0]].fix(0)
    rows = b.rows = pyo.ConstraintList()
    flow = [100 / x * (b.angle[i] - b.angle[j]) for i, j, x, _ in lines]
    pull = [
        (b.price[i] - b.price[j] + b.gamma[k, 1] - b.gamma[k, -1]) / x
        for k, (i, j, x, _) in enumerate(lines)
    ]
    for n in buses:
        ends = [(k, (i == n) - (j == n)) for k, (i, j, *_) in enumerate(lines) if n in (i, j)]
        rows.add(
            sum(b.p[u] for u in U if units[u][0] == n) - load[n]
            == sum(s * flow[k] for k, s in ends)
        )
        if n != buses[0]:
            rows.add(sum(s * pull[k] for k, s in ends) == 0)
    income = 0
    for u, (n, least, most, offer) in enumerate(units):
        rows.add(offer - b.price[n] + b.sigma[u, 1] - b.sigma[u, -1] == 0)
        for s, slack in ((1, most - b.p[u]), (-1, b.p[u] - least)):
            rows.add(b.sigma[u, s] <= unit_m * b.at_limit[u, s])
            rows.add(slack <= (most - least) * (1 - b.at_limit[u, s]))
        if u not in own:
            income -= offer * b.p[u] + most * b.sigma[u, 1] - least * b.sigma[u, -1]
    for k, (*_, rating) in enumerate(lines):
        for s in (1, -1):
            rows.add(s * flow[k] <= rating)
            rows.add(b.gamma[k, s] <= line_m * b.full[k, s])
            rows.add(rating - s * flow[k] <= 2 * rating * (1 - b.full[k, s]))
            income -= rating * b.gamma[k, s]
    return income


def battery(by_hand: bool) -> Any:
    """100 MW and 400 MWh at bus 4 of pjm5 for a day, 90% efficient each way."""
    (peak, lines, units), m, hours = parts("pjm5"), pyo.ConcreteModel(), range(24)
    m.bought, m.sold = pyo.Var(hours, bounds=(0, 100)), pyo.Var(hours, bounds=(0, 100))
    m.level, m.market, profit = pyo.Var(hours, bounds=(0, 400)), pyo.Block(hours), 0
    m.carry = pyo.ConstraintList()
    for t, scale in enumerate(DAY):
        m.carry.add(
            m.level[t] == (m.level[t - 1] if t else 0) + 0.9 * m.bought[t] - m.sold[t] / 0.9
        )
        fixed = {n: scale * mw for n, mw in peak.items()}
        load = {**fixed, 4: fixed[4] + m.bought[t] - m.sold[t]}
        if by_hand:
            profit += market_by_hand(m.market[t], load, lines, units, (), (500, 1000))
            profit += sum(m.market[t].price[n] * mw for n, mw in fixed.items())
        else:
            market = bilevel.add_opf(m.market[t], "pjm5", "none", demand=load)
            profit += market.price[4] * (m.sold[t] - m.bought[t])
    m.goal = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m


def attack(by_hand: bool) -> Any:
    """The three lines of RTS-24 whose loss sheds the most load. By hand, through the dual."""
    (load, lines, units), m = parts("rts24"), pyo.ConcreteModel()
    units = [(n, 0, most, 0) for n, _, most, _ in units if most]
    units += [(n, 0, mw, 1) for n, mw in load.items() if mw]
    L = range(len(lines))
    m.cut = pyo.Var(L, within=pyo.Binary)
    m.means = pyo.Constraint(expr=sum(m.cut.values()) <= 3)
    if not by_hand:
        m.market = pyo.Block([0])
        circuits = [
            (bilevel.Candidate(i, j, x, rating_mw=mw), 1 - m.cut[k])
            for k, (i, j, x, mw) in enumerate(lines)
        ]
        shed = bilevel.add_opf(
            m.market[0], network(list(load), [], units, load), "none", circuits=circuits
        ).cost
    else:
        m.price, m.mu, m.rows = pyo.Var(list(load)), pyo.Var(L), pyo.ConstraintList()
        m.gamma, m.sigma = (
            pyo.Var(L, bounds=(0, None)),
            pyo.Var(range(len(units)), bounds=(0, None)),
        )
        for u, (n, _, _, offer) in enumerate(units):
            m.rows.add(m.price[n] - m.sigma[u] <= offer)
        for k, (i, j, *_) in enumerate(lines):
            for s in (1, -1):
                m.rows.add(m.gamma[k] >= s * (m.price[i] - m.price[j] + m.mu[k]) - 5 * m.cut[k])
                m.rows.add(s * m.mu[k] <= 5 * (1 - m.cut[k]))
        for n in load:
            m.rows.add(
                sum(
                    ((i == n) - (j == n)) / x * m.mu[k]
                    for k, (i, j, x, _) in enumerate(lines)
                    if n in (i, j)
                )
                == 0
            )
        shed = sum(mw * m.price[n] for n, mw in load.items())
        shed -= sum(unit[2] * m.sigma[u] for u, unit in enumerate(units))
        shed -= sum(lines[k][3] * m.gamma[k] for k in L)
    m.goal = pyo.Objective(expr=shed, sense=pyo.maximize)
    return m


def producer(by_hand: bool, folder: Path) -> Any:
    """After Ruiz and Conejo (2009): 16 offer blocks an hour for a day, with the firm's ramps."""
    data, m, hours, own = (
        json.loads((folder / "ruiz.json").read_text()),
        pyo.ConcreteModel(),
        range(24),
        range(16),
    )
    blocks = [
        (g["bus"], 0.0, mw, c)
        for g in data["strategic"] + data["rivals"]
        for mw, c in zip(g["block_mw"], g["block_cost"], strict=True)
    ]
    m.offer, m.market, m.ramps = (
        pyo.Var(hours, own, bounds=(0, 30)),
        pyo.Block(hours),
        pyo.ConstraintList(),
    )
    load, profit, before = dict.fromkeys(range(1, 7), 0.0), 0, [0] * 16
    for t in hours:
        units = blocks + [
            (int(n), -share * mw, 0.0, bid)
            for n, share in data["demand_share"].items()
            for mw, bid in zip(data["demand_block_mw"], data["bids"][t], strict=True)
        ]
        if by_hand:
            offered = [
                (*unit[:3], m.offer[t, u]) if u in own else unit for u, unit in enumerate(units)
            ]
            profit += market_by_hand(m.market[t], load, data["lines"], offered, own, (100, 500))
            output = [m.market[t].p[u] for u in own]
        else:
            case = network(list(load), data["lines"], units, load)
            market = bilevel.add_opf(
                m.market[t], case, "none", offers={u + 1: m.offer[t, u] for u in own}
            )
            output = [market.dispatch[u + 1] for u in own]
            profit += sum(market.price[units[u][0]] * output[u] for u in own)
        profit -= sum(units[u][3] * output[u] for u in own)
        for k, g in enumerate(data["strategic"]):
            rise = sum(output[4 * k : 4 * k + 4]) - sum(before[4 * k : 4 * k + 4])
            m.ramps.add((-g["ramp_mw"], rise, g["ramp_mw"]))
        before = output
    m.goal = pyo.Objective(expr=profit, sense=pyo.maximize)
    return m


def disjunctive_market(
    b: Any,
    load: Mapping[int, float],
    units: Sequence[Unit],
    lines: Sequence[Line],
    switches: Sequence[tuple[Line, Any]],
) -> Any:
    """Its cost. An open circuit's angle is limited by the shortest path, or else by 2π."""
    place, spans = {n: k for k, n in enumerate(load)}, np.zeros((len(load),) * 2)
    b.p = pyo.Var(range(len(units)), bounds=lambda _, u: [mw / 100 for mw in units[u][1:3]])
    b.angle, b.flow, b.rows = (
        pyo.Var(list(load)),
        pyo.Var(range(len(switches))),
        pyo.ConstraintList(),
    )
    b.angle[next(iter(load))].fix(0)
    net = {
        n: -mw / 100 + sum(b.p[u] for u, unit in enumerate(units) if unit[0] == n)
        for n, mw in load.items()
    }
    for i, j, x, mw in lines:
        flow = (b.angle[i] - b.angle[j]) / x
        b.rows.add((-mw / 100, flow, mw / 100))
        net[i], net[j] = net[i] - flow, net[j] + flow
        spans[place[i], place[j]] = min(spans[place[i], place[j]] or np.inf, mw / 100 * x)
    spreads = np.minimum(dijkstra(spans, directed=False), 2 * np.pi)
    for k, ((i, j, x, mw), on) in enumerate(switches):
        net[i], net[j] = net[i] - b.flow[k], net[j] + b.flow[k]
        for s in (1, -1):
            b.rows.add(s * b.flow[k] <= mw / 100 * on)
            b.rows.add(
                s * (b.flow[k] - (b.angle[i] - b.angle[j]) / x)
                <= spreads[place[i], place[j]] / x * (1 - on)
            )
    for surplus in net.values():
        b.rows.add(surplus == 0)
    return sum(100 * unit[3] * b.p[u] for u, unit in enumerate(units))


def _in_order(m: Any, slots: Sequence[bilevel.Candidate]) -> list[tuple[Line, Any]]:
    m.built, m.order = pyo.Var(range(len(slots)), within=pyo.Binary), pyo.ConstraintList()
    for k in range(1, len(slots)):
        if slots[k] == slots[k - 1]:
            m.order.add(m.built[k] <= m.built[k - 1])
    return [
        ((one.from_bus, one.to_bus, one.x, one.rating_mw), m.built[k])
        for k, one in enumerate(slots)
    ]


def welfare(by_hand: bool, folder: Path) -> Any:
    """After Garcés et al. (2009), on Garver's network. By hand, one level is enough."""
    data, m = json.loads((folder / "garces.json").read_text()), pyo.ConcreteModel()
    corridors = [
        (int(i), int(j), int(n), *rest)
        for i, j, n, *rest in data["corridors_from_to_existing_x_mw_keur"]
    ]
    lines = [(i, j, x, mw) for i, j, n, x, mw, _ in corridors if n]
    slots = [
        bilevel.Candidate(i, j, x, rating_mw=mw, cost=c)
        for i, j, n, x, mw, c in corridors
        for _ in range(3 - n)
    ]
    switches, load, surplus = _in_order(m, slots), dict.fromkeys(range(1, 7), 0.0), 0
    investment = sum(slot.cost * m.built[k] for k, slot in enumerate(slots))
    m.budget, m.market = pyo.Constraint(expr=investment <= data["budget_keur"]), pyo.Block(range(3))
    for b, (weight, factors) in zip(m.market.values(), data["scenarios"], strict=True):
        units = [(int(n), 0.0, mw, c) for n, offers in data["offers"].items() for mw, c in offers]
        for (n, bids), f in zip(data["bids"].items(), factors, strict=True):
            units += [(int(n), -mw * f, -mw * f * (k == 0), c) for k, (mw, c) in enumerate(bids)]
            units.append((int(n), 0.0, f * sum(mw for mw, _ in bids), 100 * bids[0][1]))
        if by_hand:
            cost = disjunctive_market(b, load, units, lines, switches)
        else:
            circuits = list(zip(slots, m.built.values(), strict=True))
            cost = bilevel.add_opf(
                b, network(list(load), lines, units, load), "none", circuits=circuits
            ).cost
        surplus -= weight * 8760e-6 * cost
    m.goal = pyo.Objective(expr=surplus - 1e-4 * investment, sense=pyo.maximize)
    return m


def expansion_by_hand(study: bilevel.ExpansionStudy) -> Any:
    """The least investment that serves the load."""
    m, (load, lines, units) = pyo.ConcreteModel(), parts(study.network)
    slots = [one for one in study.candidates for _ in range(one.max_circuits)]
    disjunctive_market(m, load, units, lines, _in_order(m, slots))
    m.goal = pyo.Objective(expr=sum(slot.cost * m.built[k] for k, slot in enumerate(slots)))
    return m
