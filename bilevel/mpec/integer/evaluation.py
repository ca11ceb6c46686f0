"""The value of one decision to the leader, under either tie rule."""

import math
from dataclasses import dataclass, field

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.mpec.certify.confirmation import Confirmed, confirm, sharpened
from bilevel.mpec.integer.adversary import Adversary
from bilevel.mpec.integer.exact import Solution, boxed, miss, rounding_in, solve_exactly
from bilevel.mpec.integer.problem import IntegerProblem
from bilevel.mpec.integer.responses import Decision, Followers, Response, exact_job
from bilevel.mpec.model.problem import fitted
from bilevel.mpec.search.incumbent import Incumbent
from bilevel.tolerances import FEASIBLE, LEADER_FEASIBLE
from kkt.algebra.polynomial import Poly, constant, difference, evaluate, single
from kkt.algebra.program import Degree, Program, Relation

_MOST_SCENARIOS = 30
_FAR = 1e4


@dataclass
class Evaluation:
    """Attributes:
    floor: no solution with this decision is better.
    value, point: a confirmed solution, which is left unsought if the floor is too high to matter.
    threats: ties that hurt a pessimistic leader: the row that each breaks, or None for the
        objective, and the answers.
    """

    decision: Decision
    responses: list[Response]
    floor: float = -math.inf
    value: float = math.inf
    point: Floats | None = None
    threats: list[tuple[Poly | None, Floats]] = field(default_factory=list)


class Evaluator:
    """Gives each solution that it confirms to `best`."""

    def __init__(self, problem: IntegerProblem, best: Incumbent, is_pessimistic: bool) -> None:
        self.problem, self.best, self.is_pessimistic = problem, best, is_pessimistic
        self.followers = Followers(problem, best.clock)
        self.adversary = Adversary(problem, best.clock)
        self.winner: Evaluation | None = None
        self.known: dict[tuple[float, ...], Evaluation] = {}
        self.seconds = 0.0
        if is_pessimistic and problem.is_coupled:
            raise InputError(
                "ties='pessimistic' cannot be used with an integer follower where one follower "
                "takes another's answer as given."
            )

    def decision_in(self, point: Floats) -> Decision:
        return {column: float(point[column]) for column in self.problem.linking}

    def evaluate(self, decision: Decision) -> Evaluation:
        if (key := tuple(decision.values())) not in self.known:
            started = self.best.clock.elapsed
            found = self._evaluate(decision)
            self.seconds += self.best.clock.elapsed - started
            if not self.best.clock.to_search:  # It may have been cut short.
                return found
            self.known[key] = found
        return self.known[key]

    def _evaluate(self, decision: Decision) -> Evaluation:
        found = Evaluation(decision, self.followers.respond(decision))
        if any(response.is_impossible for response in found.responses):
            found.floor = math.inf
        elif all(response.solution.is_optimal for response in found.responses):
            optimal = self.followers.optimal_answers(decision, found.responses)
            choice = self.leaders_choice(optimal)
            found.floor = self._relaxed_bound(choice)
            if found.floor < self.best.value - self.best.absolute_gap:
                self._complete(found, optimal, choice)
        return found

    def leaders_choice(self, optimal: Program) -> Program:
        """The leader's problem, if it may pick among the `optimal` answers."""
        leader = self.problem.whole
        choice = optimal.copy(*leader.rows).minimising(leader.objective)
        choice.sets = leader.sets
        return choice

    def _relaxed_bound(self, choice: Program) -> float:
        """One linear program rules out most decisions."""
        if self.best.value == math.inf or choice.degree() > Degree.QUADRATIC:
            return -math.inf
        relaxed = Program(choice.columns.copy(), choice.objective, choice.rows)
        relaxed.columns.integers.clear()
        return solve_exactly(relaxed, exact_job(self.best.clock)).bound

    def _complete(self, found: Evaluation, optimal: Program, choice: Program) -> None:
        solution = self._solve(choice)
        found.floor = max(found.floor, solution.bound)
        if solution.point is None or solution.value >= self.best.value:
            return
        if self.is_pessimistic:
            self._withstand_ties(found, optimal, choice, solution.point)
        else:
            self._offer(found, solution.point)

    def _solve(self, choice: Program) -> Solution:
        solution = solve_exactly(choice, exact_job(self.best.clock))
        if solution.may_be_unbounded and solution.point is None:
            far = solve_exactly(boxed(choice, _FAR), exact_job(self.best.clock))
            return Solution(-math.inf, far.value, far.point)
        return solution

    def _withstand_ties(
        self, found: Evaluation, optimal: Program, choice: Program, point: Floats
    ) -> None:
        """The leader sets its other variables against the ties met so far, until none is new."""
        adversary, choice = self.adversary, choice.copy()
        ceiling = single(choice.columns.add("worst objective"))
        choice.rows.append(Relation("tie", difference(ceiling, choice.objective)))
        choice.objective = ceiling
        for _ in range(_MOST_SCENARIOS):
            worst = adversary.worst_case(optimal, fitted(point, self.problem.columns))
            found.threats += [(None, worst.point), *((row.poly, at) for row, at in worst.broken)]
            if worst.is_complete and not worst.broken:
                self._offer(found, worst.point)
            if found.decision.keys() >= adversary.staying:
                found.floor = math.inf if worst.broken else max(found.floor, worst.value)
                return
            if not worst.broken and worst.value <= found.floor + self.best.absolute_gap:
                return
            scenarios = [(difference(ceiling, adversary.objective), worst.point)]
            for poly, at in scenarios + [(row.poly, at) for row, at in worst.broken]:
                answers = {column: constant(v) for column, v in adversary.answers_in(at)}
                choice.rows.append(Relation("tie", choice.columns.composer(answers)(poly)))
            solution = self._solve(choice)
            found.floor = max(found.floor, solution.bound)
            if solution.point is None or solution.value >= self.best.value:
                return
            point = solution.point

    def _offer(self, found: Evaluation, point: Floats) -> None:
        problem, best = self.problem, self.best
        point = fitted(point, problem.columns)
        if problem.smooth.followers:
            point = sharpened(problem.smooth, point)
        confirmed = self._confirm(found.responses, point)
        if confirmed is None:
            return
        found.value, found.point = evaluate(problem.whole.objective, point), point
        if best.improve(found.value, confirmed.weakest != "local"):
            best.point, best.confirmed, self.winner = point, confirmed, found
            best.report()

    def _confirm(self, responses: list[Response], point: Floats) -> Confirmed | None:
        """Checks the point itself, whichever program it came from."""
        problem = self.problem
        if any(miss(row, point) > LEADER_FEASIBLE for row in problem.whole.rows):
            return None
        if any(miss(row, point) > 2 * FEASIBLE for row in problem.followers_rows):
            return None
        confirmed: Confirmed | object = Confirmed((), 0.0)
        if problem.smooth.followers:
            confirmed = confirm(problem.smooth, point, self.best.clock)
        if not isinstance(confirmed, Confirmed):
            return None
        bases, gap = confirmed.bases, confirmed.gap
        for response in responses:
            follower, optimum = response.follower, response.solution.value
            excess = evaluate(follower.objective, point) - optimum
            if excess > 2 * (FEASIBLE + rounding_in(follower.objective, point)):
                return None
            bases += ("local" if follower.has_faint_costs else "global_solve",)
            gap = max(gap, excess / max(abs(optimum), 1.0))
        return Confirmed(bases, gap)
