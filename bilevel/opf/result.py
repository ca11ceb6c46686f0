"""The result of a direct solve."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.grid.checks import curve_lines
from bilevel.grid.network import Generators, Network
from bilevel.opf.devices import DeviceOutcome, with_devices
from bilevel.opf.direct.clearing import Clearing, NoClearing
from bilevel.opf.direct.problem import generation_costs
from bilevel.opf.flows import Flows, flow_columns, flow_fields
from bilevel.opf.welfare import surpluses
from bilevel.records import Record, plain, records
from bilevel.status import Status
from bilevel.tolerances import MARKET_CONVERGED


@dataclass(frozen=True, eq=False, repr=False)
class OpfResult(Flows, DeviceOutcome):
    """A cleared market. With no answer, `message` says why, arrays are empty and `cost` is NaN.

    Attributes:
        status: `optimal` when global optimality is certified, `feasible` for a local optimum.
        optimality: `convex`, `lagrangian`, `global_solve` or `local`; None with no answer.
        cost: $/h, without charges and emission payments. It counts what storage, DC lines and shed
            load cost, less the worth of the bids that are served.
        lmp: the nodal price ∂cost/∂d = (I − A_B)λ in $/MWh; NaN in an island with no generator.
        lmp_energy, lmp_loss, lmp_congestion: parts that sum to `lmp`. The first is the price at
            the reference bus.
        balance_multiplier: λ of Eq. 16, which is not the price under nodal losses.
        sigma_lower, sigma_upper: the multipliers of the generators' limits, $/MWh.
        gamma_lower, gamma_upper: those of the flow limits, rating or angle, $/MWh.
        charges: what each generator pays, $/MWh.
        residuals: the largest KKT residual by equation, in per unit.
        warnings: the network's, then any on this answer, such as negative or implausible losses.
    """

    status: Status
    optimality: str | None
    message: str
    losses: str
    b_loss: str
    cost: float
    congestion_rent: float
    lmp: Floats
    lmp_energy: Floats
    lmp_loss: Floats
    lmp_congestion: Floats
    balance_multiplier: Floats
    sigma_lower: Floats
    sigma_upper: Floats
    gamma_lower: Floats
    gamma_upper: Floats
    charges: Floats
    reference_buses: tuple[int, ...]
    residuals: Mapping[str, float]
    solve_seconds: float
    warnings: tuple[str, ...] = ()
    surpluses: Mapping[str, float] = field(default_factory=dict, kw_only=True)

    @classmethod
    def of(
        cls,
        network: Network,
        losses: str,
        b_loss: str,
        cleared: Clearing | NoClearing,
        started: float | None = None,
    ) -> "OpfResult":
        """The result of `cleared`, timed from `started`."""
        values: Record = {"network": network, "losses": losses, "b_loss": b_loss}
        values |= (
            _answer(cleared) if isinstance(cleared, Clearing) else no_answer(cls, network, cleared)
        )
        return cls(**values, solve_seconds=time.perf_counter() - started if started else 0.0)

    def __repr__(self) -> str:
        outcome = f"cost={self.cost:.2f}" if self.status.has_answer else repr(self.message)
        return f"OpfResult({self.network.name!r}, {self.status}, {outcome})"

    @property
    def welfare(self) -> dict[str, float]:
        """Each party's surplus in $/h. They sum to minus `cost`."""
        if self.surpluses or not self.status.has_answer:
            return dict(self.surpluses)
        found: Record = {name: vars(self)[name][None] for name in ("lmp", "dispatch_mw", "charges")}
        found |= {"demand_mw": self.network.buses.demand_mw[None], "emission_charges": 0.0}
        costs = {"generators": generation_costs(self.network, self.dispatch_mw)[None]}
        return {party: one.item() for party, one in surpluses(self.network, found, costs).items()}

    def to_dict(self) -> Record:
        network = self.network
        tables = market_columns(self, network.buses.demand_mw, network.branches.rating_mw)
        names = "status optimality message losses b_loss reference_buses cost losses_mw"
        names += " congestion_rent emissions emission_cap_price welfare solve_seconds residuals"
        return {
            "case": network.name,
            **plain({name: getattr(self, name) for name in names.split()}),
            "warnings": list(self.warnings),
            **{
                name: records(**columns) if self.status.has_answer else []
                for name, columns in with_devices(tables, network, self).items()
            },
        }


def market_columns(found: Any, demand_mw: Floats, rating_mw: Floats) -> dict[str, Record]:
    """The columns of the tables of an `OpfResult`, or of a result with its arrays by period."""
    tables, buses = flow_columns(found, demand_mw, rating_mw), found.network.buses

    def own(names: str) -> Record:
        return {name: getattr(found, name) for name in names.split()}

    prices = own("lmp lmp_energy lmp_loss lmp_congestion balance_multiplier")
    tables["buses"] = {"bus": buses.number, **buses.name_column(), **prices} | tables["buses"]
    tables["generators"] |= {"charge": found.charges, **own("sigma_lower sigma_upper")}
    tables["branches"] |= own("gamma_lower gamma_upper")
    return tables


