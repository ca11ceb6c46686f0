"""PyPSA's generators, links and storage as our columns, with the equations of its `optimize`."""

from typing import Any

import numpy as np

from bilevel.arrays import Bools, Floats
from bilevel.grid.io.foreign import remark
from bilevel.grid.io.pypsa.components import Components

Columns = dict[str, Any]


def _range(units: Components) -> tuple[Floats, Floats]:
    """The least and most of `p`. A committable one may be off."""
    low, high = units.times("p_min_pu", "p_nom"), units.times("p_max_pu", "p_nom")
    may_stop = units.static.committable.to_numpy(bool)
    low, high = (
        np.where(may_stop, np.minimum(low, 0), low),
        np.where(may_stop, np.maximum(high, 0), high),
    )
    return np.fmax(low, units["p_set"]), np.fmin(high, units["p_set"])


def generator_columns(units: Components, hours: Floats, tonnes: Any) -> Columns:
    """`tonnes` are per MWh of fuel, by carrier."""
    sign, size = units["sign"], units["p_nom"]
    is_source, (low, high) = sign > 0, _range(units)
    # PyPSA's limits are per snapshot. Ours are per hour.
    up, down = (
        np.nan_to_num(np.abs(sign) * units.times(name, "p_nom") / hours, nan=np.inf, posinf=np.inf)
        for name in ("ramp_limit_up", "ramp_limit_down")
    )
    fuel = units.static.carrier.map(tonnes).fillna(0.0).to_numpy(float)
    was_off = np.where(units.static.committable, np.nan, 0.0)
    return {
        "bus": units.buses(),
        "name": units.names,
        "kind": units.static.carrier.to_numpy(object),
        "p_min_mw": sign * np.where(is_source, low, high),
        "p_max_mw": sign * np.where(is_source, high, low),
        "cost_linear": units["marginal_cost"] / sign,
        "cost_quadratic": units["marginal_cost_quadratic"] / sign**2,
        "ramp_up_mw": np.where(is_source, up, down),
        "ramp_down_mw": np.where(is_source, down, up),
        "p_initial_mw": sign * np.where(units["up_time_before"] > 0, units["p_init"], was_off),
        "emissions": np.where(fuel == 0, 0.0, fuel / units["efficiency"] / sign),
        "in_service": units.is_active,
        "size": np.where((sign == 1) & ~units.has("p_set"), size, np.nan),
    }


def link_columns(links: Components, left_out: list[str]) -> Columns:
    ports = links.static.filter(regex=r"^bus([2-9]|\d\d+)$").fillna("")
    is_unfit = {
        "Links with more than two buses": (ports != "").any(axis=1).to_numpy(),
        "Links with a negative efficiency": (links["efficiency"] < 0).any(axis=0),
    }
    is_delayed = links.static.get("delay", 0) != np.zeros(len(links))
    left_out += remark(links.active(is_delayed), "The delays of these links are left out")
    has_ramp = links.has("ramp_limit_up", "ramp_limit_down")
    left_out += remark(links.active(has_ramp), "The ramp limits of these links are left out")
    low, high = _range(links)
    return {
        "from_bus": links.buses("bus0"),
        "to_bus": links.buses("bus1"),
        "name": links.names,
        "p_min_mw": low,
        "p_max_mw": high,
        "loss_share": 1 - links["efficiency"],
        "cost_linear": links["marginal_cost"],
        "cost_quadratic": links["marginal_cost_quadratic"],
        "in_service": _fit(links, is_unfit, left_out),
    }


def storage_unit_columns(units: Components, left_out: list[str]) -> Columns:
    into, out = units["efficiency_store"], units["efficiency_dispatch"]
    is_odd = (into > 1) | (into < 0) | (out > 1) | (out <= 0)
    is_unfit: Columns = {"Storage units whose efficiency is not a share": is_odd.any(axis=0)}
    size = units.times("max_hours", "p_nom")
    return {
        "discharge_mw": units.times("p_max_pu", "p_nom"),
        "charge_mw": -units.times("p_min_pu", "p_nom"),
        "discharge_efficiency": out,
        "charge_efficiency": into,
        "inflow_mw": units["inflow"],
        "is_cyclic": units.static.cyclic_state_of_charge.to_numpy(bool),
        "initial_mwh": units["state_of_charge_initial"],
        "energy_min_mwh": np.fmax(0.0, units["state_of_charge_set"]),
        "energy_mwh": np.fmin(size, units["state_of_charge_set"]),
        "charge_cost": np.zeros(len(units)),
        "spill_cost": units["spill_cost"],
    } | _storage_columns(units, is_unfit, left_out)


def store_columns(stores: Components, left_out: list[str]) -> Columns:
    """A store has no limit on its power, and its cost is on what it gives, net."""
    ones = np.ones(len(stores))
    left_out += remark(
        stores.active(stores["marginal_cost_quadratic"].any(axis=0)),
        "The quadratic costs of these stores are left out while they fill",
    )
    return {
        "discharge_mw": np.inf * ones,
        "charge_mw": np.inf * ones,
        "discharge_efficiency": ones,
        "charge_efficiency": ones,
        "inflow_mw": 0 * ones,
        "is_cyclic": stores.static.e_cyclic.to_numpy(bool),
        "initial_mwh": stores["e_initial"],
        "energy_min_mwh": np.fmax(stores.times("e_min_pu", "e_nom"), stores["e_set"]),
        "energy_mwh": np.fmin(stores.times("e_max_pu", "e_nom"), stores["e_set"]),
        "charge_cost": -stores["marginal_cost"],
        "spill_cost": 0 * ones,
    } | _storage_columns(stores, {}, left_out)


def _storage_columns(units: Components, is_unfit: dict[str, Bools], left_out: list[str]) -> Columns:
    is_scheduled = units.has("p_set", "p_dispatch_set", "p_store_set")
    left_out += remark(
        units.active(is_scheduled), "The power set points of this storage are left out"
    )
    is_unfit["Storage units and stores whose sign is not 1"] = units["sign"][0] != 1
    return {
        "bus": units.buses(),
        "name": units.names,
        "standing_loss": units["standing_loss"],
        "cost_linear": units["marginal_cost"],
        "cost_quadratic": units["marginal_cost_quadratic"],
        "holding_cost": units["marginal_cost_storage"],
        "in_service": _fit(units, is_unfit, left_out),
    }


def _fit(components: Components, is_unfit: dict[str, Bools], left_out: list[str]) -> Bools:
    for what, where in is_unfit.items():
        left_out += remark(components.active(where), f"{what} are left out")
    return components.is_active & ~np.any([*is_unfit.values()], axis=0)
