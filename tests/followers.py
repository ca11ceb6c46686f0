"""Followers written in the many ways that people write Pyomo. Each function returns the block."""

import math
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pytest


def dispatch():
    """Sets, Params and rules, with a filter, a lag, Skip and bounds from a rule."""
    m = pyo.ConcreteModel()
    m.G, m.B = pyo.Set(initialize=["coal", "gas", "oil"], doc="units"), pyo.RangeSet(3)
    m.T, m.L = pyo.RangeSet(4), pyo.Set(initialize=[(1, 2), (2, 3), (1, 3)])
    m.bus = pyo.Param(m.G, initialize={"coal": 1, "gas": 1, "oil": 3})
    m.a = pyo.Param(m.G, initialize={"coal": 0.1, "gas": 0, "oil": 1})
    m.p_max = pyo.Param(m.G, initialize={"coal": 90, "gas": 80, "oil": 70})
    m.ramp = pyo.Param(m.G, initialize={"coal": 9, "gas": 18, "oil": 27}, mutable=True)
    m.d = pyo.Param(m.B, m.T, initialize=lambda m, b, t: 7 * b + t)
    m.x = pyo.Param(m.L, initialize={(1, 2): 0.1, (2, 3): 0.2, (1, 3): 0.4})
    m.offer = pyo.Var(m.G, m.T)
    f = m.f = pyo.Block()
    f.p = pyo.Var(m.G, m.T, bounds=lambda f, g, t: (0, m.p_max[g]), doc="output, MW")
    f.theta = pyo.Var(m.B, m.T)
    f.theta[1, :].fix(0)
    f.flow = pyo.Expression(
        m.L, m.T, rule=lambda f, i, j, t: (f.theta[i, t] - f.theta[j, t]) / m.x[i, j]
    )

    @f.Constraint(m.B, m.T)
    def balance(f, b, t):
        supply = sum(f.p[g, t] for g in m.G if m.bus[g] == b)
        leaving = sum(f.flow[i, j, t] for i, j in m.L if i == b)
        return supply - leaving + sum(f.flow[k, t] for k in m.L if k[1] == b) == m.d[b, t]

    @f.Constraint(m.G, m.T)
    def ramping(f, g, t):
        if t == m.T.first():
            return pyo.Constraint.Skip
        return pyo.inequality(-m.ramp[g], f.p[g, t] - f.p[g, t - 1], m.ramp[g])

    f.line = pyo.Constraint(m.L, m.T, rule=lambda f, i, j, t: (-50, f.flow[i, j, t], 50))
    f.cost = pyo.Objective(
        rule=lambda f: sum(
            m.a[g] * f.p[g, t] ** 2 + m.offer[g, t] * f.p[g, t] for g in m.G for t in m.T
        )
    )
    return m, f


def battery():
    """Plain lists, dicts and numbers, a first period of its own, and an objective with no rule."""
    hours, price = range(5), {0: 31.0, 1: 17.0, 2: 23.0, 3: 47.0, 4: 41.0}
    eta, e_0, wear = 0.9, 2.5, 0.03
    m = pyo.ConcreteModel()
    m.size = pyo.Var()
    f = m.f = pyo.Block()
    f.e = pyo.Var(hours, domain=pyo.NonNegativeReals)
    f.c, f.d = pyo.Var(hours, bounds=(0, 4)), pyo.Var(hours, bounds=(0, 4))

    def level(f, t):
        before = e_0 if t == 0 else f.e[t - 1]
        return f.e[t] == before + eta * f.c[t] - f.d[t] / eta

    f.level = pyo.Constraint(hours, rule=level)
    f.room = pyo.Constraint(hours, rule=lambda f, t: f.e[t] <= m.size)
    f.end = pyo.Constraint(expr=f.e[4] >= e_0)
    f.profit = pyo.Objective(
        expr=sum(price[t] * (f.d[t] - f.c[t]) - wear * f.d[t] ** 2 for t in hours),
        sense=pyo.maximize,
    )
    f.data = {"price": price, "wear": wear}
    return m, f


