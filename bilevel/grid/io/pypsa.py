"""One snapshot of a PyPSA network as a Network."""

from pathlib import Path
from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import InputError, import_extra
from bilevel.files.text import note_read
from bilevel.grid.io.assemble import Rows, assemble
from bilevel.grid.io.foreign import library_call, refuse, remark, stacked
from bilevel.grid.names import numbers_for
from bilevel.grid.network import Network

# PyPSA's per-unit values are on a base of 1 MVA.
_BASE_MVA = 100.0
_BRANCH_KINDS = ("lines", "transformers")


def read_pypsa(path: Path) -> Any:
    """The PyPSA network in a netCDF file or a CSV folder."""
    pypsa = import_extra("pypsa", "pypsa", f"Reading {path}")
    for file in path.glob("*.csv") if path.is_dir() else [path]:
        note_read(file)
    # PyPSA would otherwise go online to look for a newer version of itself.
    offline = pypsa.option_context("general.allow_network_requests", False)
    with library_call("PyPSA", str(path)), offline:
        return pypsa.Network(path.resolve())


def network_from_pypsa(given: Any, source: str, name: str) -> Network:
    """The dispatch problem of the first snapshot. `given` is not changed."""
    with library_call("PyPSA", source):
        _require_representable(given, source)
        snapshot = _Snapshot(given, source)
        return assemble(
            snapshot.buses(),
            snapshot.generators(),
            snapshot.branches(),
            source=source,
            name=name,
            base_mva=_BASE_MVA,
            warnings=snapshot.numbering_warnings + _warnings(given),
            is_renumbered=snapshot.is_renumbered,
        )


class _Snapshot:
    def __init__(self, given: Any, source: str) -> None:
        self._given, self._source = given, source
        names = list(given.buses.index)
        numbers, self.is_renumbered = numbers_for(names)
        self.numbering_warnings = []
        if self.is_renumbered:
            pairs = [f"{name} is {number}" for name, number in zip(names, numbers, strict=True)]
            self.numbering_warnings = remark(pairs, "Buses are numbered in PyPSA's order")
        self._numbers = np.array(numbers, dtype=np.int64)

    def buses(self) -> Rows:
        given, table = self._given, self._given.buses
        voltage = table.v_nom.to_numpy(float)
        drawn, shunts = -given.loads.sign, given.shunt_impedances
        slack_units = _active(given, "generators").query("control == 'Slack'")
        columns = {
            "number": self._numbers,
            "name": table.index,
            "demand_mw": self._per_bus("loads", drawn * self._now("loads", "p_set")),
            "demand_mvar": self._per_bus("loads", drawn * self._now("loads", "q_set")),
            "shunt_mw": self._per_bus("shunt_impedances", -shunts.sign * shunts.g) * voltage**2,
            "shunt_mvar": self._per_bus("shunt_impedances", -shunts.sign * shunts.b) * voltage**2,
            "is_reference": (table.control == "Slack") | table.index.isin(slack_units.bus),
            "base_kv": voltage,
            "v_min": table.v_mag_pu_min.where(table.v_mag_pu_min > 0, 0.9),
            "v_max": table.v_mag_pu_max.where(table.v_mag_pu_max < np.inf, 1.1),
            "in_service": np.ones(len(table)),
        }
        return stacked([columns], [f"bus {name}" for name in table.index], self._source)

    def generators(self) -> Rows:
        table = self._given.generators
        sign, fixed = table.sign.to_numpy(float), self._now("generators", "p_set")
        low, high = (
            np.where(share == 0, 0.0, share * table.p_nom)  # an unlimited unit has p_nom = inf
            for share in (self._now("generators", "p_min_pu"), self._now("generators", "p_max_pu"))
        )
        low, high = sign * np.fmax(low, fixed), sign * np.fmin(high, fixed)
        columns = {
            "bus": self._numbers[self._positions("generators", "bus")],
            "name": table.index,
            "p_min_mw": np.where(sign > 0, low, high),
            "p_max_mw": np.where(sign > 0, high, low),
            "cost_linear": self._now("generators", "marginal_cost") / sign,
            "cost_quadratic": self._now("generators", "marginal_cost_quadratic") / sign**2,
            "in_service": table.active,
        }
        return stacked([columns], [f"generator {name}" for name in table.index], self._source)

    def branches(self) -> Rows:
        ends = {
            kind: [self._numbers[self._positions(kind, end)] for end in ("bus0", "bus1")]
            for kind in _BRANCH_KINDS
        }
        # PyPSA works out standard types and per-unit values in place, so it gets a copy.
        copy = type(self._given)()
        for kind in ("buses", "line_types", "transformer_types", *_BRANCH_KINDS):
            copy.components[kind].static = self._given.components[kind].static.copy()
        copy.calculate_dependent_values()
        parts, labels = [], []
        for kind in _BRANCH_KINDS:
            table = copy.components[kind].static
            tap = table.get("tap_ratio", np.ones(len(table)))
            columns = {
                "name": table.index,
                "from_bus": ends[kind][0],
                "to_bus": ends[kind][1],
                "x": table.x_pu_eff / tap * _BASE_MVA,
                "r": table.r_pu_eff / tap * _BASE_MVA,
                "charging": table.b_pu / _BASE_MVA,
                "rating_mw": table.s_nom * self._now(kind, "s_max_pu"),
                "tap": tap,
                "shift_deg": table.get("phase_shift", np.zeros(len(table))),
                "in_service": table.active,
            }
            parts.append(columns)
            labels += [f"{kind.removesuffix('s')} {name}" for name in table.index]
        return stacked(parts, labels, self._source)

    def _now(self, kind: str, attribute: str) -> Floats:
        """An attribute that may vary in time, at the first snapshot."""
        component = self._given.components[kind]
        values = component.static[attribute].astype(float)
        series = component.dynamic[attribute]
        varying = values.index.intersection(series.columns)
        values[varying] = series[varying].iloc[0] if len(varying) else []
        return values.to_numpy()

    def _positions(self, kind: str, column: str) -> Any:
        buses = self._given.components[kind].static[column]
        positions = self._given.buses.index.get_indexer(buses)
        for name, bus in buses[positions < 0].items():
            raise InputError(f"{self._source}, {kind} {name}: there is no bus {bus}")
        return positions

    def _per_bus(self, kind: str, values: Any) -> Floats:
        weights = np.where(self._given.components[kind].static.active, values, 0.0)
        return np.bincount(self._positions(kind, "bus"), weights, len(self._numbers)).astype(float)


