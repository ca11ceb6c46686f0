"""Solve every PGLib case up to 14,000 buses, typical and congested, and count the outcomes.

python benchmarks/pglib_tally.py [none] [nodal] [branch]
"""

import re
import sys
from collections import Counter
from pathlib import Path

from pglib import FOLDER

from bilevel import InputError, load_case, solve_opf

MOST_BUSES = 14_000


def case_files() -> list[Path]:
    files = [*FOLDER.glob("*.m"), *FOLDER.glob("api/*.m")]
    sizes = {path: int(re.findall(r"case(\d+)", path.name)[0]) for path in files}
    return sorted((path for path in files if sizes[path] <= MOST_BUSES), key=sizes.__getitem__)


def main(loss_models: list[str]) -> None:
    tally: Counter[tuple[str, str, str]] = Counter()
    for path in case_files():
        group = "congested" if "api" in path.stem else "typical"
        try:
            network = load_case(path)
        except InputError as error:
            print(f"{path.stem}: refused: {str(error).replace(str(path), path.name)}", flush=True)
            tally.update((losses, group, "refused") for losses in loss_models)
            continue
        for losses in loss_models:
            result = solve_opf(network, losses)
            tally[losses, group, result.status] += 1
            detail = f"{result.cost:.2f} $/h" if result.status.has_answer else result.message
            print(
                f"{path.stem} {losses}: {result.status} {result.solve_seconds:.2f} s, {detail}",
                flush=True,
            )
    outcomes = ["optimal", "feasible", "infeasible", "unknown", "refused"]
    print("\n| losses | cases | " + " | ".join(outcomes) + " |\n|" + " --- |" * 7)
    for losses in loss_models:
        for group in ("typical", "congested"):
            counts = " | ".join(str(tally[losses, group, outcome]) for outcome in outcomes)
            print(f"| `{losses}` | {group} | {counts} |")


if __name__ == "__main__":
    main(sys.argv[1:] or ["none", "nodal", "branch"])
