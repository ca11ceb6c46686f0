"""A day of RTS-GMLC in PyPSA. Its series and ramps are read here, not by our readers."""

import logging
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from bilevel import load_case

KINDS = ("wind", "pv", "rtpv", "hydro")


def case_arguments(folder: Path) -> dict[str, Any]:
    return {
        "source": folder / "RTS_GMLC.m",
        "load": folder / "DAY_AHEAD_regional_Load.csv",
        "available_mw": [folder / f"DAY_AHEAD_{kind}.csv" for kind in KINDS],
    }


def day_by_pypsa(folder: Path, day: str) -> tuple[float, Any]:
    """The lossless cost and prices, with no minimum outputs."""

    def hours(file: Path) -> Any:
        table = pd.read_csv(file)
        is_that_day = pd.to_datetime(table[["Year", "Month", "Day"]]) == day
        return table[is_that_day].iloc[:, 4:].reset_index(drop=True)

    files = case_arguments(folder)
    case = load_case(files["source"])
    grid: Any = pypsa.Network(snapshots=range(24))
    available = pd.concat(map(hours, files["available_mw"]), axis=1)
    buses, lines = pd.read_csv(folder / "bus.csv", index_col=0), case.branches
    shares = buses["MW Load"] / buses.groupby("Area")["MW Load"].transform("sum")
    names = list(buses.index.astype(str))
    load = hours(files["load"])[buses.Area.astype(str)].set_axis(names, axis=1) * shares.to_numpy()
    grid.add("Bus", names)
    grid.add("Load", names, bus=names, p_set=load)
    ends = {"bus0": lines.from_bus.astype(str), "bus1": lines.to_bus.astype(str)}
    grid.add("Line", lines.row.astype(str), **ends, x=lines.x * lines.tap, s_nom=lines.rating_mw)
    grid.add("Link", "DC", bus0="113", bus1="316", p_nom=100, p_min_pu=-1)
    constant = _add_units(grid, case, available, pd.read_csv(folder / "gen.csv", index_col=0))
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            assert grid.optimize(log_to_console=False)[0] == "ok"
    finally:
        logging.disable(logging.NOTSET)
    return grid.objective + 24 * constant, grid.buses_t.marginal_price[names].to_numpy()


def _add_units(grid: Any, case: Any, available: Any, data: Any) -> float:
    """A unit is its offer blocks at a bus of its own, behind a link that has its ramp limit.
    Gives the cost of all at no output."""
    units = case.generators.joined(case.idle_generators)
    blocks, constant = [], 0.0
    rows = [
        at for at, name in enumerate(units.name) if at < len(case.generators) or name in available
    ]
    rows = [at for at in rows if units.p_max_mw[at] > 0]
    names = [units.name[at] for at in rows]
    for name, at in zip(names, rows, strict=True):
        output, cost = np.array(units.cost_curve[at]).T
        slopes = np.maximum.accumulate(np.diff(cost) / np.diff(output))
        constant += cost[0] - slopes[0] * output[0]
        widths = np.diff([0, *output[1:-1], 1e4])
        blocks += [
            (f"{name} {k}", name, *one) for k, one in enumerate(zip(widths, slopes, strict=True))
        ]
    table = pd.DataFrame(blocks, columns=["name", "bus", "p_nom", "marginal_cost"]).set_index(
        "name"
    )
    sizes = pd.Series(units.p_max_mw[rows], names)
    ramps = 60 * data["Ramp Rate MW/Min"][names] / sizes
    grid.add("Bus", names)
    grid.add("Generator", table.index, **table)
    grid.add(
        "Link",
        names,
        bus0=names,
        bus1=units.bus[rows].astype(str),
        p_nom=sizes,
        p_max_pu=(available / sizes)[names].fillna(1.0),
        ramp_limit_up=ramps,
        ramp_limit_down=ramps,
    )
    return float(constant)