def _active(given: Any, kind: str) -> Any:
    table = given.components[kind].static
    return table[table.active.astype(bool)]


def _require_representable(given: Any, source: str) -> None:
    refuse(source, given.scenarios, "stochastic scenarios", "pass one, from get_scenario")
    refuse(source, given.investment_periods, "investment periods", "pass a single-period network")
    generators = _active(given, "generators")
    remedy = "set committable to False, and active to False for the units that are off"
    refuse(source, generators.index[generators.committable], "unit commitment", remedy)
    for kind, size in (("generators", "p_nom"), ("lines", "s_nom"), ("transformers", "s_nom")):
        table = _active(given, kind)
        remedy = "fix their sizes first, for instance with optimize.fix_optimal_capacities()"
        refuse(source, table.index[table[f"{size}_extendable"]], f"extendable {kind}", remedy)
    remedy = "set active to False to solve without them"
    carrier, lines, links = given.buses.carrier, _active(given, "lines"), _active(given, "links")
    is_not_ac = lines.bus0.isin(carrier.index[carrier != "AC"])
    refuse(source, lines.index[is_not_ac], "lines between buses whose carrier is not AC", remedy)
    is_dc_line = (links.bus0.map(carrier) == "AC") & (links.bus1.map(carrier) == "AC")
    refuse(source, links.index[~is_dc_line], "links to other energy carriers", remedy)
    if hasattr(given, "processes"):
        refuse(source, _active(given, "processes").index, "processes", remedy)


def _warnings(given: Any) -> list[str]:
    generators, shunts = _active(given, "generators"), _active(given, "shunt_impedances")
    transformers = _active(given, "transformers")
    has_ramp = generators[["ramp_limit_up", "ramp_limit_down"]].notna().any(axis=1)
    has_budget = np.isfinite(generators[["e_sum_min", "e_sum_max"]]).any(axis=1)
    type_shift = transformers.type.map(given.transformer_types.phase_shift)
    angle_limited = [
        name
        for kind in _BRANCH_KINDS
        for name in _active(given, kind).query("v_ang_min > -360 or v_ang_max < 360").index
    ]
    remarks = {
        f"Only the first of {len(given.snapshots)} snapshots is read": (
            given.snapshots[:1] if len(given.snapshots) > 1 else []
        ),
        "Links between AC buses (DC lines) are left out": _active(given, "links").index,
        "Storage units are left out, as if idle": _active(given, "storage_units").index,
        "Stores are left out, as if idle": _active(given, "stores").index,
        "Global constraints are left out": given.global_constraints.index,
        "Ramp and energy limits are left out": generators.index[has_ramp | has_budget],
        "Angle limits are left out, as in the optimisation of PyPSA 1.2": angle_limited,
        "Phase shifts apply, as in PyPSA's lpf; the optimisation of PyPSA 1.2 ignores them": (
            transformers.index[type_shift.fillna(transformers.phase_shift) != 0]
        ),
        "Shunt conductances draw power, as in PyPSA's lpf; its optimisation ignores them": (
            shunts.index[shunts.g != 0]
        ),
    }
    return [one for sentence, names in remarks.items() for one in remark(names, sentence)]
