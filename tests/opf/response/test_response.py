"""What a market tells the engine beyond its answer, held against answers at other parameters."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pyomo.environ as pyo
import pytest
from leaders import Leader, attack, offers, outline_for, random_leader
from networks import random_network, two_towns
from scipy.optimize import linprog, nnls

import bilevel
import kkt
from kkt.parametric import Response


def market_of(leader, losses):
    """The first market's responder, the outline, and the model."""
    model = leader.model(losses)
    outline = outline_for(model)
    return outline.parts[0].problem.followers[0].responder, outline, model


def watching_everything(network, terms, bounds):
    """A leader whose objective holds each kind of output that a curved form knows."""

    def profit(x, markets):
        (market,) = markets
        parts = market.price, market.balance_multiplier, market.dispatch, market.flow
        rest = market.congestion_rent + sum(market.capacity_price.values())
        return rest + sum(k**2 * one for part in parts for k, one in enumerate(part.values(), 1))

    return Leader(network, bounds, terms, profit)


@pytest.mark.parametrize("seed", [0, 2, 6, 10])
def test_a_curved_form_is_exact_away_from_its_centre(seed):
    network = random_network(seed)
    bus = int(network.generators.bus[0])
    leader = watching_everything(
        network, lambda x: [{"charges": {bus: x[0]}, "offers": {2: x[1]}}], [(0, 30), (5, 45)]
    )
    responder, _, _ = market_of(leader, "nodal")
    centre, random = np.array([0.3, 0.6]), np.random.default_rng(seed)
    (form,), lines = responder.reduced_forms(centre), network.branches
    curvature, rated = form.curvature, np.isfinite(lines.rating_mw)
    for p in random.random((8, 2)):
        ((move,),), response = responder.moves(centre, p[None]), responder.respond(p)
        point = response.cleared.point
        shift = np.bincount(curvature.slot, move)
        marginal = curvature.matrix @ shift
        products = shift * marginal[: len(shift)]
        slack = form.room - form.rows @ move - curvature.weights[:, : len(shift)] @ products
        flows, limits = point.flow.flows[rated], lines.rating_mw[rated] / 100
        assert slack == pytest.approx([0, *(limits - flows), *(limits + flows)], abs=1e-9)

        gamma = point.gamma[rated]
        y = np.concatenate([point.mu, np.maximum(gamma, 0), np.maximum(-gamma, 0)])
        weighted = y @ curvature.weights
        pull = y @ curvature.slopes + weighted * marginal
        pull += curvature.matrix @ (weighted[: len(shift)] * shift)
        reduced = form.slope + form.slope_by @ p + 2 * form.quadratic * move + pull[curvature.slot]
        assert reduced == pytest.approx(response.cleared.problem.reduced_cost(point), abs=1e-7)
        state = np.concatenate([[1], p, move, y, np.maximum(reduced, 0), np.maximum(-reduced, 0)])
        outputs = form.outputs @ state + curvature.by_pull @ pull + curvature.by_product @ products
        assert outputs == pytest.approx(response.outputs, abs=1e-7)


def lies_in(piece, place):
    ways = np.vstack([piece.edges, piece.rays]).T
    bounds = [(0, 1)] * len(piece.edges) + [(0, None)] * len(piece.rays)
    miss = np.eye(len(place))
    found = linprog(
        [0] * len(bounds) + [1] * 2 * len(place),
        A_eq=np.hstack([ways, miss, -miss]),
        b_eq=place - piece.origin,
        bounds=bounds + [(0, None)] * 2 * len(place),
    )
    return found.fun < 1e-7


def with_devices(network):
    first, last = network.buses.number[[0, -1]]
    buses = replace(network.buses, shedding_price=500)
    return replace(network, buses=buses, dc_lines=bilevel.DcLines([first], [last], 5, -5))


def small_unit(seed):
    """Its cheapest unit is at capacity at low offers, and off at high ones."""
    network = random_network(seed)
    units = network.generators
    most = np.where(units.cost_linear == units.cost_linear.min(), 45, 1.5 * units.p_max_mw)
    return replace(network, generators=replace(units, p_max_mw=most))


