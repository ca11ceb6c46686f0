"""What the followers do at one decision: each is solved alone, as a user would check it."""

import math
from dataclasses import dataclass, replace

from bilevel.arrays import Floats
from bilevel.mpec.certify.confirmation import answered, proof_at
from bilevel.mpec.certify.optimal_set import optimal_set
from bilevel.mpec.certify.prober import Prober
from bilevel.mpec.integer.exact import Solution, rounding_in, solve_exactly
from bilevel.mpec.integer.master import Cut
from bilevel.mpec.integer.policies import substituted
from bilevel.mpec.integer.problem import IntegerProblem, LinearFollower
from bilevel.mpec.model.problem import Follower
from bilevel.solvers.clock import Clock
from bilevel.solvers.job import Job
from bilevel.tolerances import FEASIBLE, POSITIVE
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, constant, difference, scaled
from kkt.algebra.program import Program, Relation

Decision = dict[int, float]
"""The value of each linking column."""

_SECONDS_PAST_THE_SEARCH = 3.0


def exact_job(clock: Clock) -> Job:
    """No gap, and tight tolerances: a second-best answer is no answer of the follower."""
    seconds = min(clock.to_check, clock.to_search + _SECONDS_PAST_THE_SEARCH)
    return Job(clock, seconds, gap=0.0, absolute_gap=FEASIBLE, careful=True)


@dataclass(frozen=True)
class Response:
    """A direct solve. If the follower is unbounded, `ray` says where else it is."""

    follower: LinearFollower
    solution: Solution
    ray: Cut | None = None

    @property
    def is_impossible(self) -> bool:
        return self.solution.bound == math.inf or self.ray is not None


class Followers:
    """The integer followers' direct solves, each made once."""

    def __init__(self, problem: IntegerProblem, clock: Clock) -> None:
        self._problem, self._clock = problem, clock
        self._known: dict[object, Response] = {}

    def respond(self, decision: Decision) -> list[Response]:
        return [self._respond(follower, decision) for follower in self._problem.followers]

    def optimal_answers(self, decision: Decision, responses: list[Response]) -> Program:
        """All that the followers may do at this decision, as a program with no objective."""
        smooth = self._problem.smooth
        program = Program(smooth.columns.copy(), {}, [*self._problem.followers_rows])
        for follower in smooth.followers:
            if not self._state_optima(follower, decision, program):
                program.rows += [k.relation for k in follower.limits] + follower.stationarity
                program.pairs += follower.pairs
        for column, value in decision.items():
            program.columns.fix(column, value)
        for response in responses:
            objective, solution = response.follower.objective, response.solution
            assert solution.point is not None
            # A solver's own tolerance covers the rounding, unless the terms are large.
            room = rounding_in(objective, solution.point)
            most = solution.value + (room if room > FEASIBLE / 100 else 0.0)
            program.rows.append(Relation("optimum", difference(constant(most), objective)))
        return program

    def program_of(self, follower: LinearFollower, decision: Decision | Floats) -> Program:
        program = Program(self._problem.columns.copy(), follower.objective, follower.rows)
        for column in follower.parameters:
            program.columns.fix(column, decision[column])
        return program

    def _state_optima(self, follower: Follower, decision: Decision, program: Program) -> bool:
        """Those of a continuous follower, from one direct solve. False if that does not show them.

        A solver would take far longer over its KKT conditions.
        """
        if self._problem.is_coupled:
            return False
        alone, clock = replace(self._problem.smooth, followers=[follower]), self._clock
        start = alone.current_point()
        start[list(decision)] = list(decision.values())
        point = answered(alone, start, clock)
        if point is None or not proof_at(alone, follower, point):
            return False
        optima, own = optimal_set(alone, point), alone.followers_columns()
        assert optima is not None
        for column, value in decision.items():
            optima.columns.fix(column, value)
        prober = Prober(optima.copy(), point, clock, exact_job(clock).seconds)
        if prober.is_single(own & alone.seen_by_others):
            for column in own:
                program.columns.fix(column, point[column])
            return True
        if not follower.convex or len(optima.columns) > len(program.columns):
            return False
        program.rows += optima.rows
        for column in follower.multipliers:
            program.columns.upper[column] = optima.columns.upper[column]
        return True

    def _respond(self, follower: LinearFollower, decision: Decision) -> Response:
        key = follower, tuple(decision[column] for column in sorted(follower.parameters))
        if key not in self._known:
            program = self.program_of(follower, decision)
            solution = solve_exactly(program, exact_job(self._clock))
            ray = self._ray(follower, program) if solution.may_be_unbounded else None
            if not self._clock.to_search:  # It may have been cut short.
                return Response(follower, solution, ray)
            self._known[key] = Response(follower, solution, ray)
        return self._known[key]

    def _ray(self, follower: LinearFollower, program: Program) -> Cut | None:
        """A follower has no optimum wherever some direction keeps its rows and lowers its cost."""
        own = set(follower.own)

        def slope(poly: Poly) -> Poly:
            return {m: c for m, c in poly.items() if not own.isdisjoint(m)}

        rows = [row._replace(poly=slope(row.poly)) for row in follower.rows]
        cone = Program(_directions(program.columns, own), follower.objective, rows)
        steepest = solve_exactly(cone, exact_job(self._clock))
        if steepest.point is None or steepest.value > -POSITIVE:
            return None
        direction = {column: constant(steepest.point[column]) for column in own}
        columns = self._problem.columns
        slopes = [(substituted(row.poly, direction, columns), row.equality) for row in rows]
        sides = [one for one, _ in slopes] + [scaled(one, -1.0) for one, both in slopes if both]
        return Cut(sides, substituted(follower.objective, direction, columns))


def _directions(columns: Columns, own: set[int]) -> Columns:
    """Integers may move by any amount, since some multiple of the direction is whole."""
    box = columns.copy()
    for column in own:
        box.lower[column], box.upper[column] = -1.0, 1.0
    box.integers -= own
    return box
