"""A result on disk: `result.json`, a CSV per table, and the network in `network/`."""

import json
import platform
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from bilevel.errors import InputError, listed
from bilevel.files.atomic import whole_folder
from bilevel.files.tables import write_csv
from bilevel.files.text import PathLike
from bilevel.grid.io.saving import case_files, save_case
from bilevel.grid.network import Network
from bilevel.opf.horizon.result import HorizonResult
from bilevel.opf.result import OpfResult
from bilevel.planning.checks import StudyError
from bilevel.planning.decisions import Decision
from bilevel.planning.outcomes import StudyResult
from bilevel.planning.rolling.result import RollingResult
from bilevel.planning.studies import ExpansionStudy, PricingStudy, Study
from bilevel.planning.study_file import COMMANDS, entries_of, study_from
from bilevel.planning.sweep import Evaluation
from bilevel.planning.verification.solution_file import read_json
from bilevel.records import Record, plain
from bilevel.report.destination import (
    FORMAT,
    NETWORK_FOLDER,
    RESULT_FILE,
    check_destination,
    tables_of_earlier_result,
)
from bilevel.report.grids import check_row_count, grid_names, grid_of
from bilevel.solvers.registry import solver_versions
from bilevel.version import __version__

FORMAT_VERSIONS = (1, 2)
"""A network that is not plain takes the second, so that an older release does not misread it."""
_STUDY_KINDS = {"pricing": PricingStudy, "expand": ExpansionStudy, "case": Study}


def save_result(
    result: OpfResult | HorizonResult | RollingResult | StudyResult | Evaluation,
    folder: PathLike,
    *,
    overwrite: bool = False,
) -> None:
    """Write `result` with its inputs and the solvers' versions, whole or not at all.

    An earlier result of the same kind is replaced.

    Args:
        overwrite: also replace a result of another kind, a file that `result` was made from, or
            any other file that has the name of one of its own.
    """
    grids: list[str] = []
    if isinstance(result, OpfResult | HorizonResult | RollingResult):
        command = "opf"
        if isinstance(result, HorizonResult):
            check_row_count(result.network)
        if isinstance(result, RollingResult) or result.status.has_answer:
            grids = grid_names(result.network)
        study = Study(case=result.network, losses=result.losses, b_loss=result.b_loss)
    elif isinstance(result, StudyResult | Evaluation):
        study = result.study
        command = "evaluate" if isinstance(result, Evaluation) else COMMANDS[type(study)]
    else:
        raise InputError(f"cannot save a {type(result).__name__}: only an OPF, a study or a sweep")
    tables = result.tables()
    check_destination(folder, command, study.sources, overwrite, [*tables, *grids])
    versions = {"bilevel-opf": __version__, "python": platform.python_version()}
    versions |= {name: version(name) for name in ("pyomo", "numpy", "scipy", "piqp")}
    content = {
        "format": FORMAT,
        "format_version": FORMAT_VERSIONS[not study.is_plain],
        "command": command,
        **result.to_dict(),
        "inputs": {
            "kind": COMMANDS.get(type(study), "case"),
            "study": plain(entries_of(study, NETWORK_FOLDER)),
        },
        "versions": versions | solver_versions(),
    }
    content["tables"] = [*tables, *grids]
    stale = [f"{NETWORK_FOLDER}/{file.name}" for file in case_files(Path(folder, NETWORK_FOLDER))]
    with whole_folder(folder, remove=tables_of_earlier_result(Path(folder)) + stale) as draft:
        save_case(_as_solved(study.network), draft / NETWORK_FOLDER)
        for name, rows in tables.items():
            write_csv(
                draft / f"{name}.csv", list(rows[0]), (map(_csv_cell, row.values()) for row in rows)
            )
        for name in grids:
            write_csv(draft / f"{name}.csv", *grid_of(result, name))
        (draft / RESULT_FILE).write_text(
            json.dumps(content, indent=1, allow_nan=False), encoding="utf-8"
        )


def _as_solved(network: Network) -> Network:
    """Without the source's later periods, if they were not cleared."""
    if network.source_periods is None:
        return network
    return replace(network, source_periods=replace(network.source_periods.select(1), series={}))


def _csv_cell(value: Any) -> Any:
    return " ".join(map(str, value)) if isinstance(value, list) else "" if value is None else value


def _is_result(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return FORMAT.encode() in file.read(4096).replace(b"\0", b"") or (
                read_json(path).get("format") == FORMAT
            )
    except (OSError, InputError):
        return False


def is_saved_result(source: PathLike) -> bool:
    path = Path(source)
    if path.is_dir():
        return (path / RESULT_FILE).is_file()
    return path.name == RESULT_FILE or (path.suffix == ".json" and _is_result(path))


@dataclass(frozen=True)
class Saved:
    """A saved result: its file, its keys, and the study that it answers."""

    path: Path
    content: Record
    study: Study

    @property
    def decision(self) -> Decision:
        """The plan or tariff as stored; `decided` checks it against the study."""
        content = self.content
        try:
            if content["command"] == "evaluate":
                return Decision(**content["decision"])
            if content["command"] == "pricing":
                rows = content["charges"] + content["demand_charges"]
                return Decision(charges=tuple(row["value"] for row in rows))
            return Decision(circuits=content.get("circuits"))
        except (KeyError, TypeError) as error:
            raise InputError(f"{self.path}: the decision is damaged or missing ({error})") from None


def load_saved(source: PathLike) -> Saved:
    """The result in a folder, or in its `result.json`."""
    path = Path(source) / RESULT_FILE if Path(source).is_dir() else Path(source)
    content = read_json(path)
    if content.get("format") != FORMAT:
        raise InputError(f"{path}: not a saved result of bilevel-opf")
    if content.get("format_version") not in FORMAT_VERSIONS:
        raise InputError(
            f"{path}: format_version is {content.get('format_version')!r}, and this release reads "
            f"{listed(FORMAT_VERSIONS)}; a newer release may read it"
        )
    inputs = content.get("inputs")
    is_whole = isinstance(inputs, dict) and isinstance(inputs.get("study"), dict)
    if not is_whole or str(content["inputs"].get("kind")) not in _STUDY_KINDS:
        raise InputError(f"{path}: the key inputs is damaged or missing")
    try:
        kind = _STUDY_KINDS[content["inputs"]["kind"]]
        study = study_from(
            content["inputs"]["study"], path, str(content.get("study")), kind, is_saved=True
        )
    except StudyError as error:
        raise InputError(f"{path}: inputs: {error}") from None
    return Saved(path, content, study)
