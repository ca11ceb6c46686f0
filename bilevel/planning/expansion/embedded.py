"""The expansion leader as a Pyomo model around `add_opf`."""

from collections.abc import Iterable
from typing import Any

from pyomo.core import Binary, Block, ConcreteModel, Constraint, Objective, Var, quicksum

from bilevel.opf.follower.block import add_opf
from bilevel.opf.follower.model import OpfFollower
from bilevel.planning.expansion.plans import Plan, Plans


def expansion_model(plans: Plans) -> Any:
    """`build[candidate, circuit]` holds the plan and `market` the followers. It is minimised."""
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
    operation = 0.0
    for at, hours in enumerate(plans.hours.tolist()):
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
        if study.objective == "total_cost":
            operation += hours * market.cost
        elif study.objective == "consumer_payment":
            # Load that is shed pays the shedding price, however far the nodal price is above it.
            shedders = rows[len(study.network.generators) :]
            relief = quicksum(market.capacity_price[row] * capacities[row] for row in shedders)
            operation += hours * (market.consumer_payment - relief)
        else:
            operation -= hours * _rent(market, circuits)
    model.goal = Objective(expr=investment + operation)
    return model


def _rent(market: OpfFollower, circuits: list[Any]) -> Any:
    return quicksum(
        flow * (market.price[candidate.to_bus] - market.price[candidate.from_bus])
        for (candidate, _), flow in zip(circuits, market.circuit_flow, strict=True)
    )


def set_plan(model: Any, plan: Plan) -> None:
    for (at, circuit), switch in model.build.items():
        switch.set_value(int(circuit < plan[at]))


def plan_in(model: Any, size: int, switches: Iterable[float]) -> Plan:
    """The plan in which the members of `model.build` have these values."""
    counts = [0] * size
    for (at, _), switch in zip(model.build, switches, strict=True):
        counts[at] += round(switch)
    return tuple(counts)
