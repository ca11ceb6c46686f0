"""A MATPOWER case, from a `.m` file, a `.mat` file or a dictionary, as a Network."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bilevel.errors import InputError
from bilevel.grid.assemble import Rows, assemble, attached, branch_conventions, listed
from bilevel.grid.checks import Place, located, require
from bilevel.grid.matpower_costs import cost_columns
from bilevel.grid.network import Floats, Network

# Our columns by their places in MATPOWER's tables, from 0.
_BUS = {"number": 0, "demand_mw": 2, "demand_mvar": 3, "shunt_mw": 4, "shunt_mvar": 5}
_BUS |= {"base_kv": 9, "v_max": 11, "v_min": 12}
_GEN = {"bus": 0, "q_max_mvar": 3, "q_min_mvar": 4, "p_max_mw": 8, "p_min_mw": 9}
_BRANCH = {"from_bus": 0, "to_bus": 1, "r": 2, "x": 3, "charging": 4, "rating_mw": 5}
_BRANCH |= {"tap": 8, "shift_deg": 9, "angle_min_deg": 11, "angle_max_deg": 12}
_BUS_TYPE, _GEN_STATUS, _BRANCH_STATUS, _DCLINE_STATUS = 1, 7, 10, 2
_REFERENCE, _ISOLATED = 3, 4

# MATPOWER and PowerModels apply these unasked, so an answer without them would not be theirs.
_REFUSED = {"A": "extra linear constraints", "N": "extra costs", "switch": "switches"}
_LEFT_OUT = {
    "reserves": "reserve requirements",
    "if": "interface flow limits",
    "softlims": "soft limits",
    "storage": "storage units",
    "branchdc": "DC branches",
    "dcbranch": "DC branches",
}


@dataclass(frozen=True)
class Case:
    """The fields of a MATPOWER case.

    Attributes:
        source: what messages call the case.
        lines: for each table of a text file, the line of each row.
        column_names: for each table under a `%column_names%` comment, those names.
    """

    fields: Mapping[str, Any]
    source: str
    lines: Mapping[str, Sequence[int]] = field(default_factory=dict)
    column_names: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def has(self, name: str) -> bool:
        value = self.fields.get(name)
        return value is not None and 0 not in np.shape(value if hasattr(value, "shape") else 1)

    def place(self, name: str) -> Place:
        lines = self.lines.get(name, ())

        def of_row(index: int) -> str:
            line = f", line {lines[index]}" if index < len(lines) else ""
            return f"{self.source}{line}, {name} row {index + 1}"

        return of_row

    def table(self, name: str, width: int) -> Floats:
        """The field as a matrix of at least `width` columns."""
        if name not in self.fields:
            raise InputError(f"{self.source} is not a MATPOWER case: it defines no {name}")
        try:
            given = np.asarray(self.fields[name])
            values = np.atleast_2d(given.astype(np.float64)) if np.isrealobj(given) else None
        except (TypeError, ValueError):
            values = None
        if values is None or values.ndim != 2:
            raise InputError(f"{self.source}: {name} is not a matrix of real numbers")
        if not values.size:
            return np.zeros((0, width))
        if values.shape[1] < width:
            raise InputError(
                f"{self.place(name)(0)} has {values.shape[1]} columns, but needs at least {width}"
            )
        return values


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
    return assemble(
        buses,
        generators,
        _branches(case),
        source=case.source,
        name=name,
        base_mva=base.item(),
        cost_problem=cost_problem,
        warnings=_left_out(case),
    )


def _named(table: Floats, positions: Mapping[str, int]) -> dict[str, Floats]:
    return {name: table[:, position] for name, position in positions.items()}


def _buses(case: Case) -> Rows:
    bus = case.table("bus", 13)
    kind = bus[:, _BUS_TYPE]
    with located({"bus": case.place("bus")}):
        require("bus", np.isin(kind, (1, 2, 3, 4)), "the bus type is {}, not 1, 2, 3 or 4", kind)
    columns = _named(bus, _BUS) | {"is_reference": kind == _REFERENCE}
    return Rows(columns, kind != _ISOLATED, case.place("bus"))


def _status(case: Case, name: str, column: Floats) -> Floats:
    with located({name: case.place(name)}):
        require(name, np.isfinite(column), "the status is {}", column)
    return column


def _generators(case: Case) -> Rows:
    gen = case.table("gen", 10)
    return Rows(_named(gen, _GEN), _status(case, "gen", gen[:, _GEN_STATUS]) > 0, case.place("gen"))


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
    in_service = _status(case, "branch", branch[:, _BRANCH_STATUS]) != 0
    return Rows(branch_conventions(_named(branch, _BRANCH)), in_service, case.place("branch"))


def _version(case: Case) -> int:
    if not case.has("version"):
        # MATPOWER goes by the width of gen alone, but no version 1 branch table has 13 columns.
        is_new = case.table("gen", 10).shape[1] >= 21 or case.table("branch", 11).shape[1] == 13
        return 2 if is_new else 1
    version = case.table("version", 1)
    if version.size != 1 or version.item() not in (1, 2):
        raise InputError(f"{case.source}: the format version is {version.flat[0]:g}, not 1 or 2")
    return int(version.item())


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
