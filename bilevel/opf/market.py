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
from bilevel.grid.periods import Selection
from bilevel.grid.series import series_of
from bilevel.opf.direct.clearing import Clearing
from bilevel.opf.direct.solver import DirectSolver
from bilevel.opf.fallback import METHODS, clear_by, clear_horizon
from bilevel.opf.horizon.clearing import HorizonClearing
from bilevel.opf.horizon.result import HorizonResult
from bilevel.opf.horizon.solver import WINDOW_ADVICE, HorizonSolver, are_joined, check_size
from bilevel.opf.horizon.tidying import tidied
from bilevel.opf.result import OpfResult
from bilevel.solvers.threads import one_thread

ByBus = Mapping[Any, float] | ArrayLike


_SEPARATE_PERIODS = 24
"""Periods that nothing joins are cleared this many at a time."""
_MOST_SEPARATE = 10_000_000
"""Periods × elements of a result that is held in memory."""


class Market:
    """A network ready to clear. It keeps its factorisations and last answer, so re-solves are fast.

    Args:
        case: anything that `load_case` takes.
        losses: `none` (Eq. 1–4), `nodal` (the Modified DCOPF, Eq. 15–18) or `branch`.
        b_loss: `resistance` (Eq. 8) or `conductance` (Eq. 7).
        reference_bus: replaces the reference bus of its island.
        periods: "all" of the case's, the first so many, or a slice. By default, the network's.
    """

    def __init__(
        self,
        case: Any,
        losses: str = "nodal",
        b_loss: str = "resistance",
        reference_bus: Key | None = None,
        *,
        periods: Selection = None,
    ) -> None:
        network = load_case(case).select_periods(periods)
        self.network = network if reference_bus is None else network.with_reference(reference_bus)
        self.losses, self.b_loss = losses, b_loss
        self._solver = (DirectSolver if network.is_plain else HorizonSolver)(
            self.network, losses, b_loss
        )
        self._last: Any = None

    def solve(
        self, demand_mw: ByBus | None = None, charges: ByBus | None = None, method: str = "auto"
    ) -> Any:
        """Clear the market: to a `HorizonResult` if it has periods, and otherwise an `OpfResult`.

        Args:
            demand_mw: Pd for every bus in order, or for some by number or name. The rest keep
                the case's. With periods it may also be a series, as in `Network.with_periods`.
            charges: $/MWh on the generators at each bus, given in the same way.
            method: `fast`; `general`, the Pyomo follower in SCIP; or `auto`, which tries `fast`
                and falls back on networks of up to 300 buses.
        """
        started = time.perf_counter()
        if method not in METHODS:
            raise InputError(f"method is {method!r}; choose from {', '.join(METHODS)}")
        network, solver = self.network, self._solver
        model = network, self.losses, self.b_loss
        own = solver.inputs.demand_mw if isinstance(solver, DirectSolver) else solver.inputs.demand
        demand = self._by_bus("demand_mw", demand_mw, own)
        charge = self._by_bus("charges", charges, np.zeros(own.shape))
        charge = charge[..., network.positions(network.generators.bus)]
        with one_thread():
            if isinstance(solver, DirectSolver):
                inputs = replace(solver.inputs, demand_mw=demand, charges=charge)
                cleared = clear_by(method, solver, inputs, self._last)
                self._last = cleared if isinstance(cleared, Clearing) else self._last
                return OpfResult.of(*model, cleared, started)
            given = replace(solver.inputs.with_demand(network, demand), charges=charge)
            found = clear_horizon(method, solver, given, self._last)
            if isinstance(found, HorizonClearing):
                self._last = found = tidied(found)
            result = HorizonResult.of(*model, found, started)
        return result if network.periods else result.period(0)

    def _by_bus(self, name: str, given: Any, default: Floats) -> Floats:
        if given is None:
            return default
        network = self.network
        if default.ndim == 2 and (isinstance(given, Mapping) or np.ndim(given) == 2):
            series = series_of(name, given, network.horizon, network.buses, network.bus_number)
            values = default.copy()
            values[:, network.positions(series.keys)] = series.values
        elif default.ndim == 2:
            values = np.array([self._by_bus(name, given, own) for own in default])
        else:
            values = self._in_one_period(name, given, default)
        if values.shape != default.shape or not np.isfinite(values).all():
            raise InputError(f"{name} needs a finite number for each of {len(network.buses)} buses")
        return values

    def _in_one_period(self, name: str, given: Any, default: Floats) -> Floats:
        try:
            # A pandas Series goes by its labels if they are names, and otherwise by its order.
            is_labelled = hasattr(given, "items") and any(isinstance(k, str) for k in dict(given))
            if not (isinstance(given, Mapping) or (is_labelled and self.network.buses.name)):
                return np.array(given, dtype=float)
            found = by_number(given.items(), self.network.bus_number) if is_labelled else given
            values = default.copy()
            values[self.network.positions(list(found))] = list(found.values())
        except (TypeError, ValueError) as error:
            raise InputError(f"{name}: {error}") from None
        return values


def solve_opf(
    case: Any,
    losses: str = "nodal",
    b_loss: str = "resistance",
    reference_bus: Key | None = None,
    method: str = "auto",
    *,
    periods: Selection = None,
) -> Any:
    """Solve the DC OPF of `case` once. The arguments are those of `Market` and `Market.solve`."""
    network = load_case(case).select_periods(periods)
    started, count = time.perf_counter(), len(network.horizon)
    if count > _SEPARATE_PERIODS and not are_joined(network):
        check_size(network, _MOST_SEPARATE, WINDOW_ADVICE)
        parts = []
        for first in range(0, count, _SEPARATE_PERIODS):
            part = slice(first, min(first + _SEPARATE_PERIODS, count))
            parts.append(
                Market(network, losses, b_loss, reference_bus, periods=part).solve(method=method)
            )
            if not parts[-1].status.has_answer:
                break
        result = HorizonResult.joined(network, parts)
    else:
        result = Market(network, losses, b_loss, reference_bus).solve(method=method)
    return replace(result, solve_seconds=time.perf_counter() - started)
