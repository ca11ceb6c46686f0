"""The constants that switch a candidate circuit off must cut off no plan's feasible flows."""

from dataclasses import replace
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from networks import random_candidates, random_network
from scipy.optimize import linprog

from bilevel import Branches, Buses, Candidate, Generators, Network, add_opf
from bilevel.grid.topology import Topology
from bilevel.opf.direct.problem import flow_limits
from bilevel.opf.follower.islands import angle_spreads


def cases():
    """Chains, on which the limits can be reached, then meshes; whole, and in pieces."""
    chain = Branches(
        [1, 2], [2, 3], [0.1, 0.3], 0, [50, 80], shift_deg=[3, 5], angle_min_deg=[1, -5]
    )
    across = Candidate(1, 3, x=0.2, rating_mw=40, shift_deg=-4)
    plant = Generators([1], [100])
    yield Network(Buses([1, 2, 3]), plant, chain), [across]
    links = [Candidate(1, 2, 0.1, rating_mw=50), Candidate(2, 3, 0.3, rating_mw=80)]
    wider = Candidate(2, 1, 0.2, rating_mw=90)
    yield (
        Network(Buses([1, 2, 3]), plant, Branches([], [], [])),
        [*links, wider, replace(across, x=0.01, shift_deg=0)],
    )
    for seed in range(4):
        network = random_network(seed, 6)
        lines, kept = network.branches, slice(3 * (seed % 2), None)
        rated = Branches(
            lines.from_bus[kept],
            lines.to_bus[kept],
            lines.x[kept],
            rating_mw=np.minimum(lines.rating_mw[kept], 120),
            tap=lines.tap[kept],
            shift_deg=lines.shift_deg[kept],
        )
        yield replace(network, branches=rated), random_candidates(network, seed)


def extreme_states(network, candidates):
    """For each plan, the angles that stretch each candidate furthest within the ratings."""
    for plan in product([0, 1], repeat=len(candidates)):
        built = network.with_circuits(candidates, plan)
        grid, (lower, upper) = Topology(built), flow_limits(built.branches, 100)
        flows, offset = (
            grid.susceptance[:, None] * grid.incidence.toarray(),
            grid.susceptance * grid.shift,
        )
        bounds = [(0, 0) if at in grid.references else (None, None) for at in range(grid.size)]
        limits = np.vstack([flows, -flows]), np.concatenate([upper + offset, -lower - offset])
        for at, one in enumerate(candidates):
            across = 1.0 * (built.buses.number == one.from_bus) - (built.buses.number == one.to_bus)
            for sign in (1, -1):
                angles = linprog(sign * across, *limits, bounds=bounds).x
                yield plan, at, across @ angles, angles, flows @ angles - offset


@pytest.mark.parametrize(("number", "case"), list(enumerate(cases())))
def test_no_plan_stretches_a_candidate_beyond_its_constants(number, case):
    network, candidates = case
    full = network.with_circuits(candidates, [1] * len(candidates))
    lines = full.branches
    spans = lines.rating_mw / 100 * lines.x * lines.tap + np.radians(np.abs(lines.shift_deg))
    spreads, reached = angle_spreads(network, full, spans), np.zeros(len(candidates))
    model = pyo.ConcreteModel()
    model.built, model.market = pyo.Var(range(len(candidates)), within=pyo.Binary), pyo.Block()
    circuits = list(zip(candidates, model.built.values(), strict=True))
    block = add_opf(model.market, network, "none", circuits=circuits).block
    assert len(block.ohm_min) == len(candidates)
    rows = [
        row
        for name in ("ohm", "flow")
        for end in ("min", "max")
        for row in block.component(f"{name}_{end}").values()
    ]

    for plan, at, difference, angles, flows in extreme_states(network, candidates):
        reached[at] = max(reached[at], abs(difference))
        carried = np.zeros(len(candidates))
        carried[np.flatnonzero(plan)] = flows[len(network.branches) :]
        for variable, values in (
            (model.built, plan),
            (block.angle, angles),
            (block.circuit_flow, carried),
        ):
            for member, value in zip(variable.values(), values, strict=True):
                member.set_value(value)
        assert min(row.slack() for row in rows) > -1e-7, plan
        # An open circuit's Ohm rows never bind, so they never have a price.
        key = list(block.ohm_min)[at]
        room = min(block.ohm_min[key].slack(), block.ohm_max[key].slack())
        assert abs(room) < 1e-7 if plan[at] else room > 1e-4, plan
    assert (reached <= spreads + 1e-9).all()
    if number < 2:
        assert reached[-1] == pytest.approx(spreads[-1])
