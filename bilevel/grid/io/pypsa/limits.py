"""What a PyPSA network asks for beyond a dispatch, and its global constraints."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bilevel.grid.io.foreign import refuse, remark
from bilevel.grid.io.pypsa.components import Components

_SIZES = {"generators": "p_nom", "links": "p_nom", "storage_units": "p_nom", "stores": "e_nom"}
_SIZES |= {"lines": "s_nom", "transformers": "s_nom"}
_OPTION = "pass --dispatch-only (in Python or a study file, dispatch_only) to"


def dispatch_warnings(parts: Mapping[str, Components], source: str, is_chosen: bool) -> list[str]:
    """What becomes of investment and commitment, if the user chose to do without them."""
    warnings = []
    for kind, size in _SIZES.items():
        names, what = (
            parts[kind].active(parts[kind].static[f"{size}_extendable"]),
            kind.replace("_", " "),
        )
        if not is_chosen:
            refuse(source, names, f"extendable {what}", f"{_OPTION} take them at their {size}")
        warnings += remark(names, f"These extendable {what} are taken at their {size}")
    for kind in ("generators", "links"):
        names = parts[kind].active(parts[kind].static.committable)
        if not is_chosen:
            refuse(source, names, "unit commitment", f"{_OPTION} let them run anywhere from 0 MW")
        warnings += remark(
            names,
            f"These committable {kind} may run anywhere from 0 MW, with no costs or times of "
            "starting, stopping or standing by",
        )
    return warnings


def emission_limit(
    given: Any, parts: Mapping[str, Components], left_out: list[str]
) -> tuple[Any, float]:
    """Tonnes per MWh of fuel by carrier, and the cap on them."""
    limits = given.global_constraints
    is_cap = (limits.type == "primary_energy") & (limits.sense == "<=")
    is_cap &= limits.investment_period.isna() & limits.carrier_attribute.isin(
        given.carriers.columns
    )
    attribute = next(iter(limits.carrier_attribute[is_cap]), "co2_emissions")
    is_cap &= limits.carrier_attribute == attribute
    left_out += remark(limits.index[~is_cap], "These global constraints are left out")
    tonnes = given.carriers[attribute].astype(float)
    emitting = tonnes.index[tonnes != 0]
    for kind, cyclic in (("storage_units", "cyclic_state_of_charge"), ("stores", "e_cyclic")):
        table = parts[kind].static
        carrier = table.carrier
        if kind == "stores":
            carrier = carrier.where(carrier != "", table.bus.map(given.buses.carrier))
        left_out += remark(
            parts[kind].active(carrier.isin(emitting) & ~table[cyclic] & is_cap.any()),
            "What this storage emits is left out of the emission cap",
        )
    # PyPSA drops a cap that nothing counts towards.
    is_counted = len(parts["generators"].active(parts["generators"].static.carrier.isin(emitting)))
    return tonnes, float(limits.constant[is_cap].min()) if is_cap.any() and is_counted else np.inf
