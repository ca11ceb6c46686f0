"""pandapower's sources and flexible loads as generators, with the limits and costs of its OPF."""

from typing import Any

import numpy as np

from bilevel.arrays import Bools, Floats
from bilevel.errors import InputError
from bilevel.grid.checks import CostCurve
from bilevel.grid.io.assemble import Rows
from bilevel.grid.io.foreign import remark, stacked

# Each element's sign as a source of power, in the order of the generators that it becomes.
_SIGNS = {"ext_grid": 1.0, "gen": 1.0, "sgen": 1.0, "storage": -1.0, "load": -1.0}
_POLYNOMIAL = {
    "cost_quadratic": "cp2_eur_per_mw2",
    "cost_linear": "cp1_eur_per_mw",
    "cost_constant": "cp0_eur",
}


def is_flexible(net: Any, element: str) -> Bools:
    """Which rows the OPF may dispatch. An external grid's flag concerns only its voltage."""
    table = net[element]
    by_default = element in ("ext_grid", "gen")
    if element == "ext_grid" or "controllable" not in table:
        return np.full(len(table), by_default)
    return np.array(table.controllable.astype(object).fillna(by_default), dtype=bool)


def generator_rows(net: Any, source: str) -> Rows:
    """The generators, with pandapower's own bus indices."""
    parts, labels = [], []
    for element in _SIGNS:
        table, flexible = net[element], is_flexible(net, element)
        if element == "load":
            table, flexible = table[flexible], flexible[flexible]
        parts.append(
            _limits(table, element, flexible)
            | costs_of(net, table, element, flexible, _SIGNS[element], source)
            | {"name": names_of(table), "kind": _kinds(table, element)}
        )
        labels += [f"{element} {index}" for index in table.index]
    return stacked(parts, labels, source)


def names_of(table: Any, column: str = "name") -> Any:
    """Each row's name, "" for none. A column of whole numbers with gaps is stored as floats."""
    given = table[column] if column in table else table.assign(name=None)["name"]
    names = [f"{one:.15g}" if isinstance(one, float) else str(one) for one in given]
    return np.where(given.isna(), "", np.array(names, dtype=object))


def _kinds(table: Any, element: str) -> Any:
    if element in ("gen", "sgen") and "type" in table:  # an sgen's may be how it is wired
        return table["type"].where(~table["type"].isin(["wye", "delta"])).to_numpy(object)
    return np.full(len(table), element, dtype=object)


def unit_warnings(net: Any) -> list[str]:
    fixed = net.gen[~is_flexible(net, "gen") & net.gen.in_service]
    stepped = [
        f"{row.et} {row.element}"
        for row in net.pwl_cost.itertuples()
        if _SIGNS.get(row.et, 1) < 0 and row.power_type == "p" and len(row.points) > 1
    ]
    costs = net.poly_cost[net.poly_cost.et.isin(["load", "storage", "dcline"])]
    is_concave = costs.cp2_eur_per_mw2 < 0
    is_affected = (costs.cp2_eur_per_mw2 != 0) | (costs.cp0_eur != 0)
    names = costs.et + " " + costs.element.astype(str)
    remarks = {
        "The quadratic and constant costs of these are read as written; pandapower's own OPF "
        "changes their signs": names[is_affected & ~is_concave].tolist(),
        "The costs of these are convex only as pandapower's own OPF reads them, so here too their "
        "quadratic and constant terms change sign": names[is_concave].tolist(),
        "As in pandapower's OPF, scaling is not applied to these gens that are not "
        "controllable": fixed.index[fixed.scaling != 1],
        "These piecewise-linear costs are read as functions of consumption, and pandapower's own "
        "OPF may differ": stepped,
    }
    return [one for sentence, found in remarks.items() for one in remark(found, sentence)]


def column_of(table: Any, name: str, default: float) -> Floats:
    if name not in table:
        return np.full(len(table), default)
    return table[name].astype(float).fillna(default).to_numpy()


def _limits(table: Any, element: str, flexible: Bools) -> dict[str, Any]:
    columns = {"bus": table.bus.to_numpy(float), "in_service": table.in_service.to_numpy(bool)}
    scaling = 1.0 if element == "gen" else column_of(table, "scaling", 1.0)
    for kind, unit in (("p", "mw"), ("q", "mvar")):
        # A gen regulates its voltage even when its active power is fixed.
        is_free = flexible | (element == "gen" and kind == "q")
        fixed = column_of(table, f"{kind}_{unit}", np.nan if kind == "p" else 0.0) * scaling
        low = np.where(is_free, column_of(table, f"min_{kind}_{unit}", -np.inf), fixed)
        high = np.where(is_free, column_of(table, f"max_{kind}_{unit}", np.inf), fixed)
        low, high = (low, high) if _SIGNS[element] > 0 else (-high, -low)
        columns |= {f"{kind}_min_{unit}": low, f"{kind}_max_{unit}": high}
    return columns


def costs_of(
    net: Any, table: Any, element: str, flexible: Bools, sign: float, source: str
) -> dict[str, Any]:
    """The cost columns, for a power that is `sign` times the element's own."""
    priced = table.index if element == "gen" else table.index[flexible]
    polynomial, piecewise = (
        costs[(costs.et == element) & costs.element.isin(priced)].set_index("element")
        for costs in (net.poly_cost, net.pwl_cost[net.pwl_cost.power_type == "p"])
    )
    with_cost = polynomial.index.append(piecewise.index)
    if with_cost.has_duplicates:
        raise InputError(f"{source}, {element} {with_cost[with_cost.duplicated()][0]}: two costs")
    columns = {
        ours: polynomial[theirs].reindex(table.index, fill_value=0.0).to_numpy(float)
        for ours, theirs in _POLYNOMIAL.items()
    }
    columns["cost_linear"] = sign * columns["cost_linear"]
    if element in ("load", "storage", "dcline"):
        # People write a negative quadratic to undo what pandapower's OPF does to its sign.
        flip = np.where(columns["cost_quadratic"] < 0, -1.0, 1.0)
        columns |= {name: flip * columns[name] for name in ("cost_quadratic", "cost_constant")}
    curves = np.empty(len(table), dtype=object)
    curves.fill(())
    for index, segments in piecewise.points.items():
        curves[table.index.get_loc(index)] = _curve(segments, sign, f"{source}, {element} {index}")
    return columns | {"cost_curve": curves}


def _curve(segments: Any, sign: float, place: str) -> CostCurve:
    """Points from pandapower's [start, end, slope] segments; the first one's line meets (0, 0)."""
    points = [(segments[0][0], segments[0][0] * segments[0][2])]
    for start, end, slope in segments:
        if start != points[-1][0]:
            raise InputError(f"{place}: the cost segment from {start} MW does not join the last")
        points.append((end, points[-1][1] + (end - start) * slope))
    return tuple((sign * power, cost) for power, cost in points)[:: int(sign)]
