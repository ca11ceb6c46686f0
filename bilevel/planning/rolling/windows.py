"""One window of a long horizon: the market that it clears, and what it hands to the next."""

import base64
import zlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bilevel.arrays import Floats
from bilevel.grid.devices import Storage
from bilevel.grid.network import Network
from bilevel.opf.market import solve_opf
from bilevel.planning.rolling.result import BY_ELEMENT, BY_PERIOD, width_of
from bilevel.records import Record, plain


class State(NamedTuple):
    """What the windows so far leave behind.

    Attributes:
        output_mw, level_mwh: at the end of the last period; None before the first answer.
        cycle_mwh: the level that cyclic storage chose to start from.
        emitted: tonnes.
    """

    output_mw: list[float] | None = None
    level_mwh: list[float] | None = None
    cycle_mwh: list[float] | None = None
    emitted: float = 0.0


@dataclass(frozen=True)
class Windows:
    """Clears the window that starts at a period. Its answer is plain data, for a checkpoint."""

    network: Network
    length: int
    overlap: int
    losses: str
    b_loss: str
    method: str

    @property
    def starts(self) -> range:
        return range(0, len(self.network.horizon), self.length)

    def __call__(self, start: int, state: State = State()) -> Record:  # noqa: B008
        market = self._market(start, state)
        result = solve_opf(market, self.losses, self.b_loss, method=self.method)
        count = min(self.length, len(market.horizon))
        block: Record = {
            "row": {
                "period": market.horizon.labels[0],
                "periods": count,
                "status": result.status,
                "cost": None,
                "emission_cap_price": result.emission_cap_price,
                "message": result.message,
            },
            "warnings": [one for one in result.warnings if one not in market.warnings],
            "state": state._replace(output_mw=None),
        }
        if result.status.has_answer:
            kept = {name: getattr(result, name)[:count] for name in (*BY_ELEMENT, *BY_PERIOD)}
            block["arrays"] = {name: _packed(one) for name, one in kept.items() if one.size}
            block["row"]["cost"] = market.horizon.weights[:count] @ kept["period_costs"]
            emitted = market.horizon.emission_weights[:count] @ kept["period_emissions"]
            block["state"] = State(
                kept["dispatch_mw"][-1],
                kept["level_mwh"][-1],
                state.cycle_mwh or result.level_mwh[-1],
                state.emitted + emitted,
            )
        return plain(block)

    def _market(self, start: int, state: State) -> Network:
        network, horizon = self.network, self.network.horizon
        stop = min(start + self.length + self.overlap, len(horizon))
        market = network.select_periods(slice(start, stop))
        units = market.generators
        if start:
            around = horizon.select(slice(start - 1, start + 1))
            stays_on = around.values("generators.in_service", units).all(axis=0)
            before = np.nan if state.output_mw is None else state.output_mw
            units = replace(units, p_initial_mw=np.where(stays_on, before, np.nan))
        # With an overlap a window may use more or less than its share, so what is left is shared.
        weights, cap = horizon.emission_weights, network.emission_cap
        rest = weights[start if self.overlap else 0 :].sum()
        if cap < np.inf and rest:
            cap = (cap - state.emitted * bool(self.overlap)) * weights[start:stop].sum() / rest
        storage = _carried(market, state, is_last=stop == len(horizon))
        return replace(market, generators=units, storage=storage, emission_cap=cap)

    def arrays(self, blocks: list[Record]) -> dict[str, Floats]:
        """Over the whole horizon."""
        network, count = self.network, len(self.network.horizon)
        arrays: dict[str, Floats]
        arrays = {name: np.zeros((count, width_of(network, name))) for name in BY_ELEMENT}
        arrays |= {name: np.zeros(count) for name in BY_PERIOD}
        for start, block in zip(self.starts, blocks, strict=True):
            for name, whole in arrays.items():
                part = whole[start : start + self.length]
                if "arrays" not in block:
                    part[:] = np.nan
                elif name in block["arrays"]:
                    part[:] = _unpacked(block["arrays"][name]).reshape(part.shape)
        return arrays


def _carried(market: Network, state: State, is_last: bool) -> Storage:
    """Storage starts where it was left. A cyclic unit ends each window as full as it began the
    first, or fuller."""
    storage = market.storage
    final = storage.final_mwh if is_last else np.full(len(storage), -np.inf)
    if not state.level_mwh:
        return replace(storage, final_mwh=final)
    # A first period has no standing loss, but this one is not the first of the whole.
    kept = (1 - market.by_period("storage.standing_loss")[0]) ** market.horizon.hours[0]
    initial, limits = kept * state.level_mwh, market.by_period("storage.energy_mwh")
    cycle = np.minimum(np.array(state.cycle_mwh), limits[-1])
    final = np.where(storage.is_cyclic, np.maximum(final, cycle), final)
    # Where a series gives the limits, the table's capacity only has to hold these levels.
    series = market.horizon.series.get("storage.energy_mwh")
    has_series = np.isin(storage.row, series.keys if series else ())
    size = np.max([storage.energy_mwh, initial, final], axis=0)
    size = np.where(has_series, size, storage.energy_mwh)
    return replace(
        storage,
        energy_mwh=size,
        initial_mwh=np.minimum(initial, size),
        final_mwh=final,
        is_cyclic=np.zeros(len(storage), dtype=bool),
    )


def _packed(values: Floats) -> str:
    return base64.b64encode(zlib.compress(values.astype("<f8").tobytes(), 1)).decode()


def _unpacked(text: str) -> Floats:
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), "<f8")
