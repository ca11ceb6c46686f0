"""Random small problems with integer followers, and their values by enumeration."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog

import bilevel

KINDS = {
    # The leader's variables, each follower's, and whether the leader's move the costs.
    "integer": ("ii", ["iii"], False),
    "binary": ("bbbbb", ["bbii"], False),
    "prices": ("ii", ["bii"], True),
    "two followers": ("ib", ["ii", "bi"], False),
    "mixed follower": ("ii", ["bicc"], False),
    "beside continuous": ("ib", ["ii", "cc"], False),
    "continuous leader": ("c", ["ii"], False),
    "continuous prices": ("c", ["bi"], True),
    "interdiction": ("bbbb", ["bbbic"], False),
    "binary prices": ("bbb", ["bbi"], True),
    "two continuous": ("cc", ["bb"], False),
    "mixed prices": ("c", ["bbcc"], True),
    "all mixed": ("cb", ["bcc"], False),
}
TOP = {"b": 1, "i": 3, "c": 3}


@dataclass
class Lower:
    """min (cost + prices·x)·y subject to A·x + B·y <= limit."""

    kinds: str
    cost: np.ndarray
    prices: np.ndarray
    A: np.ndarray
    B: np.ndarray
    limit: np.ndarray
    worth: np.ndarray
    """Its part of the leader's objective, and then of the leader's row."""

    def extremes(self, x):
        """For each integer part that is optimal, the optimal answers that are extreme."""
        cost, room = self.cost + self.prices @ x, self.limit - self.A @ x
        boxes = itertools.product(
            *([(0, 3)] if k == "c" else [(v, v) for v in range(TOP[k] + 1)] for k in self.kinds)
        )
        found = [y for box in boxes for y in vertices(self.B, room, np.array(box, float))]
        best = min((cost @ y for y in found), default=None)
        return [y for y in found if cost @ y <= best + 1e-9]


def vertices(matrix, room, box):
    free = np.flatnonzero(box[:, 0] < box[:, 1])
    unit = np.eye(len(box))[free]
    rows = np.vstack([matrix, unit, -unit])
    limits = np.concatenate([room, box[free, 1], -box[free, 0]]) - rows @ box[:, 0]
    for active in map(list, itertools.combinations(range(len(rows)), len(free))):
        step, square = np.zeros(len(box)), rows[active][:, free]
        if active and abs(np.linalg.det(square)) < 1e-9:
            continue
        step[free] = np.linalg.solve(square, limits[active])
        if (rows @ step <= limits + 1e-9).all():
            yield box[:, 0] + step


@dataclass
class Instance:
    kinds: str
    worth: np.ndarray
    limit: float
    followers: list[Lower]

    def value(self, x, ties):
        """The leader minimises worth[0], subject to worth[1] <= limit."""
        answers = [follower.extremes(x) for follower in self.followers]
        if not all(answers):
            return math.inf
        own = self.worth @ x
        if ties == "pessimistic":
            parts = (np.max([f.worth @ y for y in ys], axis=0) for f, ys in self._with(answers))
            objective, row = own + sum(parts)
            return objective if row <= self.limit + 1e-9 else math.inf
        faces = [self._faces(follower, ys) for follower, ys in self._with(answers)]
        return min(self._best_mixture(own, chosen) for chosen in itertools.product(*faces))

    def _with(self, answers):
        return zip(self.followers, answers, strict=True)

    @staticmethod
    def _faces(follower, answers):
        faces = {}
        for y in answers:
            whole = tuple(v for v, kind in zip(y, follower.kinds, strict=True) if kind != "c")
            faces.setdefault(whole, set()).add(tuple(np.round(follower.worth @ y, 12)))
        return list(faces.values())

    def _best_mixture(self, own, faces):
        corners = np.array([own + np.sum(one, axis=0) for one in itertools.product(*faces)])
        is_allowed = corners[:, 1] <= self.limit + 1e-9
        if is_allowed.all() or not is_allowed.any():
            return corners[is_allowed, 0].min(initial=math.inf)
        ones = np.ones((1, len(corners)))
        return linprog(corners[:, 0], corners[None, :, 1], [self.limit + 1e-10], ones, [1]).fun

    def best_on_grid(self, ties):
        """The optimum, if the leader's variables are integer."""
        return min(self.value(x, ties) for x in self.grid())

    def grid(self):
        line = np.linspace(0, 3, 73 if self.kinds.count("c") < 2 else 13)
        steps = [line if k == "c" else range(TOP[k] + 1) for k in self.kinds]
        return (np.array(x, float) for x in itertools.product(*steps))


