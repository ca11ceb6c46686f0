"""How close each loss model comes to PYPOWER's AC OPF, by Eq. 23."""

import io
import time
import warnings
from contextlib import redirect_stdout
from dataclasses import dataclass
from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.errors import import_extra
from bilevel.grid import load_case
from bilevel.grid.network import Generators, Network
from bilevel.grid.topology import Topology
from bilevel.opf.direct.problem import generation_costs
from bilevel.opf.losses import LOSS_MODELS
from bilevel.opf.market import solve_opf
from bilevel.opf.result import OpfResult
from bilevel.records import Record, Tabular, plain

# Columns of MATPOWER's result tables.
_ANGLE, _PRICE, _OUTPUT, _FROM_FLOW, _TO_FLOW = 8, 13, 1, 13, 15


@dataclass(frozen=True, eq=False)
class AcSolution:
    """The AC OPF's answer, in the units and order of `OpfResult`."""

    cost: float
    losses_mw: float
    dispatch_mw: Floats
    angle_deg: Floats
    middle_mw: Floats
    lmp: Floats
    solve_seconds: float


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Tabular):
    """Each loss model's result beside the AC OPF's. `ac` is None if that did not converge."""

    network: Network
    ac: AcSolution | None
    results: dict[str, OpfResult]

    def __repr__(self) -> str:
        return f"Comparison({self.network.name!r}, {', '.join(self.results)})"

    def errors(self, losses: str) -> dict[str, float]:
        """Eq. 23 for generation and middle flows in per unit, and the mean price error in $/MWh."""
        result, ac, base = self.results[losses], self.ac, self.network.base_mva
        if ac is None or not result.status.has_answer:
            return dict.fromkeys(("generation_norm", "flow_norm", "lmp_mae"), np.nan)
        return {
            "generation_norm": float(np.linalg.norm(result.dispatch_mw - ac.dispatch_mw)) / base,
            "flow_norm": float(np.linalg.norm(result.middle_mw - ac.middle_mw)) / base,
            "lmp_mae": float(np.nanmean(np.abs(result.lmp - ac.lmp))),
        }

    def to_dict(self) -> Record:
        def figures(answer: Any) -> Record:
            return {name: getattr(answer, name) for name in ("cost", "losses_mw", "solve_seconds")}

        models = {
            losses: {"status": result.status, **self.errors(losses), **figures(result)}
            for losses, result in self.results.items()
        }
        return plain({"case": self.network.name, **models, "ac": self.ac and figures(self.ac)})

    def tables(self) -> dict[str, list[Record]]:
        whole = self.to_dict()
        rows = [{"model": losses, **whole[losses]} for losses in self.results]
        exact = dict.fromkeys(rows[0]) | {"model": "AC", **(whole["ac"] or {})}
        return {"models": [*rows, exact]}


def compare(case: Any, b_loss: str = "resistance", reference_bus: int | None = None) -> Comparison:
    """Solve `case` with each loss model and with PYPOWER's AC OPF, whose ratings limit MVA."""
    network = load_case(case)
    if reference_bus is not None:
        network = network.with_reference(reference_bus)
    results = {losses: solve_opf(network, losses, b_loss) for losses in LOSS_MODELS}
    return Comparison(network, solve_ac(network), results)


def solve_ac(network: Network) -> AcSolution | None:
    api = import_extra("pypower.api", "ac", "The AC OPF")
    case, started = pypower_case(network), time.perf_counter()
    # PYPOWER warns of singular steps and prints as it goes; its `success` is what counts.
    with warnings.catch_warnings(), redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        try:
            solved = api.runopf(case, api.ppoption(VERBOSE=0, OUT_ALL=0))
        except (ValueError, IndexError, TypeError, np.linalg.LinAlgError):
            return None
    if not solved["success"]:
        return None
    sending, receiving = solved["branch"][:, _FROM_FLOW], solved["branch"][:, _TO_FLOW]
    dispatch = solved["gen"][:, _OUTPUT]
    return AcSolution(
        cost=float(generation_costs(network, dispatch).sum()),
        losses_mw=float((sending + receiving).sum()),
        dispatch_mw=dispatch,
        angle_deg=solved["bus"][:, _ANGLE],
        middle_mw=0.5 * (sending - receiving),
        lmp=solved["bus"][:, _PRICE],
        solve_seconds=time.perf_counter() - started,
    )


def pypower_case(network: Network) -> dict[str, Any]:
    """The network as PYPOWER takes it. Limits that are infinite become very wide ones."""
    buses, units, lines, base = (
        network.buses,
        network.generators,
        network.branches,
        network.base_mva,
    )
    wide = 100.0 * max(np.abs(buses.demand_mw).sum(), base)
    kind = np.where(np.isin(buses.number, units.bus), 2, 1)
    kind[Topology(network).references] = 3

    def table(size: int, *columns: Any) -> Floats:
        return np.column_stack([np.broadcast_to(column, size) for column in columns]).astype(float)

    def finite(limit: Floats, most: float = wide) -> Floats:
        return np.clip(limit, -most, most)

    loads = buses.demand_mw, buses.demand_mvar, buses.shunt_mw, buses.shunt_mvar
    voltages = 1, 0, buses.base_kv, 1, buses.v_max, buses.v_min
    reactive = finite(units.q_max_mvar), finite(units.q_min_mvar)
    active = finite(units.p_max_mw), finite(units.p_min_mw)
    series = lines.from_bus, lines.to_bus, lines.r, lines.x, lines.charging
    angles = finite(lines.angle_min_deg, 360.0), finite(lines.angle_max_deg, 360.0)
    rest = finite(lines.rating_mw), 0, 0, lines.tap, lines.shift_deg, 1, *angles
    return {
        "version": "2",
        "baseMVA": base,
        "bus": table(len(buses), buses.number, kind, *loads, 1, *voltages),
        "gen": table(len(units), units.bus, 0, 0, *reactive, 1, base, 1, *active, *[0] * 11),
        "branch": table(len(lines), *series, *rest),
        "gencost": _cost_table(units),
    }


def _cost_table(units: Generators) -> Floats:
    rows = []
    for at, curve in enumerate(units.cost_curve):
        polynomial = [units.cost_quadratic[at], units.cost_linear[at], units.cost_constant[at]]
        points = [(output, cost + np.polyval(polynomial, output)) for output, cost in curve]
        rows.append(
            [1, 0, 0, len(curve), *np.array(points).ravel()] if curve else [2, 0, 0, 3, *polynomial]
        )
    width = max(map(len, rows), default=7)
    return np.array([row + [0] * (width - len(row)) for row in rows], dtype=float)
