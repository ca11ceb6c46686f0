"""`evaluate`: one plan or tariff over many scenarios."""

import os
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bilevel.errors import InputError
from bilevel.files.text import PathLike
from bilevel.opf.direct.clearing import NoClearing
from bilevel.planning.checkpoint import Checkpoint, sweep_fingerprint
from bilevel.planning.decisions import Decision, decided
from bilevel.planning.markets.accounts import account_names
from bilevel.planning.markets.cleared import Cleared
from bilevel.planning.scenario_table import read_scenarios
from bilevel.planning.scenarios import Scenario, scenario_names, scenario_warnings
from bilevel.planning.studies import Study
from bilevel.records import Record, Tabular, plain
from bilevel.solvers.workers import Workers
from bilevel.status import Progress, ProgressCallback, Status

_BLOCK = 48
"""Periods that share warm starts. Fixed, so that no result depends on who solved what."""
_FIGURES = ("lmp_min", "lmp_max", "congested_lines")


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Tabular):
    """One row per scenario, in $/h and MW. A scenario with no answer has a `message` instead.

    `warnings` has those of the case, then any doubts about a scenario's answer.
    """

    study: Study
    decision: Decision
    rows: tuple[Record, ...]
    seconds: float
    warnings: tuple[str, ...] = ()

    @property
    def unsolved(self) -> list[Record]:
        """The rows of the scenarios that have no answer."""
        return [row for row in self.rows if not Status(row["status"]).has_answer]

    @property
    def totals(self) -> dict[str, float]:
        """Dollars, MWh and tonnes over the hours of the scenarios that have an answer."""
        solved = [row for row in self.rows if Status(row["status"]).has_answer]
        totals = {"hours": sum(row["hours"] for row in solved)}
        for name in account_names(self.study):
            summed = sum(row["hours"] * row[name] for row in solved)
            totals[name + "h" * name.endswith("_mw")] = summed
        return totals

    def __repr__(self) -> str:
        counts = f"{len(self.rows)} scenarios, {len(self.unsolved)} unsolved"
        return f"Evaluation({self.study.name!r}, {counts})"

    def to_dict(self) -> Record:
        return plain(
            {
                "study": self.study.name,
                "case": self.study.network.name,
                "losses": self.study.losses,
                "ties": self.study.ties,
                "decision": self.decision.as_keys(),
                "solved": len(self.rows) - len(self.unsolved),
                "unsolved": len(self.unsolved),
                "seconds": self.seconds,
                "totals": self.totals,
                "scenarios": self.rows,
                "warnings": self.warnings,
            }
        )


def evaluate(
    study: Any,
    scenarios: Sequence[Scenario] | PathLike | None = None,
    *,
    circuits: Sequence[int] | None = None,
    charges: Sequence[float] | None = None,
    checkpoint: PathLike | None = None,
    progress: ProgressCallback | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    keep_checkpoint: bool = False,
    ties: str | None = None,
    load_by: str | None = None,
) -> Evaluation:
    """Clear the market in every scenario under one decision. One that fails does not end the run.

    Args:
        study: a pricing or expansion result, which brings its decision; or a study or study file
            with `circuits` or `charges`; or a case, which is run as it is.
        scenarios: a list, or a table with a row each. By default those of the study.
        circuits: the count for each candidate.
        charges: the value of each charge, those on generators first.
        checkpoint: a file that records finished scenarios, so that a repeated call resumes. It is
            removed when the sweep is complete.
        workers, scheduler: as in `solve_pricing`.
        keep_checkpoint: leave the file, for a caller that removes it once the result is saved.
        ties: "optimistic" or "pessimistic", in place of the study's own rule.
        load_by: "bus" or "area", for a table whose headings could be either.
    """
    started = time.monotonic()
    study, decision = decided(study, circuits, charges)
    study = study.with_ties(ties)
    if isinstance(scenarios, str | os.PathLike):
        sources = (*study.sources, Path(scenarios).absolute())
        table = read_scenarios(scenarios, study.network, load_by)
        study = replace(study, scenarios=table, sources=sources)
    elif scenarios is not None:
        if not len(scenarios):
            raise InputError("there are no scenarios to evaluate")
        study = replace(study, scenarios=scenarios)
    names = scenario_names(study.scenarios)
    named = [replace(one, name=name) for one, name in zip(study.scenarios, names, strict=True)]
    size = _block_size(study)
    blocks = [named[start : start + size] for start in range(0, len(named), size)]
    setting = replace(study, scenarios=()), decision
    with Checkpoint(checkpoint, lambda: sweep_fingerprint(study, decision, named)) as record:
        done, last_report = record.finished_blocks(), -np.inf
        pool: Any = Workers(_BlockSolver, setting, workers, scheduler)
        with pool:
            for rows in pool.map(blocks[len(done) :]):
                record.add(rows)
                done.append(rows)
                seconds, is_last = time.monotonic() - started, len(done) == len(blocks)
                if progress and (seconds > last_report + 0.5 or is_last):
                    last_report, count = seconds, min(len(done) * size, len(named))
                    progress(Progress(seconds, f"{count} of {len(named)} scenarios"))
    if checkpoint is not None and not keep_checkpoint:
        Path(checkpoint).unlink(missing_ok=True)
    rows = tuple(row for block in done for row in block)
    doubts = scenario_warnings((row["scenario"], row.pop("warnings", ())) for row in rows)
    warnings = (*study.warnings, *doubts)
    return Evaluation(study, decision, rows, time.monotonic() - started, warnings)


def _block_size(study: Study) -> int:
    horizon, first = study.network.horizon, study.scenarios[0].periods
    return max(_BLOCK // len(horizon if first is None else horizon.select(first)), 1)


class _BlockSolver:
    def __init__(self, setting: tuple[Study, Decision]) -> None:
        self._study, self._decision = setting

    def __call__(self, block: list[Scenario]) -> list[Record]:
        markets = self._decision.markets(replace(self._study, scenarios=block))
        return [plain(self._row(*pair)) for pair in zip(block, markets, strict=True)]

    def _row(self, scenario: Scenario, cleared: Cleared | NoClearing) -> Record:
        row: Record = {"scenario": scenario.name, "hours": scenario.hours}
        if isinstance(cleared, NoClearing):
            figures = dict.fromkeys((*account_names(self._study), *_FIGURES))
            return row | {"status": cleared.status, **figures, "message": cleared.message}
        prices = cleared.price[(cleared.demand != 0) | (cleared.bought > 0)]
        return row | {
            "status": Status.OPTIMAL if cleared.is_global else Status.FEASIBLE,
            **cleared.accounts.record(self._study),
            "lmp_min": prices.min(initial=np.inf),
            "lmp_max": prices.max(initial=-np.inf),
            "congested_lines": np.count_nonzero((np.abs(cleared.limit_prices) > 1e-6).any(axis=0)),
            "message": "",
            "warnings": cleared.warnings,
        }