def indexed_sets():
    """Sums over indexed sets and subsets, and a helper function."""
    m = pyo.ConcreteModel()
    m.N, m.G, m.K = pyo.Set(initialize="abc"), pyo.RangeSet(4), pyo.Set(initialize=["x", "y"])
    m.Green = pyo.Set(within=m.G, initialize=[2, 4])
    m.G_at = pyo.Set(m.N, initialize={"a": [1, 2], "b": [], "c": [3, 4]})
    start, end = {"x": "a", "y": "b"}, {"x": "b", "y": "c"}
    leaving, arriving = {"a": ["x"], "b": ["y"], "c": []}, {"a": [], "b": ["x"], "c": ["y"]}
    load, cost, b = {"a": 1, "b": 2, "c": 3}, [0, 5, 6, 7, 9], {"x": 10, "y": 20}
    f = m.f = pyo.Block()
    f.p, f.delta = pyo.Var(m.G, within=pyo.NonNegativeReals), pyo.Var(m.N)

    def flow(k):
        return b[k] * (f.delta[start[k]] - f.delta[end[k]])

    f.balance = pyo.Constraint(
        m.N,
        rule=lambda f, n: (
            pyo.quicksum(f.p[g] for g in m.G_at[n]) - load[n]
            == sum(flow(k) for k in leaving[n]) - sum(flow(k) for k in arriving[n])
        ),
    )
    f.quota = pyo.Constraint(rule=lambda f: sum(f.p[g] for g in m.Green) >= 0.3 * sum(f.p.values()))
    f.cap = pyo.Constraint(m.Green, rule=lambda f, g: f.p[g] <= 2)
    f.cost = pyo.Objective(rule=lambda f: sum([cost[g] * f.p[g] for g in m.G]))
    return m, f


def loops():
    """Sums built in `for` loops, records as data, None for no limit, and `.get`."""
    units = {
        "u1": {"bus": 1, "cost": 3.0, "cap": 5.0},
        "u2": {"bus": 2, "cost": 4.0, "cap": None},
        "u3": {"bus": 2, "cost": 6.0, "cap": 8.0},
    }
    lines, demand = {"l1": (1, 2), "l2": (2, 3), "l3": (1, 3)}, {2: 4.0, 3: 1.5}
    buses = [1, 2, 3]
    m = pyo.ConcreteModel()
    f = m.f = pyo.Block()
    f.p, f.f = pyo.Var(list(units)), pyo.Var(list(lines), bounds=(-9, 9))

    def balance(f, n):
        total = 0
        for u, unit in units.items():
            if unit["bus"] == n:
                total += f.p[u]
        for k, (source, sink) in lines.items():
            if source == n:
                total -= f.f[k]
            elif sink == n:
                total += f.f[k]
        return total == demand.get(n, 0)

    def cap(f, u):
        return pyo.Constraint.Skip if units[u]["cap"] is None else f.p[u] <= units[u]["cap"]

    f.balance, f.cap = pyo.Constraint(buses, rule=balance), pyo.Constraint(list(units), rule=cap)
    f.cost = pyo.Objective(rule=lambda f: sum(units[u]["cost"] * f.p[u] for u in units))
    return m, f


def cyclic():
    """Neighbours in an ordered set of names, a remainder, a running sum and a window."""
    m = pyo.ConcreteModel()
    m.S, m.T = pyo.Set(initialize=["spring", "summer", "autumn", "winter"]), pyo.RangeSet(0, 5)
    m.inflow = pyo.Param(m.S, initialize={"spring": 4, "summer": 1}, default=2)
    f = m.f = pyo.Block()
    f.v, f.q, f.y = pyo.Var(m.S), pyo.Var(m.S), pyo.Var(m.T)
    f.water = pyo.Constraint(
        m.S, rule=lambda f, s: f.v[s] == f.v[m.S.prevw(s)] + m.inflow[s] - f.q[s]
    )
    f.rise = pyo.Constraint(
        m.S,
        rule=lambda f, s: (
            f.q[m.S.next(s)] <= 2 * f.q[s] if s != m.S.last() else pyo.Constraint.Skip
        ),
    )
    f.ring = pyo.Constraint(m.T, rule=lambda f, t: f.y[t] - f.y[(t - 1) % len(m.T)] <= 1)
    f.so_far = pyo.Constraint(m.T, rule=lambda f, t: sum(f.y[k] for k in m.T if k <= t) <= 3 * t)
    f.window = pyo.Constraint(
        m.T, rule=lambda f, t: sum(f.y[k] for k in range(max(0, t - 2), t + 1)) >= 1
    )
    f.goal = pyo.Objective(
        rule=lambda f: sum(f.y[t] ** 2 for t in m.T) - sum(pyo.log(1 + f.q[s]) for s in m.S)
    )
    return m, f


