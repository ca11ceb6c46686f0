"""One follower in columns of its own, so that checking it costs the same however many there are."""

from weakref import WeakKeyDictionary

import numpy as np

from bilevel.mpec.certify.conditions import Conditions
from bilevel.mpec.model.problem import Follower, Problem, Vector


class Isolated:
    """`problem` has `follower` alone, with no leader's objective or rows."""

    def __init__(self, whole: Problem, follower: Follower) -> None:
        columns, place = whole.columns.subset(follower.columns_in(whole.columns))
        self.follower = follower.renumbered(place)
        plain = [column for column in place if column in whole.variables]
        variables = {place[column]: whole.variables[column] for column in plain}
        measures = {place[column]: whole.measures[column] for column in plain}
        self.problem = Problem(columns, {}, 1.0, [], [], [self.follower], variables, measures)
        self.conditions = Conditions(self.follower, columns)
        seen = [place[column] for column in follower.own if column in whole.seen_by_others]
        self.watched = self.follower.own if whole.uses_multipliers_of(follower) else seen
        """Its variables that matter to the leader or to another follower."""
        self._places = np.array(list(place), dtype=int)

    def take(self, point: Vector) -> Vector:
        return point[self._places]

    def put(self, point: Vector, own_point: Vector) -> Vector:
        """Defined columns that are not the follower's are left as they were."""
        result = point.copy()
        result[self._places] = own_point
        return result


_ISOLATED: WeakKeyDictionary[Follower, Isolated] = WeakKeyDictionary()


def isolated(problem: Problem, follower: Follower) -> Isolated:
    if follower not in _ISOLATED:
        _ISOLATED[follower] = Isolated(problem, follower)
    return _ISOLATED[follower]


def is_kkt_point(problem: Problem, follower: Follower, point: Vector) -> bool:
    alone = isolated(problem, follower)
    return alone.conditions.hold_at(alone.take(point))
