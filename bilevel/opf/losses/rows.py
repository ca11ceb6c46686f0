"""What the direct solve of a horizon offers to a loss model that adds its rows."""

import numpy as np
from scipy import sparse

from bilevel.arrays import Floats, Ints
from bilevel.grid.topology import Topology
from bilevel.solvers.qcqp.program import Builder


class NetworkRows:
    """Some periods of one network. Families have a row for each period.

    Attributes:
        supply: the rows in which each bus's devices meet its demand. The model adds what the
            network takes there, with a minus sign.
        power, angle_unit: one unit of a column, in per unit and in radians.
        columns, rows: families by bus. The multipliers of the rows `balance` are λ.
    """

    def __init__(
        self, builder: Builder, topology: Topology, supply: Ints, flows: Ints, power: float
    ) -> None:
        self.builder, self.supply, self.flows, self.power = builder, supply, flows, power
        self._grid = topology
        sizes = np.abs(topology.susceptance)
        self.angle_unit = power / float(np.median(sizes)) if len(sizes) else 1.0
        self._is_free = ~np.isin(np.arange(topology.size), topology.references)
        self.columns: dict[str, Ints] = {}
        self.rows: dict[str, Ints] = {"balance": supply}

    def add_columns(self, name: str, with_references: bool = False) -> Ints:
        """A column for each bus. Those whose name starts with "positive" are at least zero."""
        present = np.broadcast_to(self._is_free | with_references, self.supply.shape)
        return self.columns.setdefault(name, self.builder.columns(present))

    def add_rows(self, shape: tuple[int, ...]) -> Ints:
        return self.builder.rows(np.ones(shape, dtype=bool))

    def add_outflow(self, rows: Ints) -> None:
        self.builder.add_matrix(rows, self.flows, -self._grid.incidence_t)

    def add_ohms_law(self) -> tuple[Ints, Floats]:
        """Gives the rows and their right sides."""
        grid, rows = self._grid, self.add_rows(self.flows.shape)
        reactance = self.power / (grid.susceptance * self.angle_unit)
        size = np.maximum(np.abs(reactance), 1.0)
        self.builder.add(rows, self.flows, reactance / size)
        across = sparse.diags_array(-1.0 / size) @ grid.across
        self.builder.add_matrix(rows, self.add_columns("angle"), across)
        return rows, -grid.shift / (self.angle_unit * size)

    def solve_for(
        self, name: str, left: sparse.sparray, right: sparse.sparray, given: Ints
    ) -> Ints:
        """Columns v with left·v = right·given, but for the references, where v is zero."""
        rows = self.builder.rows(np.broadcast_to(self._is_free, self.supply.shape))
        scale = sparse.diags_array(1.0 / np.sqrt(np.maximum(np.abs(left.diagonal()), 1.0)))
        self.builder.add_matrix(rows, self.add_columns(name), scale @ left)
        self.builder.add_matrix(rows, given, -(scale @ right))
        return self.columns[name]