def _curved(ruled):
    m = pyo.ConcreteModel()
    m.I, m.T = pyo.RangeSet(3), pyo.Set(initialize=["day", "night"])
    m.Q = pyo.Param(m.I, m.I, initialize=lambda m, i, j: 1.5 / (i + 2 * j))
    m.w = pyo.Param(m.T, initialize={"day": 16, "night": 8})
    m.D = pyo.Param(m.T, initialize={"day": 7, "night": 3})
    m.tax = pyo.Var()
    f = m.f = pyo.Block()
    f.q, f.x = pyo.Var(m.I, m.T), pyo.Var(m.I)

    def goal(f):
        return (
            sum(m.w[t] * (sum(f.q[i, t] for i in m.I) - m.D[t]) ** 2 for t in m.T)
            + sum(m.Q[i, j] * f.x[i] * f.x[j] for i in m.I for j in m.I)
            + m.tax * sum(pyo.exp(f.x[i]) for i in m.I)
        )

    def cournot(f):
        return (10 - sum(f.x[i] for i in m.I)) * sum(f.x[i] for i in m.I) >= 1

    f.goal = pyo.Objective(rule=goal) if ruled else pyo.Objective(expr=goal(f))
    f.income = pyo.Constraint(rule=cournot) if ruled else pyo.Constraint(expr=cournot(f))
    return m, f


def curved():
    """Sums inside squares and products."""
    return _curved(True)


def curved_without_rules():
    return _curved(False)


def functions():
    """Every smooth function, and powers of each kind."""
    m = pyo.ConcreteModel()
    m.I = pyo.RangeSet(2)
    m.n = pyo.Param(m.I, initialize={1: 1.5, 2: 4})
    f = m.f = pyo.Block()
    f.x = pyo.Var(m.I, bounds=(0.1, 0.9))
    names = "exp log log10 sqrt sin cos tan asin acos atan sinh cosh tanh asinh atanh"
    for name in names.split():
        of = getattr(pyo, name)
        row = pyo.Constraint(m.I, rule=lambda f, i, of=of: of(f.x[i] / 2) <= math.sqrt(m.n[i]))
        f.add_component(f"of_{name}", row)
    f.rest = pyo.Constraint(m.I, rule=lambda f, i: pyo.acosh(2 + f.x[i]) + 2 ** f.x[i] <= 9)
    f.goal = pyo.Objective(rule=lambda f: sum(f.x[i] ** m.n[i] + 1 / (1 + f.x[i]) for i in m.I))
    return m, f


def blocks():
    """An indexed block for each unit, with and without rules inside it."""
    m = pyo.ConcreteModel()
    m.G, m.T = pyo.Set(initialize=["a", "b"]), pyo.RangeSet(3)
    m.cap = pyo.Param(m.G, initialize={"a": 5, "b": 7})
    m.energy = pyo.Param(m.G, initialize={"a": 11, "b": 13})
    f = m.f = pyo.Block()

    def unit(b, g):
        slope = {"a": 2.0, "b": 3.5}[g]
        b.p = pyo.Var(m.T, bounds=(0, None))
        b.limit = pyo.Constraint(m.T, rule=lambda b, t: b.p[t] <= m.cap[g])
        b.fuel = pyo.Constraint(expr=sum(b.p[t] for t in m.T) <= m.energy[g])
        b.cost = pyo.Expression(rule=lambda b: sum(slope * b.p[t] ** 2 for t in m.T))

    f.unit = pyo.Block(m.G, rule=unit)
    f.meet = pyo.Constraint(m.T, rule=lambda f, t: sum(f.unit[g].p[t] for g in m.G) == 4)
    f.cost = pyo.Objective(rule=lambda f: sum(f.unit[g].cost for g in m.G))
    return m, f


def arrays():
    """A linear program from NumPy arrays."""
    A, b, c = np.array([[1.0, 0, 2], [3, -1, 4]]), np.array([5.0, 6]), np.array([7.0, 8, 9])
    m = pyo.ConcreteModel()
    f = m.f = pyo.Block()
    f.y = pyo.Var(range(3), domain=pyo.NonNegativeReals)
    f.rows = pyo.Constraint(
        range(2), rule=lambda f, i: sum(A[i, j] * f.y[j] for j in range(A.shape[1])) >= b[i]
    )
    f.goal = pyo.Objective(rule=lambda f: sum(cost * f.y[j] for j, cost in enumerate(c)))
    return m, f


