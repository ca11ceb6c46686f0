"""Small models that invite a false status. Each gives a model, its followers, the true optimum
and options for `solve`."""

import math

import pyomo.environ as pyo
from pyomo.mpec import Complementarity, complements

import bilevel


def two_levels():
    m = pyo.ConcreteModel()
    m.f = pyo.Block()
    return m, m.f


def joined_hours():
    """Two hours in one follower, joined by a ramp. The leader earns the inner blocks' prices."""
    m, day = two_levels()
    m.offer, day.hour = pyo.Var(bounds=(10, 40)), pyo.Block([0, 1])
    markets = [
        bilevel.add_opf(day.hour[t], "pjm5", "none", offers={5: m.offer}, demand={4: mw})
        for t, mw in enumerate((100, 400))
    ]
    costs = list(day.component_data_objects(pyo.Objective))
    for cost in costs:
        cost.deactivate()
    day.cost = pyo.Objective(expr=sum(cost.expr for cost in costs))
    day.ramp = pyo.Constraint(expr=(-1000, markets[1].dispatch[3] - markets[0].dispatch[3], 1000))
    m.cap = pyo.Constraint([0, 1], rule=lambda _, t: (0, markets[t].price[5], 500))
    m.goal = pyo.Objective(
        expr=sum((one.price[5] - 10) * one.dispatch[5] for one in markets), sense=pyo.maximize
    )
    return m, [day], 19130.103, {}


def saver(wealth=50_000, aversion=3):
    """Utility is nearly flat in a large budget. The optimum is in closed form, at r = 1."""
    m, f = two_levels()
    m.r, f.now, f.later = (
        pyo.Var(bounds=(1, 1.5)),
        pyo.Var(bounds=(1, None)),
        pyo.Var(bounds=(1, None)),
    )
    f.budget = pyo.Constraint(expr=f.now + f.later / m.r <= wealth)
    power = 1 - aversion
    f.utility = pyo.Objective(
        expr=(f.now**power + 0.95 * f.later**power) / power, sense=pyo.maximize
    )
    m.goal = pyo.Objective(expr=f.now)
    return m, [f], wealth / (1 + 0.95 ** (1 / aversion)), {}


def diminishing(top=10_000, power=2):
    """The follower's cost falls ever more slowly, all the way to y's upper bound."""
    m, f = two_levels()
    m.x, f.y = pyo.Var(bounds=(1, 2)), pyo.Var(bounds=(1, top))
    f.cost, m.goal = pyo.Objective(expr=m.x / f.y**power), pyo.Objective(expr=m.x + f.y)
    return m, [f], top + 1, {}


def transformed_complementarity(transformation="mpec.standard_form"):
    """The transformation leaves the leader's condition as a mark on a constraint."""
    m, f = two_levels()
    m.x, f.y = pyo.Var(bounds=(0, 5)), pyo.Var(bounds=(0, 9))
    f.need, f.cost = pyo.Constraint(expr=f.y >= m.x - 3), pyo.Objective(expr=f.y)
    m.either = Complementarity(expr=complements(m.x >= 0, f.y >= 0))
    m.goal = pyo.Objective(expr=m.x + f.y, sense=pyo.maximize)
    pyo.TransformationFactory(transformation).apply_to(m)
    return m, [f], 3, {}


def near_tie(shift=100):
    """For u < 0, y = −1 beats y = 1 by only 2|u|³."""
    m, f = two_levels()
    m.x, f.y = pyo.Var(bounds=(shift - 1, shift + 1)), pyo.Var(bounds=(shift - 1, shift + 1))
    u, y = m.x - shift, f.y - shift
    f.cost, m.goal = pyo.Objective(expr=u * y**2 / 2 - y * u**3), pyo.Objective(expr=u - y)
    return m, [f], -1, {}


def two_wells(size=1000):
    """The deeper well is at y = size / 2."""
    m, f = two_levels()
    f.y = pyo.Var(bounds=(-size, size))
    u = f.y / size
    f.cost, m.goal = (
        pyo.Objective(expr=(4 * u**2 - 1) ** 2 + 2 * u**3 - 1.5 * u),
        pyo.Objective(expr=f.y),
    )
    return m, [f], size / 2, {}


def two_roads(capacity=2000):
    """A toll, with the delays of the Bureau of Public Roads."""
    m, f = two_levels()
    m.toll, f.cars = pyo.Var(bounds=(0, 60)), pyo.Var([0, 1], bounds=(0, None))
    f.demand = pyo.Constraint(expr=f.cars[0] + f.cars[1] == 3 * capacity)
    delay = sum(
        t * (f.cars[k] + 0.03 * f.cars[k] ** 5 / capacity**4) for k, t in enumerate((10, 20))
    )
    f.cost = pyo.Objective(expr=m.toll * f.cars[0] + delay)
    m.goal = pyo.Objective(expr=m.toll * f.cars[0], sense=pyo.maximize)
    return m, [f], 115967 * capacity / 2000, {}


def cosines(n=10):
    """Written out, its third derivatives have millions of terms."""
    m, f = two_levels()
    m.x, f.y = pyo.Var(range(n)), pyo.Var(range(n), bounds=(-math.pi, math.pi))
    bowl = (
        1
        + sum(y**2 for y in f.y.values()) / 4000
        - pyo.prod(pyo.cos(f.y[k] / math.sqrt(k + 1)) for k in range(n))
    )
    f.cost = pyo.Objective(expr=pyo.exp(bowl * sum(x**2 for x in m.x.values())))
    m.goal = pyo.Objective(expr=sum((m.x[k] - 1) ** 2 + f.y[k] ** 2 for k in range(n)))
    return m, [f], 0, {"time_limit": 5}


def huge_m():
    """An M that SCIP reads as infinite."""
    m, f = two_levels()
    m.x, f.y = pyo.Var(bounds=(0, 2)), pyo.Var(bounds=(0, None))
    f.need, f.cap = pyo.Constraint(expr=f.y >= m.x), pyo.Constraint(expr=f.y <= 4 - m.x)
    f.cost, m.goal = pyo.Objective(expr=f.y), pyo.Objective(expr=f.y, sense=pyo.maximize)
    return m, [f], 2, {"solver": "scip", "big_m": 1e20}


def referenced_variable():
    """The follower declares no variable, and has a Reference to y."""
    m, f = two_levels()
    m.x, m.y = pyo.Var(bounds=(0, 3)), pyo.Var(bounds=(0, 9))
    f.y = pyo.Reference(m.y)
    f.need, f.cost = pyo.Constraint(expr=m.y >= m.x - 3), pyo.Objective(expr=m.y)
    m.goal = pyo.Objective(expr=m.x + m.y, sense=pyo.maximize)
    return m, [f], 3, {}
