"""Would each follower, left to itself, do as the candidate says?"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import get_args

from bilevel.mpec.certificate import FollowerOptimality
from bilevel.mpec.certify.direct import DirectSolver, FollowerOptimum, is_kkt_point
from bilevel.mpec.certify.lagrangian import lagrangian_is_convex
from bilevel.mpec.model.problem import Follower, Problem, Vector
from bilevel.solvers.clock import Clock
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
    """At the decision in `point`, the follower does better with its values in `better`."""

    follower: Follower
    point: Vector
    better: Vector


def confirm(problem: Problem, point: Vector, clock: Clock) -> Confirmed | Refuted | None:
    """None if a direct solve gave no answer to compare with."""
    bases: list[FollowerOptimality] = []
    gaps = []
    for follower in problem.followers:
        verdict = _confirm_one(problem, follower, point, clock)
        if not isinstance(verdict, Confirmed):
            return verdict
        bases += verdict.bases
        gaps.append(verdict.gap)
    return Confirmed(tuple(bases), float(max(gaps)))


def proof_at(problem: Problem, follower: Follower, point: Vector) -> FollowerOptimality | None:
    """Why the KKT conditions at `point` prove it the follower's optimum, if they do."""
    if not is_kkt_point(follower, point):
        return None
    if follower.convex:
        return "convex"
    return "lagrangian" if lagrangian_is_convex(problem, follower, point) else None


def responses(
    problem: Problem, follower: Follower, point: Vector, clock: Clock, local_first: bool
) -> Iterator[FollowerOptimum]:
    """Direct solves, the cheapest first."""
    direct = DirectSolver(problem, follower, point, clock)
    order = (direct.local, direct.globally) if local_first else (direct.globally, direct.local)
    for solve in (direct.attached, *order):
        if (response := solve()) is not None:
            yield response


def _confirm_one(
    problem: Problem, follower: Follower, point: Vector, clock: Clock
) -> Confirmed | Refuted | None:
    proof = proof_at(problem, follower, point)
    terms = term_values(follower.objective, point)
    ours, size = sum(terms), sum(map(abs, terms))
    # Without a proof, this comparison is all that tells two nearly equal optima apart.
    tolerance = 1e-6 + (1e-6 if proof else 1e-10) * size
    verdict = None
    for response in responses(problem, follower, point, clock, local_first=proof is not None):
        theirs = evaluate(follower.objective, response.point)
        if ours > theirs + tolerance:
            return Refuted(follower, point, response.point)
        if theirs <= ours + max(tolerance, 1e-6 * size):
            basis = proof or response.optimality
            verdict = Confirmed((basis,), max(ours - theirs, 0.0) / max(abs(theirs), 1.0))
            if basis != "local":
                break
    return verdict
