"""pandapower's DC lines, and its storage where the level matters."""

from copy import deepcopy
from dataclasses import replace
from typing import Any

import numpy as np

from bilevel.errors import import_extra
from bilevel.grid.io.assemble import Rows
from bilevel.grid.io.dc_line_costs import with_curves_as_segments
from bilevel.grid.io.foreign import remark, stacked
from bilevel.grid.io.pandapower.units import column_of, costs_of, is_flexible, names_of


def dc_line_rows(net: Any, source: str, warnings: list[str]) -> Rows:
    """With pandapower's own bus indices. Its OPF takes `loss_percent` of what arrives."""
    table = net.dcline
    arriving = 1 / (1 + column_of(table, "loss_percent", 0.0) / 100)
    fixed, most = column_of(table, "loss_mw", 0.0), column_of(table, "max_p_mw", np.inf)
    is_backwards = _runs_backwards(net)
    columns = {
        "from_bus": table.from_bus.to_numpy(float),
        "to_bus": table.to_bus.to_numpy(float),
        "p_min_mw": np.where(is_backwards, np.maximum(-most, fixed - most / arriving), fixed),
        "p_max_mw": np.where(is_backwards, 0.0, most),
        "loss_share": 1 - arriving,
        "loss_mw": fixed * arriving,
        "name": names_of(table),
        "in_service": table.in_service.to_numpy(bool),
    } | costs_of(net, table, "dcline", np.ones(len(table), bool), 1.0, source)
    warnings += remark(
        table.index[is_backwards & table.in_service & (table.p_mw == 0)],
        "As in pandapower's OPF, these DC lines run only from to_bus to from_bus, since their "
        "p_mw is not above 0",
    )
    warnings += remark(
        table.index[(fixed != 0) & table.in_service & (net.sn_mva != 1)],
        "The loss_mw of these DC lines is read as MW; pandapower's OPF multiplies it by sn_mva",
    )
    rows = stacked([columns], [f"dcline {index}" for index in table.index], source)
    return with_curves_as_segments(rows, warnings)


def _runs_backwards(net: Any) -> Any:
    """Releases of pandapower differ in this, so the installed one is asked."""
    auxiliary = import_extra("pandapower.auxiliary", "pandapower", "Reading a DC line")
    ends = deepcopy(net)
    ends.gen, ends.dcline["max_p_mw"] = ends.gen.iloc[:0], 1.0
    auxiliary._add_dcline_gens(ends)
    return ends.gen.min_p_mw.to_numpy(float)[::2] < 0


def storage_rows(net: Any, units: Rows, source: str, warnings: list[str]) -> tuple[Rows, Rows]:
    """Controllable storage with a level, which pandapower's OPF does not have; and the generators,
    without those that stood for it."""
    table = net.storage
    own = np.flatnonzero(units.columns["kind"] == "storage")
    given = {name: values[own] for name, values in units.columns.items()}
    most, least = column_of(table, "max_e_mwh", np.nan), column_of(table, "min_e_mwh", 0.0)
    is_linear = (given["cost_quadratic"] == 0) & (given["cost_constant"] == 0)
    is_linear &= np.array([not curve for curve in given["cost_curve"]], dtype=bool)
    is_free = is_flexible(net, "storage") & units.in_service[own]
    is_fit = is_free & is_linear & (most >= 0) & (given["p_min_mw"] <= 0) & (given["p_max_mw"] >= 0)
    share = column_of(table, "soc_percent", np.nan) / 100
    columns = {
        "bus": given["bus"],
        "name": given["name"],
        "energy_mwh": most,
        "energy_min_mwh": least,
        "initial_mwh": np.where(np.isnan(share), least, share * most),
        "discharge_mw": given["p_max_mw"],
        "charge_mw": -given["p_min_mw"],
        "cost_linear": given["cost_linear"],
        "charge_cost": -given["cost_linear"],
        "in_service": is_fit,
    }
    warnings += remark(
        table.index[is_fit & np.isnan(share)], "With no soc_percent, these start empty"
    )
    in_service = units.in_service.copy()
    in_service[own[is_fit]] = False
    rows = stacked([columns], [f"storage {index}" for index in table.index], source)
    return rows, replace(units, in_service=in_service)
