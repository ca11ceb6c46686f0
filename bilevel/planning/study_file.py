"""Study files: TOML in, and the same keys out for a saved result."""

import re
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import MISSING, asdict, fields
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bilevel.errors import InputError
from bilevel.files.text import PathLike, read_text
from bilevel.grid import load_case
from bilevel.grid.io.bundled import data_folder
from bilevel.grid.io.candidates import read_candidates
from bilevel.grid.network import Candidate, Network
from bilevel.planning.scenarios import Scenario, read_scenarios
from bilevel.planning.studies import (
    Charge,
    ExpansionStudy,
    Place,
    PricingStudy,
    Study,
    StudyError,
)

AnyStudy = TypeVar("AnyStudy", bound=Study)
_SHARED = ("case", "losses", "b_loss", "reference_bus", "objective", "scenario", "scenarios")
_OWN: dict[type[Study], tuple[str, ...]] = {
    PricingStudy: ("charge", "demand_charge", "required_revenue", "generator_share"),
    ExpansionStudy: ("candidate", "candidates", "budget", "load_shedding_price"),
}
_ENTRIES: dict[str, Any] = {
    "scenario": Scenario,
    "charge": Charge,
    "demand_charge": Charge,
    "candidate": Candidate,
}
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
                f"{_suggestion(str(source), bundled)} (`bilevel cases` lists them)"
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
        return study_from(entries, path.parent, path.stem, kind)
    except StudyError as error:
        line = _line_of(text, error.place)
        raise InputError(f"{path}{f', line {line}' if line else ''}: {error}") from None


def study_from(
    entries: Mapping[str, Any], folder: Path, name: str, kind: type[Study] | None = None
) -> Study:
    """The study that these keys describe. Paths are relative to `folder`."""
    found = [one for one, keys in _OWN.items() if entries.keys() & keys]
    if kind is not Study and (len(found) == 1 or kind is None):
        is_pricing = found == [PricingStudy] or entries.get("objective") == "revenue"
        kind = PricingStudy if is_pricing else ExpansionStudy
    _check_keys((), entries, (*_SHARED, *_OWN.get(kind, ())), required=["case"])
    given = {key: value for key, value in entries.items() if key not in _ENTRIES}
    try:
        network = given["case"] = load_case(_text(entries, "case"), relative_to=folder)
    except StudyError:
        raise
    except InputError as error:
        raise StudyError(("case",), str(error)) from None
    if "scenarios" in given:
        given["scenarios"] = read_scenarios(folder / _text(entries, "scenarios"), network)
    if "candidates" in given:
        given["candidates"] = read_candidates(folder / _text(entries, "candidates"))
    for key in entries.keys() & _ENTRIES.keys():
        rows = entries[key]
        if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
            raise StudyError((key,), f"write each one under a line [[{key}]]")
        listed = [_entry((key, number), row, network) for number, row in enumerate(rows)]
        given[f"{key}s"] = (*listed, *given.get(f"{key}s", ()))
    return kind(**given, name=name)


def entries_of(study: Study, case: str, with_scenarios: bool = True) -> dict[str, Any]:
    """The keys of a study file that describe `study` on the network stored at `case`."""
    entries: dict[str, Any] = {"case": case}
    for key in (*_SHARED[1:], *_OWN.get(type(study), ())):
        if key == "scenario" and not with_scenarios:
            continue
        if key in _ENTRIES:
            entries[key] = [entry_keys(one) for one in getattr(study, f"{key}s")]
        elif key[:-1] not in _ENTRIES and getattr(study, key, None) is not None:
            entries[key] = getattr(study, key)
    return entries


def entry_keys(entry: Scenario | Charge | Candidate) -> dict[str, Any]:
    """The keys of one entry. A limit that is absent or infinite is left out."""
    if isinstance(entry, Scenario):
        loads = {"demand_mw": dict(entry.demand_mw)} if entry.demand_mw else {}
        return {"name": entry.name, "hours": entry.hours, "load_scale": entry.load_scale, **loads}
    return {key: value for key, value in asdict(entry).items() if np.isfinite(value).all()}


def _entry(place: Place, row: dict[str, Any], network: Network) -> Any:
    kind = _ENTRIES[str(place[0])]
    required = [one.name for one in fields(kind) if one.default is MISSING]
    required += ["hours"] if kind is Scenario else []
    _check_keys(place, row, [one.name for one in fields(kind)], required)
    row = dict(row)
    if row.get("buses") == "all":
        row["buses"] = network.buses.number.tolist()
    if row.get("rating_mw") == 0:
        row["rating_mw"] = np.inf
    if row.get("tap") == 0:
        row["tap"] = 1.0
    if "demand_mw" in row:
        loads = row["demand_mw"]
        if not isinstance(loads, dict) or not all(bus.isdecimal() for bus in loads):
            raise StudyError((*place, "demand_mw"), "write it as { 7 = 30.0, 12 = 15.5 }")
        row["demand_mw"] = {int(bus): load for bus, load in loads.items()}
    return kind(**row)


def _text(entries: Mapping[str, Any], key: str) -> str:
    if not isinstance(entries[key], str):
        raise StudyError((key,), f"{entries[key]!r} is not a name or a path in quotes")
    return str(entries[key])


def _check_keys(
    place: Place, entries: Mapping[str, Any], known: Collection[str], required: Collection[str]
) -> None:
    for key in entries:
        if key not in known:
            hint = _suggestion(key.lower(), known) or f"; the keys are {', '.join(known)}"
            if place and any(key in keys for keys in (_SHARED, *_OWN.values())):
                hint = "; it belongs at the top of the file, above the first [[...]] line"
            raise StudyError((*place, key), f"unknown key{hint}")
    for key in required:
        if key not in entries:
            raise StudyError((*place, key), "this key is missing")


def _suggestion(word: str, known: Collection[str]) -> str:
    near = get_close_matches(word, known, 1)
    return f"; did you mean {near[0]}?" if near else ""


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
