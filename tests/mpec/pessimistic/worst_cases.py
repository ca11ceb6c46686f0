"""Random problems full of ties, and each decision's worst case by listing the follower's vertices.

The listing shares no code with the package: it solves the KKT equations of every active set.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

import kkt

TOP, PENALTY = 4.0, 7.0


@dataclass
class Game:
    """Over 0 <= x <= TOP, the leader minimises the first of `leader`·(1, x, y, λ) and keeps the
    others at most 0. The follower minimises ½ Σ q·y² + (d + Dx)·y s.t. Ay <= b + Bx, with
    multipliers λ, and 0 <= y <= top. Its last variable relieves every row, at a price."""

    leader: np.ndarray
    q: np.ndarray
    d: np.ndarray
    D: np.ndarray
    A: np.ndarray
    b: np.ndarray
    B: np.ndarray
    top: np.ndarray
    is_whole: bool


def random_game(seed):
    random = np.random.default_rng(seed)

    def numbers(*shape, chance=1.0):
        return random.integers(-2, 3, shape) * float(random.random() < chance)

    nx, ny, rows = random.integers(1, 3), random.integers(2, 4), random.integers(1, 3)
    count = 1 + int(random.random() < 0.4)
    A = np.column_stack([numbers(rows, ny), -np.ones(rows)])
    leader = [np.zeros((count, 1)), numbers(count, nx), 2 * numbers(count, ny + 1)]
    leader = np.hstack([*leader, 2 * numbers(count, rows, chance=0.5)])
    leader[1:, 0] = -random.integers(0, 8)
    return Game(
        leader=leader,
        q=np.append(random.random(ny) < 0.3, 0) * float(random.random() < 0.4),
        d=np.append(numbers(ny), PENALTY),
        D=np.vstack([numbers(ny, nx, chance=0.6), np.zeros(nx)]),
        A=A,
        b=numbers(rows) + 1,
        B=numbers(rows, nx, chance=0.7),
        top=np.append(random.choice([1.0, 2.0, 3.0], ny), 30.0),
        is_whole=random.random() < 0.15,
    )


def extremes(game, decisions, tolerance=1e-9):
    """For each decision, the least and the most of each of the leader's functions over the ties."""
    (rows, ny), x = game.A.shape, np.atleast_2d(decisions)
    A = np.vstack([game.A, -np.eye(ny), np.eye(ny)])
    b = np.hstack([game.b + x @ game.B.T, np.zeros((len(x), ny)), np.tile(game.top, (len(x), 1))])
    own, by_y, by_price = np.split(game.leader, [1 + x.shape[1], 1 + x.shape[1] + ny], axis=1)
    found = []
    for size in range(ny + 1):
        for active in map(list, itertools.combinations(range(len(A)), size)):
            matrix = np.block([[np.diag(game.q), A[active].T], [A[active], np.zeros((size, size))]])
            if abs(np.linalg.det(matrix)) < 1e-9:
                continue
            sides = np.hstack([-game.d - x @ game.D.T, b[:, active]])
            y, some = np.split(np.linalg.solve(matrix, sides.T).T, [ny], axis=1)
            prices = np.zeros_like(b)
            prices[:, active] = some
            is_optimal = np.minimum(b - y @ A.T, prices).min(axis=1) >= -tolerance
            parts = np.array([y @ by_y.T, prices[:, :rows] @ by_price.T])
            found.append(np.where(is_optimal[:, None], parts, np.nan))
    # Any optimal answer goes with any optimal multipliers.
    given = own[:, 0] + x @ own[:, 1:].T
    return tuple(given + end(found, axis=0).sum(axis=0) for end in (np.nanmin, np.nanmax))


def guaranteed(game, decisions, tolerance=1e-9):
    """Each decision's worst value; infinite if a tie breaks a row of the leader."""
    most = extremes(game, decisions, tolerance)[1]
    return np.where((most[:, 1:] <= 1e-6).all(axis=1), most[:, 0], np.inf)


def many_decisions(game):
    """A grid that holds the small fractions at which ties lie, and points just beside them."""
    size = game.D.shape[1]
    line = np.linspace(0, TOP, 5 if game.is_whole else 481 if size == 1 else 25)
    if not game.is_whole:
        line = np.clip(np.add.outer(line, [0, 1e-4, -3.7e-4]), 0, TOP).ravel()
    return np.array(list(itertools.product(line, repeat=size)))


def as_model(game, padding=0):
    """`padding` adds variables that do nothing but make the follower large."""
    model, ny = pyo.ConcreteModel(), len(game.d)
    domain = pyo.Integers if game.is_whole else pyo.Reals
    model.x = pyo.Var(range(game.D.shape[1]), bounds=(0, TOP), domain=domain, initialize=0)
    model.follower = follower = pyo.Block()
    follower.y = pyo.Var(range(ny), bounds=lambda _, k: (0, game.top[k]))
    follower.idle = pyo.Var(range(padding), bounds=(0, 1))
    x, y = list(model.x.values()), list(follower.y.values())

    def dot(row, variables):
        return sum(float(a) * v for a, v in zip(row, variables, strict=True))

    follower.rows = pyo.Constraint(
        range(len(game.b)), rule=lambda _, k: dot(game.A[k], y) <= game.b[k] + dot(game.B[k], x)
    )
    costs = (y[k] * (0.5 * game.q[k] * y[k] + game.d[k] + dot(game.D[k], x)) for k in range(ny))
    follower.cost = pyo.Objective(expr=sum(costs) + sum(follower.idle.values()))
    prices = [kkt.multiplier(follower, row) for row in follower.rows.values()]
    goal, *limits = (dot(row, [1, *x, *y, *prices]) for row in game.leader)
    model.goal, model.rows = pyo.Objective(expr=goal), pyo.ConstraintList()
    for limit in limits:
        model.rows.add(limit <= 0)
    return model
