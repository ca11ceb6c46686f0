"""A proof for whole-number parameters: value every decision that cheap floors do not rule out."""

import math

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.search.attempt import Method
from bilevel.mpec.search.discrete import DiscreteSearch
from bilevel.mpec.structure.subproblem import Subproblem
from bilevel.tolerances import POSITIVE
from kkt.algebra.polynomial import Poly, degree, scaled
from kkt.deadline import check_deadline

ENUMERATION = Method(
    "enumeration",
    "direct",
    "The followers see only whole numbers, and answered every decision that no floor rules out.",
)
FLOOR = Method(
    "search",
    "direct",
    "There are too many decisions for a proof. The bound adds the followers' least objectives.",
)
_MOST_ENTRIES = 250_000_000
_BATCH, _SCREENED_AT_ONCE = 256, 50_000


class Floors:
    """What is known of the objective before any follower is asked."""

    def __init__(self, problem: Subproblem) -> None:
        self._problem, columns = problem, problem.program.columns
        moving = columns.depending_on(problem.outputs)
        own = {m: c for m, c in problem.program.objective.items() if moving.isdisjoint(m)}
        self.slopes, self._own = linear_floor(problem, own)
        self._aligned = (
            0.0 if all(one.weight is not None for one in problem.followers) else -math.inf
        )
        self.opposed = []
        for follower in problem.followers:
            if not follower.weight or follower.objective is None:
                continue
            # The leader's share leaves out the terms that the follower cannot change.
            fixed = {m: c for m, c in follower.objective.items() if moving.isdisjoint(m)}
            self._aligned += columns.range_of(scaled(fixed, -follower.weight))[0]
            if follower.is_part:  # Its floors and ceilings count terms that are not known here.
                self._aligned = -math.inf
            elif follower.weight > 0:
                self._aligned += follower.weight * follower.responder.value_floor()
            else:
                self.opposed.append(follower)

    @property
    def rest(self) -> float:
        """No decision p is worth less than slopes·p and this."""
        return -math.inf if self.opposed else self._own + self._aligned

    @property
    def least(self) -> float:
        return self.rest + float(np.minimum(self.slopes, 0.0) @ self._problem.upper)

    @property
    def can_screen(self) -> bool:
        return bool(self.opposed) and self._aligned > -math.inf

    def screened(self, decisions: Floats, best: Floats) -> Floats:
        """Floors from ceilings on opposed followers, aimed at their values in `best`."""
        floors = decisions @ self.slopes + self._own + self._aligned
        place = {column: k for k, column in enumerate(self._problem.parameters)}
        for follower in self.opposed:
            assert follower.weight is not None and follower.objective is not None
            wanted = sum(c * math.prod(best[list(m)]) for m, c in follower.objective.items())
            own = decisions[:, [place[column] for column in follower.parameters]]
            floors += follower.weight * follower.responder.value_ceilings(
                own, wanted + 1e-9 * abs(wanted)
            )
        return floors


def linear_floor(problem: Subproblem, poly: Poly) -> tuple[Floats, float]:
    """Slopes in the parameters, and the least that the rest of `poly` can be."""
    own = {(column,) for column in problem.parameters}
    rest = {monomial: c for monomial, c in poly.items() if monomial not in own}
    slopes = np.array([poly.get((column,), 0.0) for column in problem.parameters])
    return slopes, problem.program.columns.range_of(rest)[0]


