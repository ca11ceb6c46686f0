"""All the followers' optimal answers, primal and dual, at one decision of the leader."""

from bilevel.mpec.certify.confirmation import proof_at
from bilevel.mpec.certify.isolation import is_kkt_point
from bilevel.mpec.model.problem import Follower, Problem, Vector, fitted
from bilevel.tolerances import FEASIBLE, STATIONARY
from kkt.algebra.polynomial import Poly, constant, difference, evaluate, single, total
from kkt.algebra.program import Program, Relation

_ZERO = 10 * FEASIBLE
_MOST_SMALL = 10


def optimal_set(problem: Problem, point: Vector) -> Program | None:
    """Rows for the set, given that `point` is in it. None if it cannot be described."""
    program = Program(problem.columns.copy(), {})
    theirs = problem.followers_columns()
    for follower in problem.followers:
        program.rows += [limit.relation for limit in follower.limits]
        coupled = not follower.parameters.isdisjoint(theirs)
        if not coupled and proof_at(problem, follower, point):
            _add_saddle_points(program, follower, point, _priced(problem, follower, point))
            continue
        if is_kkt_point(problem, follower, point):
            program.rows += follower.stationarity
            program.pairs += follower.pairs
        elif coupled:
            return None
        if not coupled:
            reached = evaluate(follower.objective, point)
            ceiling = constant(reached + STATIONARY * (1 + abs(reached)))
            program.rows.append(Relation("as good", difference(ceiling, follower.objective)))
        elif not follower.convex:
            return None
    return program


def _priced(problem: Problem, follower: Follower, point: Vector) -> set[int]:
    """The multipliers that are surely not zero: the large ones, and those a flat follower needs."""
    priced = {pair.multiplier for pair in follower.pairs if point[pair.multiplier] > _ZERO}
    small = [pair.multiplier for pair in follower.pairs if 0 < point[pair.multiplier] <= _ZERO]
    for column in small[:_MOST_SMALL]:
        without = point.copy()
        without[column] = 0.0
        if not is_kkt_point(problem, follower, without):
            priced.add(column)
    return priced


def _add_saddle_points(
    program: Program, follower: Follower, point: Vector, priced: set[int]
) -> None:
    """Every optimal answer goes with every optimal multiplier, so the set is a product."""
    columns = program.columns
    known_prices: dict[int, Poly] = {}
    for limit in follower.limits:
        column = limit.multiplier
        known_prices[column] = constant(point[column])
        if limit.equality:
            if limit.affine and not follower.convex:
                # The Lagrangian may be convex only along these rows, so their multipliers float.
                known_prices[column] = total((known_prices[column], single(columns.add("shift"))))
        elif evaluate(limit.slack, point) > _ZERO:
            columns.upper[column] = 0.0
        elif column in priced:
            program.rows.append(limit.relation._replace(equality=True))
    known_answer = {column: constant(point[column]) for column in follower.own}
    for known in (known_prices, known_answer):
        rows = list(map(columns.composer(known), (row.poly for row in follower.stationarity)))
        here = fitted(point, columns)
        for poly in rows:  # Take out what rounding left, so that the point itself is in the set.
            centred = difference(poly, constant(evaluate(poly, here)))
            program.rows.append(Relation("stationarity", centred, equality=True))
