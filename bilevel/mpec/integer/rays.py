"""Proving that the leader's objective falls without limit while integer followers stay optimal."""

import math
from collections.abc import Iterator

from bilevel.arrays import Floats
from bilevel.mpec.certify.rays import has_ray
from bilevel.mpec.integer.evaluation import Evaluator
from bilevel.mpec.integer.exact import rounding_in, solve_exactly
from bilevel.mpec.integer.problem import LinearFollower
from bilevel.mpec.integer.responses import exact_job
from bilevel.mpec.local.polish import pattern_at, piece_of
from bilevel.tolerances import FEASIBLE
from kkt.algebra.polynomial import columns_in, constant, difference, evaluate, partials, scaled
from kkt.algebra.program import Program, Relation

_SLACKS = (1e-6, 1.0, 30.0)


def is_unbounded(evaluator: Evaluator, point: Floats) -> bool:
    """From a confirmed solution, along a half-line on which each follower's answer is optimal."""
    problem, adversary = evaluator.problem, evaluator.adversary
    smooth = problem.smooth
    kkt = smooth.with_kkt_of(smooth.followers).copy(*problem.followers_rows)
    piece = piece_of(kkt, point, pattern_at(kkt, point))
    held = {k for f in smooth.followers if not f.convex for k in f.columns_in(smooth.columns)}
    if evaluator.is_pessimistic and not _ties_are_harmless(evaluator):
        # The worst answers stay the worst only if the ray leaves all that concerns them alone.
        theirs = smooth.columns.depending_on(problem.whole.followers_columns())
        mixed = {m: c for m, c in adversary.objective.items() if not theirs.isdisjoint(m)}
        held |= smooth.columns.needed_by([mixed, *(row.poly for row in adversary.rows)])
        held |= theirs.union(problem.linking)
    for rows, resting in _ways_to_stay_optimal(evaluator, point):
        if has_ray(piece.copy(*rows), point, held | resting, evaluator.best.clock):
            return True
    return False


def _ties_are_harmless(evaluator: Evaluator) -> bool:
    """Whether the leader sees each follower only through its objective, which no tie changes."""
    problem, adversary = evaluator.problem, evaluator.adversary
    theirs = problem.columns.depending_on(problem.whole.followers_columns())
    for poly in (adversary.objective, *(row.poly for row in adversary.rows)):
        for cost in (follower.objective for follower in problem.followers if follower.objective):
            first = next(iter(cost))
            poly = difference(poly, scaled(cost, poly.get(first, 0.0) / cost[first]))
        if not theirs.isdisjoint(columns_in(poly)):
            return False
    return True


def _ways_to_stay_optimal(
    evaluator: Evaluator, point: Floats
) -> Iterator[tuple[list[Relation], set[int]]]:
    """Each is some rows for the ray to keep, and columns for it to leave alone."""
    followers = evaluator.problem.followers
    seen = {column for follower in followers for column in follower.parameters}
    yield [_unchanged(Relation(f.name, f.objective), point) for f in followers], seen
    yield _rising_costs(evaluator, point)
    in_products = (m for f in followers for m in _monomials(f) if len(m) > 1)
    resting = seen.intersection(k for monomial in in_products for k in monomial)
    for slack in _SLACKS:
        # A follower that keeps only these rows is the same problem, shifted, all along the ray.
        kept = [[row for row in f.rows if evaluate(row.poly, point) <= slack] for f in followers]
        if all(
            _is_optimal_under(evaluator, *one, point) for one in zip(followers, kept, strict=True)
        ):
            yield [_unchanged(row, point) for rows in kept for row in rows], resting


def _rising_costs(evaluator: Evaluator, point: Floats) -> tuple[list[Relation], set[int]]:
    """A parameter may move a follower's costs in a direction for which its answer is also best."""
    rows, resting = [], set()
    for follower in evaluator.problem.followers:
        own, slopes = set(follower.own), partials(follower.objective)
        in_rows = evaluator.problem.columns.needed_by(row.poly for row in follower.rows)
        resting |= own | in_rows | follower.parameters.difference(slopes)
        for column in follower.parameters.intersection(slopes) - in_rows:
            if not columns_in(slopes[column]) <= own:
                resting.add(column)
                continue
            program = evaluator.followers.program_of(follower, point)
            for sign in (1.0, -1.0):
                if not _is_least(
                    evaluator, program.minimising(scaled(slopes[column], sign)), point
                ):
                    rows.append(Relation("cost", {(column,): -sign, (): sign * point[column]}))
    return rows, resting


def _monomials(follower: LinearFollower) -> Iterator[tuple[int, ...]]:
    return (m for poly in (follower.objective, *(row.poly for row in follower.rows)) for m in poly)


def _unchanged(row: Relation, point: Floats) -> Relation:
    return Relation(row.name, difference(row.poly, constant(evaluate(row.poly, point))), True)


def _is_optimal_under(
    evaluator: Evaluator, follower: LinearFollower, rows: list[Relation], point: Floats
) -> bool:
    program = evaluator.followers.program_of(follower, point)
    for column in follower.own:
        program.columns.lower[column], program.columns.upper[column] = -math.inf, math.inf
    program.rows = rows
    return _is_least(evaluator, program, point)


def _is_least(evaluator: Evaluator, program: Program, point: Floats) -> bool:
    clock, objective = evaluator.best.clock, program.objective
    with clock.searching_for(1.0, at_most=0.0):
        bound = solve_exactly(program, exact_job(clock)).bound
    return bound >= evaluate(objective, point) - 2 * (FEASIBLE + rounding_in(objective, point))
