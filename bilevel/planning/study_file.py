"""Study files: TOML in, and the same keys out for a saved result."""

import re
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bilevel.errors import InputError
from bilevel.files.text import PathLike, files_read, read_text
from bilevel.grid import load_case
from bilevel.grid.io.bundled import data_folder
from bilevel.grid.io.candidates import read_candidates
from bilevel.grid.io.cases import CASE_OPTIONS
from bilevel.planning.checks import Place, StudyError
from bilevel.planning.scenario_table import read_scenarios
from bilevel.planning.scenarios import Scenario
from bilevel.planning.studies import ExpansionStudy, PricingStudy, Study
from bilevel.planning.study_entries import (
    ENTRIES,
    Entry,
    check_keys,
    entry_from,
    suggestion,
    written_bus,
)

AnyStudy = TypeVar("AnyStudy", bound=Study)
_SHARED = (
    "case",
    "losses",
    "b_loss",
    "reference_bus",
    "objective",
    "ties",
    "scenario",
    "scenarios",
)
_OWN: dict[type[Study], tuple[str, ...]] = {
    PricingStudy: ("charge", "demand_charge", "required_revenue", "generator_share"),
    ExpansionStudy: ("candidate", "candidates", "budget"),
}
_RESPONSES = ("load_shedding_price", "bid", "demand_curve")
_TOP_KEYS = (*_SHARED, *_RESPONSES, *CASE_OPTIONS, *_OWN[PricingStudy], *_OWN[ExpansionStudy])
COMMANDS = {PricingStudy: "pricing", ExpansionStudy: "expand"}
_MOST_CHARACTERS = 20_000_000


def bundled_studies() -> dict[str, str]:
    """The name of each bundled study, with the comment on its first line."""
    files = sorted((data_folder() / "studies").glob("*.toml"), key=lambda file: file.stem)
    return {file.stem: read_text(file).partition("\n")[0].lstrip("# ") for file in files}


def load_study(source: PathLike) -> PricingStudy | ExpansionStudy:
    """The study in a TOML file, or the bundled one of this name."""
    study = _read(source, None)
    assert isinstance(study, PricingStudy | ExpansionStudy)
    return study


def as_study(source: PathLike | Study, kind: type[AnyStudy]) -> AnyStudy:
    """`source` itself, or the study that it names, which must be of this kind."""
    study = source if isinstance(source, Study) else _read(source, kind)
    if not isinstance(study, kind):
        raise InputError(f"{study.name} is a study for `bilevel {COMMANDS[type(study)]}`")
    return study


def _read(source: PathLike, kind: type[Study] | None) -> Study:
    path = Path(source)
    if not path.is_file():
        bundled = list(bundled_studies())
        if str(source) in bundled:
            path = data_folder() / "studies" / f"{source}.toml"
        elif not path.exists():
            raise InputError(
                f"{source}: no such study file, and no bundled study of that name"
                f"{suggestion(str(source), bundled)} (`bilevel cases` lists them)"
            )
    text = read_text(path)
    if len(text) > _MOST_CHARACTERS:
        raise InputError(f"{path}: a study file holds at most {_MOST_CHARACTERS:,} characters")
    try:
        entries = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: lists or tables are nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: not valid TOML: {error}{_toml_hint(text, error)}") from None
    try:
        return study_from(entries, path, path.stem, kind)
    except StudyError as error:
        line = _line_of(text, error.place)
        raise InputError(f"{path}{f', line {line}' if line else ''}: {error}") from None


