"""Studies from the literature in `auto`, beside the plain mixed-integer program in HiGHS.

python benchmarks/literature_speed.py [PATTERN]

All but two need data that are not ours to bundle, in the folder `published` of
BILEVEL_REFERENCE_DIR, and are left out without it.
"""

import os
import re
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import pyomo.environ as pyo
from literature_models import attack, battery, expansion_by_hand, producer, welfare

import bilevel

SECONDS = 60.0
EXPANSIONS = ("ieee24_tep", "brazil46_fixed", "brazil46_rescheduling")


def embedded(build: Callable[[bool], Any]) -> bilevel.Result:
    model = build(False)
    return bilevel.solve(model, list(model.market.values()), time_limit=SECONDS, progress=False)


def studies() -> Iterator[tuple[str, Callable[[], Any], Callable[[], Any]]]:
    """Each one's name, our solve, and the plain model."""
    folder = Path(os.environ.get("BILEVEL_REFERENCE_DIR", "")) / "published"
    builders: dict[str, Callable[[bool], Any]] = {"battery": battery, "attack": attack}
    if folder.is_dir():
        builders |= {one.__name__: partial(one, folder=folder) for one in (welfare, producer)}
    for name, build in builders.items():
        yield name, partial(embedded, build), partial(build, True)
    for name in EXPANSIONS if folder.is_dir() else ():
        study = bilevel.load_study(folder / name / "study.toml")
        assert isinstance(study, bilevel.ExpansionStudy)
        ours = partial(bilevel.solve_expansion, study, time_limit=SECONDS, progress=False)
        yield name, ours, partial(expansion_by_hand, study)


def main() -> None:
    print("| study | status | method | objective | s | plain: objective | s | time ratio |")
    print("| --- | --- | --- |" + " ---: |" * 5)
    for name, solve, build_plainly in studies():
        if not re.search("".join(sys.argv[1:]), name):
            continue
        started = time.perf_counter()
        result = solve()
        between = time.perf_counter()
        plain = build_plainly()
        found = pyo.SolverFactory("highs").solve(plain, timelimit=SECONDS)
        ours, theirs = between - started, time.perf_counter() - between
        cells = [
            name,
            result.status,
            result.certificate.method,
            f"{result.objective:.8g}",
            f"{ours:.1f}",
        ]
        cells += [
            f"{pyo.value(plain.goal):.8g}"
            + " (not proven)" * (not pyo.check_optimal_termination(found))
        ]
        print(
            "| " + " | ".join([*cells, f"{theirs:.1f}", f"{theirs / ours:.2g}×"]) + " |", flush=True
        )


if __name__ == "__main__":
    main()