def random_instance(kind, seed):
    random = np.random.default_rng(seed)
    upper, lowers, has_prices = KINDS[kind]

    def whole(most, *shape):
        return random.integers(-most, most + 1, shape).astype(float)

    followers = []
    for kinds in lowers:
        A, B = whole(3, 3, len(upper)), whole(4, 3, len(kinds))
        x, y = ([random.integers(TOP[k] + 1) for k in level] for level in (upper, kinds))
        limit = A @ x + B @ y + random.integers(0, 5, 3)
        if random.random() < 0.15:
            A[1], B[1], limit[0] = -A[0], -B[0], A[0] @ x + B[0] @ y
            limit[1] = -limit[0]
        cost, prices = whole(2, len(kinds)), has_prices * whole(1, len(kinds), len(upper))
        if kind == "interdiction":
            A, B, limit, cost = _interdicting(random, kinds, A, B, limit, cost)
        followers.append(Lower(kinds, cost, prices, A, B, limit, whole(5, 2, len(kinds))))
    limit = random.integers(-2, 9) if random.random() < 0.5 else 1e3
    return Instance(upper, whole(4, 2, len(upper)), float(limit), followers)


def _interdicting(random, kinds, A, B, limit, cost):
    """Each variable is switched off by one binary or two. Most of these followers only pack."""
    if random.random() < 0.7:
        A, B, limit, cost = 0 * A, abs(B), abs(B).sum(axis=1) + 1, -abs(cost) - (cost > 0)
    for variable in [*range(len(kinds)), *random.integers(len(kinds), size=2)]:
        top, switch = TOP[kinds[variable]], np.eye(A.shape[1])[random.integers(A.shape[1])]
        is_reversed = random.random() < 0.2
        A = np.vstack([A, top * switch * (-1 if is_reversed else 1)])
        B, limit = np.vstack([B, np.eye(len(kinds))[variable]]), [*limit, top * (not is_reversed)]
    return A, B, np.array(limit), cost


def as_model(instance, units=None):
    """`units` is a seed, for other units and origins of rows, objectives and variables."""
    random = np.random.default_rng(units)

    def factor():
        return 1.0 if units is None else float(10 ** random.uniform(-4, 6))

    def declare(block, kinds):
        block.v, plain = pyo.VarList(), []
        for kind in kinds:
            unit = factor() if kind == "c" else 1.0
            origin = 0 if units is None or kind == "b" else unit * random.choice([0, -7, 1000])
            variable = block.v.add()
            variable.domain = {"b": pyo.Binary, "i": pyo.Integers, "c": pyo.Reals}[kind]
            variable.bounds = origin, origin + unit * TOP[kind]
            plain.append((variable - origin) / unit)
        return plain

    def dot(numbers, terms):
        return sum(float(a) * term for a, term in zip(numbers, terms, strict=True))

    model = pyo.ConcreteModel()
    model.x = x = declare(model, instance.kinds)
    model.followers = pyo.Block(range(len(instance.followers)))
    sums = [dot(row, x) for row in instance.worth]
    for block, lower in zip(model.followers.values(), instance.followers, strict=True):
        y = declare(block, lower.kinds)
        block.rows = pyo.ConstraintList()
        for a, b, limit in zip(lower.A, lower.B, lower.limit, strict=True):
            block.rows.add(factor() * (dot(a, x) + dot(b, y) - limit) <= 0)
        moved = sum(
            dot(row, x) * one for row, one in zip(lower.prices, y, strict=True) if row.any()
        )
        block.goal = pyo.Objective(expr=factor() * (dot(lower.cost, y) + moved))
        sums = [before + dot(row, y) for before, row in zip(sums, lower.worth, strict=True)]
    model.row = pyo.Constraint(expr=factor() * (sums[1] - instance.limit) <= 0)
    model.weight = factor()
    model.goal = pyo.Objective(expr=model.weight * sums[0])
    return model


def check(kind, seed, ties, units=None, **options):
    """The status, the bound and the loaded decision all agree with enumeration."""
    instance = random_instance(kind, seed)
    model = as_model(instance, units)
    result = bilevel.solve(model, [model.followers], ties=ties, time_limit=30, **options)
    on_grid = instance.best_on_grid(ties)
    if not result.status.has_answer:
        assert (result.status, on_grid) == ("infeasible", math.inf), result
        return result
    objective, bound = result.objective / model.weight, result.bound / model.weight
    decision = np.array([pyo.value(one) for one in model.x])
    assert abs(instance.value(decision, ties) - objective) < 1e-6, (result, decision)
    assert bound <= on_grid + 1e-5, (result, on_grid)
    # Near a value of zero, the gap may not pay for a step back from a limit.
    is_near_zero = "c" in instance.kinds and abs(bound) < 3 and objective - bound < 1e-3
    assert result.status == "optimal" or is_near_zero, result
    assert objective - bound <= 1e-4 * abs(objective) + 1e-4 or is_near_zero, result
    return result