@dataclass
class Plant:
    name: str
    cost: float
    size: float


class _Builder:
    def __init__(self, block):
        self.plants = [Plant("north", 3.0, 10.0), Plant("south", 5.0, 20.0)]
        self.need, self.block = 12.0, block
        block.p = pyo.Var([plant.name for plant in self.plants])
        block.size = pyo.Constraint(range(2), rule=self.size)
        block.need = pyo.Constraint(rule=lambda b: self.total(lambda plant: 1) == self.need)
        block.cost = pyo.Objective(rule=lambda b: self.total(lambda plant: plant.cost))

    def size(self, block, k):
        return block.p[self.plants[k].name] <= self.plants[k].size

    def total(self, weight):
        return sum(weight(plant) * self.block.p[plant.name] for plant in self.plants)


def objects():
    """Methods as rules, and a list of objects as data."""
    m = pyo.ConcreteModel()
    m.f = pyo.Block()
    _Builder(m.f)
    return m, m.f


def abstract():
    """The whole model is the follower, with `summation` and slices."""
    m = pyo.AbstractModel()
    m.I, m.J = pyo.Set(), pyo.Set()
    m.c, m.supply, m.need = pyo.Param(m.I, m.J), pyo.Param(m.I), pyo.Param(m.J)
    m.x = pyo.Var(m.I, m.J, domain=pyo.NonNegativeReals)
    m.cost = pyo.Objective(rule=lambda m: pyo.summation(m.c, m.x))
    m.send = pyo.Constraint(m.I, rule=lambda m, i: sum(m.x[i, :]) <= m.supply[i])
    m.meet = pyo.Constraint(m.J, rule=lambda m, j: sum(m.x[i, j] for i in m.I) >= m.need[j])
    data = {
        "I": {None: ["p", "q"]},
        "J": {None: [1, 2, 3]},
        "c": {(i, j): 3 * j + ord(i) % 7 for i in "pq" for j in (1, 2, 3)},
        "supply": {"p": 30, "q": 40},
        "need": {1: 11, 2: 12, 3: 14},
    }
    instance = m.create_instance({None: data})
    return instance, instance


def tables():
    """Tables from pandas, and a part of the periods as an index."""
    pd = pytest.importorskip("pandas")
    units = pd.DataFrame({"cost": [3.0, 5, 9], "size": [10.0, 20, 30], "bus": [1, 2, 2]}, [*"abc"])
    load, hours = pd.DataFrame([[1.0, 2, 3], [4, 5, 6]], index=[1, 2]), 3
    m = pyo.ConcreteModel()
    m.G, m.N = pyo.Set(initialize=units.index), pyo.Set(initialize=[1, 2])
    m.p = pyo.Var(m.G, range(hours), bounds=lambda m, g, t: (0, units["size"][g]))

    @m.Constraint(m.N, range(hours))
    def balance(m, n, t):
        return sum(m.p[g, t] for g in units.index if units.loc[g, "bus"] == n) == load.loc[n, t]

    m.ramp = pyo.Constraint(m.G, range(1, hours), rule=lambda m, g, t: m.p[g, t] <= m.p[g, t - 1])
    m.cost = pyo.Objective(expr=sum(units.cost[g] * m.p[g, t] for g, t in m.p))
    return m, m


def scenarios():
    """Sparse pairs, lists made in the rule, `any`, and a set less one member."""
    m = pyo.ConcreteModel()
    m.G, m.R = pyo.RangeSet(4), pyo.Set(initialize=["north", "south", "east"])
    m.S, region = pyo.Set(initialize=["lo", "hi"]), {1: "north", 2: "north", 3: "south", 4: "south"}
    m.pi = pyo.Param(m.S, initialize={"lo": 0.3, "hi": 0.7})
    m.K = pyo.Set(m.G, initialize={1: [1, 2], 2: [1], 3: [1, 2, 3], 4: [1]})
    m.GK = pyo.Set(initialize=[(g, k) for g in m.G for k in m.K[g]])
    m.c = pyo.Param(m.GK, initialize=lambda m, g, k: 3 * g + k)
    m.q, m.p, m.z = pyo.Var(m.GK, m.S), pyo.Var(m.G, m.S), pyo.Var()
    m.total = pyo.Constraint(
        m.G, m.S, rule=lambda m, g, s: m.p[g, s] == sum(m.q[g, k, s] for k in m.K[g])
    )

    @m.Constraint(m.R, m.S)
    def export(m, r, s):
        here = [g for g in m.G if region[g] == r]
        return sum(m.p[g, s] for g in here) <= 5 if here else pyo.Constraint.Skip

    @m.Constraint(m.R)
    def staffed(m, r):
        return m.z >= 1 if any(region[g] == r for g in m.G) else pyo.Constraint.Feasible

    m.backup = pyo.Constraint(
        m.G, rule=lambda m, g: m.p[g, "hi"] <= sum(m.p[h, "lo"] for h in m.G - {g})
    )
    m.cost = pyo.Objective(expr=m.z + sum(m.pi[s] * m.c[g, k] * m.q[g, k, s] for g, k, s in m.q))
    return m, m


