"""The pricing leader as a Pyomo model around `add_opf`, for `bilevel.solve`."""

from typing import Any

from pyomo.core import Block, ConcreteModel, Constraint, Objective, Var, quicksum

from bilevel.opf.follower.block import add_opf
from bilevel.planning.pricing.response import Tariffs


def pricing_model(tariffs: Tariffs) -> Any:
    """`charge` holds the tariff and `market` the followers. The objective is minimised."""
    study, model = tariffs.study, ConcreteModel()
    limits = list(zip(tariffs.lower.tolist(), tariffs.upper.tolist(), strict=True))
    model.charge = Var(range(len(limits)), bounds=lambda _, at: limits[at])
    model.market = Block(range(len(study.scenarios)))
    on_generators = {
        bus: model.charge[at] for at, charge in enumerate(study.charges) for bus in charge.buses
    }
    on_loads = {
        bus: model.charge[at]
        for at, charge in enumerate(study.demand_charges, len(study.charges))
        for bus in charge.buses
    }
    buses = study.network.buses.number.tolist()
    from_generators = from_loads = measure = 0.0
    for at, weight in enumerate(tariffs.weights.tolist()):
        demand = dict(zip(buses, tariffs.demands[at].tolist(), strict=True))
        market = add_opf(
            model.market[at],
            study.network,
            study.losses,
            study.b_loss,
            demand=demand,
            charges=on_generators,
        )
        surcharges = quicksum(charge * demand[bus] for bus, charge in on_loads.items())
        from_generators += weight * market.charge_revenue
        from_loads += weight * surcharges
        if study.objective == "consumer_payment":
            measure += weight * (market.consumer_payment + surcharges)
        elif study.objective == "price_deviation":
            squares = (
                demand[bus] * (market.price[bus] + on_loads.get(bus, 0.0) - before) ** 2
                for bus, before in zip(buses, tariffs.base_price(at).tolist(), strict=True)
                if demand[bus]
            )
            measure += weight / sum(demand.values()) * quicksum(squares)
    revenue = from_generators + from_loads
    if study.required_revenue is not None:
        model.floor = Constraint(expr=revenue >= study.required_revenue)
    if study.generator_share is not None:
        model.split = Constraint(expr=from_generators == study.generator_share * revenue)
    model.goal = Objective(expr=-revenue if study.objective == "revenue" else measure)
    return model
