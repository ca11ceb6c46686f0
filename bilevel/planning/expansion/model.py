"""The expansion leader, as a model around each scenario's `add_opf`."""

from pyomo.core import Binary, Block, ConcreteModel, Constraint, Var, quicksum

from bilevel.planning.expansion.plans import Plan, Plans
from bilevel.planning.markets.kinds import markets_of
from bilevel.planning.solving import StudyModel, goal
from kkt.deadline import check_deadline


def expansion_model(plans: Plans) -> StudyModel:
    """`build[candidate, circuit]` holds the plan."""
    study, model = plans.study, ConcreteModel()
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
    markets, cost, followers = markets_of(study), investment, []
    for at, hours in enumerate(study.hours.tolist()):
        check_deadline()
        followers.append(follower := markets.declare(model.market[at], at, circuits=circuits))
        if study.objective == "consumer_payment":
            cost += hours * follower.consumer_payment
        elif study.objective == "merchant_profit":
            cost -= hours * follower.rent(circuits)
        else:
            cost += hours * follower.cost
    model.goal = goal(study, cost if study.sign > 0 else -cost)
    return StudyModel(model, followers)


def plan_in(model: ConcreteModel, size: int) -> Plan:
    counts = [0] * size
    for (at, _), switch in model.build.items():
        counts[at] += round(switch.value)
    return tuple(counts)
