"""Bilevel problems with integer followers, written as a user would write them."""

from collections.abc import Mapping
from typing import Any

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