def unproven_if_left_out(network: Network, cleared: NoClearing) -> NoClearing:
    if network.left_out and cleared.status != Status.UNKNOWN:
        return NoClearing(Status.UNKNOWN, f"without the parts that are left out, {cleared.message}")
    return cleared


def no_answer(kind: Any, network: Network, cleared: NoClearing) -> Record:
    """The fields of a result of this kind that has no answer."""
    cleared = unproven_if_left_out(network, cleared)
    status, message = cleared.status, cleared.message
    proof = "proven" if status != Status.UNKNOWN else "not proven"
    return {one.name: np.zeros(0) for one in fields(kind) if one.type == Floats} | {
        "status": status,
        "optimality": None,
        "message": f"no solution ({proof}): {message}",
        "cost": np.nan,
        "congestion_rent": np.nan,
        "reference_buses": (),
        "residuals": {},
        "warnings": network.warnings,
    }


def standing(optimality: str) -> Record:
    """The fields that say how well an answer is proven."""
    is_local = optimality == "local"
    return {
        "status": Status.FEASIBLE if is_local else Status.OPTIMAL,
        "optimality": optimality,
        "message": "a local optimum: the Lagrangian is not convex here" if is_local else "",
    }


def curve_slopes(units: Generators, output: Floats, net_price: Floats) -> Floats:
    """The slope of each generator's cost curve; at a kink, the one nearest to its net price."""
    wanted = net_price - 2.0 * units.cost_quadratic * output - units.cost_linear
    chosen = np.zeros(len(units))
    for index, curve in enumerate(units.cost_curve):
        if curve:
            slopes, _, kinks = curve_lines(curve)
            left, right = np.searchsorted(kinks, output[index] + np.array([-1e-8, 1e-8]))
            chosen[index] = np.clip(wanted[index], slopes[left], slopes[right])
    return chosen


def _as_offered(cleared: Clearing) -> Network:
    """The network with the clearing's demand, offers and capacities."""
    network, inputs = cleared.network, cleared.inputs
    units = network.generators
    if inputs.demand_mw is not network.buses.demand_mw:
        network = network.with_demand(inputs.demand_mw)
    if (
        inputs.offers is units.cost_linear
        and inputs.quadratic_offers is units.cost_quadratic
        and inputs.capacities_mw is units.p_max_mw
    ):
        return network
    offered = replace(
        units,
        cost_linear=inputs.offers,
        cost_quadratic=inputs.quadratic_offers,
        p_max_mw=np.maximum(inputs.capacities_mw, units.p_min_mw),
    )
    return replace(network, generators=offered)


def _answer(cleared: Clearing) -> Record:
    network, point, physics = _as_offered(cleared), cleared.point, cleared.problem.physics
    units, grid, output = network.generators, physics.topology, cleared.dispatch_mw
    flows = flow_fields(physics, point.flow, network.base_mva)
    is_supplied = np.isin(grid.island, grid.island[network.positions(units.bus)])
    energy = np.where(is_supplied, point.mu[grid.island], np.nan)
    lmp = np.where(is_supplied, point.price, np.nan)
    loss = -energy * flows["marginal_loss"]
    net_price = cleared.generator_prices - cleared.charges
    reduced = 2.0 * units.cost_quadratic * output + units.cost_linear - net_price
    reduced += curve_slopes(units, output, net_price)
    hair = 10.0 * MARKET_CONVERGED * cleared.problem.power_scale * network.base_mva
    return (
        flows
        | standing(cleared.optimality)
        | {
            "network": network,
            "emissions": float(units.emissions @ output),
            "cost": cleared.cost,
            "congestion_rent": cleared.congestion_rent,
            "dispatch_mw": output,
            "lmp": lmp,
            "lmp_energy": energy,
            "lmp_loss": loss,
            "lmp_congestion": lmp - energy - loss if point.gamma.any() else 0.0 * lmp,
            "balance_multiplier": point.lam,
            "sigma_lower": np.maximum(reduced, 0) * (output <= units.p_min_mw + hair),
            "sigma_upper": np.maximum(-reduced, 0) * (output >= units.p_max_mw - hair),
            "gamma_lower": np.maximum(-point.gamma, 0),
            "gamma_upper": np.maximum(point.gamma, 0),
            "charges": cleared.charges,
            "reference_buses": tuple(network.buses.number[grid.references].tolist()),
            "residuals": cleared.residuals,
            "warnings": (*network.warnings, *cleared.warnings),
        }
    )