@pytest.mark.parametrize("losses", ["nodal", "branch"])
@pytest.mark.parametrize("seed", [0, 2, 6])
@pytest.mark.parametrize("change", [replace, with_devices])
def test_the_answers_between_two_offers_lie_in_their_enclosure(change, seed, losses):
    responder, _, _ = market_of(offers(change(small_unit(seed)), most=45), losses)
    responses = [responder.respond(np.array([p])) for p in np.linspace(0, 1, 13)]
    kinds = set()
    for first, last in [(0, 12), (0, 2), (0, 6), (3, 7), (5, 12), (10, 12)]:
        pieces = responder.enclosure(responses[first], responses[last])
        kinds |= {(len(piece.edges), len(piece.rays)) for piece in pieces}
        for inner in responses[first : last + 1]:
            place = np.concatenate([inner.parameters, inner.outputs])
            assert any(lies_in(piece, place) for piece in pieces)
    # Only a unit that can be off leaves its price open below. That of seed 0 has a minimum.
    assert kinds == {(2, 0), (1, 0)} | ({(1, 1)} if seed else set())


@pytest.mark.parametrize("change", [replace, with_devices])
def test_a_unit_at_its_minimum_has_the_price_of_the_dearer_end(change):
    network = small_unit(2)
    units = network.generators
    least = 20.0 * (units.cost_linear == units.cost_linear.min())
    network = replace(network, generators=replace(units, p_min_mw=least))
    responder, _, _ = market_of(offers(change(network), most=45), "nodal")
    responses = [responder.respond(np.array([p])) for p in np.linspace(0, 1, 13)]
    pieces = responder.enclosure(responses[0], responses[-1])
    assert [len(piece.rays) for piece in pieces] == [0, 0, 0]
    assert len(responder.enclosure(*responses[-2:])) == 1
    for inner in responses:
        assert any(lies_in(piece, np.append(inner.parameters, inner.outputs)) for piece in pieces)


@pytest.mark.parametrize("change", [replace, with_devices])
def test_a_price_that_ties_at_the_minimum_is_left_open(change):
    """The other unit is at capacity, so any price between the two offers will do."""
    network = two_towns(rating=np.inf)
    units = replace(network.generators, p_min_mw=[40, 0], p_max_mw=[200, 60])
    responder, _, _ = market_of(offers(change(replace(network, generators=units)), most=90), "none")
    pieces = responder.enclosure(*(responder.respond(np.array([p])) for p in (0.9, 1.0)))
    assert any(len(piece.rays) for piece in pieces)


def test_there_is_no_enclosure_of_a_price_that_ties_at_capacity():
    network = two_towns(rating=np.inf)
    network = replace(network, generators=replace(network.generators, p_max_mw=[100, 200]))
    responder, _, _ = market_of(offers(network), "none")
    assert responder.enclosure(*(responder.respond(np.array([p])) for p in (0.0, 1.0))) is None


def test_with_devices_a_price_that_ties_at_capacity_is_left_open():
    network = two_towns(rating=np.inf)
    network = replace(network, generators=replace(network.generators, p_max_mw=[100, 200]))
    responder, _, _ = market_of(offers(with_devices(network)), "none")
    ends = [responder.respond(np.array([p])) for p in (0.0, 1.0)]
    assert [len(piece.rays) for piece in responder.enclosure(*ends)] == [2]


@pytest.mark.parametrize("losses", ["nodal", "branch"])
def test_a_unit_under_an_emission_cap_has_a_price_above_its_offer(losses):
    network = with_devices(small_unit(2))
    dirty = 1.0 * (network.generators.cost_linear == network.generators.cost_linear.min())
    units = replace(network.generators, emissions=dirty)
    responder, _, _ = market_of(
        offers(replace(network, generators=units, emission_cap=20.0), most=45), losses
    )
    responses = [responder.respond(np.array([p])) for p in np.linspace(0, 1, 5)]
    pieces = responder.enclosure(responses[0], responses[-1])
    for inner in responses:
        assert any(lies_in(piece, np.append(inner.parameters, inner.outputs)) for piece in pieces)


def test_with_devices_the_prices_at_other_buses_are_left_open():
    network = with_devices(small_unit(2))
    leader = offers(network, most=45)
    watcher = watching_everything(network, leader.terms, leader.bounds)
    responder, _, _ = market_of(watcher, "nodal")
    responses = [responder.respond(np.array([p])) for p in np.linspace(0, 1, 5)]
    pieces = responder.enclosure(responses[0], responses[-1])
    for inner in responses:
        assert any(lies_in(piece, np.append(inner.parameters, inner.outputs)) for piece in pieces)


