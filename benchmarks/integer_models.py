"""Bilevel problems with integer followers, written as a user would write them."""

import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

SPELLINGS = ("bound", "pair", "available", "big_m", "product", "profit", "penalty", "epigraph")


def knapsack_interdiction(data: Mapping[str, Any], spelling: str = "bound") -> Any:
    """The leader removes items within its capacity, to minimise the follower's best knapsack."""
    profit, items = data["profits"], range(len(data["profits"]))
    model = pyo.ConcreteModel()
    model.x = pyo.Var(items, domain=pyo.Binary)
    removed = [1 - model.x[i] if spelling == "available" else model.x[i] for i in items]
    spent = sum(data["leader_weights"][i] * removed[i] for i in items)
    model.budget = pyo.Constraint(expr=spent <= data["leader_capacity"])

    model.follower = follower = pyo.Block()
    follower.y = y = pyo.Var(items, domain=pyo.Binary)
    load = sum(data["follower_weights"][i] * y[i] for i in items)
    follower.capacity = pyo.Constraint(expr=load <= data["follower_capacity"])
    packed = gain = sum(profit[i] * y[i] for i in items)
    if spelling == "profit":
        packed = gain = sum(profit[i] * (1 - removed[i]) * y[i] for i in items)
    elif spelling == "penalty":
        gain = sum((profit[i] - 1e4 * removed[i]) * y[i] for i in items)
    else:
        rules = {
            "pair": lambda _, i: removed[i] + y[i] <= 1,
            "big_m": lambda _, i: y[i] <= 1e6 * (1 - removed[i]),
            "product": lambda _, i: removed[i] * y[i] == 0,
        }
        rule = rules.get(spelling, lambda _, i: y[i] <= 1 - removed[i])
        follower.blocked = pyo.Constraint(items, rule=rule)
    follower.gain = pyo.Objective(expr=gain, sense=pyo.maximize)

    if spelling == "epigraph":
        model.most = pyo.Var()
        model.above = pyo.Constraint(expr=model.most >= packed)
        packed = model.most
    model.loss = pyo.Objective(expr=packed)
    return model


def random_knapsack(items: int, seed: int) -> dict[str, Any]:
    """Numbers up to 1000, and capacities of half the weights."""
    profits, theirs, ours = np.random.default_rng(seed).integers(1, 1001, (3, items)).tolist()
    data: dict[str, Any] = {"name": f"random {seed}", "profits": profits}
    data |= {"follower_weights": theirs, "follower_capacity": sum(theirs) // 2}
    return data | {"leader_weights": ours, "leader_capacity": sum(ours) // 2}


def knapsack_by_enumeration(data: Mapping[str, Any], seconds: float = math.inf) -> int | None:
    """Every removal within the budget, with the follower's dynamic program built along the way."""
    items = list(
        zip(data["profits"], data["follower_weights"], data["leader_weights"], strict=True)
    )
    best, end = math.inf, time.perf_counter() + seconds
    waiting = [(0, data["leader_capacity"], np.zeros(data["follower_capacity"] + 1))]
    while waiting and time.perf_counter() < end:
        at, budget, most = waiting.pop()
        if at == len(items):
            best = min(best, most[-1])
            continue
        profit, weight, cost = items[at]
        packed = most.copy()
        packed[weight:] = np.maximum(most[weight:], most[:-weight] + profit)
        waiting += [(at + 1, budget, packed)] + [(at + 1, budget - cost, most)] * (cost <= budget)
    return None if waiting else int(best)


def unit_commitment(model: Any, units: int, hours: int, seed: int = 0) -> Any:
    """A block that commits units to a day's demand. `offer` and `available` are the leader's."""
    random = np.random.default_rng(seed)
    most = random.integers(5, 30, units) * 10.0
    cost, start = random.integers(15, 60, units).tolist(), random.integers(2, 20, units) * 50.0
    demand = np.round(most.sum() * (0.5 + 0.2 * np.sin(np.arange(hours) * 2 * np.pi / hours)))
    model.market = market = pyo.Block()
    market.on = on = pyo.Var(range(units), range(hours), domain=pyo.Binary)
    market.output = output = pyo.Var(range(units), range(hours), domain=pyo.NonNegativeReals)
    market.started = started = pyo.Var(range(units), range(hours), bounds=(0, 1))
    market.shed = shed = pyo.Var(range(hours), domain=pyo.NonNegativeReals)
    market.rows = rows = pyo.ConstraintList()
    for t in range(hours):
        rows.add(sum(output[:, t]) + shed[t] == demand[t])
        for g in range(units):
            rows.add(output[g, t] <= most[g] * on[g, t])
            rows.add(output[g, t] >= 0.4 * most[g] * on[g, t])
            rows.add(started[g, t] >= on[g, t] - (on[g, t - 1] if t else 0))
            if hasattr(model, "attacked"):
                rows.add(on[g, t] <= 1 - model.attacked[g])
    cost[0] = getattr(model, "offer", cost[0])
    running = sum(cost[g] * output[g, t] + start[g] * started[g, t] for g, t in on)
    market.cost = pyo.Objective(expr=running + 1000 * sum(shed.values()))
    return market


def attack_on_commitment(units: int, hours: int, budget: int) -> Any:
    """The leader takes out the units whose loss costs most."""
    model = pyo.ConcreteModel()
    model.attacked = pyo.Var(range(units), domain=pyo.Binary)
    model.budget = pyo.Constraint(expr=sum(model.attacked.values()) <= budget)
    market = unit_commitment(model, units, hours)
    model.damage = pyo.Objective(expr=market.cost.expr, sense=pyo.maximize)
    return model


def offer_into_commitment(units: int, hours: int, seed: int = 0) -> Any:
    """The first unit's owner sets its offer, and is paid as bid."""
    model = pyo.ConcreteModel()
    model.offer = pyo.Var(bounds=(0, 100))
    market = unit_commitment(model, units, hours, seed)
    profit = (model.offer - 10) * sum(market.output[0, :])
    model.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    return model
