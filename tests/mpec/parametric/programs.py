"""Seeded linear and quadratic followers as Pyomo blocks, with an independent solve of each."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
import pyscipopt

import kkt


@dataclass
class RandomFollower:
    """min ½yᵀQy + (c + Cx)ᵀy with Ay >= b + Bx, the first rows as equalities, 0 <= y <= top."""

    Q: np.ndarray
    c: np.ndarray
    C: np.ndarray
    A: np.ndarray
    b: np.ndarray
    B: np.ndarray
    top: np.ndarray
    equalities: int

    @classmethod
    def of(cls, seed, parameters=1, size=8, rows=5):
        """Small whole numbers, so that ties and degenerate points are common."""
        random = np.random.default_rng(seed)
        factors = random.integers(-1, 2, (seed % 3 * 2, size)) * (random.random(size) < 0.5)
        A, top = random.integers(-1, 3, (rows, size)), random.integers(2, 6, size)
        in_cost, in_rows = [(1, 0), (0, 1), (1, 1)][seed // 3 % 3]
        return cls(
            factors.T @ factors,
            random.integers(-4, 8, size),
            random.integers(-2, 3, (size, parameters)) * in_cost,
            A,
            A @ (top // 2) - random.integers(0, 3, rows) * (np.arange(rows) > 0),
            random.integers(-1, 2, (rows, parameters)) * in_rows,
            top,
            1,
        )

    def model(self, units=None):
        """x runs from 0 to 4. `units` disguises every variable, row and objective."""
        size, count = self.C.shape
        unit = iter(np.ones(99) if units is None else 10 ** units.uniform(-4, 6, 99)).__next__
        model = pyo.ConcreteModel()
        model.market = pyo.Block([0])
        block, of_x, of_y = (
            model.market[0],
            [unit() for _ in range(count)],
            [unit() for _ in self.c],
        )
        model.x = pyo.Var(range(count), bounds=lambda _, k: (0, 4 * of_x[k]))
        block.y = pyo.Var(range(size), bounds=lambda _, k: (0, self.top[k] * of_y[k]))
        x = np.array([model.x[k] / of_x[k] for k in range(count)], dtype=object)
        y = np.array([block.y[k] / of_y[k] for k in range(size)], dtype=object)
        # A free variable stands for the first row's body, to be eliminated.
        block.body, of_body = pyo.Var(), unit()
        block.defined = pyo.Constraint(expr=block.body == of_body * (self.A[0] @ y))
        bodies = [block.body / of_body, *(self.A[1:] @ y)]
        of_rows, money = [unit() for _ in bodies], unit()
        slacks = [
            s * (body - limit)
            for s, body, limit in zip(of_rows, bodies, self.b + self.B @ x, strict=True)
        ]
        block.rows = pyo.Constraint(
            range(len(slacks)),
            rule=lambda _, k: slacks[k] == 0 if k < self.equalities else slacks[k] >= 0,
        )
        block.cost = pyo.Objective(expr=money * (y @ self.Q @ y / 2 + (self.c + self.C @ x) @ y))
        prices = [kkt.multiplier(block, block.rows[k]) * s / money for k, s in enumerate(of_rows)]
        return model, x, y, prices

    def cost(self, x, y):
        return y @ self.Q @ y / 2 + (self.c + self.C @ x) @ y

    def least_cost(self, x):
        """By SCIP; infinite if there is no solution."""
        scip = pyscipopt.Model()
        scip.hideOutput()
        scip.setParam("numerics/feastol", 1e-8)
        y, cost = np.array([scip.addVar(ub=top) for top in self.top]), scip.addVar(lb=None)
        for k, slack in enumerate(self.A @ y - self.b - self.B @ x):
            scip.addCons(slack == 0 if k < self.equalities else slack >= 0)
        scip.addCons(cost >= self.cost(x, y))
        scip.setObjective(cost)
        scip.optimize()
        return scip.getObjVal() if scip.getStatus() == "optimal" else np.inf
