"""The market's answer to any values of the leader's parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from bilevel.arrays import Bools, Floats, Ints
from bilevel.grid.couplers import Couplers
from bilevel.grid.network import Candidate, Network
from bilevel.opf.direct.check import kkt_residuals, missed_equation
from bilevel.opf.direct.clearing import Clearing, NoClearing
from bilevel.opf.direct.inputs import MarketInputs
from bilevel.opf.direct.solver import DirectSolver
from bilevel.opf.response import monotone, outages, reduced
from bilevel.opf.response.floor import least_value
from bilevel.opf.response.link import Place, Term, by_family
from bilevel.opf.response.quantities import BlockLayout, ClearedQuantities
from bilevel.opf.response.ties import dispatch_moves, price_moves
from bilevel.opf.thorough import cheaper, clear_thoroughly, is_small
from bilevel.opf.ties import DispatchTies, PriceTies, dispatch_ties, price_ties
from bilevel.solvers.clock import Clock
from bilevel.status import Status
from bilevel.tolerances import ACTIVE
from kkt.parametric import (
    Neighbourhood,
    NoResponse,
    Optimality,
    Piece,
    ReducedForm,
    Responder,
    Response,
    TieSet,
)

_PLANS_KEPT = 4


class Topologies:
    """A network's solvers by plan. Markets on one network share them, and so their factors."""

    def __init__(
        self,
        case: Network,
        network: Network,
        candidates: Sequence[Candidate],
        model: tuple[str, str, Couplers],
    ) -> None:
        """`network` is `case` without the branches that may be switched."""
        self._case, self._network, self._candidates, self._model = case, network, candidates, model
        self._solvers: dict[bytes, DirectSolver] = {}

    def solver(self, built: Bools) -> DirectSolver:
        key = built.tobytes()
        if key not in self._solvers:
            if len(self._solvers) == _PLANS_KEPT:
                del self._solvers[next(iter(self._solvers))]
            network = self._network
            if built.any():
                network = network.with_circuits(self._candidates, built.astype(int).tolist())
            self._solvers[key] = DirectSolver(network, *self._model)
        return self._solvers[key]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solvers": {}}


