"""Time `kkt.derive` against Pyomo's `core.kkt` on the same followers, in the same run.

python benchmarks/kkt_speed.py [--sizes 1000 10000 100000] [--repeats 1]
"""

import argparse
import gc
import logging
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import pyomo.environ as pyo

import kkt

TERMS_PER_ROW = 5


def build(size: int, kind: str) -> Any:
    """`size` bounded variables, and half as many sparse rows, of which half are equalities."""
    random = np.random.default_rng(0)
    model = pyo.ConcreteModel()
    model.y = y = pyo.Var(range(size), bounds=(0, 10))
    members = random.integers(0, size, (size // 2, TERMS_PER_ROW)).tolist()
    weights = random.uniform(1, 2, (size // 2, TERMS_PER_ROW)).tolist()

    def row(_: Any, i: int) -> Any:
        body = sum(a * y[j] for a, j in zip(weights[i], members[i], strict=True))
        if kind == "nonlinear":
            body += y[i] * y[i + 1] + pyo.exp(0.1 * y[2 * i])
        return body == 5 if i % 2 else body <= 20

    model.row = pyo.Constraint(range(size // 2), rule=row)
    costs = random.uniform(1, 2, size).tolist()
    cost = pyo.quicksum(c * y[j] for j, c in enumerate(costs))
    if kind != "linear":
        cost += pyo.quicksum(c * y[j] ** 2 for j, c in enumerate(costs))
    model.cost = pyo.Objective(expr=cost)
    return model


def seconds(action: Callable[[Any], object], size: int, kind: str, repeats: int) -> float:
    """The least processor time over fresh models, with the collection that the action owes."""
    times = []
    for _ in range(repeats):
        model = build(size, kind)
        gc.collect()
        gc.freeze()  # What exists already is not the action's to collect.
        start = time.process_time()
        kept = action(model)
        gc.collect()
        times.append(time.process_time() - start)
        del kept
        gc.unfreeze()
    return min(times)


def derive_with_pairs(model: Any) -> object:
    system = kkt.derive(model)
    return system, system.mpec_pairs()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1_000, 10_000, 100_000])
    parser.add_argument("--repeats", type=int, default=1)
    arguments = parser.parse_args()
    logging.getLogger("pyomo").setLevel(logging.ERROR)
    core = pyo.TransformationFactory("core.kkt").apply_to
    print("| follower | variables | core.kkt, s | derive, s | ratio | ratio with mpec_pairs() |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |")
    for kind in ("linear", "quadratic", "nonlinear"):
        for size in arguments.sizes:
            theirs, ours, paired = (
                seconds(action, size, kind, arguments.repeats)
                for action in (core, kkt.derive, derive_with_pairs)
            )
            print(
                f"| {kind} | {size:,} | {theirs:.3f} | {ours:.3f} | {theirs / ours:.1f} "
                f"| {theirs / paired:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