def tuples():
    """Lists of tuples, unpacked and numbered, and a test used as a number."""
    lines, load = [(1, 2, 0.1), (2, 3, 0.2), (1, 3, 0.3)], {1: 0, 2: 5, 3: 6}
    m = pyo.ConcreteModel()
    m.f, m.angle = pyo.Var(range(len(lines))), pyo.Var(list(load))

    @m.Constraint(range(len(lines)))
    def ohm(m, k):
        start, end, x = lines[k]
        return m.f[k] == (m.angle[start] - m.angle[end]) / x

    @m.Constraint(list(load))
    def balance(m, n):
        signs = (((start == n) - (end == n)) * m.f[k] for k, (start, end, _) in enumerate(lines))
        return sum(signs) >= load[n]

    m.cost = pyo.Objective(rule=lambda m: sum(x * m.f[k] ** 2 for k, (_, _, x) in enumerate(lines)))
    return m, m


def one_hour():
    """The follower is one member of an indexed block, with an empty family."""
    m = pyo.ConcreteModel()
    m.T, m.G, m.W = pyo.RangeSet(2), pyo.RangeSet(3), pyo.Set(initialize=[])
    m.tax, m.D = pyo.Var(m.G, m.T), pyo.Param(m.T, initialize={1: 4, 2: 6})

    @m.Block(m.T)
    def market(b, t):
        b.p, b.w = pyo.Var(m.G), pyo.Var(m.W)
        b.meet = pyo.Constraint(
            rule=lambda b: sum(b.p[g] for g in m.G) + sum(b.w[w] for w in m.W) == m.D[t]
        )
        b.cost = pyo.Objective(rule=lambda b: sum((m.tax[g, t] + b.p[g]) * b.p[g] for g in m.G))

    return m, m.market[2]


def edited():
    """Changed since its rules ran: a row is off, a bound is moved, and the data are stale."""
    m = pyo.ConcreteModel()
    m.T = pyo.RangeSet(6)
    limit = dict.fromkeys(m.T, 5.0) | {2: 6.0}
    f = m.f = pyo.Block()
    f.x = pyo.Var(m.T, bounds=lambda f, t: (0, 10 + t))
    f.cap = pyo.Constraint(m.T, rule=lambda f, t: f.x[t] <= limit[t])
    f.step = pyo.Constraint(m.T - {1}, rule=lambda f, t: f.x[t] - f.x[t - 1] <= 1)
    f.goal = pyo.Objective(rule=lambda f: sum(f.x[t] ** 2 for t in m.T))
    limit[5] = 99.0
    f.step[4].deactivate()
    f.x[3].setub(2)
    return m, f


def listed():
    """Beside a family, a ConstraintList of unlike rows."""
    m = pyo.ConcreteModel()
    m.I = pyo.RangeSet(6)
    f = m.f = pyo.Block()
    f.x, f.z = pyo.Var(m.I, bounds=(0, 1)), pyo.Var()
    f.cuts = pyo.ConstraintList()
    for i in range(1, 6):
        f.cuts.add(f.x[i] ** i + 2 * f.x[i + 1] <= f.z + i)
    f.goal = pyo.Objective(rule=lambda f: f.z + sum(f.x[i] for i in m.I))
    return m, f


INDEXED = [dispatch, battery, indexed_sets, loops, cyclic, curved, curved_without_rules]
INDEXED += [functions, blocks, arrays, objects, abstract, edited]
INDEXED += [tables, scenarios, tuples, one_hour]
