"""A horizon's answer to any values of the leader's parameters."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bilevel.arrays import Floats
from bilevel.opf.direct.clearing import NoClearing
from bilevel.opf.horizon.clearing import HorizonClearing, checked
from bilevel.opf.horizon.inputs import HorizonInputs
from bilevel.opf.horizon.solver import HorizonSolver
from bilevel.opf.response import outages
from bilevel.opf.response.horizon.bounds import least_value, priced_pieces
from bilevel.opf.response.horizon.one_hour import PlainHour, plain_hour
from bilevel.opf.response.horizon.one_offer import own_pieces
from bilevel.opf.response.horizon.ties import Ties, lie_on_a_curve, ties_of
from bilevel.opf.response.horizon.tracer import HorizonTracer
from bilevel.opf.response.horizon.values import (
    LIMIT,
    BlockShape,
    LinearValues,
    as_loaded,
    block_values,
)
from bilevel.opf.response.link import Place, Term
from bilevel.opf.thorough import clear_horizon_thoroughly
from bilevel.solvers.clock import Clock
from bilevel.solvers.qcqp.active_set import polish
from bilevel.solvers.qcqp.parametric import Family
from bilevel.solvers.qcqp.solver import never
from bilevel.status import Status
from kkt.parametric import NoResponse, Optimality, Piece, Responder, Response, TieSet

_PRICES = {"offers", "charges", "block_prices", "bid_prices", "emission_price"}


class HorizonResponder(Responder):
    """`terms` has the fields of `HorizonInputs`, flat."""

    def __init__(
        self,
        solver: HorizonSolver,
        shape: BlockShape,
        terms: Mapping[str, Term],
        upper: Floats,
        places: tuple[Sequence[Place], Sequence[Place]],
    ) -> None:
        """`places` are those of the outputs, and those of all variables."""
        self._solver, self.shape, self._upper = solver, shape, upper
        self.outputs, self.variables = places
        self._terms = {name: term for name, term in terms.items() if len(term.places)}
        shaped = {
            name: terms[name].base.reshape(own.shape) for name, own in vars(solver.inputs).items()
        }
        self._base = HorizonInputs(**shaped)
        self._dispatches: list[outages.Dispatch] = []
        self._last: HorizonClearing | None = None
        self._map: tuple[object, LinearValues] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": None, "_map": None}

    def _inputs(self, parameters: Floats) -> HorizonInputs:
        base = vars(self._base)
        changes = {
            name: term.at(parameters).reshape(base[name].shape)
            for name, term in self._terms.items()
        }
        return replace(self._base, **changes)

    def respond(self, parameters: Floats, seconds: float = math.inf) -> Response | NoResponse:
        clock = Clock(seconds if seconds < math.inf else None)
        cleared = self._solver.clear(self._inputs(parameters), self._last, clock)
        if isinstance(cleared, HorizonClearing):
            self._last = cleared
        return self._response(cleared, parameters)

    def respond_afresh(
        self, parameters: Floats, seconds: float = math.inf
    ) -> Response | NoResponse:
        clock = Clock(seconds if seconds < math.inf else None)
        return self._response(
            clear_horizon_thoroughly(self._solver, self._inputs(parameters), clock), parameters
        )

    def _response(
        self, cleared: HorizonClearing | NoClearing, parameters: Floats
    ) -> Response | NoResponse:
        if isinstance(cleared, NoClearing):
            return NoResponse(cleared.status in (Status.INFEASIBLE, Status.UNBOUNDED))
        if self._map is None or self._map[0] is not cleared.problem.layout:
            self._map = (
                cleared.problem.layout,
                LinearValues.of(cleared.problem, self.shape, self.outputs),
            )
        return HorizonResponse(self, parameters, cleared, self._map[1])

    def tracer(self) -> HorizonTracer | None:
        if (
            len(self._upper) != 1
            or not self._upper[0]
            or "branches_on" in self._terms
            or not self._solver.is_linear
        ):
            return None
        problems = [
            self._solver.pose(self._inputs(share * self._upper)) for share in (0.0, 0.5, 1.0)
        ]
        first, middle, last = (one.program for one in problems)
        family = Family.through(first, middle, last, float(self._upper[0]))
        outputs = LinearValues.of(problems[0], self.shape, self.outputs)
        return HorizonTracer(family, problems[0].layout.system, outputs) if family else None

    def enclosure(self, low: Response, high: Response) -> list[Piece] | None:
        assert isinstance(low, HorizonResponse) and isinstance(high, HorizonResponse)
        if not self._terms.keys() <= _PRICES or self._map is None:
            return None
        ends = [(float(one.parameters[0]), one.cleared) for one in (low, high)]
        return own_pieces(ends, self._map[1]) or priced_pieces(ends, self._map[1])

    def value_floor(self) -> float:
        if not self._terms.keys() <= {"branches_on", "ratings"}:
            return -math.inf
        inputs = self._inputs(self._upper)
        return least_value(
            self._solver, replace(inputs, branches_on=np.ones(inputs.branches_on.shape))
        )

    def value_ceilings(self, parameters: Floats, wanted: float) -> Floats:
        if self._terms.keys() != {"branches_on"} or (hour := self._plain_hour) is None:
            return super().value_ceilings(parameters, wanted)
        is_open = np.array([self._terms["branches_on"].at(one) < 0.5 for one in parameters])
        low = wanted / hour.weight - hour.offset
        found = outages.ceilings(hour.solver, hour.solver.inputs, is_open, low, self._dispatches)
        return hour.weight * (found + hour.offset)

    @cached_property
    def _plain_hour(self) -> PlainHour | None:
        return plain_hour(self._solver, self._base) if self._solver.is_linear else None

    def clearing_with(self, values: Floats) -> HorizonClearing:
        """The clearing at no parameters in which the variables have these values."""
        near = self._solver.clear(self._base)
        assert isinstance(near, HorizonClearing), near
        problem, loaded = near.problem, as_loaded(near, self.variables, values)
        if isinstance(checked(problem, loaded.solution), HorizonClearing):
            return loaded
        # A solver's tolerances are wider.
        exact = polish(problem.program, problem.layout.system, loaded.solution, 30, never)
        return HorizonClearing(problem, exact) if exact else near


class HorizonResponse(Response):
    def __init__(
        self,
        owner: HorizonResponder,
        parameters: Floats,
        cleared: HorizonClearing,
        linear: LinearValues,
    ) -> None:
        self._owner, self.cleared, self._linear = owner, cleared, linear
        self.parameters, self.outputs = parameters, linear.at(cleared.solution)

    @property
    def optimality(self) -> Optimality:
        return self.cleared.optimality

    @cached_property
    def _ties(self) -> Ties | None:
        return ties_of(self.cleared.solution, self._linear)

    def ties(self) -> tuple[TieSet, TieSet]:
        none = TieSet.single(len(self.outputs))
        return self._ties.sets if self._ties else (none, none)

    @cached_property
    def has_all_ties(self) -> bool:
        return bool(self._ties) and not lie_on_a_curve(self.cleared.solution, self._linear)

    def solution(self, primal: Floats, dual: Floats) -> tuple[Floats, Mapping[str, float]] | None:
        cleared, owner = self.cleared, self._owner
        if (primal.any() or dual.any()) and self._ties:
            moved = checked(cleared.problem, self._ties.moved(cleared.solution, primal, dual))
            if isinstance(moved, NoClearing):
                return None
            cleared = moved
        values = block_values(cleared, owner.shape, owner.variables)
        if dual.any():
            # What the two multipliers of coinciding limits share is in the outputs alone.
            shared = self.outputs + self.ties()[1].moves @ dual - self._linear.at(cleared.solution)
            rises = {
                Place(f"{family[:-4]}_{end}", at): rise
                for (family, at), rise, kind in zip(
                    owner.outputs, shared, self._linear.kind, strict=True
                )
                for end in ("min", "max")
                if kind == LIMIT and rise > 0
            }
            values += [rises.get(place, 0.0) for place in owner.variables]
        return values, cleared.residuals
