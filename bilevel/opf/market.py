"""The direct solve: a network that clears again and again as demand and charges change."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.grid import load_case
from bilevel.grid.names import Key, by_number
from bilevel.opf.direct.clearing import Clearing
from bilevel.opf.direct.solver import DirectSolver
from bilevel.opf.fallback import METHODS, clear_by
from bilevel.opf.result import OpfResult
from bilevel.solvers.threads import one_thread

ByBus = Mapping[Any, float] | ArrayLike


class Market:
    """A network ready to clear. It keeps its factorisations and last answer, so re-solves are fast.

    Args:
        case: anything that `load_case` takes.
        losses: `none` (Eq. 1–4), `nodal` (the Modified DCOPF, Eq. 15–18) or `branch`.
        b_loss: `resistance` (Eq. 8) or `conductance` (Eq. 7).
        reference_bus: replaces the reference bus of its island.
    """

    def __init__(
        self,
        case: Any,
        losses: str = "nodal",
        b_loss: str = "resistance",
        reference_bus: Key | None = None,
    ) -> None:
        network = load_case(case)
        self.network = network if reference_bus is None else network.with_reference(reference_bus)
        self.losses, self.b_loss = losses, b_loss
        self._solver = DirectSolver(self.network, losses, b_loss)
        self._last: Clearing | None = None

    def solve(
        self, demand_mw: ByBus | None = None, charges: ByBus | None = None, method: str = "auto"
    ) -> OpfResult:
        """Clear the market.

        Args:
            demand_mw: Pd for every bus in order, or for some by number or name. The rest keep
                the case's.
            charges: $/MWh on the generators at each bus, given in the same way.
            method: `fast`; `general`, the Pyomo follower in SCIP; or `auto`, which tries `fast`
                and falls back on networks of up to 300 buses.
        """
        started = time.perf_counter()
        if method not in METHODS:
            raise InputError(f"method is {method!r}; choose from {', '.join(METHODS)}")
        buses = self.network.buses
        demand = self._by_bus("demand_mw", demand_mw, buses.demand_mw)
        charge = self._by_bus("charges", charges, np.zeros(len(buses)))
        solver = self._solver
        inputs = replace(solver.inputs, demand_mw=demand, charges=charge[solver.generator_bus])
        with one_thread():
            cleared = clear_by(method, solver, inputs, self._last)
            if isinstance(cleared, Clearing):
                self._last = cleared
            return OpfResult.of(self.network, self.losses, self.b_loss, cleared, started)

    def _by_bus(self, name: str, given: Any, default: Floats) -> Floats:
        if given is None:
            return default
        try:
            # A pandas Series goes by its labels if they are names, and otherwise by its order.
            is_labelled = hasattr(given, "items") and any(isinstance(k, str) for k in dict(given))
            if isinstance(given, Mapping) or (is_labelled and self.network.buses.name):
                found = by_number(given.items(), self.network.bus_number) if is_labelled else given
                values = default.copy()
                values[self.network.positions(list(found))] = list(found.values())
            else:
                values = np.array(given, dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name}: {error}") from None
        if values.shape != default.shape or not np.isfinite(values).all():
            raise InputError(f"{name} needs a finite number for each of {len(default)} buses")
        return values


def solve_opf(
    case: Any,
    losses: str = "nodal",
    b_loss: str = "resistance",
    reference_bus: Key | None = None,
    method: str = "auto",
) -> OpfResult:
    """Solve the DC OPF of `case` once. The arguments are those of `Market` and `Market.solve`."""
    network = load_case(case)
    started = time.perf_counter()
    result = Market(network, losses, b_loss, reference_bus).solve(method=method)
    return replace(result, solve_seconds=time.perf_counter() - started)
