"""A cleared horizon in the user's units: the fields of its result."""

import numpy as np

from bilevel.arrays import Bools
from bilevel.errors import listed
from bilevel.opf.direct.plausibility import loss_warnings
from bilevel.opf.flows import flow_fields
from bilevel.opf.horizon.clearing import HorizonClearing
from bilevel.opf.result import standing
from bilevel.opf.welfare import surpluses
from bilevel.records import Record
from bilevel.tolerances import MARKET_KKT_POWER


def outcome_of(cleared: HorizonClearing) -> Record:
    problem = cleared.problem
    network, inputs, horizon = problem.network, problem.inputs, problem.network.horizon
    found, doubts = _network_fields(cleared)
    found |= _device_fields(cleared)
    sigma, gamma = (
        cleared.limit_price("generation"),
        cleared.limit_price("flow") * problem.layout.branches_on,
    )
    found |= {
        "dispatch_mw": cleared.mw("generation"),
        "demand_mw": inputs.demand,
        "rating_mw": inputs.ratings,
        "charges": inputs.charges,
        "sigma_lower": np.maximum(-sigma, 0.0),
        "sigma_upper": np.maximum(sigma, 0.0),
        "gamma_lower": np.maximum(-gamma, 0.0),
        "gamma_upper": np.maximum(gamma, 0.0),
    }
    rates, rents = network.by_period("generators.emissions"), (gamma * found["flow_mw"]).sum(axis=1)
    emitted = (rates * found["dispatch_mw"]).sum(axis=1)
    cap_price = cleared.emission_cap_price * horizon.emission_weights / horizon.weights
    paid = {"emission_charges": rates * (inputs.emission_price + cap_price[:, None])}
    physics = problem.layout.physics[0]
    return (
        found
        | standing(cleared.optimality)
        | {
            "cost": cleared.cost,
            "congestion_rent": float(horizon.weights @ rents),
            "period_costs": cleared.period_costs,
            "period_rents": rents,
            "period_emissions": emitted,
            "emissions": float(horizon.emission_weights @ emitted),
            "emission_cap_price": cleared.emission_cap_price,
            "surpluses": surpluses(network, found | paid, cleared.costs),
            "reference_buses": tuple(network.buses.number[physics.topology.references].tolist()),
            "residuals": cleared.residuals,
            "warnings": (*network.warnings, *doubts, *_device_warnings(cleared)),
        }
    )


def _network_fields(cleared: HorizonClearing) -> tuple[Record, list[str]]:
    """Also the first doubt about the losses."""
    problem = cleared.problem
    doubts: list[str] = []
    layout, network, price = problem.layout, problem.network, cleared.price()
    found: Record = {
        name: np.zeros_like(price)
        for name in ("angle_deg", "loss_share_mw", "marginal_loss", "lmp_energy")
    }
    found |= {
        name: np.zeros(layout.branches_on.shape)
        for name in ("flow_mw", "sending_mw", "receiving_mw")
    }
    lam, has_device = (
        cleared.price("balance"),
        np.diff(problem.injections.indptr).reshape(price.shape) > 0,
    )
    for period, physics in enumerate(layout.physics):
        flow, grid = cleared.power_flow(period), physics.topology
        for name, values in flow_fields(physics, flow, network.base_mva).items():
            is_by_branch = name in ("flow_mw", "sending_mw", "receiving_mw")
            found[name][period, layout.branches_on[period] if is_by_branch else slice(None)] = (
                values
            )
        is_supplied = np.isin(grid.island, grid.island[has_device[period]])
        found["lmp_energy"][period] = np.where(
            is_supplied, lam[period, grid.references[grid.island]], np.nan
        )
        power = problem.scales.power / network.base_mva
        for text in () if doubts else loss_warnings(physics, flow, power, network.base_mva):
            doubts.append(text.replace(" losses ", f" losses{problem.in_period(period)} ", 1))
    lmp, loss = price + 0.0 * found["lmp_energy"], -found["lmp_energy"] * found["marginal_loss"]
    is_congested = (cleared.limit_price("flow") * layout.branches_on).any(axis=1, keepdims=True)
    rest = (lmp - found["lmp_energy"] - loss) * is_congested
    return found | {
        "lmp": lmp,
        "lmp_loss": loss,
        "lmp_congestion": rest,
        "balance_multiplier": lam,
    }, doubts


def _device_fields(cleared: HorizonClearing) -> Record:
    problem, mw, limit_price = cleared.problem, cleared.mw, cleared.limit_price
    network, blocks = problem.network, problem.blocks
    delivered = (1.0 - network.by_period("dc_lines.loss_share")) * mw("dc_flow")
    return {
        "shed_mw": mw("shed"),
        "branches_out": 1.0 * ~problem.layout.branches_on,
        "ramp_price": limit_price("ramp"),
        "offer_blocks": tuple(blocks.keys(network)),
        "block_mw": mw("block"),
        "block_price": limit_price("block"),
        **{f"{name}_mw": mw(name) for name in ("charge", "discharge", "spill", "bid", "dc_flow")},
        "level_mwh": mw("level"),
        "storage_value": 0.0 - cleared.price("storage"),
        **{
            f"{name}_limit_price": limit_price(name)
            for name in ("charge", "discharge", "level", "bid")
        },
        "dc_delivered_mw": delivered - network.dc_lines.loss_mw,
        "dc_limit_price": limit_price("dc_flow"),
    }


def _device_warnings(cleared: HorizonClearing) -> list[str]:
    problem = cleared.problem
    gained = -problem.network.by_period("dc_lines.loss_share") * np.minimum(
        cleared.mw("dc_flow"), 0.0
    )

    def sentence(table: str, holds: Bools, text: str) -> list[str]:
        elements = problem.network.table(table)
        places = [
            elements.label(at) + problem.in_period(period) for period, at in np.argwhere(holds)
        ]
        return [f"{text}: {listed(places, 3)}."] * bool(places)

    return sentence(
        "storage", cleared.is_cycling, "Storage charges and discharges at once, which wastes energy"
    ) + sentence(
        "dc_lines",
        gained > MARKET_KKT_POWER * problem.scales.power,
        "A DC line with losses runs backwards, where its linear loss makes it gain power",
    )
