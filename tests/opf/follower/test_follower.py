"""The follower block: its derived conditions, and its answers beside direct solves."""

from dataclasses import replace
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from networks import Dense, random_candidates, random_network, two_roots, two_towns

import bilevel
import kkt
from bilevel import Branches, Buses, Candidate, Generators, InputError, Network, add_opf, solve_opf

LOSSES = ["none", "nodal", "branch"]


def empty_model():
    model = pyo.ConcreteModel()
    model.market = pyo.Block()
    return model


def values(terms):
    return np.array([pyo.value(term) for term in terms.values()])


@pytest.mark.parametrize("losses", ["none", "nodal"])
@pytest.mark.parametrize("b_loss", ["resistance", "conductance"])
@pytest.mark.parametrize("seed", range(3))
def test_the_derived_conditions_are_the_papers_at_random_points(seed, b_loss, losses):
    network, rng = random_network(seed, 7), np.random.default_rng(seed)
    network = replace(network, branches=replace(network.branches, rating_mw=60.0))
    dense, units, block = Dense(network, b_loss), network.generators, empty_model().market
    market = add_opf(block, network, losses, b_loss, form="paper")

    def drawn(variables):
        for variable in variables:
            variable.set_value(0.0 if variable.fixed else rng.normal(), skip_validation=True)
        return np.array([variable.value for variable in variables])

    g, delta = drawn(list(block.generation.values())), drawn(list(block.angle.values()))
    lam, sigma_l, sigma_u, gamma_l, gamma_u = (
        drawn([kkt.multiplier(block, row) for row in block.component(name).values()])
        for name in ("balance", "generation_min", "generation_max", "flow_min", "flow_max")
    )
    price = lam - dense.a_b(g) @ lam if losses == "nodal" else lam
    marginal_cost = 2 * units.cost_quadratic * 100 * g + units.cost_linear
    in_g = marginal_cost - dense.to_bus.T @ price - sigma_l + sigma_u
    in_delta = (dense.B @ lam + dense.H.T @ (gamma_u - gamma_l))[dense.kept]
    system = kkt.derive(block)
    for variables, expected in ((block.generation, in_g), (block.angle, in_delta)):
        free = [one for one in variables.values() if not one.fixed]
        assert [pyo.value(system.stationarity(one)) for one in free] == pytest.approx(expected)
    assert values(market.price) == pytest.approx(price)

    flows = dense.flows(delta)
    excess = [units.p_min_mw / 100 - g, g - units.p_max_mw / 100, -0.6 - flows, flows - 0.6]
    multipliers = [sigma_l, sigma_u, gamma_l, gamma_u]
    expected = {
        "20" if losses == "nodal" else "A.2": in_g,
        "22" if losses == "nodal" else "A.4": dense.balance(g, delta, losses),
        "A.3": in_delta,
        **{f"A.{5 + k}": np.maximum(excess[k], 0) for k in range(4)},
        **{f"A.{9 + k}": excess[k] * multipliers[k] for k in range(4)},
        "A.13": np.minimum(np.concatenate(multipliers), 0),
    }
    largest = {label: np.abs(sizes).max() for label, sizes in expected.items()}
    assert system.residuals().by_label() == pytest.approx(largest)


@pytest.mark.parametrize("losses", LOSSES)
def test_every_term_may_be_the_leaders(losses):
    network, model = bilevel.load_case("pjm5"), empty_model()
    model.x = x = pyo.Var(bounds=(1, 1))
    market = add_opf(
        model.market,
        network,
        losses,
        demand={2: 250 * x},
        offers={3: 20 * x},
        quadratic_offers={3: 0.02 * x},
        capacities={2: 120 * x},
        ratings={6: 200 * x},
        charges={5: 3 * x},
    )
    model.goal = pyo.Objective(expr=market.consumer_payment - market.congestion_rent)
    assert bilevel.solve(model, [market.block]).status == "optimal"

    def changed(table, **columns):
        new = {name: getattr(table, name).copy() for name in columns}
        for name, (at, value) in columns.items():
            new[name][at] = value
        return replace(table, **new)

    same = replace(
        network,
        buses=changed(network.buses, demand_mw=(1, 250)),
        generators=changed(
            network.generators, cost_linear=(2, 20), cost_quadratic=(2, 0.02), p_max_mw=(1, 120)
        ),
        branches=changed(network.branches, rating_mw=(5, 200)),
    )
    direct = bilevel.Market(same, losses).solve(charges={5: 3})
    assert values(market.price) == pytest.approx(direct.lmp, abs=1e-5)
    assert values(market.dispatch) == pytest.approx(direct.dispatch_mw, abs=1e-4)
    assert values(market.flow) == pytest.approx(direct.flow_mw, abs=1e-4)
    assert values(market.capacity_price) == pytest.approx(direct.sigma_upper, abs=1e-5)
    assert pyo.value(market.losses) == pytest.approx(direct.losses_mw, abs=1e-5)
    assert pyo.value(market.congestion_rent) == pytest.approx(direct.congestion_rent) != 0
    assert pyo.value(market.charge_revenue) == pytest.approx(3 * direct.dispatch_mw[4])
    assert pyo.value(market.cost) == pytest.approx(
        network.generators.cost_linear @ direct.dispatch_mw
    )