def test_with_devices_there_is_no_enclosure_of_a_local_optimum(monkeypatch):
    responder, _, _ = market_of(offers(with_devices(small_unit(2)), most=45), "nodal")
    ends = [responder.respond(np.array([p])) for p in (0.9, 1.0)]
    assert responder.enclosure(*ends)
    monkeypatch.setattr(type(ends[0].cleared), "optimality", property(lambda _: "local"))
    assert responder.enclosure(*ends) is None


def test_there_is_no_enclosure_or_neighbourhood_of_a_local_optimum(monkeypatch):
    responder, _, _ = market_of(offers(random_network(2)), "nodal")
    monkeypatch.setattr(
        type(responder.respond(np.zeros(1)).cleared.problem.physics), "is_convex", lambda *_: False
    )
    monkeypatch.setattr("bilevel.opf.direct.clearing.lagrangian_floor", lambda *_: -np.inf)
    ends = [responder.respond(np.array([p])) for p in (0.0, 1.0)]
    assert responder.enclosure(*ends) is None and responder.neighbourhood(ends[0]) is None


@pytest.mark.parametrize("losses", ["nodal", "branch"])
@pytest.mark.parametrize("seed", [0, 2, 6])
def test_the_answers_at_other_offers_lie_in_the_neighbourhood(seed, losses):
    responder, _, _ = market_of(offers(random_network(seed), 2, most=40), losses)
    random, largest = np.random.default_rng(seed), -np.inf
    for centre in random.random((6, 2)) * 0.6:
        here = responder.respond(centre)
        near = responder.neighbourhood(here)
        for change in random.uniform(-0.2, 0.2, (10, 2)):
            there = responder.respond(centre + change)
            rest = there.outputs - near.origin - near.by_parameter @ change
            is_output = ~near.rays.any(axis=1)
            move = np.linalg.lstsq(near.by_move[is_output], rest[is_output])[0]
            assert (near.down - 1e-9 <= move).all() and (move <= near.up + 1e-9).all()
            spent, gained = near.curvature @ move**2, -(near.slopes @ change) @ move
            assert spent <= gained + 1e-9
            largest = max(largest, spent / max(gained, 1e-6))
            if (move < near.up - 1e-6).all():
                rays = np.column_stack([near.rays * (move < near.down + 1e-9), 0 * rest])
                assert nnls(rays, rest - near.by_move @ move)[1] < 1e-6
    assert largest > 0.05


def test_a_neighbourhood_claims_no_curvature_that_the_lagrangian_needs():
    """With a negative resistance, only part of the unit's own curvature is to spare."""
    network = two_towns(rating=np.inf)
    units = replace(network.generators, cost_quadratic=[0.03, 0.1], p_min_mw=[0, 0])
    buses = replace(network.buses, is_reference=[False, True])
    network = replace(
        network, buses=buses, generators=units, branches=replace(network.branches, r=-0.03)
    )
    responder, _, _ = market_of(offers(network), "nodal")
    response = responder.respond(np.array([0.7]))
    spare = 3.0 - 0.03 * response.cleared.point.lam[0]
    assert 0 < responder.neighbourhood(response).curvature[0] <= spare < 0.95 * 3.0


def block_value(leader, x, losses):
    (market,) = leader.cleared(x, losses)
    constant = leader.network.generators.cost_constant.sum()
    return np.inf if market is None else (market.cost - constant) / 100


@pytest.mark.parametrize("losses", ["none", "nodal"])
@pytest.mark.parametrize("seed", range(4))
def test_no_plan_costs_less_than_the_floor(seed, losses):
    leader = random_leader("circuits", seed)
    floor = market_of(leader, losses)[0].value_floor()
    least = min(block_value(leader, x, losses) for x in leader.grid(1))
    assert 0.85 * least < floor <= least + 1e-9


