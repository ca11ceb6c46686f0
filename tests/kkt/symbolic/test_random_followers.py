"""Followers drawn at random, on sets that share their members, so that coincidences abound."""

import random

import pyomo.environ as pyo
import pytest
from filled_in import assert_same_conditions

import kkt

TERMS = [
    "m.x[g, t]",
    "a[g] * m.x[g, t] ** 2",
    "m.y[at[g]] * m.w[t]",
    "m.z / (1 + m.x[g, t])",
    "(m.x[g, t - 1] if t > 1 else a[g])",
    "(m.x[g, t + 1] if t + 1 in m.T else 0)",
    "m.x[g, m.T.prevw(t)]",
    "m.x[m.G.first(), t] * m.x[g, m.T.last()]",
    "sum(m.x[h, t] for h in m.G if at[h] == at[g])",
    "sum(m.x[h, t] * m.x[g, t] for h in near[g])",
    "sum(m.x[g, s] for s in m.T if s < t) ** 2",
    "sum((a[h] if h != g else m.w[t]) * m.y[at[h]] for h in m.G)",
    "sum(m.y[j] - m.y[i] for i, j in m.A if i == at[g])",
    "sum(m.e[h] for h in m.G if a[h] > 0) * m.e[g]",
    "pyo.exp(m.leader[t] * m.y[at[g]])",
    "(m.y[g] if g in m.N and t != 2 else m.z)",
]


def follower(seed):
    draw, m = random.Random(seed), pyo.ConcreteModel()
    m.G, m.T, m.N = (pyo.Set(initialize=range(1, draw.randint(2, 5))) for _ in range(3))
    arcs = [(i, j) for i in m.N for j in m.N if draw.random() < 0.5]
    m.A, m.leader = pyo.Set(initialize=arcs, dimen=2), pyo.Var(m.T)
    m.w = pyo.Param(m.T, initialize={t: draw.choice([0, 1, 2.5]) for t in m.T}, mutable=seed % 2)
    names = {
        "pyo": pyo,
        "a": {g: draw.choice([0, 1, -1, 0.3]) for g in m.G},
        "at": {g: draw.choice(list(m.N)) for g in m.G},
        "near": {g: [h for h in m.G if draw.random() < 0.4] for g in m.G},
    }
    f = m.f = pyo.Block()
    f.x, f.y, f.z = pyo.Var(m.G, m.T, bounds=(0, None)), pyo.Var(m.N), pyo.Var()
    f.y[draw.choice(list(m.N))].fix(0.5)
    f.e = pyo.Expression(m.G, rule=lambda f, g: f.x[g, 1] * f.z + (f.y[1] if g > 1 else 2))

    def rule(text):
        for own in "xyze":
            text = text.replace(f"m.{own}", f"f.{own}")
        return eval(text, names | {"m": m})

    def side():
        return " - ".join(draw.sample(TERMS, draw.randint(1, 3)))

    for k in range(3):
        row = rule(f"lambda f, g, t: f.z + {side()} {draw.choice(['==', '<=', '>='])} {side()}")
        rows = {(g, t): row(f, g, t) for g in m.G for t in m.T}
        f.add_component(f"c{k}", pyo.Constraint(m.G, m.T, rule=rows if k == 2 else row))
    goal = rule(f"lambda f: f.z + sum({side()} for g in m.G for t in m.T)")
    f.goal = pyo.Objective(rule=goal) if seed % 3 else pyo.Objective(expr=goal(f))
    return m, f


@pytest.mark.parametrize(
    "seeds", [range(15), pytest.param(range(15, 200), marks=pytest.mark.slow)], ids=["few", "many"]
)
def test_the_symbols_equal_the_rows(seeds):
    for seed in seeds:
        _, block = follower(seed)
        system = kkt.derive(block)
        symbolic = system.symbolic()
        assert_same_conditions(system, symbolic, points=1)
        rowwise = [note for note in symbolic.notes if "row by row" in note]
        assert all(note.startswith("c2 ") for note in rowwise), seed
        assert symbolic.to_latex().count("{") == symbolic.to_latex().count("}")
