"""A local search over whole-number decisions, for good answers while the bound is far off."""

from collections.abc import Iterator
from itertools import permutations

from bilevel.mpec.integer.evaluation import Evaluator
from bilevel.mpec.integer.responses import Decision
from bilevel.tolerances import LEADER_FEASIBLE
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import columns_in, evaluate
from kkt.deadline import check_deadline


def search_neighbours(evaluator: Evaluator, box: Columns) -> None:
    """Take the best step of one variable, or else of two, until neither improves the answer."""
    problem, clock = evaluator.problem, evaluator.best.clock
    linking = set(problem.linking)
    rows = [row for row in problem.whole.rows if columns_in(row.poly) <= linking]
    free = [k for k in problem.linking if k in box.integers and box.lower[k] < box.upper[k]]

    def is_allowed(decision: Decision) -> bool:
        check_deadline()
        slacks = ((evaluate(row.poly, decision), row.equality) for row in rows)
        return all(max(-slack, slack * both) <= LEADER_FEASIBLE for slack, both in slacks)

    def moved(start: Decision, *steps: tuple[int, int]) -> Iterator[Decision]:
        decision = start | {k: start[k] + step for k, step in steps}
        if all(box.lower[k] <= decision[k] <= box.upper[k] for k, _ in steps):
            yield from filter(is_allowed, [decision])

    def improves(start: Decision, moves: Iterator[tuple[tuple[int, int], ...]]) -> bool:
        before = evaluator.winner
        for steps in moves:
            if not clock.to_search:
                return False
            for decision in moved(start, *steps):
                evaluator.evaluate(decision)
        return evaluator.winner is not before

    while evaluator.winner is not None:
        start = evaluator.winner.decision
        singles = (((k, step),) for k in free for step in (1, -1))
        swaps = (((up, 1), (down, -1)) for up, down in permutations(free, 2))
        if not (improves(start, singles) or improves(start, swaps)):
            return
