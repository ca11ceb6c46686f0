"""A PSS/E RAW file as a Network. The package powerio parses it, and puts it in per unit."""

import io
import json
import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from bilevel.errors import InputError, import_extra
from bilevel.files.text import read_text
from bilevel.grid.io.assemble import Rows, assemble, branch_conventions
from bilevel.grid.io.foreign import remark
from bilevel.grid.network import Network
from bilevel.records import Record

_SECTION_END = re.compile(r"^[ \t]*0[ \t]*(?:/.*)?$", re.MULTILINE)
_RECORD = re.compile(r"^[ \t]*[-\d'\"]", re.MULTILINE)
_TITLE_LINES, _TRANSFORMERS = 3, 5
# By their places among the sections of revision 33.
_LEFT_OUT = {
    8: "VSC DC lines",
    9: "Impedance corrections",
    10: "Multi-terminal DC lines",
    15: "FACTS devices",
    17: "GNE devices",
    18: "Induction machines",
}
_BRANCH = {"from_bus": "from", "to_bus": "to", "r": "r", "x": "x", "charging": "b"}
_BRANCH |= {"rating_mw": "rate_a", "tap": "tap", "shift_deg": "shift"}
_GENERATOR = {"bus": "bus", "p_max_mw": "pmax", "p_min_mw": "pmin"}
_GENERATOR |= {"q_max_mvar": "qmax", "q_min_mvar": "qmin"}


def network_from_psse(path: Path, name: str) -> Network:
    """The format has no costs, so the result has a `cost_problem` until a table gives them."""
    text = read_text(path)
    (case, findings), filled = _parsed(path, text), _filled_sections(text)
    if not case["buses"] or (len(filled) <= _TRANSFORMERS + 1 and text.split()[-1] != "Q"):
        raise InputError(f"{path} is cut short: it ends before its buses and branches do")
    buses, branches = list(case["buses"]), [*case["branches"], *map(_coupler, case["switches"])]
    first_star = max(bus["id"] for bus in buses) + 1
    stars = [one for one in case["transformers_3w"] if one["in_service"]]
    for number, transformer in enumerate(stars, first_star):
        buses.append({"id": number, "kind": "PQ", "base_kv": 0.0, "vmin": 0.9, "vmax": 1.1})
        branches += _windings(transformer, number)
    lines = [_dc_line(line) for line in case["hvdc"]]
    warnings = remark(
        range(first_star, first_star + len(stars)),
        "Buses are added for the star points of three-winding transformers",
    ) + remark(
        [line["name"] for line in lines if line["in_service"]],
        "A RAW file gives a DC line no rating, so these may carry up to their scheduled power",
    )
    warnings += [f"{one.rstrip('.')}." for one in findings[:5]]
    source, units = str(path), _rows(case["generators"], _GENERATOR, str(path), "generator")
    units.columns["name"] = _generator_names(case)
    circuits = _rows(branches, _BRANCH, source, "branch")
    free = {"angle_min_deg": np.zeros(len(branches)), "angle_max_deg": np.zeros(len(branches))}
    circuits.columns.update(branch_conventions(circuits.columns | free))
    numbers = ("from_bus", "to_bus", "p_max_mw", "loss_share")
    links = _rows(lines, {one: one for one in numbers}, source, "DC line")
    links.columns["name"] = [line["name"] for line in lines]
    return assemble(
        _buses(case, buses, source),
        units,
        circuits,
        source=source,
        name=name,
        base_mva=case["base_mva"],
        cost_problem=f"{path} has no costs: give them in a table {path.stem}_costs.csv beside it, "
        "or with --costs, with the columns bus, id and cost_linear",
        warnings=warnings,
        devices={"dc_lines": links},
        left_out=tuple(
            f"{what} are left out." for at, what in _LEFT_OUT.items() if any(filled[at : at + 1])
        ),
    )


def _parsed(path: Path, text: str) -> tuple[Record, list[str]]:
    """powerio's tables, and what it has to say of them."""
    powerio = import_extra("powerio", "psse", f"Reading {path}")
    try:
        module = powerio.parse(io.StringIO(text), format="psse")
        # Only this form has the buses' names and the generators' identifiers.
        case = json.loads(powerio.serialize(module).text)["value"]["data"]
        case["transformers_3w"] = module.value.transformers_3w
    except powerio.PowerIOError as error:
        cause = str(error).rpartition("read error: ")[2]
        raise InputError(f"{path} is not a PSS/E RAW file that can be read: {cause}") from None
    return case, [one.message for one in module.diagnostics if "SECTION" not in one.code]


