"""The same bilevel problem in other units, and from other origins."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from mpec.enumeration import enumerated_optimum, random_instance
from mpec.problems import FUNCTIONS

from bilevel.mpec import solve


def entry(leader, follower, optimum, *, x=None, y, rows=(), equalities=(), leader_rows=()):
    """In the shape of textbook.json. Rows are at most zero."""
    upper = {"variables": x or {}, "minimize": leader, "at_most_zero": leader_rows}
    lower = {"variables": y, "minimize": follower, "at_most_zero": rows, "equal_zero": equalities}
    return {"leader": {**upper, "equal_zero": ()}, "follower": lower, "optimum": optimum}


def enumerated_entry(seed):
    p = random_instance(seed)
    ny, nx = p.D.shape
    x, y = [f"x{k}" for k in range(nx)], [f"y{k}" for k in range(ny)]

    def dot(row, names, limit=0.0):
        return " + ".join(f"{a}*{name}" for a, name in zip(row, names, strict=True)) + f" - {limit}"

    def rows(matrix, limits):
        return [dot(row, x + y, limit) for row, limit in zip(matrix, limits, strict=True)]

    cost = (f"{y[i]}*({dot(p.Q[i] / 2, y)} + {dot(p.D[i], x, -p.d[i])})" for i in range(ny))
    optimum = enumerated_optimum(p)
    return entry(
        dot(p.c, x + y),
        " + ".join(cost),
        None if optimum == math.inf else optimum,
        x=dict.fromkeys(x, (0, 10)),
        y={name: (0, None if top == math.inf else top) for name, top in zip(y, p.top, strict=True)},
        rows=rows(p.A, p.b),
        equalities=rows(p.E, p.e),
        leader_rows=rows(p.G, p.h),
    )


def disguised(problem, seed):
    """The model, and the factor and constant by which its objective differs from the problem's.

    Every variable, row and objective is scaled by 1e-4 to 1e6. In two models of three, the
    variables are also shifted, by up to 1e5 times their scale.
    """
    random = np.random.default_rng(seed)
    is_shifted = random.random() < 2 / 3

    def factor():
        return float(10 ** random.uniform(-4, 6))

    def shift(largest):
        return float(is_shifted * random.choice([-1, 0, 1]) * 10 ** random.uniform(0, largest))

    model = pyo.ConcreteModel()
    model.follower = pyo.Block()
    levels = (model.follower, problem["follower"]), (model, problem["leader"])
    names = dict(FUNCTIONS)
    for block, level in levels:
        for name, bounds in level["variables"].items():
            unit = factor()
            origin = unit * shift(5)
            ends = tuple(None if end is None else origin + unit * end for end in bounds)
            block.add_component(name, pyo.Var(bounds=ends))
            names[name] = (block.component(name) - origin) / unit
    for block, level in levels:
        block.rows = pyo.ConstraintList()
        for text in level["at_most_zero"]:
            block.rows.add(factor() * eval(text, names) <= 0)
        for text in level["equal_zero"]:
            block.rows.add(factor() * eval(text, names) == 0)
        weight = factor()
        offset = weight * shift(1 if block is model else 8)
        block.goal = pyo.Objective(expr=weight * eval(level["minimize"], names) + offset)
    return model, weight, offset


def check_in_disguise(problem, seed, accuracy, must_be_proven, time_limit=20):
    """No status or bound is false. `accuracy` is that of the known optimum."""
    model, weight, offset = disguised(problem, seed)
    result = solve(model, [model.follower], time_limit=time_limit)
    optimum = math.inf if problem["optimum"] is None else problem["optimum"]
    proven = {math.inf: "infeasible", -math.inf: "unbounded"}.get(optimum, "optimal")
    unproven = ["unknown"] if optimum == math.inf else ["feasible", "unknown"]
    assert result.status in [proven, *([] if must_be_proven else unproven)], result
    error = accuracy * max(abs(optimum), 1) if math.isfinite(optimum) else 0.0
    assert result.status != "optimal" or math.isfinite(result.bound)
    if result.bound is not None:
        assert (result.bound - offset) / weight <= optimum + error, result
    if result.status.has_answer and result.certificate.follower_optimality != "local":
        value = (result.objective - offset) / weight
        assert value >= optimum - error, result
        assert pyo.value(model.goal) == pytest.approx(result.objective, abs=1e-6 * weight)
        if result.status == "optimal":
            assert value <= optimum + error + 1e-4 * abs(result.objective / weight), result
    return result