class MarketResponder(Responder):
    """`terms` has the fields of `MarketInputs`, for the existing branches, and `circuits`."""

    def __init__(
        self,
        topologies: Topologies,
        layout: BlockLayout,
        terms: Mapping[str, Term],
        upper: Floats,
        places: tuple[Sequence[Place], Sequence[Place]],
    ) -> None:
        """`places` are those of the outputs, and those of all variables."""
        self._topologies, self.layout, self._terms, self._upper = topologies, layout, terms, upper
        self.outputs, self.variables = places
        self._varying = {name for name, term in terms.items() if len(term.places)}
        self._last: Clearing | None = None
        self._by_family = by_family(self.outputs)
        self._dispatches: list[outages.Dispatch] = []

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None}

    def _built(self, parameters: Floats) -> Bools:
        return self._terms["circuits"].at(parameters) > 0.5

    def _posed(self, parameters: Floats, built: Bools) -> tuple[DirectSolver, MarketInputs]:
        solver, existing = self._topologies.solver(built), self.layout.existing
        own, changes = vars(solver.inputs), {}
        for name in own:
            values = self._terms[name].at(parameters)
            if name == "ratings_mw":
                values = np.concatenate([values, own[name][existing:]])
            if name in ("ratings_mw", "capacities_mw") and name in self._varying:
                # Rounding must not leave a limit a hair past the opposite one.
                least = solver.network.generators.p_min_mw if name == "capacities_mw" else 0.0
                is_hair = np.abs(values - least) < ACTIVE * solver.network.base_mva
                values = np.where(is_hair, least, values)
            if name in self._varying or not np.array_equal(values, own[name]):
                changes[name] = values
        return solver, replace(solver.inputs, **changes)

    def respond(self, parameters: Floats, seconds: float = math.inf) -> Response | NoResponse:
        built, clock = self._built(parameters), Clock(seconds if seconds < math.inf else None)
        solver, inputs = self._posed(parameters, built)
        cleared = solver.clear(inputs, self._last, clock=clock)
        if isinstance(cleared, Clearing):
            # A chain of warm starts can follow a local optimum that is no longer the best.
            if self._last and is_small(solver.network) and cleared.best_optimality == "local":
                cleared = cheaper(cleared, solver.clear(inputs, clock=clock))
            self._last = cleared
        return self._response(cleared, built, parameters)

    def respond_afresh(
        self, parameters: Floats, seconds: float = math.inf
    ) -> Response | NoResponse:
        built, clock = self._built(parameters), Clock(seconds if seconds < math.inf else None)
        return self._response(
            clear_thoroughly(*self._posed(parameters, built), clock), built, parameters
        )

    def _response(
        self, cleared: Clearing | NoClearing, built: Bools, parameters: Floats
    ) -> Response | NoResponse:
        if isinstance(cleared, NoClearing):
            return NoResponse(cleared.status in (Status.INFEASIBLE, Status.UNBOUNDED))
        in_service = np.concatenate([np.ones(self.layout.existing, dtype=bool), built])
        here = ClearedQuantities(self.layout, cleared, in_service)
        return MarketResponse(self, parameters, cleared, here, _values(here, self._by_family))

    def clearing_with(self, values: Floats) -> Clearing:
        """The clearing at no parameters in which the variables have these values."""
        layout, built = self.layout, self._built(np.zeros(0))
        solver, inputs = self._posed(np.zeros(0), built)
        problem, given = solver.pose(inputs), by_family(self.variables)
        offers, references = problem.offers, problem.physics.topology.references

        def read(family: str, start: Floats) -> Floats:
            places, positions = given.get(family, (slice(0), slice(0)))
            start[positions] = values[places]
            return start

        x = offers.taken_for(read("generation", offers.fixed.copy()))
        for limit in (offers.lower, offers.upper):
            x = np.where(np.abs(x - limit) < ACTIVE * problem.power_scale, limit, x)
        gamma = sum(
            sign * read(f"{kind}_{end}", np.zeros(len(layout.is_disjunctive)))
            for kind in ("flow", "angle")
            for end, sign in (("min", -1.0), ("max", 1.0))
        )
        gamma = np.asarray(gamma)[np.concatenate([np.ones(layout.existing, dtype=bool), built])]
        mu = read("balance", np.zeros(len(inputs.demand_mw)))[references]
        flow = problem.power_flow(x)
        assert flow is not None
        point = problem.point(x, mu, gamma, flow)
        residuals = kkt_residuals(problem, point)
        cleared = Clearing(solver.network, inputs, problem, point, residuals)
        if missed_equation(problem, point, residuals):  # A solver's tolerances are wider.
            exact = solver.clear(inputs, cleared)
            cleared = exact if isinstance(exact, Clearing) else cleared
        return cleared

    def reduced_forms(self, centre: Floats) -> list[ReducedForm] | None:
        if not self._varying <= {"offers", "charges"}:
            return None
        response = self.respond_afresh(centre)
        if not isinstance(response, MarketResponse):
            return None
        slopes = self._offer_slopes()
        return reduced.forms(response.cleared, response.quantities, self.outputs, slopes, centre)

    def _offer_slopes(self) -> Floats:
        """Each generator's offer and charge, per parameter."""
        slopes = np.zeros((len(self.layout.is_fixed), len(self._upper)))
        for name in ("offers", "charges"):
            slopes[self._terms[name].places] += self._terms[name].weights
        return slopes

    def enclosure(self, low: Response, high: Response) -> list[Piece] | None:
        assert isinstance(low, MarketResponse) and isinstance(high, MarketResponse)
        (moved,) = np.nonzero(self._offer_slopes()[:, 0])
        if not self._varying <= {"offers", "charges"} or len(moved) != 1:
            return None
        ends = [(float(one.parameters[0]), one.cleared) for one in (low, high)]
        return monotone.pieces(ends, int(moved[0]), self.outputs)

    def neighbourhood(self, response: Response) -> Neighbourhood | None:
        assert isinstance(response, MarketResponse)
        if not self._varying <= {"offers", "charges"}:
            return None
        return monotone.neighbourhood(response.cleared, self._offer_slopes(), self.outputs)

    def moves(self, centre: Floats, samples: Floats) -> list[list[Floats]]:
        answers = [self.respond_afresh(centre), *map(self.respond, samples)]
        cleared = [one.cleared for one in answers if isinstance(one, MarketResponse)]
        return reduced.moves(cleared[0], cleared[1:])

    def value_floor(self) -> float:
        if not self._varying <= {"circuits", "ratings_mw", "capacities_mw"}:
            return -math.inf
        built = self._terms["circuits"].most(self._upper) > 0.5
        solver, inputs = self._posed(self._upper, built)
        most = self._terms["capacities_mw"].most(self._upper)
        return least_value(solver, replace(inputs, capacities_mw=most))

    def value_ceilings(self, parameters: Floats, wanted: float) -> Floats:
        circuits = self._terms["circuits"]
        built = circuits.most(self._upper) > 0.5
        solver, inputs = self._posed(parameters[0], built)
        if self._varying != {"circuits"} or not solver.physics.is_linear:
            return super().value_ceilings(parameters, wanted)
        is_open = np.zeros((len(parameters), len(built)), dtype=bool)
        is_open[:, circuits.places] = (
            circuits.base[circuits.places] + parameters @ circuits.weights.T < 0.5
        )
        return outages.ceilings(solver, inputs, is_open[:, built], wanted, self._dispatches)