def scattered():
    """Buses 3 and 4 form an island that can supply itself; bus 5 starts alone, with a plant."""
    network = Network(
        Buses([1, 2, 3, 4, 5], [20, 90, 10, 40, 0], is_reference=[1, 0, 0, 0, 0]),
        Generators(
            [1, 2, 3, 5],
            [150, 100, 120, 80],
            cost_quadratic=[0.02, 0.05, 0.03, 0.04],
            cost_linear=[20, 35, 12, 8],
        ),
        Branches([1, 3], [2, 4], x=[0.1, 0.2], r=[0.02, 0.03], rating_mw=[50, 100]),
    )
    return network, [
        Candidate(2, 4, x=0.2, r=0.03, rating_mw=40),
        Candidate(5, 3, x=0.15, r=0.02, rating_mw=45),
        Candidate(5, 1, x=0.3, r=0.05, rating_mw=30, shift_deg=1.0, tap=0.98),
    ]


def meshed():
    network = random_network(3, 5)
    first, second = random_candidates(network, 3, 2)
    return network, [first, first, second]


@pytest.mark.parametrize("losses", LOSSES)
@pytest.mark.parametrize("case", [scattered, meshed])
def test_the_follower_equals_the_network_as_built_for_every_plan(case, losses):
    network, candidates = case()
    for plan in product([0, 1], repeat=3):
        model = empty_model()
        model.build = pyo.Var(range(3), within=pyo.Binary)
        model.plan = pyo.Constraint(range(3), rule=lambda m, k, plan=plan: m.build[k] == plan[k])
        circuits = list(zip(candidates, model.build.values(), strict=True))
        market = add_opf(model.market, network, losses, circuits=circuits)
        # The MPEC is to find the answer on its own, with no help from the direct solve.
        kkt.attach_direct_solve(model.market, lambda: None)
        model.goal = pyo.Objective(expr=market.consumer_payment)
        result = bilevel.solve(model, [market.block])
        assert result.status == "optimal", plan
        direct = solve_opf(network.with_circuits(candidates, plan), losses)
        assert values(market.dispatch) == pytest.approx(direct.dispatch_mw, abs=1e-4), plan
        loads, worst = network.buses.demand_mw > 0, result.certificate.worst_objective
        payment = direct.lmp[loads] @ network.buses.demand_mw[loads]
        assert result.objective - 1e-4 <= payment <= worst + 1e-4, plan
        if result.certificate.ties == "none":
            assert values(market.price)[loads] == pytest.approx(direct.lmp[loads], abs=1e-4), plan
        new_flows = np.zeros(3)
        new_flows[np.flatnonzero(plan)] = direct.flow_mw[len(network.branches) :]
        assert [pyo.value(f) for f in market.circuit_flow] == pytest.approx(new_flows, abs=1e-4)


@pytest.mark.parametrize("form", ["sparse", "paper"])
@pytest.mark.parametrize(
    ("mode", "solver"), [("auto", "auto"), ("sos1", "gurobi"), ("big_m", "scip")]
)
def test_a_leader_that_wants_the_false_root_does_not_get_it(form, mode, solver):
    model = empty_model()
    market = add_opf(model.market, two_roots(), form=form)
    model.goal = pyo.Objective(expr=market.dispatch[1], sense=pyo.maximize)
    result = bilevel.solve(model, [market.block], mode, solver)
    assert result.status == "optimal" and result.objective == pytest.approx(138.197, abs=1e-3)


def test_the_reference_file_with_two_roots(reference_dir):
    assert solve_opf(reference_dir / "two_roots.m").cost == solve_opf(two_roots()).cost


def test_one_follower_per_hour():
    """A battery at the dear town buys 20 MW up to the line's limit, and sells it at the peak."""
    model = pyo.ConcreteModel()
    model.stored = pyo.Var(bounds=(0, 35))
    model.hour = pyo.Block(["night", "peak"])
    night = add_opf(model.hour["night"], two_towns(), "none", demand={2: 40 + model.stored})
    peak = add_opf(model.hour["peak"], two_towns(), "none", demand={2: 100 - model.stored})
    profit = (peak.price[2] - night.price[2]) * model.stored
    model.goal = pyo.Objective(expr=profit, sense=pyo.maximize)
    result = bilevel.solve(model, list(model.hour.values()))
    assert result.status == "optimal" and result.objective == pytest.approx(20 * 20)
    assert result.certificate.ties == "matter"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"demand": {7: 1.0}}, "no bus 7"),
        ({"offers": {0: 1.0}}, "no generator row 0"),
        ({"ratings": [1.0]}, "maps each branch row"),
        ({"charges": {1: "five"}}, "number or one Pyomo expression"),
        ({"circuits": [(Candidate(1, 2, 0.1), 2)]}, "not binary"),
        ({"losses": "ac"}, "choose from"),
    ],
)
def test_bad_terms_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        add_opf(empty_model().market, two_towns(), **arguments)
