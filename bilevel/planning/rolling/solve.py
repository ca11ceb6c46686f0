"""`solve_rolling`: a horizon that is too long to clear at once."""

import time
from collections.abc import Iterator
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from bilevel.errors import InputError, listed
from bilevel.files.text import PathLike
from bilevel.grid import load_case
from bilevel.grid.names import Key
from bilevel.grid.network import Network
from bilevel.grid.periods import Selection
from bilevel.opf.horizon.solver import are_joined
from bilevel.planning.checkpoint import Checkpoint, network_fingerprint
from bilevel.planning.rolling.result import RollingResult
from bilevel.planning.rolling.windows import State, Windows
from bilevel.progress import watching
from bilevel.records import Record
from bilevel.solvers.workers import Workers
from bilevel.status import Progress, ProgressCallback, Status

_WINDOWS_TO_QUOTE = 3


def solve_rolling(
    case: Any,
    losses: str = "nodal",
    b_loss: str = "resistance",
    reference_bus: Key | None = None,
    method: str = "auto",
    *,
    window: int = 24,
    overlap: int = 0,
    periods: Selection = "all",
    checkpoint: PathLike | None = None,
    progress: ProgressCallback | bool | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    keep_checkpoint: bool = False,
) -> RollingResult:
    """Clear a long horizon a window at a time, as a day-ahead market clears a year.

    Each window starts from the storage levels and outputs that the last one left, and gets a share
    of any emission cap by its hours. One that has no answer does not end the run. The first five
    arguments are those of `solve_opf`.

    Args:
        window: the periods in each.
        overlap: further periods that each window looks ahead to, and leaves to the next.
        checkpoint: a file that records finished windows, so that a repeated call resumes. It is
            removed when the run is complete, unless `keep_checkpoint`.
        workers, scheduler: as in `solve_pricing`, for windows that need nothing from each other.
    """
    started = time.monotonic()
    for name, value, least in (("window", window, 1), ("overlap", overlap, 0)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} is {value!r}; give a number of periods, at least {least}")
    network = load_case(case, periods="all" if periods is None else periods)
    if network.cost_problem:
        raise InputError(network.cost_problem)
    network = network if reference_bus is None else network.with_reference(reference_bus)
    settings = int(window), int(overlap), losses, b_loss, method
    windows, has_cap = Windows(network, *settings), network.emission_cap < np.inf
    has_memory = are_joined(replace(network, emission_cap=np.inf))
    record = Checkpoint(
        checkpoint, lambda: f"{network_fingerprint(network)} {settings}", "run", "windows"
    )
    pool: Any = Workers(_same, windows, workers, scheduler)
    with record, pool, watching(progress) as report:
        done = record.finished_blocks()
        is_chained = has_memory or (has_cap and overlap)
        rest = _in_turn(windows, done) if is_chained else pool.map(windows.starts[len(done) :])
        for block in rest:
            record.add(block)
            done.append(block)
            if report:
                stage = f"{len(done)} of {len(windows.starts)} windows"
                report(Progress(time.monotonic() - started, stage))
    rows = tuple(block["row"] for block in done)
    status, message = _standing(rows, (has_memory or has_cap) and len(rows) > 1)
    result = RollingResult(
        network,
        status,
        message,
        losses,
        b_loss,
        windows.length,
        windows.overlap,
        rows,
        **windows.arrays(done),
        solve_seconds=time.monotonic() - started,
        warnings=(*network.warnings, *_warnings(network, done)),
    )
    if checkpoint is not None and not keep_checkpoint:
        Path(checkpoint).unlink(missing_ok=True)
    return result


def _same(windows: Windows) -> Windows:
    return windows


def _in_turn(windows: Windows, done: list[Record]) -> Iterator[Record]:
    state = State(*done[-1]["state"]) if done else State()
    for start in windows.starts[len(done) :]:
        block = windows(start, state)
        state = State(*block["state"])
        yield block


def _standing(rows: tuple[Record, ...], is_joined: bool) -> tuple[Status, str]:
    if failed := [row for row in rows if not Status(row["status"]).has_answer]:
        first = failed[0]
        message = (
            f"{len(failed)} of {len(rows)} windows have no answer; "
            f"that from period {first['period']} has {first['message']}"
        )
        if is_joined:  # cleared together, the periods might have one
            return Status.UNKNOWN, message + ". A longer window or an overlap may help"
        is_proven = any(row["status"] == Status.INFEASIBLE for row in failed)
        return Status.INFEASIBLE if is_proven else Status.UNKNOWN, message
    doubts = [
        "no window sees all that follows it, so clearing all at once may cost less"
    ] * is_joined
    if local := sum(row["status"] != Status.OPTIMAL for row in rows):
        doubts.append(f"{local} of {len(rows)} windows have an optimum that may be only local")
    return Status.FEASIBLE if doubts else Status.OPTIMAL, "; ".join(doubts)


def _warnings(network: Network, blocks: list[Record]) -> list[str]:
    lines = []
    if len(blocks) > 1 and network.emission_cap < np.inf:
        lines.append("The emission cap is shared among the windows by their hours.")
    if len(blocks) > 1 and network.storage.is_cyclic.any():
        lines.append("Cyclic storage ends each window at least as full as it began the first.")
    doubtful = [block for block in blocks if block["warnings"]]
    for block in doubtful[:_WINDOWS_TO_QUOTE]:
        lines += [f"Window from {block['row']['period']}: {one}" for one in block["warnings"]]
    if others := [block["row"]["period"] for block in doubtful[_WINDOWS_TO_QUOTE:]]:
        lines.append(f"Other windows have such warnings: those from {listed(others)}.")
    return lines