class MarketResponse(Response):
    def __init__(
        self,
        owner: MarketResponder,
        parameters: Floats,
        cleared: Clearing,
        here: ClearedQuantities,
        outputs: Floats,
    ) -> None:
        self._owner, self.cleared, self.quantities, self.outputs = owner, cleared, here, outputs
        self.parameters = parameters

    @property
    def optimality(self) -> Optimality:
        return self.cleared.best_optimality

    @property
    def possible_saving(self) -> float:
        return self.cleared.possible_saving / self.cleared.network.base_mva

    @cached_property
    def _ties(self) -> tuple[DispatchTies | None, PriceTies | None, TieSet, TieSet, list[Place]]:
        here, outputs = self.quantities, self._owner.outputs
        dispatches, prices = dispatch_ties(self.cleared), price_ties(self.cleared)
        dual, pinned = price_moves(here, self.cleared, prices, outputs)
        return dispatches, prices, dispatch_moves(here, dispatches, outputs), dual, pinned

    def ties(self) -> tuple[TieSet, TieSet]:
        return self._ties[2:4]

    def solution(self, primal: Floats, dual: Floats) -> tuple[Floats, Mapping[str, float]] | None:
        cleared, owner = self.cleared, self._owner
        if dual.any() and (prices := self._ties[1]):
            cleared = prices.moved(dual[: prices.directions.shape[1]])
        if primal.any() and (dispatches := self._ties[0]):
            cleared = replace(dispatches, cleared=cleared).moved(primal)
        there = ClearedQuantities(owner.layout, cleared, self.quantities.in_service)
        values = _values(there, by_family(owner.variables))
        pinned = self._ties[4] if dual.any() else []
        for (family, at), rise in zip(pinned, dual[len(dual) - len(pinned) :], strict=True):
            upper = family.replace("min", "max")
            both = self.quantities[upper][at] + rise - there[upper][at]
            values[[owner.variables.index(Place(name, at)) for name in (family, upper)]] += both
        if primal.any() or dual.any():
            # A move that fails the market's KKT check is not made.
            moves = (
                one.moves @ amounts
                for one, amounts in zip(self.ties(), (primal, dual), strict=True)
                if amounts.any()
            )
            wanted, reached = self.outputs + sum(moves), _values(there, by_family(owner.outputs))
            limits = {
                Place(family.replace("min", end), at)
                for family, at in pinned
                for end in ("min", "max")
            }
            is_missed = np.abs(wanted - reached) > 100 * ACTIVE * (1.0 + np.abs(wanted))
            if not limits.issuperset(compress(owner.outputs, is_missed)):
                return None
        return values, cleared.residuals


def _values(quantities: ClearedQuantities, families: Mapping[str, tuple[Ints, Ints]]) -> Floats:
    values = np.empty(sum(len(places) for places, _ in families.values()))
    for family, (places, positions) in families.items():
        values[places] = quantities[family][positions]
    return values
