"""Which ties a trace may leave out, on followers whose answers are given by hand."""

import numpy as np

from bilevel.mpec.parametric.tracing import trace
from bilevel.solvers.clock import Clock
from kkt.parametric import Stop, TieSet, Tracer

NONE = TieSet.single(2)


def either_way(output):
    """This output can move by up to 1 each way."""
    return TieSet(np.eye(2)[:, [output]], np.array([[1.0], [-1.0]]), np.ones(2))


class Line(Tracer):
    """The outputs are (0, slope·(p − ½)), with these ties inside and at the ends."""

    def __init__(self, slope, inside, ends):
        self._slope, self._ties = slope, (ends, inside, ends)

    def span(self, upper):
        return 0.0, upper

    def stretch(self, p, left, right):
        places = (np.array([at, 0.0, self._slope * (at - 0.5)]) for at in (0.0, 0.5, 1.0))
        return tuple(
            Stop(place, lambda own=own: own) for place, own in zip(places, self._ties, strict=True)
        )


def traced(line):
    return trace(line, 1.0, lambda places: places[:, [1]] * places[:, [2]], Clock(None))


def test_a_tie_that_changes_nothing_is_left_out():
    (piece,) = traced(Line(0.0, (either_way(0), NONE), (either_way(0), NONE)))
    assert len(piece.edges) == 1


def test_two_ties_that_matter_only_together_are_both_kept():
    pieces = traced(Line(0.0, (NONE, NONE), (either_way(0), either_way(1))))
    assert sorted(len(piece.edges) for piece in pieces) == [1, 2, 2]


def test_a_tie_that_matters_away_from_the_middle_of_a_stretch_leaves_no_trace():
    assert traced(Line(1.0, (either_way(0), NONE), (NONE, NONE))) is None
