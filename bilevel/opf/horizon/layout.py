"""The columns and rows of a horizon's program, for one pattern of branches in service."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bilevel.arrays import Bools, Floats, Ints
from bilevel.grid.network import Network
from bilevel.opf.horizon.inputs import OfferBlocks, Ramps, retention
from bilevel.opf.losses.base import LossModel
from bilevel.opf.losses.rows import NetworkRows
from bilevel.solvers.qcqp.lazy import solve_lazily
from bilevel.solvers.qcqp.newton_system import NewtonSystem
from bilevel.solvers.qcqp.program import Builder, Qcqp, Solution
from bilevel.solvers.qcqp.solver import never, solve

_MANY_RAMPS = 45
POWERS = {
    "generation": "generators",
    "block": "blocks",
    **dict.fromkeys(("level", "charge", "discharge", "spill"), "storage"),
    "dc_flow": "dc_lines",
    "bid": "bids",
    "shed": "buses",
}
"""The families of columns that the market chooses, and the tables of their elements."""


class Scales(NamedTuple):
    """One unit of the program in MW, $/MWh, hours of a period, hours of cost, and t/MWh."""

    power: float
    price: float
    hours: float
    weight: float
    emissions: float


class Layout:
    """`columns` and `rows` hold the families, each with a row for each period.

    The rows `supply` say that a bus's devices, less what the network takes, meet its demand.

    Attributes:
        physics: the network of each period.
        left: the rows' left sides.
        right: the right sides that no input changes.
    """

    def __init__(
        self,
        network: Network,
        parts: tuple[OfferBlocks, Ramps, Scales],
        branches_on: Bools,
        physics_of: Callable[[Bools], LossModel],
        is_relaxed: bool = False,
    ) -> None:
        """With `is_relaxed` the rows are linear, and allow whatever the loss model allows."""
        self._network, (self._blocks, self._ramps, self._scales) = network, parts
        self._builder, self._count = Builder(), len(network.horizon)
        self.columns: dict[str, Ints] = {}
        self.rows: dict[str, Ints] = {}
        self.branches_on = branches_on
        self._supply = self._add_rows("supply", len(network.buses))
        self._add_generators()
        self._add_storage()
        self._add_dc_lines_and_demand()
        self.device_columns, self.device_rows = self._builder.column_count, self._builder.row_count
        shifts = self._add_networks(physics_of, is_relaxed)
        self.left = self._builder.finish()
        self.right = np.zeros(self._builder.row_count)
        for rows, values in shifts:
            self.right[rows] = values

    @cached_property
    def system(self) -> NewtonSystem:
        return NewtonSystem(self.left)

    def solve(
        self, program: Qcqp, near: Solution | None, is_over: Callable[[], bool] = never
    ) -> Solution | None:
        """With many ramp limits, only those that the answer comes near are stated."""
        ramps = self.rows["ramp"]
        if len(ramps) > 2 and (ramps >= 0).sum(axis=1).max() >= _MANY_RAMPS:
            return solve_lazily(program, ramps, self.columns["ramp"], near, is_over)
        return solve(program, self.system, near, is_over)

    def _present(self, members: int | Bools) -> Bools:
        shape = self._count, members if isinstance(members, int) else members.shape[-1]
        return np.broadcast_to(True if isinstance(members, int) else members, shape)

    def _add_columns(self, name: str, members: int | Bools) -> Ints:
        return self.columns.setdefault(name, self._builder.columns(self._present(members)))

    def _add_rows(self, name: str, members: int | Bools) -> Ints:
        return self.rows.setdefault(name, self._builder.rows(self._present(members)))

    def _inject(self, buses: Ints, columns: Ints, share: Floats | float) -> None:
        self._builder.add(self._supply[:, self._network.positions(buses)], columns, share)

    def _add_generators(self) -> None:
        network, add, blocks, ramps = self._network, self._builder.add, self._blocks, self._ramps
        units = network.generators
        output = self._add_columns("generation", len(units))
        self._inject(units.bus, output, 1.0)

        total = self._add_rows("block_sum", np.isin(np.arange(len(units)), blocks.unit))
        add(total, output, 1.0)
        add(total[:, blocks.unit], self._add_columns("block", len(blocks.unit)), -1.0)

        is_limited = np.isfinite(ramps.up) | np.isfinite(ramps.down)
        change = self._add_rows("ramp", is_limited)
        add(change, output, 1.0)
        add(change[1:], output[:-1], -1.0)
        add(change, self._add_columns("ramp", is_limited), -1.0)

        once = np.ones((1, 1), dtype=bool)
        self.columns["emitted"], self.rows["emitted"] = (
            make(once & bool(self._scales.emissions))
            for make in (self._builder.columns, self._builder.rows)
        )
        rates = (
            network.by_period("generators.emissions") * network.horizon.emission_weights[:, None]
        )
        add(
            self.rows["emitted"],
            output,
            rates / (self._scales.weight * self._scales.emissions or 1.0),
        )
        add(self.rows["emitted"], self.columns["emitted"], -1.0)

    def _add_storage(self) -> None:
        network, add = self._network, self._builder.add
        storage, hours = network.storage, network.horizon.hours[:, None]
        charge, discharge, level = (
            self._add_columns(name, len(storage)) for name in ("charge", "discharge", "level")
        )
        spill = self._add_columns("spill", network.by_period("storage.inflow_mw") > 0)
        self._inject(storage.bus, discharge, 1.0)
        self._inject(storage.bus, charge, -1.0)
        energy, length = self._add_rows("storage", len(storage)), hours / self._scales.hours
        add(energy, level, 1.0)
        add(energy, np.roll(level, 1, axis=0), -retention(network))
        add(energy, charge, -length * network.by_period("storage.charge_efficiency"))
        add(energy, discharge, length / network.by_period("storage.discharge_efficiency"))
        add(energy, spill, length)

    def _add_dc_lines_and_demand(self) -> None:
        network = self._network
        lines, sent = network.dc_lines, self._add_columns("dc_flow", len(network.dc_lines))
        self._inject(lines.from_bus, sent, -1.0)
        self._inject(lines.to_bus, sent, 1.0 - network.by_period("dc_lines.loss_share"))
        self._inject(network.bids.bus, self._add_columns("bid", len(network.bids)), -1.0)
        can_shed = np.isfinite(network.by_period("buses.shedding_price"))
        self._builder.add(self._supply, self._add_columns("shed", can_shed), 1.0)

    def _add_networks(
        self, physics_of: Callable[[Bools], LossModel], is_relaxed: bool
    ) -> list[tuple[Ints, Floats]]:
        """Periods with the same branches in service are added together."""
        flows, builder = self._add_columns("flow", self.branches_on.shape[1]), self._builder
        power = self._scales.power / self._network.base_mva
        periods: dict[bytes, list[int]] = {}
        for period, is_on in enumerate(self.branches_on):
            periods.setdefault(is_on.tobytes(), []).append(period)
        physics: dict[int, LossModel] = {}
        shifts = []
        self.angle_units = np.ones((self._count, 1))
        for chosen in periods.values():
            is_on = self.branches_on[chosen[0]]
            model = physics_of(is_on)
            physics |= dict.fromkeys(chosen, model)
            part = NetworkRows(
                builder, model.topology, self._supply[chosen], flows[chosen][:, is_on], power
            )
            shifts.append(part.add_ohms_law())
            (model.add_relaxed_rows if is_relaxed else model.add_rows)(part)
            # A branch that is out has its flow held at zero, which has a price.
            lines = self._network.branches
            for end, sign in ((lines.from_bus, -1.0), (lines.to_bus, 1.0)):
                rows = part.rows["balance"][:, self._network.positions(end[~is_on])]
                builder.add(rows, flows[chosen][:, ~is_on], sign)
            self.angle_units[chosen] = part.angle_unit
            for families, own in ((self.columns, part.columns), (self.rows, part.rows)):
                for name, family in own.items():
                    families.setdefault(name, np.full(self._supply.shape, -1))[chosen] = family
        self.physics = [physics[period] for period in range(self._count)]
        return shifts
