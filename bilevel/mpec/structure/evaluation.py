"""What a decision is worth: asking the followers, and completing their answers."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, get_args

from bilevel.arrays import Floats
from bilevel.mpec.structure.completion import Completion, Ties, complete, guaranteed, seen_from
from bilevel.mpec.structure.subproblem import Subproblem
from bilevel.solvers.clock import Clock
from kkt.deadline import check_deadline
from kkt.parametric import NoResponse, Optimality, Response, TieSet


class Valuation(NamedTuple):
    """A decision's value, +∞ if it has none, and a proven floor, +∞ if it is infeasible."""

    value: float
    floor: float
    shortfall: float = math.inf


class Cleared(NamedTuple):
    """The followers' answers to a decision, and their completion with the ties in its favour."""

    responses: list[Response]
    ties: Ties
    best: Completion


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
    has_all_ties: bool = True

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


def _has_all_ties(problem: Subproblem, responses: Sequence[Response]) -> bool:
    """Without them no floor holds, and nothing can be guaranteed to a pessimistic leader."""
    pairs = zip(problem.followers, responses, strict=True)
    return all(follower.weight is not None or one.has_all_ties for follower, one in pairs)


def valuation(
    problem: Subproblem, clock: Clock, parameters: Floats, afresh: bool = False
) -> Valuation:
    point = problem.point_at(parameters)
    responses = _ask(problem, point, clock, afresh)
    if isinstance(responses, NoResponse):
        return Valuation(math.inf, math.inf if responses.is_proven else -math.inf)
    ties, has_all_ties = _ties(problem, responses), _has_all_ties(problem, responses)
    if problem.stakes and not has_all_ties:
        return Valuation(math.inf, -math.inf)
    done = guaranteed(problem, complete(problem, point, clock, ties, with_floor=True), clock, ties)
    floor = done.floor if has_all_ties else -math.inf
    for follower, response in zip(problem.followers, responses, strict=True):
        # A follower that could do better would leave an opposed leader worse off.
        if (follower.weight is None or follower.weight > 0) and response.optimality == "local":
            saving = follower.weight * response.possible_saving if follower.weight else math.inf
            floor = -math.inf if saving == math.inf else floor - saving
    return Valuation(math.inf if done.shortfall else done.value, floor, done.shortfall)


def cleared(
    problem: Subproblem,
    clock: Clock,
    parameters: Floats,
    hint: Floats | None = None,
    afresh: bool = True,
) -> Cleared | None:
    """None if a follower has no answer."""
    point = problem.point_at(problem.fitted(parameters))
    responses = _ask(problem, point, clock, afresh)
    if isinstance(responses, NoResponse) or (
        problem.stakes and not _has_all_ties(problem, responses)
    ):
        return None
    ties = _ties(problem, responses)
    return Cleared(responses, ties, complete(problem, point, clock, ties, hint))


def quick_completion(
    problem: Subproblem, clock: Clock, parameters: Floats, hint: Floats | None = None
) -> Completion | None:
    """From warm solves, with the ties broken by the problem's rule."""
    found = cleared(problem, clock, parameters, hint, afresh=False)
    return None if found is None else guaranteed(problem, found.best, clock, found.ties)


def confirmed(
    problem: Subproblem, clock: Clock, parameters: Floats, hint: Floats | None = None
) -> Answer | None:
    found = cleared(problem, clock, parameters, hint)
    return found and answer_of(problem, clock, found)


def answer_of(problem: Subproblem, clock: Clock, found: Cleared) -> Answer | None:
    """With the ties broken by the problem's rule. None if the leader's rows then fail."""
    done = guaranteed(problem, found.best, clock, found.ties)
    if done.shortfall:
        return None
    solutions = []
    residuals: dict[str, float] = {}
    for response, amounts in zip(found.responses, done.amounts, strict=True):
        if (solution := response.solution(*amounts)) is None:
            return None
        solutions.append(solution[0])
        for label, size in solution[1].items():
            residuals[label] = max(size, residuals.get(label, 0.0))
    optimality = [response.optimality for response in found.responses]
    ties = seen_from(found.ties, done.amounts)
    return Answer(
        done.point,
        done.value,
        solutions,
        optimality,
        residuals,
        ties,
        _has_all_ties(problem, found.responses),
    )
