"""MATPOWER's DC lines and PowerModels' storage, with those programs' equations."""

from dataclasses import replace

import numpy as np

from bilevel.errors import InputError
from bilevel.grid.io.assemble import Rows, attached
from bilevel.grid.io.dc_line_costs import with_curves_as_segments
from bilevel.grid.io.matpower.case import Case
from bilevel.grid.io.matpower.costs import cost_columns
from bilevel.grid.periods import Periods

_DC_STATUS, _PMIN, _PMAX, _LOSS0, _LOSS1 = 2, 9, 10, 15, 16
_STORAGE = "storage_bus ps qs energy energy_rating charge_rating discharge_rating"
_STORAGE += " charge_efficiency discharge_efficiency thermal_rating qmin qmax r x p_loss q_loss"
_STORAGE += " status"


def dc_line_rows(case: Case, warnings: list[str]) -> Rows:
    table = case.table("dcline", _LOSS1 + 1)
    in_service = case.status("dcline", table[:, _DC_STATUS]) > 0
    fixed, share = table[:, _LOSS0], table[:, _LOSS1]
    columns = {"from_bus": table[:, 0], "to_bus": table[:, 1]}
    columns |= {"loss_mw": fixed, "loss_share": share}
    for name, limit in (("p_min_mw", table[:, _PMIN]), ("p_max_mw", table[:, _PMAX])):
        # MATPOWER holds a negative limit at the `to` end, which is then the one that sends.
        kept = np.where(share < 1, 1 - share, 1.0)
        columns[name] = np.where(limit < 0, (limit + fixed) / kept, limit)
    rows = Rows(columns | case.names("dcline", len(table)), in_service, case.place("dcline"))
    if not case.has("dclinecost"):
        return rows
    costs, place = case.table("dclinecost", 4), case.place("dclinecost")
    if len(costs) != len(table):
        raise InputError(f"{place(0)}: dclinecost has {len(costs)} rows, but dcline {len(table)}")
    priced = replace(rows, columns=rows.columns | cost_columns(costs, in_service, place))
    return with_curves_as_segments(priced, warnings)


def storage_rows(case: Case, buses: Rows) -> tuple[Rows, Rows]:
    """As in PowerModels' DC model; and the buses, at which the standby losses are drawn."""
    names = list(case.column_names.get("storage", _STORAGE.split()))
    table, place = case.table("storage", 1), case.place("storage")
    if table.shape[1] != len(names):
        raise InputError(f"{place(0)} has {table.shape[1]} columns, not {len(names)}")
    given = dict(zip(names, table.T, strict=True))
    standby, limit = given.get("p_loss", np.zeros(len(table))), given.get("thermal_rating", np.inf)
    try:
        columns = {
            "bus": given["storage_bus"],
            "energy_mwh": given["energy_rating"],
            "initial_mwh": given["energy"],
            "charge_mw": np.minimum(given["charge_rating"], limit - standby),
            "discharge_mw": np.minimum(given["discharge_rating"], limit + standby),
            "charge_efficiency": given["charge_efficiency"],
            "discharge_efficiency": given["discharge_efficiency"],
        }
    except KeyError as error:
        raise InputError(f"{place(0)}: the %column_names% line lacks {error.args[0]}") from None
    in_service = case.status("storage", given.get("status", np.ones(len(table)))) > 0
    rows = Rows(columns | case.names("storage", len(table)), in_service, place)
    rows, shunts = attached(rows, buses, "bus"), buses.columns["shunt_mw"].copy()
    for at in np.flatnonzero(rows.in_service & (standby != 0)):
        shunts[buses.columns["number"] == columns["bus"][at]] += standby[at]
    return rows, replace(buses, columns=buses.columns | {"shunt_mw": shunts})


def elapsed_time(case: Case) -> Periods | None:
    """The one period of a PowerModels case, if it is not an hour."""
    hours = case.table("time_elapsed", 1).ravel() if case.has("time_elapsed") else np.ones(1)
    if hours.size != 1 or not 0 < hours[0] < np.inf:
        raise InputError(f"{case.source}: time_elapsed must be one number of hours, above 0")
    return None if hours[0] == 1 else Periods(hours)
