"""The pricing leader, as a model around each scenario's `add_opf`."""

from pyomo.core import Block, ConcreteModel, Constraint, Var, quicksum

from bilevel.opf.losses.equations import Expr
from bilevel.planning.markets.base import ByBus, Follower
from bilevel.planning.pricing.tariffs import Tariffs
from bilevel.planning.solving import StudyModel, goal
from kkt.deadline import check_deadline


def pricing_model(tariffs: Tariffs) -> StudyModel:
    """`charge` holds the generators' charges and then the loads'."""
    study, model, followers = tariffs.study, ConcreteModel(), []
    limits = list(zip(tariffs.lower.tolist(), tariffs.upper.tolist(), strict=True))
    model.charge = Var(range(len(limits)), bounds=lambda _, at: limits[at])
    model.market = Block(range(len(study.scenarios)))
    on_generators, on_loads = (
        {bus: model.charge[at] for at, charge in enumerate(charges, first) for bus in charge.buses}
        for charges, first in ((study.charges, 0), (study.demand_charges, len(study.charges)))
    )
    from_generators = from_loads = measure = 0.0
    for at, weight in enumerate(tariffs.weights.tolist()):
        check_deadline()
        follower = tariffs.markets.declare(
            model.market[at], at, charges=on_generators, surcharges=on_loads
        )
        followers.append(follower)
        surcharges = quicksum(charge * follower.served[bus] for bus, charge in on_loads.items())
        from_generators += weight * follower.generator_charges
        from_loads += weight * surcharges
        if study.objective == "consumer_payment":
            measure += weight * (follower.consumer_payment + surcharges)
        elif study.objective == "price_deviation":
            measure += weight * _deviation(tariffs, at, follower, on_loads)
        elif study.objective == "welfare":
            measure -= weight * follower.cost
    revenue = from_generators + from_loads
    if study.required_revenue is not None:
        model.required_revenue = Constraint(expr=revenue >= study.required_revenue)
    if study.generator_share is not None:
        model.generator_share = Constraint(expr=from_generators == study.generator_share * revenue)
    model.goal = goal(study, revenue if study.objective == "revenue" else measure)
    return StudyModel(model, followers)


def _deviation(tariffs: Tariffs, scenario: int, follower: Follower, on_loads: ByBus) -> Expr:
    buses = tariffs.study.network.buses.number.tolist()
    prices, shares = (one.T.tolist() for one in tariffs.baseline(scenario))
    return quicksum(
        share * (price + on_loads.get(bus, 0.0) - before) ** 2
        for bus, *own in zip(buses, prices, shares, strict=True)
        for price, before, share in zip(follower.prices(bus), *own, strict=True)
        if share
    )