def _filled_sections(text: str) -> list[bool]:
    """Which sections have records. powerio tells of one that it skips only if a comment names it,
    and does not notice that a file is cut short."""
    lines = [line for line in text.lstrip("\n").split("\n") if not line.startswith("@!")]
    sections = _SECTION_END.split("\n".join(lines[_TITLE_LINES:]))
    filled = [bool(_RECORD.search(one)) for one in sections]
    if re.search(r"^[^,/]*,[^,/]*,\s*3[45]\b", lines[0]):
        # These revisions may start with settings, and have switches before the transformers.
        filled = filled[not filled[0] :]
        del filled[_TRANSFORMERS : _TRANSFORMERS + 1]
    return filled


def _rows(records: Sequence[Record], keys: dict[str, str], source: str, noun: str) -> Rows:
    columns: dict[str, Any] = {
        ours: np.array([one[theirs] for one in records], dtype=float)
        for ours, theirs in keys.items()
    }
    ends = [values for name, values in columns.items() if name.endswith("bus")]

    def place(index: int) -> str:
        buses = "-".join(f"{end[index]:.0f}" for end in ends)
        return f"{source}, {noun} {index + 1}" + f" (at {buses})" * bool(ends)

    return Rows(columns, np.array([one.get("in_service", True) for one in records], bool), place)


def _buses(case: Record, buses: Sequence[Record], source: str) -> Rows:
    keys = {"number": "id", "base_kv": "base_kv", "v_min": "vmin", "v_max": "vmax"}
    rows = _rows(buses, keys, source, "bus record")
    columns, places = rows.columns, {bus["id"]: at for at, bus in enumerate(buses)}
    for table, parts in (
        ("loads", {"demand_mw": "p", "demand_mvar": "q"}),
        ("shunts", {"shunt_mw": "g", "shunt_mvar": "b"}),
    ):
        columns |= {ours: np.zeros(len(buses)) for ours in parts}
        for one in (one for one in case[table] if one["in_service"]):
            if one["bus"] not in places:
                raise InputError(f"{source}, {table}: there is no bus {one['bus']}")
            for ours, theirs in parts.items():
                columns[ours][places[one["bus"]]] += one[theirs]
    kinds = np.array([bus["kind"].upper() for bus in buses])
    columns["is_reference"] = kinds == "REF"
    columns |= {key: [bus.get(key) for bus in buses] for key in ("name", "area")}
    return Rows(columns, kinds != "ISOLATED", rows.place)


def _generator_names(case: Record) -> list[str]:
    """Such as "101_2", for the identifier 2 at bus 101. powerio leaves out an identifier that is
    the lowest number not yet used at its bus."""
    notes = (case.get("detailed_connectivity") or {}).get("component_metadata", ())
    given = {
        one["component"]["local_id"]: one["properties"].get("psse_eqid")
        for one in notes
        if one["component"]["component_type"] == "generator"
    }
    used, names = defaultdict[int, set[str]](set), []
    for unit in case["generators"]:
        taken = used[unit["bus"]]
        own = given.get(unit["uid"]) or next(str(k) for k in count(1) if str(k) not in taken)
        taken.add(own)
        names.append(f"{unit['bus']}_{own}")
    return names


def _windings(transformer: Record, star: int) -> list[Record]:
    """Its impedances are between windings 1 and 2, 2 and 3, and 3 and 1."""
    r, x = (np.array([pair[part] for pair in transformer["z"]]) for part in "rx")
    states = transformer["extras"].get("winding_in_service", [True] * 3)
    return [
        winding
        | {"from": winding["bus"], "to": star, "b": 0.0, "in_service": states[at]}
        | {"r": r.sum() / 2 - r[(at + 1) % 3], "x": x.sum() / 2 - x[(at + 1) % 3]}
        for at, winding in enumerate(transformer["windings"])
    ]


def _coupler(switch: Record) -> Record:
    rating = switch.get("thermal_rating") or 0.0
    ends = {"from": switch["from"], "to": switch["to"], "in_service": switch["closed"]}
    return dict.fromkeys(_BRANCH.values(), 0.0) | ends | {"rate_a": rating}


def _dc_line(line: Record) -> Record:
    """The linear loss is right at the scheduled power."""
    return {
        "from_bus": line["from"],
        "to_bus": line["to"],
        "p_max_mw": line["pf"],
        "loss_share": 1 - line["pt"] / line["pf"] if line["pf"] else 0.0,
        "name": line["extras"].get("psse_dc_name") or f"{line['from']}-{line['to']}",
        "in_service": line["in_service"],
    }
