"""Clear the year of RTS-GMLC by the documented command, and sample days beside PyPSA.

python benchmarks/year_speed.py FOLDER [--losses nodal]

FOLDER holds RTS_GMLC.m and the DAY_AHEAD files of https://github.com/GridMod/RTS-GMLC.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from year_peer import case_arguments, day_by_pypsa

from bilevel import load_case, solve_opf

DAYS = ("2020-01-01", "2020-04-15", "2020-07-27")


def year(folder: Path, losses: str) -> None:
    files = case_arguments(folder)
    with tempfile.TemporaryDirectory() as scratch:
        line = [sys.executable, "-m", "bilevel", "opf", files["source"], "--load", files["load"]]
        line += ["--available-mw", *files["available_mw"], "--relax-minimums", "--window", "24"]
        line += ["--losses", losses, "--out", f"{scratch}/year"]
        started = time.perf_counter()
        subprocess.run(line, check=True, capture_output=True)
        seconds = time.perf_counter() - started
        result = json.loads(Path(scratch, "year", "result.json").read_text())
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    print(
        f"year, losses {losses}: {result['status']}, {result['cost']:,.0f} $, {seconds:.0f} s "
        f"({used.ru_utime + used.ru_stime:.0f} s of CPU), {used.ru_maxrss / 1024:.0f} MB"
    )


def days(folder: Path) -> None:
    network = load_case(**case_arguments(folder), relax_minimums=True)
    for day in DAYS:
        started = time.perf_counter()
        cost = solve_opf(network, "none", periods=day).cost
        middle = time.perf_counter()
        theirs, _ = day_by_pypsa(folder, day)
        ratio = (time.perf_counter() - middle) / (middle - started)
        print(
            f"{day}: {cost:,.2f} $, {abs(cost / theirs - 1):.0e} from PyPSA, {ratio:.0f}x as fast"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--losses", default="nodal")
    options = parser.parse_args()
    year(options.folder, options.losses)
    days(options.folder)
