"""Knapsack interdiction beside enumeration, and beside PAO if its Python is given.

python benchmarks/integer_speed.py [PYTHON_WITH_PAO]

The instances are DeNegre's, in outside/knapsack beside BILEVEL_REFERENCE_DIR. Without them, random
ones of the same kind are made. Once a peer runs out of time twice, it is left out.
"""

import json
import math
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from integer_models import knapsack_by_enumeration, knapsack_interdiction, random_knapsack

import bilevel

SECONDS = 20.0
Timed = tuple[float, float] | None


def instances() -> list[dict[str, Any]]:
    reference = Path(os.environ.get("BILEVEL_REFERENCE_DIR", "reference"))
    if (file := reference.parent / "outside/knapsack/interdiction.json").is_file():
        return json.loads(file.read_text())
    return [random_knapsack(items, seed) for items in (10, 20, 30) for seed in range(4)]


def enumeration(data: Mapping[str, Any]) -> Timed:
    started = time.perf_counter()
    value = knapsack_by_enumeration(data, SECONDS)
    return None if value is None else (value, time.perf_counter() - started)


def pao(python: str, data: Mapping[str, Any]) -> Timed:
    line = [python, str(Path(__file__).with_name("pao_peer.py"))]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    pipes["stderr"] = subprocess.DEVNULL
    with subprocess.Popen(line, start_new_session=True, **pipes) as peer:
        try:
            output, _ = peer.communicate(json.dumps(data), SECONDS)
        except subprocess.TimeoutExpired:
            os.killpg(peer.pid, signal.SIGKILL)  # With the CBC that it started.
            return None
    value, seconds = (math.nan, 0) if peer.returncode else json.loads(output.splitlines()[-1])
    return value, seconds


def main() -> None:
    peers: dict[str, Callable[[Mapping[str, Any]], Timed]] = {"enumeration": enumeration}
    if sys.argv[1:]:
        peers["PAO"] = partial(pao, sys.argv[1])
    warm_up = knapsack_interdiction(random_knapsack(5, 0))  # Imports are not timed.
    bilevel.solve(warm_up, [warm_up.follower], progress=False)
    misses = dict.fromkeys(peers, 0)
    print("| instance | items | status | objective | s | " + " | ".join(peers) + " |")
    print("| --- | ---: | --- |" + " ---: |" * (2 + len(peers)))
    for data in instances():
        started, model = time.perf_counter(), knapsack_interdiction(data)
        result = bilevel.solve(model, [model.follower], time_limit=60, progress=False)
        ours = time.perf_counter() - started
        cells = [data["name"], str(len(data["profits"])), result.status]
        cells += [f"{result.objective:g}", f"{ours:.1f}"]
        for name, peer in peers.items():
            if misses[name] >= 2:
                cells.append("not run")
            elif (found := peer(data)) is None:
                misses[name] += 1
                cells.append(f"over {SECONDS / ours:.2g}×")
            elif math.isnan(found[0]):
                cells.append("failed")
            else:
                differs = f" (gives {found[0]:g})" * (round(found[0]) != result.objective)
                cells.append(f"{found[1] / ours:.2g}×{differs}")
        print("| " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
