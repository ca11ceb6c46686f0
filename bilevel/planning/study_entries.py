"""The entries of a study file, such as [[scenario]], [[charge]] and [[candidate]]."""

from collections.abc import Collection, Mapping
from dataclasses import MISSING, fields
from difflib import get_close_matches
from typing import Any

import numpy as np

from bilevel.errors import InputError
from bilevel.files.headings import spellings, squashed
from bilevel.grid.io.columns import CANDIDATES
from bilevel.grid.io.rows import LARGEST_PLAUSIBLE_X_PU, LOOKS_LIKE_OHMS, NO_CAPACITY
from bilevel.grid.names import by_number
from bilevel.grid.network import Candidate, Network
from bilevel.planning.checks import Place, StudyError
from bilevel.planning.responses import Bid, DemandCurve
from bilevel.planning.scenarios import Scenario
from bilevel.planning.studies import Charge

ENTRIES: dict[str, Any] = {
    "scenario": Scenario,
    "charge": Charge,
    "demand_charge": Charge,
    "candidate": Candidate,
    "bid": Bid,
    "demand_curve": DemandCurve,
}
Entry = Scenario | Charge | Candidate | Bid | DemandCurve
_CANDIDATE_KEYS = spellings(CANDIDATES)


def entry_from(
    place: Place, row: Mapping[str, Any], network: Network, top_keys: Collection[str]
) -> Entry:
    """The entry at `place`, with its buses as numbers. `top_keys` belong to the study itself."""
    kind = ENTRIES[str(place[0])]
    known = [one.name for one in fields(kind)] + ["in_service"] * (kind is Candidate)
    required = [one.name for one in fields(kind) if one.default is MISSING]
    required += ["hours"] * (kind is Scenario and "repeats" not in row)
    keys = _in_our_names(place, row) if kind is Candidate else dict(row)
    for key in keys:
        if key in top_keys and key not in known:
            hint = "it belongs at the top of the file, above the first [[...]] line"
            raise StudyError((*place, key), f"unknown key; {hint}")
    check_keys(place, keys, known, required)
    if keys.keys() >= {"hours", "repeats"}:
        raise StudyError((*place, "repeats"), "give hours or repeats, not both")
    if kind is Candidate:
        return _candidate(place, keys, network)
    if keys.get("buses") == "all":
        keys["buses"] = network.buses.number.tolist()
    elif isinstance(keys.get("buses"), list):
        keys["buses"] = [written_bus((*place, "buses"), bus, network) for bus in keys["buses"]]
    if "bus" in keys:
        keys["bus"] = written_bus((*place, "bus"), keys["bus"], network)
    if "demand_mw" in keys:
        keys["demand_mw"] = _loads((*place, "demand_mw"), keys["demand_mw"], network)
    return kind(**keys)


def written_bus(place: Place, bus: object, network: Network) -> int:
    """The number of a bus that a study file gives as a number, or as a name in quotes."""
    try:
        if type(bus) is int:
            return network.bus_directory.find_written(str(bus), is_quotable=True)
        return network.bus_directory.find(bus)
    except InputError as error:
        raise StudyError(place, str(error)) from None


def check_keys(
    place: Place, entries: Mapping[str, Any], known: Collection[str], required: Collection[str]
) -> None:
    for key in entries:
        if key not in known:
            hint = suggestion(key.lower(), known) or f"; the keys are {', '.join(known)}"
            raise StudyError((*place, key), f"unknown key{hint}")
    for key in required:
        if key not in entries:
            other = "; give it, or repeats" * (key == "hours")
            raise StudyError((*place, key), f"this key is missing{other}")


def suggestion(word: str, known: Collection[str]) -> str:
    near = get_close_matches(word, known, 1)
    return f"; did you mean {near[0]}?" if near else ""


def _in_our_names(place: Place, row: Mapping[str, Any]) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for key, value in row.items():
        ours = _CANDIDATE_KEYS.get(squashed(key), key)
        if ours in keys:
            raise StudyError((*place, key), f"{ours} is given twice")
        keys[ours] = value
    if row.get("s_nom") == 0:
        raise StudyError((*place, "s_nom"), NO_CAPACITY)
    if (
        "bus0" in row
        and isinstance(x := row.get("x"), int | float)
        and abs(x) > LARGEST_PLAUSIBLE_X_PU
    ):
        raise StudyError((*place, "x"), LOOKS_LIKE_OHMS)
    return keys


def _candidate(place: Place, keys: dict[str, Any], network: Network) -> Candidate:
    for end in ("from_bus", "to_bus"):
        keys[end] = written_bus((*place, end), keys[end], network)
    for key, meant in (("rating_mw", np.inf), ("tap", 1.0)):
        if keys.get(key) == 0:
            keys[key] = meant
    in_service = keys.pop("in_service", True)
    if in_service not in (True, False):
        raise StudyError((*place, "in_service"), f"{in_service!r} is neither true nor false")
    return Candidate(**keys if in_service else keys | {"max_circuits": 0})


def _loads(place: Place, loads: object, network: Network) -> dict[int, Any]:
    if not isinstance(loads, dict):
        raise StudyError(place, "write it as { 7 = 30.0, 12 = 15.5 }")
    try:
        # A key is text whether or not it has quotes.
        return by_number(loads.items(), network.bus_directory.find_written)
    except InputError as error:
        raise StudyError(place, str(error)) from None
