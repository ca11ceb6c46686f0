"""Knapsack interdiction in PAO's PCCG with CBC: an instance in, its value and seconds out, as JSON.

PAO needs an environment of its own, such as Python 3.9 with
pip install pao pyutilib pyomo==6.5.0 "numpy<1.24" "scipy<1.11" pulp==2.8.0
"""

import json
import os
import sys
import time
from pathlib import Path

import pao.pyomo
import pulp
import pyomo.environ as pyo
from pao.pyomo.convert import convert_pyomo2MultilevelProblem


def main() -> None:
    os.environ["PATH"] += os.pathsep + str(Path(pulp.PULP_CBC_CMD().path).parent)
    data, started = json.load(sys.stdin), time.perf_counter()
    items = range(len(data["profits"]))
    model = pyo.ConcreteModel()
    model.x, model.y = (pyo.Var(items, domain=pyo.Binary) for _ in "xy")
    spent = sum(data["leader_weights"][i] * model.x[i] for i in items)
    load = sum(data["follower_weights"][i] * model.y[i] for i in items)
    packed = sum(data["profits"][i] * model.y[i] for i in items)
    model.budget = pyo.Constraint(expr=spent <= data["leader_capacity"])
    model.loss = pyo.Objective(expr=packed)
    model.follower = follower = pao.pyomo.SubModel(fixed=model.x)
    follower.capacity = pyo.Constraint(expr=load <= data["follower_capacity"])
    follower.blocked = pyo.Constraint(items, rule=lambda _, i: model.y[i] <= 1 - model.x[i])
    follower.gain = pyo.Objective(expr=packed, sense=pyo.maximize)
    # By default it stops after five rounds, and its M of 1e6 makes CBC call the master infeasible.
    problem, mapping = convert_pyomo2MultilevelProblem(model, inequalities=True)
    pao.Solver("pao.mpr.PCCG", mip_solver="cbc", bigm=1e4, epsilon=0.5, maxit=1000).solve(problem)
    mapping.copy(From=problem, To=model)
    print(json.dumps([pyo.value(packed), time.perf_counter() - started]))


if __name__ == "__main__":
    main()
