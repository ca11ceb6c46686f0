"""Would each follower, left to itself, do as the candidate says?"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import get_args

from bilevel.mpec.certificate import FollowerOptimality
from bilevel.mpec.certify.direct import FollowerOptimum, FollowerSolver
from bilevel.mpec.certify.isolation import Isolated, isolated
from bilevel.mpec.certify.lagrangian import lagrangian_is_convex
from bilevel.mpec.certify.rivals import NoRival, beats, better_rival
from bilevel.mpec.certify.sharpening import sharpen
from bilevel.mpec.model.problem import Follower, Problem, Vector, fitted
from bilevel.solvers.clock import Clock
from bilevel.tolerances import FOLLOWER_GAP
from kkt.algebra.polynomial import evaluate, term_values


@dataclass(frozen=True)
class Confirmed:
    """The basis of each follower's optimality, and the largest relative gap to a direct solve."""

    bases: tuple[FollowerOptimality, ...]
    gap: float

    @property
    def weakest(self) -> FollowerOptimality:
        return max(self.bases, key=get_args(FollowerOptimality).index)


@dataclass(frozen=True)
class Refuted:
    """At the decision in `point`, the follower does better with its values in `better`.

    `is_flat` if the point was stationary only to a solver's tolerance.
    """

    follower: Follower
    point: Vector
    better: Vector
    is_flat: bool = False


def sharpened(problem: Problem, point: Vector) -> Vector:
    """The same decision, with each follower at the KKT point that its answer leads to."""
    for follower in problem.followers:
        alone = isolated(problem, follower)
        if (sharp := sharpen(alone.conditions, _own_point(alone, point))) is not None:
            point = alone.put(point, sharp)
    return fitted(point, problem.columns)


def answered(problem: Problem, decision: Vector, clock: Clock) -> Vector | None:
    """The leader's decision with the followers' best known answers to it."""
    point = fitted(decision, problem.columns)
    coupled = not problem.followers_parameters().isdisjoint(problem.followers_columns())
    with problem.loaded(point):
        for follower in problem.followers * (len(problem.followers) if coupled else 1):
            alone = isolated(problem, follower)
            answer = _best_answer(alone, _own_point(alone, point), clock)
            if answer is None:
                return None
            point = alone.put(point, answer)
    return fitted(point, problem.columns)


def confirm(problem: Problem, point: Vector, clock: Clock) -> Confirmed | Refuted | None:
    """For a point that has been `sharpened`. None if it could be neither confirmed nor refuted."""
    bases: list[FollowerOptimality] = []
    gaps = []
    with problem.loaded(point):
        for follower in problem.followers:
            alone = isolated(problem, follower)
            found = _confirm_one(alone, alone.take(point), clock)
            if found is None:
                return None
            if not isinstance(found, Confirmed):
                better = fitted(alone.put(point, found), problem.columns)
                is_flat = not alone.conditions.hold_at(alone.take(point))
                return Refuted(follower, point, better, is_flat and follower.needs_multipliers)
            bases += found.bases
            gaps.append(found.gap)
    return Confirmed(tuple(bases), float(max(gaps)))


def proof_at(problem: Problem, follower: Follower, point: Vector) -> FollowerOptimality | None:
    """Why the KKT conditions at `point` prove it the follower's optimum, if they do."""
    alone = isolated(problem, follower)
    return _proof_at(alone, alone.take(point))


def _own_point(alone: Isolated, point: Vector) -> Vector:
    return fitted(alone.take(point), alone.problem.columns)


def _proof_at(alone: Isolated, point: Vector) -> FollowerOptimality | None:
    if not alone.conditions.hold_at(point):
        return None
    if alone.follower.convex:
        return "convex"
    return "lagrangian" if lagrangian_is_convex(alone.problem, alone.follower, point) else None


def _optima(solver: FollowerSolver, local_first: bool) -> Iterator[FollowerOptimum]:
    """Direct solves, the cheapest first."""
    order = (solver.local, solver.globally) if local_first else (solver.globally, solver.local)
    for solve in (solver.attached, *order):
        if (optimum := solve()) is not None:
            yield optimum


def _best_answer(alone: Isolated, point: Vector, clock: Clock) -> Vector | None:
    found = []
    for optimum in _optima(FollowerSolver(alone, point, clock), local_first=True):
        found.append(optimum.point)
        if optimum.optimality != "local" or _proof_at(alone, optimum.point):
            break
    objective = alone.follower.objective
    return min(reversed(found), key=lambda one: evaluate(objective, one), default=None)


def _confirm_one(alone: Isolated, point: Vector, clock: Clock) -> Confirmed | Vector | None:
    """A vector is an answer that the follower prefers."""
    follower, solver = alone.follower, FollowerSolver(alone, point, clock)
    proof = _proof_at(alone, point)
    can_be_optimal = proof or not follower.needs_multipliers or alone.conditions.hold_at(point)
    terms = term_values(follower.objective, point)
    ours, tolerance = sum(terms), FOLLOWER_GAP * (1 + sum(map(abs, terms)))
    confirmed = None
    for optimum in _optima(solver, local_first=proof is not None):
        theirs = evaluate(follower.objective, optimum.point)
        if ours > theirs + tolerance if proof else beats(alone, optimum.point, point):
            return optimum.point
        if theirs > ours + tolerance or not can_be_optimal:
            continue
        basis = proof or optimum.optimality
        if not proof and basis != "local" and not optimum.is_attached:
            rival = better_rival(alone, solver, point)
            if not isinstance(rival, NoRival):
                return rival
            basis = basis if rival is NoRival.EXISTS else "local"
        confirmed = Confirmed((basis,), max(ours - theirs, 0.0) / max(abs(theirs), 1.0))
        if basis != "local":
            break
    return confirmed
