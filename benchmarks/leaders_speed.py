"""Users' own leaders in `bilevel.solve`, beside a loop over direct solves.

python benchmarks/leaders_speed.py [--no-loop] [--ties pessimistic] [PATTERN]
"""

import argparse
import re
import resource
import subprocess
import sys
import time

import numpy as np
from leader_models import DAY, Leader, Offers, Plant, Storage, Tolls
from pglib import load_pglib

import bilevel

SECONDS = 60.0
TEN_DAYS = [scale * level for level in np.linspace(0.91, 1, 10).tolist() for scale in DAY]
LEADERS: dict[str, tuple[Leader, str, str]] = {
    "2 offers, a day": (Offers([23, 24], 50, DAY), "rts24", "none"),
    "battery at bus 13": (Storage(13), "rts24", "none"),
    "battery at bus 59": (Storage(59), "paper118", "none"),
    "battery at bus 45": (Storage(45), "500_goc", "none"),
    "3 tolls": (Tolls([1, 2, 5]), "paper30", "nodal"),
    "7 tolls": (Tolls([10, 26, 65, 66, 69, 80, 89]), "paper118", "nodal"),
    "offer of unit 24": (Offers([24], 50), "rts24", "nodal"),
    "offer of unit 40": (Offers([40], 30), "paper118", "nodal"),
    "3 offers": (Offers([30, 37, 40], 30), "paper118", "nodal"),
    "offer of unit 126": (Offers([126], 30), "1354_pegase", "nodal"),
    "offer of unit 40, a day": (Offers([40], 30, DAY), "paper118", "nodal"),
    "battery at bus 13, losses": (Storage(13), "rts24", "nodal"),
    "battery at bus 59, losses": (Storage(59), "paper118", "nodal"),
    "plant at bus 59": (Plant(59, 1000, 20, 12), "paper118", "nodal"),
    "offer of unit 23, a day": (Offers([23], 50, DAY), "rts24", "none"),
    "offer of unit 23, ten days": (Offers([23], 50, TEN_DAYS), "rts24", "none"),
}


def timed(name: str, case: bilevel.Network, ties: str) -> tuple[bilevel.Result, float, float]:
    """With the seconds to build the model, and in all."""
    leader, _, losses = LEADERS[name]
    started = time.perf_counter()
    model = leader.model(case, losses)
    built = time.perf_counter() - started
    markets = list(model.market.values())
    result = bilevel.solve(model, markets, time_limit=SECONDS - built, progress=False, ties=ties)
    return result, built, time.perf_counter() - started


def row(name: str, with_loop: bool, ties: str) -> str:
    leader, network, losses = LEADERS[name]
    case = load_pglib(network) if network[0].isdigit() else bilevel.load_case(network)
    if ties == "pessimistic":  # So that neither of the two solves pays for the imports.
        small = Tolls([5]).model(bilevel.load_case("pjm5"), "none")
        bilevel.solve(small, [small.market[0]], progress=False, ties=ties)
    result, built, seconds = timed(name, case, ties)
    best = result.objective or 0.0
    near = (one for one in result.history if (one.incumbent or 0.0) >= best - 1e-3 * abs(best))
    peaks = (
        resource.getrusage(who).ru_maxrss
        for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
    )
    cells = [name, network, losses, result.status, result.certificate.method, f"{best:,.2f}"]
    cells += ["none" if result.bound is None else f"{result.bound / best - 1:.2%}"]
    cells += [f"{built + next(near).seconds:.1f}", f"{seconds:.1f}", f"{max(peaks) / 1024:.0f}"]
    if ties == "pessimistic":
        hopeful, _, its_seconds = timed(name, case, "optimistic")
        cells += [f"{hopeful.objective or 0.0:,.2f}", f"{seconds / its_seconds:.2f}"]
    if with_loop:
        started = time.perf_counter()
        cells += [f"{leader.loop(case, losses):,.2f}", f"{time.perf_counter() - started:.1f}"]
    return "| " + " | ".join(cells) + " |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="")
    parser.add_argument("--no-loop", action="store_true")
    parser.add_argument(
        "--ties",
        choices=("optimistic", "pessimistic"),
        default="optimistic",
        help="a pessimistic solve is shown beside the optimistic one",
    )
    parser.add_argument("--one", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        print(row(options.pattern, not options.no_loop, options.ties))
        return
    heads = [
        "leader",
        "network",
        "losses",
        "status",
        "method",
        "profit",
        "gap",
        "within 0.1%, s",
        "in all, s",
        "MB",
    ]
    heads += ["optimistic: profit", "ratio of times"] if options.ties == "pessimistic" else []
    heads += [] if options.no_loop else ["loop: profit", "s"]
    print(f"| {' | '.join(heads)} |\n|{' --- |' * 5}{' ---: |' * (len(heads) - 5)}", flush=True)
    for name in filter(re.compile(options.pattern).search, LEADERS):
        # A process of its own, for its own peak of memory.
        flags = ["--one", "--ties", options.ties, *["--no-loop"] * options.no_loop]
        subprocess.run([sys.executable, __file__, name, *flags], check=True)


if __name__ == "__main__":
    main()
