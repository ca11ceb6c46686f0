"""Markets over several periods, and leaders against them, each beside a peer.

python benchmarks/horizon_speed.py PATH/TO/scigrid-de.nc [--only scigrid|ipopt|week|leaders]
"""

import argparse
import logging
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from day_models import LEADERS, DayLeader, rts_day
from leader_models import DAY
from memory import peak_megabytes
from pglib import load_pglib

import bilevel

SECONDS = 60.0


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def table(*heads: str) -> None:
    print("\n| " + " | ".join(heads) + " |\n|" + " --- |" * len(heads))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def scigrid(path: str) -> None:
    """Both sides start from the PyPSA network in memory."""
    import pypsa

    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")
    grid = pypsa.Network(path)
    ours = {
        losses: timed(lambda losses=losses: bilevel.solve_opf(grid, losses, periods="all"))  # type: ignore[misc]
        for losses in ("none", "nodal", "branch")
    }
    _, theirs = timed(lambda: grid.optimize(solver_options={"output_flag": False}))
    table("losses", "status", "cost", "s", "PyPSA: cost", "s", "time ratio")
    for losses, (result, seconds) in ours.items():
        peer = [f"{grid.objective:,.2f}", f"{theirs:.1f}", f"{theirs / seconds:.1f}×"]
        row(
            losses,
            result.status,
            f"{result.cost:,.2f}",
            f"{seconds:.1f}",
            *(peer if losses == "none" else [""] * 3),
        )


def with_batteries(day: bilevel.Network) -> bilevel.Network:
    """One of four hours at each of the three largest loads."""
    chosen = np.argsort(-day.buses.demand_mw)[:3]
    power = 0.5 * day.buses.demand_mw[chosen]
    columns: Any = day.buses.number[chosen], 4 * power, power, power, 0.95, 0.95
    return replace(day, storage=replace(bilevel.Storage(*columns), is_cyclic=np.ones(3, bool)))


def days_of(case: bilevel.Network, days: int) -> bilevel.Network:
    """With ramps of 30% an hour, three batteries, and the load of the RTS day, which drifts."""
    scale = np.outer(np.linspace(1.0, 0.9, days), DAY).ravel()
    ramp = 0.3 * np.abs(case.generators.p_max_mw)
    units = replace(case.generators, ramp_up_mw=ramp, ramp_down_mw=ramp)
    return with_batteries(replace(case, generators=units)).with_periods(load_scale=scale)


def ipopt() -> None:
    from day_peer import ipopt_day

    table("a day of", "losses", "cost", "s", "Ipopt, s", "cost off Ipopt's")
    days = {"rts24": with_batteries(rts_day()), "paper30": days_of(bilevel.load_case("paper30"), 1)}
    for name, day in days.items():
        for losses in ("nodal", "branch"):
            result, seconds = timed(lambda: bilevel.solve_opf(day, losses))  # noqa: B023
            cost, theirs = ipopt_day(day, losses)
            row(
                name,
                losses,
                f"{result.cost:,.2f}",
                f"{seconds:.2f}",
                f"{theirs:.2f}",
                f"{abs(result.cost / cost - 1):.0e}",
            )


def measure(case: str, losses: str, days: int) -> None:
    """In a process of its own: the seconds, and the MB that the solve adds at its peak."""
    horizon = days_of(load_pglib(case), days)
    before = peak_megabytes()
    result, seconds = timed(lambda: bilevel.solve_opf(horizon, losses))
    assert result.status.has_answer, result.message
    print(seconds, peak_megabytes() - before)


def week() -> None:
    table("network", "losses", "a day, s", "MB", "a week, s", "MB", "time ratio", "memory ratio")
    for case in ("118_ieee", "500_goc"):
        for losses in ("none", "nodal"):
            runs = (
                [sys.executable, __file__, "-", "--measure", case, losses, days] for days in "17"
            )
            one, seven = (
                np.array(subprocess.check_output(run).split(), dtype=float) for run in runs
            )
            row(
                case,
                losses,
                *(f"{x:.{2 * (x < 10)}f}" for x in (*one, *seven)),
                *(f"{x:.1f}" for x in seven / one),
            )


def search(leader: DayLeader, losses: str) -> float:
    """Grids that close in on the best point: along all numbers at once, and then along each."""
    deadline, best = time.perf_counter() + SECONDS, np.full(leader.size, leader.lower)
    value = leader.earned(best, losses)
    ways = [
        np.ones(leader.size, dtype=bool),
        *np.eye(leader.size, dtype=bool)[: leader.size * (leader.size > 1)],
    ]
    for way in ways:
        low, high = leader.lower, leader.upper
        for points in (101, 11, 11, 11, 11) if way.all() else (11, 7, 7):
            for x in np.linspace(low, high, points):
                if time.perf_counter() > deadline:
                    return value
                if (earned := leader.earned(trial := np.where(way, x, best), losses)) > value:
                    best, value = trial, earned
            centre, step = best[way][0], (high - low) / (points - 1)
            low, high = max(centre - step, leader.lower), min(centre + step, leader.upper)
    return value


def leaders() -> None:
    table(
        "leader", "losses", "status", "profit", "within 0.1%, s", "in all, s", "search: profit", "s"
    )
    for name, make in LEADERS.items():
        leader = make()
        for losses in ("none", "nodal"):
            (model, market), built = timed(lambda: leader.model(losses))  # noqa: B023
            result = bilevel.solve(model, [market], time_limit=SECONDS - built, progress=False)
            best = result.objective or 0.0
            near = next(one for one in result.history if (one.incumbent or 0.0) >= 0.999 * best)
            peer, seconds = timed(lambda: search(leader, losses))  # noqa: B023
            times = (f"{built + one:.1f}" for one in (near.seconds, result.seconds))
            row(
                name,
                losses,
                result.status,
                f"{best:,.2f}",
                *times,
                f"{peer:,.2f}",
                f"{seconds:.1f}",
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scigrid", help="PyPSA's example network scigrid-de.nc")
    parser.add_argument("--only", choices=("scigrid", "ipopt", "week", "leaders"))
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        measure(*options.measure[:2], int(options.measure[2]))  # type: ignore[call-arg]
        return
    parts = {
        "scigrid": lambda: scigrid(options.scigrid),
        "ipopt": ipopt,
        "week": week,
        "leaders": leaders,
    }
    for name, run in parts.items():
        if options.only in (None, name):
            run()


if __name__ == "__main__":
    main()
