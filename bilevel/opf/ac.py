"""How close each loss model comes to PYPOWER's AC OPF, by Eq. 23."""

import io
import time
import warnings
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from bilevel.arrays import Floats, Ints
from bilevel.errors import import_extra
from bilevel.grid import load_case
from bilevel.grid.checks import curve_lines
from bilevel.grid.names import Key
from bilevel.grid.network import FIRST_PERIOD_ONLY, Generators, Network
from bilevel.grid.snapshot import snapshot
from bilevel.grid.topology import Topology, summed
from bilevel.opf.direct.problem import generation_costs
from bilevel.opf.losses import LOSS_MODELS
from bilevel.opf.market import solve_opf
from bilevel.opf.result import OpfResult
from bilevel.records import Record, Tabular, plain

# Columns of MATPOWER's result tables.
_ANGLE, _PRICE, _OUTPUT, _FROM_FLOW, _TO_FLOW = 8, 13, 1, 13, 15
_ABOVE_ZERO = 1e-9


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
    """Each loss model's result beside the AC OPF's. If `ac` is None, `message` says why.

    `network` is what all of them solved, and `warnings` say what it lacks of the case.
    """

    network: Network
    ac: AcSolution | None
    results: dict[str, OpfResult]
    message: str = ""
    warnings: tuple[str, ...] = ()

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
        exact = {"ac": self.ac and figures(self.ac), "message": self.message}
        return plain({"case": self.network.name, **models, **exact, "warnings": self.warnings})

    def tables(self) -> dict[str, list[Record]]:
        whole = self.to_dict()
        rows = [{"model": losses, **whole[losses]} for losses in self.results]
        exact = dict.fromkeys(rows[0]) | {"model": "AC", **(whole["ac"] or {})}
        return {"models": [*rows, exact]}


def compare(case: Any, b_loss: str = "resistance", reference_bus: Key | None = None) -> Comparison:
    """Solve `case` with each loss model and with PYPOWER's AC OPF, whose ratings limit MVA.

    All take the first period alone, with only generators and fixed demand.
    """
    network, doubts = _as_one_hour(load_case(case))
    if reference_bus is not None:
        network = network.with_reference(reference_bus)
    results = {losses: solve_opf(network, losses, b_loss) for losses in LOSS_MODELS}
    ac = solve_ac(network)
    if isinstance(ac, str):
        return Comparison(network, None, results, ac, doubts)
    return Comparison(network, ac, results, "", doubts)


def _as_one_hour(case: Network) -> tuple[Network, tuple[str, ...]]:
    """The market that the AC OPF can solve, and sentences on what it lacks."""
    doubts = [one for one in case.warnings if not one.startswith(FIRST_PERIOD_ONLY)]
    if (periods := case.periods or case.source_periods) and len(periods) > 1:
        doubts.append(
            f"All the models take the first of {len(periods)} periods: {periods.labels[0]}."
        )
    network = snapshot(case)
    units = network.generators
    parts = {
        "storage": len(network.storage),
        "DC lines": len(network.dc_lines),
        "bids": len(network.bids),
        "load shedding": np.isfinite(network.buses.shedding_price).any(),
        "ramp limits": (
            np.minimum(units.ramp_up_mw, units.ramp_down_mw) + np.abs(units.p_initial_mw) < np.inf
        ).any(),
        "emission price": network.emission_price,
        "emission cap": network.emission_cap < np.inf,
    }
    if lacking := [name for name, is_there in parts.items() if is_there]:
        doubts.append(
            f"All the models leave out the case's {', '.join(lacking)}, as the AC OPF must."
        )
        network = network.without("storage", "dc_lines", "bids", "ramps", "emissions")
        network = replace(
            network,
            buses=replace(network.buses, shedding_price=np.full(len(network.buses), np.inf)),
        )
    return network, tuple(doubts)