def study_from(
    entries: Mapping[str, Any],
    file: Path,
    name: str,
    kind: type[Study] | None = None,
    *,
    is_saved: bool = False,
) -> Study:
    """The study that the keys of `file` describe.

    Args:
        is_saved: we wrote the keys, so every bus goes by its number, whatever the names are.
    """
    folder = file.parent
    found = [one for one, keys in _OWN.items() if entries.keys() & keys]
    if kind is not Study and (len(found) == 1 or kind is None):
        is_pricing = found == [PricingStudy] or entries.get("objective") == "revenue"
        kind = PricingStudy if is_pricing else ExpansionStudy
    known = (*_SHARED, *_RESPONSES, *CASE_OPTIONS, *_OWN.get(kind, ()))
    check_keys((), entries, known, required=["case"])
    given = {key: value for key, value in entries.items() if key not in ENTRIES}
    options = {key: given.pop(key) for key in CASE_OPTIONS if key in given}
    try:
        network = given["case"] = load_case(_text(entries, "case"), relative_to=folder, **options)
    except StudyError:
        raise
    except InputError as error:
        raise StudyError(("case",), str(error)) from None
    if is_saved:
        network = replace(network, is_renumbered=False)
    if "reference_bus" in given:
        given["reference_bus"] = written_bus(("reference_bus",), given["reference_bus"], network)
    with files_read() as tables:
        if "scenarios" in given:
            path = folder / _text(entries, "scenarios")
            given["scenarios"] = read_scenarios(path, network, options.get("load_by"))
        if "candidates" in given:
            given["candidates"] = read_candidates(folder / _text(entries, "candidates"), network)
    for key in entries.keys() & ENTRIES.keys():
        rows = entries[key]
        if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
            raise StudyError((key,), f"write each one under a line [[{key}]]")
        listed = [
            entry_from((key, number), row, network, _TOP_KEYS) for number, row in enumerate(rows)
        ]
        given[f"{key}s"] = (*listed, *given.get(f"{key}s", ()))
    return kind(**given, name=name, sources=(file.absolute(), *tables))


def entries_of(study: Study, case: str, with_scenarios: bool = True) -> dict[str, Any]:
    """The keys of a study file that describe `study` on the network stored at `case`."""
    entries: dict[str, Any] = {"case": case}
    for key in (*_SHARED[1:], *_OWN.get(type(study), ()), *_RESPONSES):
        # Stored results and checkpoints with no tie rule are optimistic, and have no bids.
        is_implied = key == "ties" and not study.is_pessimistic
        is_implied |= key in _RESPONSES and key in ENTRIES and not getattr(study, f"{key}s")
        if is_implied or (key == "scenario" and not with_scenarios):
            continue
        if key in ENTRIES:
            entries[key] = [entry_keys(one) for one in getattr(study, f"{key}s")]
        elif key[:-1] not in ENTRIES and getattr(study, key, None) is not None:
            entries[key] = getattr(study, key)
    return entries


def entry_keys(entry: Entry) -> dict[str, Any]:
    """The keys of one entry. A limit that is absent or infinite is left out."""
    if isinstance(entry, Scenario):
        loads = {"demand_mw": dict(entry.demand_mw)} if entry.demand_mw else {}
        run = {} if entry.periods is None else {"periods": entry.periods}
        own = {"name": entry.name, "hours": entry.hours, "load_scale": entry.load_scale}
        return own | loads | run
    keys = asdict(entry).items()
    return {key: value for key, value in keys if isinstance(value, str) or np.isfinite(value).all()}


def _text(entries: Mapping[str, Any], key: str) -> str:
    if not isinstance(entries[key], str):
        raise StudyError((key,), f"{entries[key]!r} is not a name or a path in quotes")
    return str(entries[key])


def _toml_hint(text: str, error: ValueError) -> str:
    number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    if re.search(r"=\s*-?\d+,\d", line):
        return "; write decimals with a point"
    if re.search("[“”‘’]", line):
        return "; use straight quotes"
    return "; write paths with / or in single quotes" if "\\" in line else ""


def _line_of(text: str, place: Place) -> int | None:
    """The line of a key, or else of the [[entry]] that should hold it."""
    section: Place = ()
    counts: dict[str, int] = {}
    nearest = None
    for number, line in enumerate(text.split("\n"), 1):
        header = re.match(r"\s*\[\[?\s*([A-Za-z_]\w*)\s*\]", line)
        key = re.match(r"""\s*["']?([\w-]+)["']?\s*=""", line)
        if header:
            counts[header[1]] = counts.get(header[1], -1) + 1
            section = (header[1], counts[header[1]])
            if section[: len(place)] == place[:2]:
                nearest = nearest or number
        elif key and (*section, key[1]) in (place, place[:1]):
            return number
    return nearest
