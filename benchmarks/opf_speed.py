"""Time the direct solve beside Ipopt, PYPOWER and PyPSA on PGLib cases, in one run.

python benchmarks/opf_speed.py [--ipopt-only] [CASE ...]
"""

import argparse
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
from memory import peak_megabytes
from pglib import load_pglib

from bilevel import Market, Network, solve_opf

CASES = [
    "118_ieee",
    "588_sdet",
    "1354_pegase",
    "2000_goc",
    "2869_pegase",
    "9241_pegase",
    "13659_pegase",
]
TARGETS = CASES[2:6]
MOST_BUSES_FOR_AC = 3000


def ours(network: Network) -> tuple[float, float]:
    result = solve_opf(network)
    return result.cost, result.solve_seconds


def fastest(solve: Callable[[], tuple[float, float]]) -> tuple[float, float]:
    """Of three runs, or of one that takes more than five seconds."""
    first = solve()
    return first if first[1] > 5 else min(first, solve(), solve(), key=lambda run: run[1])


def resolve_seconds(network: Network) -> tuple[float, float]:
    """The median re-solve with every load moved by up to 1%, and with new charges on ten buses."""
    random, demand = np.random.default_rng(0), network.buses.demand_mw
    units = network.generators
    charged = units.bus[np.argsort(-units.p_max_mw)[:10]].tolist()
    changes = (
        lambda: {"demand_mw": demand * random.uniform(0.99, 1.01, len(demand))},
        lambda: {"charges": dict(zip(charged, random.uniform(0, 1, 10), strict=True))},
    )
    medians = []
    for change in changes:
        market, times = Market(network), []
        market.solve()
        for _ in range(15):
            arguments, started = change(), time.perf_counter()
            assert market.solve(**arguments).status.has_answer
            times.append(time.perf_counter() - started)
        medians.append(statistics.median(times))
    return medians[0], medians[1]


def megabytes_to_solve(name: str) -> float:
    solve_opf(load_pglib(name))
    return peak_megabytes()


def ratio(their_cost: float, times_faster: float) -> str:
    return f"{times_faster:.{int(times_faster < 30)}f}×" + " (failed)" * bool(np.isnan(their_cost))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--ipopt-only", action="store_true")
    options = parser.parse_args()
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        memory = fresh.submit(megabytes_to_solve, options.cases[-1]).result()
    import peers  # Only now, so that the process above does not start from their memory.

    others = {
        "rundcopf": partial(peers.pypower_opf, is_ac=False),
        "runopf": partial(peers.pypower_opf, is_ac=True),
        "PyPSA": partial(peers.pypsa_opf, loss_tangents=0),
        "PyPSA, losses": partial(peers.pypsa_opf, loss_tangents=3),
    }
    others = {} if options.ipopt_only else others
    headings = [
        "case",
        "ours, s",
        "Ipopt",
        *others,
        "new demand",
        "new charges",
        "cost off Ipopt's",
    ]
    print("| " + " | ".join(headings) + " |\n| --- |" + " ---: |" * (len(headings) - 1))
    ratios = {}
    for name in options.cases:
        network = load_pglib(name)
        cost, seconds = fastest(partial(ours, network))
        their_cost, their_seconds = fastest(partial(peers.ipopt, network))
        ratios[name] = their_seconds / seconds
        cells = [name, f"{seconds:.3f}", ratio(their_cost, their_seconds / seconds)]
        for peer, solve in others.items():
            if peer == "runopf" and len(network.buses) > MOST_BUSES_FOR_AC:
                cells.append("not run")
                continue
            found, spent = fastest(partial(solve, network))
            cells.append(ratio(found, spent / seconds))
        cells += [f"{their_seconds / again:.0f}×" for again in resolve_seconds(network)]
        cells.append("-" if np.isnan(their_cost) else f"{cost / their_cost - 1:.0e}")
        print("| " + " | ".join(cells) + " |", flush=True)
    if ratios.keys() >= set(TARGETS):
        mean = statistics.geometric_mean(ratios[name] for name in TARGETS)
        print(f"\nGeometric mean against Ipopt on {', '.join(TARGETS)}: {mean:.1f}×")
    print(f"Peak memory of a process that reads and solves {options.cases[-1]}: {memory:.0f} MB")


if __name__ == "__main__":
    main()
