"""A MATPOWER case, from a `.m` file, a `.mat` file or a dictionary, as a Network."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import InputError, listed
from bilevel.files.headings import HeadingError, match_headings, refuse_stand_ins
from bilevel.grid.checks import located, require
from bilevel.grid.io.assemble import Rows, assemble, attached, branch_conventions
from bilevel.grid.io.candidates import CANDIDATE_COLUMNS, candidates_from_columns, check_candidate
from bilevel.grid.io.columns import CANDIDATES
from bilevel.grid.io.matpower.case import Case
from bilevel.grid.io.matpower.costs import cost_columns
from bilevel.grid.network import Candidate, Network

# Our columns by their places in MATPOWER's tables, from 0.
BUS_COLUMNS = {"number": 0, "demand_mw": 2, "demand_mvar": 3, "shunt_mw": 4, "shunt_mvar": 5}
BUS_COLUMNS |= {"base_kv": 9, "v_max": 11, "v_min": 12}
_GEN_COLUMNS = {"bus": 0, "q_max_mvar": 3, "q_min_mvar": 4, "p_max_mw": 8, "p_min_mw": 9}
BRANCH_COLUMNS = {"from_bus": 0, "to_bus": 1, "r": 2, "x": 3, "charging": 4, "rating_mw": 5}
BRANCH_COLUMNS |= {"tap": 8, "shift_deg": 9, "angle_min_deg": 11, "angle_max_deg": 12}
BUS_TYPE, _GEN_STATUS, BRANCH_STATUS, _DCLINE_STATUS = 1, 7, 10, 2
_REFERENCE, ISOLATED = 3, 4

# PowerModels' columns of ne_branch in their usual order.
_NE_BRANCH = "f_bus t_bus br_r br_x br_b rate_a rate_b rate_c tap shift br_status angmin angmax"
_NE_BRANCH += " construction_cost"

# MATPOWER and PowerModels apply these unasked, so an answer without them would not be theirs.
_REFUSED = {"A": "extra linear constraints", "N": "extra costs", "switch": "switches"}
_REFUSED |= {"bus3p": "three-phase buses"}
_LEFT_OUT = {
    "reserves": "reserve requirements",
    "if": "interface flow limits",
    "softlims": "soft limits",
    "storage": "storage units",
    "branchdc": "DC branches",
    "dcbranch": "DC branches",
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
    network = assemble(
        buses,
        generators,
        _branches(case),
        source=case.source,
        name=name,
        base_mva=base.item(),
        cost_problem=cost_problem,
        warnings=_left_out(case),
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
        require("bus", np.isin(kind, (1, 2, 3, 4)), "the bus type is {}, not 1, 2, 3 or 4", kind)
    columns = _named(bus, BUS_COLUMNS) | {"is_reference": kind == _REFERENCE}
    return Rows(columns | case.names("bus", len(bus)), kind != ISOLATED, case.place("bus"))


def _status(case: Case, name: str, column: Floats) -> Floats:
    with located({name: case.place(name)}):
        require(name, np.isfinite(column), "the status is {}", column)
    return column


def _generators(case: Case) -> Rows:
    gen = case.table("gen", 10)
    columns = _named(gen, _GEN_COLUMNS) | case.names("gen", len(gen))
    return Rows(columns, _status(case, "gen", gen[:, _GEN_STATUS]) > 0, case.place("gen"))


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
    in_service = _status(case, "branch", branch[:, BRANCH_STATUS]) != 0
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
    in_service = _status(case, "ne_branch", given.get("in_service", np.ones(len(table)))) != 0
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


def _left_out(case: Case) -> list[str]:
    warnings = [
        f"The {what} in the field {key} are left out."
        for key, what in _LEFT_OUT.items()
        if case.has(key)
    ]
    if case.has("dcline"):
        lines = [line for line in case.table("dcline", 3) if line[_DCLINE_STATUS] > 0]
        if lines:
            ends = listed([f"{line[0]:.0f}-{line[1]:.0f}" for line in lines])
            warnings.append(f"DC lines are left out, as MATPOWER does by default: {ends}.")
    return warnings
