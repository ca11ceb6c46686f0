"""What a result says of storage, DC lines, bids, ramps and shedding, and of who gains what."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bilevel.arrays import Floats
from bilevel.grid.network import Network
from bilevel.records import Record


def _none() -> Floats:
    return field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DeviceOutcome:
    """Arrays follow the network's tables. In a market with none of these parts they are empty.

    A limit's price is what one more unit of it would save, in $/MWh. Where one array stands for
    two limits, it is positive at the upper one and negative at the lower.

    Attributes:
        shed_mw: by bus, the demand that is not served.
        ramp_price: by generator, the price of its ramp limits into the period.
        branches_out: by branch, 1 where it is out of service.
        block_mw, block_price: by offer block, in the order of `offer_blocks`.
        offer_blocks: each block's generator row, and its number there.
        charge_mw, discharge_mw, spill_mw, level_mwh: by storage unit; the level is at the end.
        storage_value: what one more MWh in store would save.
        charge_limit_price, discharge_limit_price, level_limit_price: of its limits.
        dc_flow_mw, dc_delivered_mw, dc_limit_price: by DC line; what it takes and delivers.
        bid_mw, bid_limit_price: by bid.
        emissions: tonnes.
        emission_cap_price: $ per tonne.
    """

    # ruff: noqa: RUF009
    shed_mw: Floats = _none()
    ramp_price: Floats = _none()
    branches_out: Floats = _none()
    block_mw: Floats = _none()
    block_price: Floats = _none()
    charge_mw: Floats = _none()
    discharge_mw: Floats = _none()
    spill_mw: Floats = _none()
    level_mwh: Floats = _none()
    storage_value: Floats = _none()
    charge_limit_price: Floats = _none()
    discharge_limit_price: Floats = _none()
    level_limit_price: Floats = _none()
    dc_flow_mw: Floats = _none()
    dc_delivered_mw: Floats = _none()
    dc_limit_price: Floats = _none()
    bid_mw: Floats = _none()
    bid_limit_price: Floats = _none()
    offer_blocks: tuple[tuple[int, int], ...] = ()
    emissions: float = 0.0
    emission_cap_price: float = 0.0


DEVICE_COLUMNS: dict[str, dict[str, str]] = {
    "buses": {"shed_mw": "shed_mw"},
    "generators": {"ramp_price": "ramp_price"},
    "branches": {"is_out": "branches_out"},
    "offer_blocks": {"p_mw": "block_mw", "limit_price": "block_price"},
    "storage": {
        name: name
        for name in (
            *("charge_mw", "discharge_mw", "spill_mw", "level_mwh", "storage_value"),
            *("charge_limit_price", "discharge_limit_price", "level_limit_price"),
        )
    },
    "dc_lines": {
        "flow_mw": "dc_flow_mw",
        "delivered_mw": "dc_delivered_mw",
        "limit_price": "dc_limit_price",
    },
    "bids": {"p_mw": "bid_mw", "limit_price": "bid_limit_price"},
}
"""By table and column, the field that fills it."""


def with_devices(
    tables: Mapping[str, Record], network: Network, found: DeviceOutcome
) -> dict[str, Record]:
    """The columns of a result's tables, with those of the parts that its market has."""
    tables = dict(tables)
    for name, columns in DEVICE_COLUMNS.items():
        values = {column: getattr(found, source) for column, source in columns.items()}
        if all(one.size for one in values.values()):
            tables[name] = (tables.get(name) or _keys(name, network, found)) | values
    return tables


def _keys(name: str, network: Network, found: DeviceOutcome) -> Record:
    if name == "offer_blocks":
        return dict(zip(("row", "block"), np.transpose(found.offer_blocks), strict=True))
    table = network.table(name)
    ends = ("from_bus", "to_bus") if name == "dc_lines" else ("bus",)
    return {"row": table.keys, **table.name_column(), **{end: getattr(table, end) for end in ends}}
