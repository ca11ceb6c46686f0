"""A MATPOWER case, from a `.m` file, a `.mat` file or a dictionary, as a Network."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.files.headings import HeadingError, match_headings, refuse_stand_ins
from bilevel.grid.checks import located, require
from bilevel.grid.io.assemble import Rows, assemble, attached, branch_conventions
from bilevel.grid.io.candidates import CANDIDATE_COLUMNS, candidates_from_columns, check_candidate
from bilevel.grid.io.columns import CANDIDATES
from bilevel.grid.io.matpower.case import Case
from bilevel.grid.io.matpower.costs import cost_columns
from bilevel.grid.io.matpower.devices import dc_line_rows, elapsed_time, storage_rows
from bilevel.grid.network import Candidate, Network

# Our columns by their places in MATPOWER's tables, from 0.
BUS_COLUMNS = {"number": 0, "demand_mw": 2, "demand_mvar": 3, "shunt_mw": 4, "shunt_mvar": 5}
BUS_COLUMNS |= {"base_kv": 9, "v_max": 11, "v_min": 12}
_GEN_COLUMNS = {"bus": 0, "q_max_mvar": 3, "q_min_mvar": 4, "p_max_mw": 8, "p_min_mw": 9}
BRANCH_COLUMNS = {"from_bus": 0, "to_bus": 1, "r": 2, "x": 3, "charging": 4, "rating_mw": 5}
BRANCH_COLUMNS |= {"tap": 8, "shift_deg": 9, "angle_min_deg": 11, "angle_max_deg": 12}
BUS_TYPE, _BUS_AREA, _GEN_STATUS, BRANCH_STATUS = 1, 6, 7, 10
_RAMPS = slice(16, 19)
_REFERENCE, ISOLATED = 3, 4

# PowerModels' columns of ne_branch in their usual order.
_NE_BRANCH = "f_bus t_bus br_r br_x br_b rate_a rate_b rate_c tap shift br_status angmin angmax"
_NE_BRANCH += " construction_cost"

# MATPOWER and PowerModels apply these unasked, so an answer without them would not be theirs.
_REFUSED = {"A": "extra linear constraints", "N": "extra costs", "switch": "switches"}
_REFUSED |= {"bus3p": "three-phase buses"}
# Each with the extension that switches it on.
_LEFT_OUT = {
    "reserves": ("reserve requirements", "reserves"),
    "if": ("interface flow limits", "iflims"),
    "softlims": ("soft limits", "softlims"),
    "branchdc": ("DC branches", ""),
    "dcbranch": ("DC branches", ""),
}


def network_from_matpower(case: Case, name: str) -> Network:
    """The Network of a case in format version 1 or 2."""
    buses = _buses(case)
    base = case.table("baseMVA", 1)
    if base.size != 1:
        raise InputError(f"{case.source}: baseMVA must be one number")
    for key, what in _REFUSED.items():
        if case.has(key):
            raise InputError(
                f"{case.source}: the field {key} holds {what}, which cannot be represented; "
                "remove it to solve the case without them"
            )
    generators = attached(_generators(case), buses, "bus")
    gencost = _gencost(case, len(generators.in_service))
    cost_problem = None
    if len(gencost):
        costs = cost_columns(gencost, generators.in_service, case.place("gencost"))
        generators = replace(generators, columns=generators.columns | costs)
    else:
        cost_problem = (
            f"{case.source} has no cost table: an OPF needs gencost, with one row for each of "
            f"the {len(generators.in_service)} rows of gen"
        )
    devices: dict[str, Rows] = {}
    warnings: list[str] = []
    if case.has("dcline") and not case.is_off("dcline"):
        devices["dc_lines"] = dc_line_rows(case, warnings)
    if case.has("storage"):
        devices["storage"], buses = storage_rows(case, buses)
    network = assemble(
        buses,
        generators,
        _branches(case),
        source=case.source,
        name=name,
        base_mva=base.item(),
        cost_problem=cost_problem,
        warnings=warnings,
        devices=devices,
        left_out=_left_out(case),
        source_periods=elapsed_time(case),
    )
    if case.has("ne_branch"):
        return replace(network, candidates=_candidates(case, buses, network))
    return network


def _named(table: Floats, positions: Mapping[str, int]) -> dict[str, Floats]:
    return {name: table[:, position] for name, position in positions.items()}


def _buses(case: Case) -> Rows:
    bus = case.table("bus", 13)
    kind = bus[:, BUS_TYPE]
    with located({"bus": case.place("bus")}):
        # MATPOWER's OPF takes type 0 as an ordinary bus.
        require("bus", np.isin(kind, range(5)), "the bus type is {}, not 1, 2, 3 or 4", kind)
    columns: dict[str, Any] = _named(bus, BUS_COLUMNS) | {"is_reference": kind == _REFERENCE}
    columns["area"] = [f"{area:.15g}" for area in bus[:, _BUS_AREA].tolist()]
    return Rows(columns | case.names("bus", len(bus)), kind != ISOLATED, case.place("bus"))


def _generators(case: Case) -> Rows:
    gen = case.table("gen", 10)
    columns: dict[str, Any] = _named(gen, _GEN_COLUMNS) | case.names("gen", len(gen))
    # RTS-GMLC keeps the fuel beside the name.
    beside = list(case.column_names.get("gen_name", ()))
    kinds = case.texts("genfuel", len(gen)) or case.texts("gentype", len(gen))
    if not kinds and "fuel" in beside:
        kinds = case.texts("gen_name", len(gen), beside.index("fuel"))
    ramps = _hourly_ramps(gen)
    columns |= {"ramp_up_mw": ramps, "ramp_down_mw": ramps} | ({"kind": kinds} if kinds else {})
    return Rows(columns, case.status("gen", gen[:, _GEN_STATUS]) > 0, case.place("gen"))


def _hourly_ramps(gen: Floats) -> Floats:
    """Twice RAMP_30, as in MOST; or else from RAMP_10 or RAMP_AGC. 0 is no limit."""
    if gen.shape[1] < _RAMPS.stop:
        return np.full(len(gen), np.inf)
    minute, ten, thirty = gen[:, _RAMPS].T
    # RTS-GMLC repeats its MW a minute in all three columns.
    is_repeated = (minute > 0) & (minute == ten) & (ten == thirty)
    choices = [is_repeated, thirty > 0, ten > 0, minute > 0]
    return np.select(choices, [60 * minute, 2 * thirty, 6 * ten, 60 * minute], np.inf)


def _gencost(case: Case, units: int) -> Floats:
    gencost = case.table("gencost", 4) if case.has("gencost") else np.zeros((0, 4))
    if len(gencost) not in (0, units, 2 * units):
        raise InputError(
            f"{case.place('gencost')(len(gencost) - 1)}: gencost has {len(gencost)} rows, but "
            f"gen has {units}; give one row per generator, or two with reactive costs"
        )
    return gencost


def _branches(case: Case) -> Rows:
    given = case.table("branch", 11)
    # In version 1, the columns after the status hold a solution's flows, not angle limits.
    width = min(given.shape[1], 13) if _version(case) == 2 else 11
    branch = np.zeros((len(given), 13))
    branch[:, 11:] = -np.inf, np.inf
    branch[:, :width] = given[:, :width]
    in_service = case.status("branch", branch[:, BRANCH_STATUS]) != 0
    columns = branch_conventions(_named(branch, BRANCH_COLUMNS))
    return Rows(columns | case.names("branch", len(branch)), in_service, case.place("branch"))


def _version(case: Case) -> int:
    if not case.has("version"):
        # MATPOWER goes by the width of gen alone, but no version 1 branch table has 13 columns.
        is_new = case.table("gen", 10).shape[1] >= 21 or case.table("branch", 11).shape[1] == 13
        return 2 if is_new else 1
    version = case.table("version", 1)
    if version.size != 1 or version.item() not in (1, 2):
        raise InputError(f"{case.source}: the format version is {version.flat[0]:g}, not 1 or 2")
    return int(version.item())


def _candidates(case: Case, buses: Rows, network: Network) -> tuple[Candidate, ...]:
    table, place = case.table("ne_branch", 1), case.place("ne_branch")
    names = case.column_names.get("ne_branch", _NE_BRANCH.split())
    if table.shape[1] != len(names):
        raise InputError(
            f"{place(0)} has {table.shape[1]} columns, not {len(names)}; "
            "name each of them in a %column_names% line above the table"
        )
    try:
        given = _ne_branch_columns(dict(zip(names, table.T, strict=True)))
    except HeadingError as error:
        raise InputError(f"{place(0)}: the %column_names% line {error}") from None
    columns = {
        name: given.get(name, np.full(len(table), getattr(Candidate, name, np.nan)))
        for name in CANDIDATE_COLUMNS
    }
    in_service = case.status("ne_branch", given.get("in_service", np.ones(len(table)))) != 0
    rows = attached(Rows(columns, in_service, place), buses, "from_bus", "to_bus")
    candidates = candidates_from_columns(rows.kept(), rows.kept_place)
    for index, candidate in enumerate(candidates):
        check_candidate(candidate, network, rows.kept_place(index))
    return candidates


def _ne_branch_columns(given: Mapping[str, Floats]) -> dict[str, Floats]:
    def cells(heading: str) -> list[str]:
        return [f"{value:.15g}" for value in given[heading]]

    try:
        matched = match_headings(list(given), CANDIDATES, cells)
        unread = [one for one in given if one not in (*matched.values(), *_NE_BRANCH.split())]
        absent = {name: column for name, column in CANDIDATES.items() if name not in matched}
        refuse_stand_ins(unread, absent, ["rating_mw"], cells)
    except HeadingError as error:
        raise HeadingError(f"is unclear: {error}") from None
    for needed in ("from_bus", "to_bus", "x", "cost"):
        if needed not in matched:
            raise HeadingError(f"lacks {CANDIDATES[needed].aliases.split()[0]}")
    return {name: given[heading] for name, heading in matched.items()}


def _left_out(case: Case) -> tuple[str, ...]:
    return tuple(
        f"The {what} in the field {key} are left out."
        for key, (what, extension) in _LEFT_OUT.items()
        if case.has(key) and not case.is_off(extension)
    )