def contenders(problem: Subproblem, floors: Floors, cutoff: float, most: float) -> Floats | None:
    """The decisions that the linear rows allow, with a floor below `cutoff`, if few enough."""
    limits = []
    for row in problem.program.rows:
        for sign in ((-1.0, 1.0) if row.equality else (-1.0,)) if degree(row.poly) == 1 else ():
            slopes, least = linear_floor(problem, scaled(row.poly, sign))
            limits.append(np.append(slopes, least - POSITIVE * (1.0 + abs(least))))
    if floors.rest > -math.inf and cutoff < math.inf:
        limits.append(np.append(floors.slopes, floors.rest - cutoff))
    size, upper = len(problem.parameters), problem.upper
    matrix = np.reshape([row for row in limits if row[-1] > -math.inf], (-1, size + 1))
    # Per row, the least that the parameters from each place on can add.
    later = np.cumsum((np.minimum(matrix[:, :-1], 0.0) * upper)[:, ::-1], axis=1)[:, ::-1]
    later = np.column_stack([later, np.zeros(len(matrix))]) + matrix[:, -1:]
    most = min(most, _MOST_ENTRIES / max(size, 1))
    found = np.zeros(
        (int((later[:, 0] <= 0).all()), size), np.min_scalar_type(int(upper.max(initial=0)))
    )
    for at in range(size):
        check_deadline()
        if len(found) * (upper[at] + 1) > 20 * most:
            return None
        rows = np.flatnonzero(matrix[:, at])
        used = np.flatnonzero(matrix[rows, :at].any(axis=0))
        sums = np.concatenate(
            [part[:, used] @ matrix[np.ix_(rows, used)].T for part in _in_parts(found)]
        )
        grown = []
        for value in range(int(upper[at]) + 1):
            grown.append(
                found[(sums + value * matrix[rows, at] + later[rows, at + 1] <= 0).all(axis=1)]
            )
            grown[-1][:, at] = value
        found = np.concatenate(grown)
        if len(found) > most:
            return None
    return found


def _in_parts(decisions: Floats) -> list[Floats]:
    return np.array_split(decisions, 1 + len(decisions) // _SCREENED_AT_ONCE)


def screen(search: DiscreteSearch, floors: Floors, decisions: Floats) -> tuple[Floats, float]:
    """The decisions that ceilings leave in doubt, and a floor under the others."""
    attempt, doubtful, least = search.attempt, [], math.inf
    for part in _in_parts(decisions):
        while len(part) and (best := attempt.findings.answer):
            attempt.check_time()
            found = floors.screened(part.astype(float), best.point)
            is_out, is_marked = found >= attempt.bracket.cutoff, np.isnan(found)
            least = min(least, found[is_out].min(initial=math.inf))
            # A better decision among these brings higher ceilings for all the rest.
            search.value(map(tuple, part[is_marked].tolist()))
            search.confirm()
            doubtful.append(part[is_marked])
            part = part[~(is_out | is_marked)]
            if not (is_out | is_marked).any():
                break
        doubtful.append(part)
    return np.concatenate(doubtful), least


def enumerate_decisions(
    search: DiscreteSearch, floors: Floors, decisions: Floats, others: float
) -> None:
    """`others` is a floor under the decisions left out. The bound holds at every moment."""
    attempt, bracket = search.attempt, search.attempt.bracket
    below = decisions @ floors.slopes + floors.rest
    order, least = np.argsort(below, kind="stable"), others
    for start in range(0, len(order), _BATCH):
        waiting = float(below[order[start]])
        attempt.prove(min(least, waiting), ENUMERATION)
        if waiting >= bracket.cutoff or bracket.value == -math.inf:
            return
        bracket.report(f"{start} of {len(order)} decisions")
        chosen = order[start : start + _BATCH]
        batch = list(map(tuple, decisions[chosen].tolist()))
        search.value(batch)
        search.confirm()
        # The quick solve leaves a few decisions in doubt, which a thorough one may settle.
        for decision, floor in zip(batch, below[chosen].tolist(), strict=True):
            if not bracket.closes(max(search.known[decision].floor, floor)):
                search.value([decision], afresh=True)
                search.confirm()
            least = min(least, max(search.known[decision].floor, floor))
    attempt.prove(least, ENUMERATION)
    if not attempt.is_closed:
        attempt.note("At some decisions the followers could not be solved to proven optimality.")
