"""The pricing leader, written with `add_opf` as any user would."""

from pyomo.core import Block, ConcreteModel, Constraint, Objective, Var, maximize, quicksum

from bilevel.opf.embedding import add_opf
from bilevel.planning.pricing.tariffs import Tariffs
from bilevel.planning.solving import StudyModel
from kkt.deadline import check_deadline


def pricing_model(tariffs: Tariffs) -> StudyModel:
    """`charge` holds the generators' charges and then the loads'."""
    study, model, markets = tariffs.study, ConcreteModel(), []
    limits = list(zip(tariffs.lower.tolist(), tariffs.upper.tolist(), strict=True))
    model.charge = Var(range(len(limits)), bounds=lambda _, at: limits[at])
    model.market = Block(range(len(study.scenarios)))
    on_generators, on_loads = (
        {bus: model.charge[at] for at, charge in enumerate(charges, first) for bus in charge.buses}
        for charges, first in ((study.charges, 0), (study.demand_charges, len(study.charges)))
    )
    buses = study.network.buses.number.tolist()
    from_generators = from_loads = measure = 0.0
    for at, weight in enumerate(tariffs.weights.tolist()):
        check_deadline()
        demand = dict(zip(buses, tariffs.demands[at].tolist(), strict=True))
        market = add_opf(
            model.market[at],
            study.network,
            study.losses,
            study.b_loss,
            demand=demand,
            charges=on_generators,
        )
        markets.append(market)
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
        model.required_revenue = Constraint(expr=revenue >= study.required_revenue)
    if study.generator_share is not None:
        model.generator_share = Constraint(expr=from_generators == study.generator_share * revenue)
    is_revenue = study.objective == "revenue"
    model.goal = Objective(expr=revenue, sense=maximize) if is_revenue else Objective(expr=measure)
    return StudyModel(model, markets)
