"""The floors of the enumeration, the boxes, the intervals and the curves, each on its own."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from leaders import attack, attempt_on, circuits, offers, random_leader, tolls
from networks import random_network

from bilevel.mpec.methods import decisions
from bilevel.mpec.methods.boxes import box_value
from bilevel.mpec.methods.monotone import _Bisection
from bilevel.mpec.search.discrete import DiscreteSearch
from bilevel.mpec.structure.curves import LocalFunctions, _convex_chains
from bilevel.mpec.structure.evaluation import valuation
from bilevel.mpec.structure.subproblem import shortfall
from kkt.parametric import Piece


def value_at(attempt, parameters):
    return valuation(attempt.problem, attempt.clock, np.array(parameters, dtype=float)).value


def large_units(seed):
    network = random_network(seed)
    return replace(network, generators=replace(network.generators, p_max_mw=2000))


def selling_enough(leader):
    row = 1 + int(np.argmin(leader.network.generators.cost_linear))
    return replace(leader, rows=lambda x, markets: [markets[0].dispatch[row] - 70])


def spread_out(network):
    leader = offers(network, 2, 40)
    return replace(
        leader, profit=lambda x, markets: 0.001 * leader.profit(x, markets) + (x[0] - x[1]) ** 2
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda n: offers(n, 2, 40),
        tolls,
        lambda n: selling_enough(offers(n, 2, 40)),
        spread_out,
    ],
)
@pytest.mark.parametrize("seed", [2, 6])
def test_nothing_in_a_box_is_below_its_floor(make, seed):
    attempt, _ = attempt_on(make(large_units(seed)).model("nodal"))
    problem, random, gaps = attempt.problem, np.random.default_rng(seed), []
    corners = np.array(list(product((-1, 0, 1), repeat=len(problem.upper))))
    for width in (0.1, 0.02, 0.002) * 6:
        centre, radius = (
            random.uniform(0.1, 0.7, corners.shape[1]),
            np.full(corners.shape[1], width),
        )
        floor = box_value(problem, attempt.clock, centre, radius).floor
        least = min(value_at(attempt, centre + radius * corner) for corner in corners)
        assert floor <= least + 1e-9
        gaps += [(least - floor) / max(abs(least), 1)] * (width < 0.01 and least < np.inf)
    assert not gaps or np.median(gaps) < 0.2


def test_a_box_in_which_a_priced_unit_may_reach_its_capacity_has_no_floor():
    network = large_units(2)
    most = np.where(
        network.generators.cost_linear == network.generators.cost_linear.min(), 30, 2000
    )
    attempt, _ = attempt_on(
        offers(replace(network, generators=replace(network.generators, p_max_mw=most)), 2).model(
            "nodal"
        )
    )
    assert (
        box_value(attempt.problem, attempt.clock, np.full(2, 0.01), np.full(2, 0.01)).floor
        == -np.inf
    )


def test_a_leader_that_gains_from_a_low_price_at_an_idle_unit_has_no_floor_there():
    leader = offers(large_units(2), 2, 200)
    bus = int(leader.network.generators.bus[np.argmin(leader.network.generators.cost_linear)])
    attempt, _ = attempt_on(
        replace(leader, profit=lambda x, markets: -markets[0].price[bus]).model("nodal")
    )
    assert (
        box_value(attempt.problem, attempt.clock, np.array([0.9, 0.1]), np.full(2, 0.01)).floor
        == -np.inf
    )


@pytest.mark.parametrize("make", [offers, lambda n: selling_enough(offers(n))])
@pytest.mark.parametrize("seed", [2, 3, 6])
def test_nothing_in_an_interval_is_below_its_floor(make, seed):
    leader = make(random_network(seed, linear_costs=bool(seed % 2)))
    paying = replace(leader, profit=lambda x, markets: leader.profit(x, markets) - 9 * x[0])
    attempt, _ = attempt_on(paying.model("nodal"))
    bisection = _Bisection(attempt)
    for left, right in [(0, 1), (0, 0.3), (0.2, 0.25), (0.4, 0.7), (0.6, 0.601), (0.8, 1)]:
        floor = bisection._interval(
            left, right, (bisection._ask(left), bisection._ask(right))
        ).floor
        assert (
            -np.inf
            < floor
            <= min(value_at(attempt, [p]) for p in np.linspace(left, right, 9)) + 1e-9
        )


@pytest.mark.parametrize("losses", ["none", "nodal"])
@pytest.mark.parametrize("seed", [0, 2])
def test_the_contenders_hold_every_decision_that_beats_the_cutoff(seed, losses):
    attempt, _ = attempt_on(circuits(random_network(seed)).model(losses))
    problem = attempt.problem
    floors, every = decisions.Floors(problem), np.array(list(product((0, 1), repeat=4)))
    values = np.array([value_at(attempt, one) for one in every])
    assert (every @ floors.slopes + floors.rest <= values + 1e-9).all()
    assert -np.inf < floors.least <= values.min() + 1e-9
    allowed = [
        one
        for one in every.tolist()
        if not shortfall(problem.own_rows, problem.point_at(np.array(one)))
    ]
    assert sorted(decisions.contenders(problem, floors, np.inf, 99).tolist()) == allowed
    cutoff = np.sort(values)[2]
    found = decisions.contenders(problem, floors, cutoff, 99).tolist()
    assert all(one in found for one in every[values < cutoff].tolist()) and len(found) < len(
        allowed
    )
    assert decisions.contenders(problem, floors, np.inf, 3) is None


def test_a_subsidy_lowers_the_floor_and_a_later_choice_can_allow_an_earlier_one():
    leader = circuits(random_network(2))
    subsidised = replace(
        leader,
        profit=lambda x, markets: leader.profit(x, markets) + 5000 * x[3],
        rows=lambda x, markets: [x[3] - x[0]],
    )
    attempt, _ = attempt_on(subsidised.model("none"))
    floors = decisions.Floors(attempt.problem)
    every = decisions.contenders(attempt.problem, floors, np.inf, 99)
    assert len(every) == 12
    assert -np.inf < floors.least <= min(value_at(attempt, one) for one in every) + 1e-9


@pytest.mark.parametrize("kind", ["circuits for consumers", "attack"])
def test_only_an_aligned_leader_gets_a_floor_from_the_followers_costs(kind):
    attempt, _ = attempt_on(random_leader(kind, 2).model("none"))
    assert decisions.Floors(attempt.problem).least == -np.inf


@pytest.mark.parametrize("seed", range(3))
def test_screening_leaves_the_best_attack_and_a_floor_under_the_rest(seed):
    leader = attack(random_network(seed))
    costly = replace(
        leader,
        profit=lambda x, markets: markets[0].cost - 40 * sum(k * one for k, one in enumerate(x)),
    )
    attempt, _ = attempt_on(costly.model("none"))
    floors = decisions.Floors(attempt.problem)
    every = decisions.contenders(attempt.problem, floors, np.inf, np.inf)
    attempt.consider(every[0].astype(float))
    doubtful, floor = decisions.screen(DiscreteSearch(attempt), floors, every)
    out = [one for one in every.tolist() if one not in doubtful.tolist()]
    assert len(out) >= 10
    assert attempt.bracket.cutoff <= floor <= min(value_at(attempt, one) for one in out) + 1e-7


def test_an_enumeration_that_is_cut_short_has_a_valid_bound(monkeypatch):
    monkeypatch.setattr(decisions, "_BATCH", 2)
    attempt, _ = attempt_on(circuits(random_network(4)).model("nodal"))
    floors = decisions.Floors(attempt.problem)
    every, claims = decisions.contenders(attempt.problem, floors, np.inf, 99), []
    monkeypatch.setattr(attempt, "prove", lambda bound, _: claims.append(bound))
    decisions.enumerate_decisions(DiscreteSearch(attempt), floors, every[::-1], np.inf)
    least = min(value_at(attempt, one) for one in every)
    assert len(claims) > 2 and max(claims) <= least + 1e-9
    assert claims[-1] == pytest.approx(least, rel=1e-4)


def test_a_local_answer_lowers_the_floor_by_what_the_follower_might_save(monkeypatch):
    monkeypatch.setattr("bilevel.opf.direct.clearing.is_lagrangian_convex", lambda *_: False)
    monkeypatch.setattr(
        "bilevel.opf.direct.clearing.lagrangian_floor",
        lambda problem, point: problem.cost(point.x) - 0.5,
    )
    for measure, lost in (("cost", 50.0), ("consumer_payment", np.inf)):
        attempt, _ = attempt_on(circuits(random_network(2), measure).model("nodal"))
        value, floor, _ = valuation(attempt.problem, attempt.clock, np.zeros(4))
        assert (value - floor) * abs(attempt.bracket.scale) == pytest.approx(lost)


def lowest(chains, p):
    inside = [chain for chain in chains if chain[0, 0] - 1e-12 <= p <= chain[-1, 0] + 1e-12]
    return min(np.interp(p, *chain.T) for chain in inside)


@pytest.mark.parametrize("seed", range(10))
def test_the_chains_lie_under_a_curve_and_meet_it_at_a_focus(seed):
    random, functions = np.random.default_rng(seed), LocalFunctions([0, 1, 2])
    functions.shares[0] = dict(
        zip([(0, 1), (1, 2), (2, 2), (1,)], random.normal(size=4), strict=True)
    )
    path = np.column_stack([[0, 0.3, 0.3, 0.7, 1], random.normal(size=(5, 2))])
    pieces = [Piece.between(*path[k : k + 2]) for k in range(4)]
    polytopes = [
        one for piece in pieces for one in functions.enclosure(piece, 1e-6, np.array([0.55]))
    ]
    chains = _convex_chains(polytopes)
    assert all(
        (np.diff(np.diff(chain[:, 1]) / np.diff(chain[:, 0])) > -1e-6).all() for chain in chains
    )
    for piece in pieces:
        for p, value in functions.at(piece.origin + np.linspace(0, 1, 41)[:, None] * piece.edges):
            assert lowest(chains, p) <= value + 1e-10
    p, value = functions.at(pieces[2].origin + 0.626 * pieces[2].edges)[0]
    assert lowest(chains, p) >= value - 1e-6


def test_a_ray_is_dropped_only_where_it_harms_the_leader_and_touches_no_row():
    functions, up = LocalFunctions([0, 1]), np.array([[0.0, 1.0]])
    piece = Piece(np.array([0.5, 3.0]), np.zeros((0, 2)), up)
    for shares, is_dropped in [
        ({0: {(0, 1): 1.0}}, True),
        ({0: {(0, 1): -1.0}}, False),
        ({0: {(1,): 20.0, (1, 1): -1.0}}, False),
        ({0: {(0, 1): 1.0}, 1: {(1,): 1.0}}, False),
    ]:
        functions.shares = shares
        assert (functions.hull(piece) is not None) == is_dropped