def test_the_floor_covers_every_capacity_and_no_offer():
    network = random_network(2)
    row = 1 + int(np.argmin(network.generators.cost_linear))
    sizing = Leader(
        network, [(0, 100)], lambda x: [{"capacities": {row: 150 - x[0]}}], lambda x, m: m[0].cost
    )
    least = min(block_value(sizing, x, "none") for x in sizing.grid(5))
    assert -np.inf < market_of(sizing, "none")[0].value_floor() <= least + 1e-9
    assert market_of(offers(network), "none")[0].value_floor() == -np.inf


@pytest.mark.parametrize(("cost", "r"), [(-10, 0.02), (10, -0.02)])
def test_losses_that_lower_the_cost_do_not_break_the_floor(cost, r):
    """They do at a negative price, or with a negative resistance."""
    network = two_towns(rating=np.inf)
    network = replace(
        network,
        generators=replace(network.generators, cost_linear=[cost, 30]),
        branches=replace(network.branches, r=r),
        buses=replace(network.buses, is_reference=[False, True]),
    )
    line = bilevel.Candidate(1, 2, x=0.1, r=r)
    leader = Leader(
        network,
        [(0, 1)],
        lambda x: [{"circuits": [(line, x[0])]}],
        lambda x, m: m[0].cost,
        whole=(0,),
    )
    assert market_of(leader, "nodal")[0].value_floor() <= block_value(leader, [0], "nodal")


@pytest.mark.parametrize("seed", range(4))
def test_no_outage_costs_more_than_its_ceiling(seed):
    leader = attack(random_network(seed, linear_costs=bool(seed % 2)))
    responder, _, _ = market_of(leader, "none")
    size = len(leader.bounds)
    plans = np.array(
        [np.isin(range(size), cut) for k in range(3) for cut in combinations(range(size), k)], float
    )
    values = np.array([block_value(leader, x, "none") for x in plans])
    wanted = 1.02 * np.quantile(values, 0.7)
    ceilings = np.full(len(plans), np.inf)
    for _ in range(len(plans)):
        left = np.isinf(ceilings)
        if left.any():
            ceilings[left] = responder.value_ceilings(plans[left], wanted)
    found = np.isfinite(ceilings)
    assert (values[found] <= ceilings[found] + 1e-7).all() and (
        ceilings[found] <= wanted + 1e-7
    ).all()
    assert found.sum() >= 0.9 * (values <= wanted / 1.02).sum()


@pytest.mark.parametrize(
    ("terms", "bounds", "at"),
    [
        (lambda x: [{"demand": {2: x[0]}}], (0, 120), 0.5),
        (lambda x: [{"offers": {1: x[0]}}], (0, 60), 0.5),
        (lambda x: [{"capacities": {1: x[0]}}], (0, 120), 0.5),
        (lambda x: [{"capacities": {1: x[0]}}], (0, 120), 0.0),
        (lambda x: [{"ratings": {1: x[0]}}], (0, 200), 0.0),
        (
            lambda x: [
                {
                    "circuits": [(bilevel.Candidate(1, 2, x=0.1, rating_mw=50), 0)],
                    "demand": {2: x[0]},
                }
            ],
            (0, 120),
            0.5,
        ),
    ],
)
def test_every_end_of_a_tie_is_a_kkt_point_of_the_block(terms, bounds, at):
    leader = watching_everything(two_towns(), terms, [bounds])
    responder, outline, model = market_of(leader, "none")
    response, (source,) = responder.respond(np.array([at])), outline.sources
    assert isinstance(response, Response)
    model.x[0].value = bounds[1] * at
    reached = []
    for kind, ties in enumerate(response.ties()):
        for way in np.vstack([ties.moves, -ties.moves]) if ties.moves.any() else ():
            amounts = [np.zeros(one.moves.shape[1]) for one in response.ties()]
            amounts[kind] = linprog(way, ties.limits, ties.room, bounds=(-100, 100)).x
            values, _ = response.solution(*amounts)
            for variable, value in zip(source.offered.variables(), values, strict=True):
                variable.set_value(value, skip_validation=True)
            assert max(kkt.derive(model.market[0]).residuals().by_label().values()) < 1e-7
            outputs = values[list(source.outputs.values())]
            assert outputs == pytest.approx(response.outputs + ties.moves @ amounts[kind], abs=1e-7)
            reached.append(pyo.value(model.profit))
    assert np.ptp(reached) > 1
