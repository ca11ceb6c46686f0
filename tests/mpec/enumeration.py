"""Random bilevel problems, their rewritings, and their optima by enumeration of active sets.

The enumeration shares no code with the package: it is SciPy's LP solver on hand-written KKT rows.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

REWRITES = (
    "maximise",
    "swap_sides",
    "scale_rows",
    "scale_objectives",
    "bounds_as_rows",
    "slack_bounds",
)


@dataclass
class Instance:
    """min c·(x, y) over 0 <= x <= 10 with G(x, y) <= h, where y solves
    min ½ y'Qy + (d + Dx)·y s.t. A(x, y) <= b, E(x, y) = e, 0 <= y <= top."""

    c: np.ndarray
    G: np.ndarray
    h: np.ndarray
    Q: np.ndarray
    d: np.ndarray
    D: np.ndarray
    A: np.ndarray
    b: np.ndarray
    E: np.ndarray
    e: np.ndarray
    top: np.ndarray


def random_instance(seed):
    """Small whole numbers, so that ties, degenerate vertices and empty sets are common."""
    random = np.random.default_rng(seed)

    def numbers(*shape):
        return random.integers(-4, 5, shape).astype(float)

    nx, ny, rows = random.integers(1, 3), random.integers(1, 4), random.integers(1, 4)
    inside = random.integers(0, 5, nx + ny)
    root = numbers(random.integers(0, ny + 1), ny)
    A = numbers(rows, nx + ny)
    E = numbers(int(ny > 1 and random.random() < 0.3), nx + ny)
    G = numbers(int(random.random() < 0.3), nx + ny)
    return Instance(
        c=numbers(nx + ny),
        G=G,
        h=G @ inside + 2,
        Q=root.T @ root,
        d=numbers(ny),
        D=numbers(ny, nx) * (random.random() < 0.5),
        A=A,
        b=A @ inside + random.integers(0, 6, rows),
        E=E,
        e=E @ inside,
        top=random.choice([5.0, 10.0, math.inf], ny),
    )


def _pieces(p):
    """For each active set: its rows, and a linear program in x, y and their multipliers."""
    ny, nx = p.D.shape
    unit = np.eye(nx + ny)[nx:]
    capped = np.isfinite(p.top)
    A = np.vstack([p.A, -unit, unit[capped]])
    b = np.concatenate([p.b, np.zeros(ny), p.top[capped]])
    # Some optimal multiplier has at most ny non-zeros, so larger active sets add nothing.
    for size in range(ny + 1):
        for active in map(list, itertools.combinations(range(len(b)), size)):
            tight = np.vstack([A[active], p.E])
            prices = len(tight)
            program = {
                "A_ub": np.pad(np.vstack([A, p.G]), ((0, 0), (0, prices))),
                "b_ub": np.concatenate([b, p.h]),
                "A_eq": np.vstack(
                    [np.pad(tight, ((0, 0), (0, prices))), np.hstack([p.D, p.Q, tight[:, nx:].T])]
                ),
                "b_eq": np.concatenate([b[active], p.e, -p.d]),
                "bounds": [(0, 10)] * nx + [(0, None)] * (ny + size) + [(None, None)] * len(p.e),
                "options": {"presolve": False},
            }
            yield active, program


def enumerated_optimum(p):
    """+inf if infeasible, −inf if unbounded."""
    best = math.inf
    for active, program in _pieces(p):
        result = linprog(np.pad(p.c, (0, len(active) + len(p.e))), **program)
        assert result.status in (0, 2, 3), result.message
        best = min(best, {0: result.fun, 2: math.inf, 3: -math.inf}[result.status])
    return best


def extreme_solutions(p, count=4):
    """Vertices of the KKT set: (x, y), and the multipliers of A, y >= 0, y <= top and E."""
    random, size = np.random.default_rng(0), len(p.c)
    rows = len(p.b) + len(p.top) + np.isfinite(p.top).sum()
    for active, program in _pieces(p):
        bounds = [(-50 if low is None else low, high or 50) for low, high in program["bounds"]]
        for _ in range(count):
            result = linprog(random.normal(size=len(bounds)), **{**program, "bounds": bounds})
            if result.status != 0:
                break
            prices = np.zeros(rows)
            prices[active] = result.x[size : size + len(active)]
            yield result.x[:size], np.append(prices, -result.x[size + len(active) :])


def as_model(p, rewrites=()):
    """The model, and the factor by which its objective differs from c·(x, y)."""
    ny, nx = p.D.shape
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(nx), bounds=(0, 10))
    follower = model.follower = pyo.Block()
    follower.y = pyo.Var(range(ny))
    x, y = list(model.x.values()), list(follower.y.values())
    scales = itertools.cycle((1e6, 1e-6, 37.0) if "scale_rows" in rewrites else (1.0,))

    def dot(row, variables):
        return sum(float(a) * v for a, v in zip(row, variables, strict=True))

    def add(block, body, limit, equality=False):
        scale = next(scales)
        left, right = scale * body, scale * float(limit)
        if "swap_sides" in rewrites:
            block.rows.add(right - left == 0 if equality else -left >= -right)
        else:
            block.rows.add(left == right if equality else left <= right)

    model.rows, follower.rows = pyo.ConstraintList(), pyo.ConstraintList()
    for block, matrix, limits in ((model, p.G, p.h), (follower, p.A, p.b), (follower, p.E, p.e)):
        for row, limit in zip(matrix, limits, strict=True):
            add(block, dot(row, x + y), limit, equality=matrix is p.E)
    for variable, top in zip(y, p.top, strict=True):
        if "bounds_as_rows" in rewrites:
            add(follower, -variable, 0)
            if top < math.inf:
                add(follower, variable, top)
        else:
            variable.bounds = (0, top)
        if "slack_bounds" in rewrites:
            add(follower, -variable, 7)
            if top < math.inf:
                add(follower, variable, 1e9)
    cost = sum(y[i] * (0.5 * dot(p.Q[i], y) + float(p.d[i]) + dot(p.D[i], x)) for i in range(ny))
    sense = -1 if "maximise" in rewrites else 1
    weight = 1e6 if "scale_objectives" in rewrites else 1.0
    follower.goal = pyo.Objective(expr=sense / weight * cost, sense=sense)
    model.goal = pyo.Objective(expr=sense * weight * dot(p.c, x + y), sense=sense)
    return model, sense * weight
