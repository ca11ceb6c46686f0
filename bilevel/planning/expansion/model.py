"""The expansion leader, written with `add_opf` as any user would."""

from typing import Any

from pyomo.core import Binary, Block, ConcreteModel, Constraint, Objective, Var, maximize, quicksum

from bilevel.opf.embedding import add_opf
from bilevel.opf.follower.model import OpfFollower
from bilevel.planning.expansion.plans import Plan, Plans
from bilevel.planning.solving import StudyModel
from kkt.deadline import check_deadline


def expansion_model(plans: Plans) -> StudyModel:
    """`build[candidate, circuit]` holds the plan."""
    study, network, model = plans.study, plans.network, ConcreteModel()
    keys = [(at, circuit) for at, most in enumerate(plans.most) for circuit in range(most)]
    model.build = build = Var(keys, within=Binary)
    model.in_order = Constraint(
        [key for key in keys if key[1]], rule=lambda _, at, k: build[at, k] <= build[at, k - 1]
    )
    investment = quicksum(study.candidates[at].cost * build[at, k] for at, k in keys)
    if study.budget is not None and plans.investment(plans.most) > study.budget:
        model.budget = Constraint(expr=investment <= study.budget)
    circuits = [(study.candidates[at], build[at, k]) for at, k in keys]
    model.market = Block(range(len(study.scenarios)))
    operation, markets = 0.0, []
    for at, hours in enumerate(plans.hours.tolist()):
        check_deadline()
        rows = network.generators.row.tolist()
        capacities = dict(zip(rows, plans.capacities(at).tolist(), strict=True))
        market = add_opf(
            model.market[at],
            network,
            study.losses,
            study.b_loss,
            demand=dict(
                zip(network.buses.number.tolist(), plans.demands[at].tolist(), strict=True)
            ),
            capacities=capacities,
            circuits=circuits,
        )
        markets.append(market)
        if study.objective == "total_cost":
            operation += hours * market.cost
        elif study.objective == "consumer_payment":
            # Load that is shed pays the shedding price, however far the nodal price is above it.
            shedders = rows[len(study.network.generators) :]
            relief = quicksum(market.capacity_price[row] * capacities[row] for row in shedders)
            operation += hours * (market.consumer_payment - relief)
        else:
            operation -= hours * _rent(market, circuits)
    is_profit = study.objective == "merchant_profit"
    cost = investment + operation
    model.goal = Objective(expr=-cost, sense=maximize) if is_profit else Objective(expr=cost)
    return StudyModel(model, markets)


def _rent(market: OpfFollower, circuits: list[Any]) -> Any:
    return quicksum(
        flow * (market.price[candidate.to_bus] - market.price[candidate.from_bus])
        for (candidate, _), flow in zip(circuits, market.circuit_flow, strict=True)
    )


def plan_in(model: ConcreteModel, size: int) -> Plan:
    counts = [0] * size
    for (at, _), switch in model.build.items():
        counts[at] += round(switch.value)
    return tuple(counts)