def solve_ac(network: Network) -> AcSolution | str:
    """The AC OPF's answer, or why there is none."""
    api = import_extra("pypower.api", "ac", "The AC OPF")
    _, owners = _in_blocks(network.generators)
    case, started = pypower_case(network), time.perf_counter()
    # PYPOWER warns of singular steps and prints as it goes; its `success` is what counts.
    with warnings.catch_warnings(), redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        try:
            solved = api.runopf(case, api.ppoption(VERBOSE=0, OUT_ALL=0))
        except Exception as error:  # PYPOWER has no error type of its own
            return f"PYPOWER's AC OPF failed on this case ({type(error).__name__}: {error})"
    if not solved["success"]:
        return "PYPOWER's AC OPF did not converge"
    sending, receiving = solved["branch"][:, _FROM_FLOW], solved["branch"][:, _TO_FLOW]
    dispatch = summed(owners, solved["gen"][:, _OUTPUT], len(network.generators))
    return AcSolution(
        cost=float(generation_costs(network, dispatch).sum()),
        losses_mw=float((sending + receiving).sum()),
        dispatch_mw=dispatch,
        angle_deg=solved["bus"][:, _ANGLE],
        middle_mw=0.5 * (sending - receiving),
        lmp=solved["bus"][:, _PRICE],
        solve_seconds=time.perf_counter() - started,
    )


def _in_blocks(units: Generators) -> tuple[Generators, Ints]:
    """One generator per segment of each cost curve, and the unit that each is part of.

    PYPOWER's own handling of piecewise-linear costs fails unless other units have polynomials.
    The costs are convex, so the blocks fill in order and the optimum is the same.
    """
    if not any(units.cost_curve):
        return units, np.arange(len(units))
    blocks = [(at, *block) for at in range(len(units)) for block in _blocks_of(units, at)]
    owners, least, most, linear, reactive_share = map(np.array, zip(*blocks, strict=True))
    q_min, q_max = (
        reactive_share * np.where(reactive_share > 0, limit[owners], 0.0)
        for limit in (units.q_min_mvar, units.q_max_mvar)
    )
    quadratic = units.cost_quadratic[owners]
    split = Generators(
        units.bus[owners], most, least, quadratic, linear, q_min_mvar=q_min, q_max_mvar=q_max
    )
    return split, owners


def _blocks_of(units: Generators, at: int) -> Iterator[tuple[float, float, float, float]]:
    """Each block's least and most output, its linear cost, and its share of the reactive range."""
    least, most, curve = units.p_min_mw[at], units.p_max_mw[at], units.cost_curve[at]
    slopes, _, kinks = curve_lines(curve) if curve else (np.zeros(1), None, np.zeros(0))
    # PYPOWER takes a unit whose output ends at 0 for a load with a fixed power factor.
    is_load = least < most == 0
    edges = [least, *(kink or _ABOVE_ZERO for kink in kinks if least < kink < most), most]
    first = int(np.searchsorted(kinks, least, side="right"))
    for number, (start, end) in enumerate(pairwise(edges)):
        origin = end if is_load else start if number else 0.0
        linear = (
            units.cost_linear[at] + slopes[first + number] + 2 * units.cost_quadratic[at] * origin
        )
        share = (
            (end - start) / (most - least) if is_load and least > -np.inf else float(number == 0)
        )
        yield start - origin, end - origin, linear, share


def pypower_case(network: Network) -> dict[str, Any]:
    """The network as PYPOWER takes it. Limits that are infinite become very wide ones."""
    buses, units, lines, base = (
        network.buses,
        _in_blocks(network.generators)[0],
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
    costs = units.cost_quadratic, units.cost_linear, units.cost_constant
    return {
        "version": "2",
        "baseMVA": base,
        "bus": table(len(buses), buses.number, kind, *loads, 1, *voltages),
        "gen": table(len(units), units.bus, 0, 0, *reactive, 1, base, 1, *active, *[0] * 11),
        "branch": table(len(lines), *series, *rest),
        "gencost": table(len(units), 2, 0, 0, 3, *costs),
    }
