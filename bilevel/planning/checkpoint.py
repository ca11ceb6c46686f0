"""The finished part of a sweep, a JSON line per block, so that an interrupted one resumes."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from types import TracebackType
from typing import Self

from bilevel.errors import InputError, WorkersLostError
from bilevel.files.text import PathLike
from bilevel.planning.decisions import Decision
from bilevel.planning.scenarios import Scenario
from bilevel.planning.studies import Study
from bilevel.planning.study_file import entries_of
from bilevel.records import Record, plain

_FORMAT = "bilevel-opf checkpoint 1"


class Checkpoint:
    """With no path it records nothing."""

    def __init__(
        self, path: PathLike | None, study: Study, decision: Decision, scenarios: Sequence[Scenario]
    ) -> None:
        self._path = None if path is None else Path(path)
        self._header = {
            "format": _FORMAT,
            "inputs": path and _fingerprint(study, decision, scenarios),
        }

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._path is not None and isinstance(error, WorkersLostError):
            raise WorkersLostError(
                f"{error}. The finished scenarios are kept in {self._path}: run the same sweep "
                "again to resume"
            ) from error

    def finished_blocks(self) -> list[list[Record]]:
        """The blocks on file. A line that a crash cut short is dropped."""
        path = self._path
        if path is None:
            return []
        try:
            content = path.read_bytes() if path.exists() else b""
            if not content:
                path.parent.mkdir(parents=True, exist_ok=True)
                self._append(self._header)
                return []
            whole = content[: content.rfind(b"\n") + 1]
            header, *blocks = map(json.loads, whole.splitlines())
            if header == self._header:
                with path.open("r+b") as file:
                    file.truncate(len(whole))
                return blocks
        except OSError as error:
            raise InputError(f"cannot use the checkpoint {path}: {error.strerror}") from None
        except ValueError:
            pass
        raise InputError(
            f"{path} is not the checkpoint of a sweep with these inputs; delete it to start afresh"
        )

    def add(self, rows: list[Record]) -> None:
        try:
            self._append(rows)
        except OSError as error:
            raise InputError(
                f"cannot write the checkpoint {self._path}: {error.strerror}"
            ) from None

    def _append(self, line: object) -> None:
        if self._path is not None:
            with self._path.open("a", encoding="utf-8") as file:
                file.write(json.dumps(line) + "\n")


def _fingerprint(study: Study, decision: Decision, scenarios: Sequence[Scenario]) -> str:
    network = study.network
    tables = [
        {one.name: getattr(table, one.name) for one in fields(table) if one.name != "name"}
        for table in (network.buses, network.generators, network.branches)
    ]
    inputs = [tables, network.base_mva, entries_of(study, "", with_scenarios=False), vars(decision)]
    digest = hashlib.sha256(json.dumps(plain(inputs)).encode())
    for scenario in scenarios:
        digest.update(f"{scenario.name!r} {scenario.hours!r}".encode())
        digest.update(scenario.demand(network).tobytes())
    return digest.hexdigest()
