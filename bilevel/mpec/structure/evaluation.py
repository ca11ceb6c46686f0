"""What a decision is worth: asking the followers, and completing their answers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, get_args

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.structure.completion import Completion, Ties, complete
from bilevel.mpec.structure.subproblem import Subproblem
from bilevel.solvers.clock import Clock
from kkt.deadline import check_deadline
from kkt.parametric import NoResponse, Optimality, Response, TieSet


class Valuation(NamedTuple):
    """A decision's value, +∞ if it has none, and a proven floor, +∞ if it is infeasible."""

    value: float
    floor: float
    shortfall: float = math.inf


@dataclass(frozen=True)
class Answer:
    """A decision with the followers' answers, solved afresh. It is ready to load.

    Attributes:
        solutions: each follower's variables and multipliers.
        ties: each follower's, as seen from these solutions.
    """

    point: Floats
    value: float
    solutions: list[Floats]
    optimality: list[Optimality]
    residuals: Mapping[str, float]
    ties: Ties

    @property
    def weakest(self) -> Optimality:
        return max(self.optimality, key=get_args(Optimality).index)


def outputs_at(problem: Subproblem, clock: Clock, index: int, parameters: Floats) -> Floats | None:
    """One follower's outputs, quickly."""
    response = problem.followers[index].responder.respond(parameters, clock.to_check)
    return response.outputs if isinstance(response, Response) else None


def _ask(
    problem: Subproblem, point: Floats, clock: Clock, afresh: bool
) -> list[Response] | NoResponse:
    """Fills in the outputs of `point`."""
    responses = []
    for follower in problem.followers:
        ask = follower.responder.respond_afresh if afresh else follower.responder.respond
        response = ask(point[follower.parameters], clock.to_check)
        if isinstance(response, NoResponse):
            return response
        check_deadline()
        point[follower.outputs] = response.outputs
        responses.append(response)
    return responses


def _ties(problem: Subproblem, responses: Sequence[Response]) -> Ties:
    """A leader that uses only a follower's objective is indifferent to its ties."""
    return [
        response.ties() if follower.weight is None else (TieSet.single(len(follower.outputs)),) * 2
        for follower, response in zip(problem.followers, responses, strict=True)
    ]


def valuation(
    problem: Subproblem, clock: Clock, parameters: Floats, afresh: bool = False
) -> Valuation:
    point = problem.point_at(parameters)
    responses = _ask(problem, point, clock, afresh)
    if isinstance(responses, NoResponse):
        return Valuation(math.inf, math.inf if responses.is_proven else -math.inf)
    done = complete(problem, point, clock, _ties(problem, responses), with_floor=True)
    floor = done.floor
    for follower, response in zip(problem.followers, responses, strict=True):
        # A follower that could do better would leave an opposed leader worse off.
        if (follower.weight is None or follower.weight > 0) and response.optimality == "local":
            saving = follower.weight * response.possible_saving if follower.weight else math.inf
            floor = -math.inf if saving == math.inf else floor - saving
    return Valuation(math.inf if done.shortfall else done.value, floor, done.shortfall)


def confirmed(
    problem: Subproblem, clock: Clock, parameters: Floats, hint: Floats | None = None
) -> Answer | None:
    point = problem.point_at(problem.fitted(parameters))
    responses = _ask(problem, point, clock, afresh=True)
    if isinstance(responses, NoResponse):
        return None
    ties = _ties(problem, responses)
    done = complete(problem, point, clock, ties, hint)
    return None if done.shortfall else _answer(problem, done, responses, ties)


def _answer(
    problem: Subproblem, done: Completion, responses: list[Response], ties: Ties
) -> Answer | None:
    solutions, seen = [], []
    residuals: dict[str, float] = {}
    for response, pair, amounts in zip(responses, ties, done.amounts, strict=True):
        found = response.solution(*amounts)
        if found is None:
            return None
        solutions.append(found[0])
        for label, size in found[1].items():
            residuals[label] = max(size, residuals.get(label, 0.0))
        primal, dual = (
            one._replace(room=np.maximum(one.room - one.limits @ amount, 0.0))
            for one, amount in zip(pair, amounts, strict=True)
        )
        seen.append((primal, dual))
    optimality = [response.optimality for response in responses]
    return Answer(done.point, done.value, solutions, optimality, residuals, seen)
