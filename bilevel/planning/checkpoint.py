"""The finished part of a long run, a JSON line per block, so that an interrupted one resumes."""

import hashlib
import json
from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from bilevel.errors import InputError, WorkersLostError
from bilevel.files.text import PathLike
from bilevel.grid.network import Network
from bilevel.grid.periods import VARYING
from bilevel.planning.decisions import Decision
from bilevel.planning.scenarios import Scenario
from bilevel.planning.studies import Study
from bilevel.planning.study_file import entries_of
from bilevel.records import plain

_FORMAT = "bilevel-opf checkpoint 1"
# What tells plain networks apart. Stored checkpoints depend on these names and their order.
_PLAIN_COLUMNS = {
    "buses": "number demand_mw shunt_mw is_reference demand_mvar shunt_mvar base_kv v_min v_max",
    "generators": "bus p_max_mw p_min_mw cost_quadratic cost_linear cost_constant cost_curve "
    "q_min_mvar q_max_mvar row",
    "branches": "from_bus to_bus x r rating_mw tap shift_deg angle_min_deg angle_max_deg "
    "charging row",
}


class Checkpoint:
    """With no path it records nothing.

    Args:
        fingerprint: gives text that differs whenever the inputs do.
        run, blocks: what messages call the run and its parts.
    """

    def __init__(
        self,
        path: PathLike | None,
        fingerprint: Callable[[], str],
        run: str = "sweep",
        blocks: str = "scenarios",
    ) -> None:
        self._path = None if path is None else Path(path)
        self._header = {"format": _FORMAT, "inputs": path and fingerprint()}
        self._run, self._blocks = run, blocks

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        if self._path is not None and isinstance(error, WorkersLostError):
            raise WorkersLostError(
                f"{error}. The finished {self._blocks} are kept in {self._path}: start the same "
                f"{self._run} again to resume"
            ) from error

    def finished_blocks(self) -> list[Any]:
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
            f"{path} is not the checkpoint of a {self._run} with these inputs; "
            "delete it to start afresh"
        )

    def add(self, block: object) -> None:
        try:
            self._append(block)
        except OSError as error:
            raise InputError(
                f"cannot write the checkpoint {self._path}: {error.strerror}"
            ) from None

    def _append(self, line: object) -> None:
        if self._path is not None:
            with self._path.open("a", encoding="utf-8") as file:
                file.write(json.dumps(line) + "\n")


def network_fingerprint(network: Network) -> str:
    """Of every number in it."""
    tables = [network.table(name) for name in VARYING]
    columns = [[getattr(one, own.name) for own in fields(one) if not own.kw_only] for one in tables]
    horizon, settings = network.horizon, (network.emission_price, network.emission_cap)
    lengths = horizon.labels, horizon.hours, horizon.weights, horizon.emission_weights
    inputs = [columns, lengths, settings, network.base_mva]
    digest = hashlib.sha256(json.dumps(plain(inputs)).encode())
    for name, (keys, values) in sorted(horizon.series.items()):
        digest.update(name.encode() + keys.tobytes() + values.tobytes())
    return digest.hexdigest()


def sweep_fingerprint(study: Study, decision: Decision, scenarios: Sequence[Scenario]) -> str:
    network = study.network
    tables = [
        {name: getattr(network.table(table), name) for name in names.split()}
        for table, names in _PLAIN_COLUMNS.items()
    ]
    inputs = [tables, network.base_mva, entries_of(study, "", with_scenarios=False), vars(decision)]
    inputs += [] if network.is_plain else [network_fingerprint(network)]
    digest = hashlib.sha256(json.dumps(plain(inputs)).encode())
    for scenario in scenarios:
        digest.update(f"{scenario.name!r} {scenario.hours!r}".encode())
        digest.update(b"" if scenario.periods is None else repr(scenario.periods).encode())
        digest.update(scenario.demand(network).tobytes())
    return digest.hexdigest()
