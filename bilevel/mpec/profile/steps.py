"""Where a profile changes course: the values at which the followers' binding limits change."""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bilevel.arrays import Floats
from bilevel.mpec.model.reading import BilevelModel
from kkt.sides import bound_sides, constraint_sides
from kkt.walk import Evaluator

RESOLUTION = 1e-3
"""Of the range: how closely a step is located."""
_BINDS = 1e-6
"""The relative slack up to which a limit counts as binding. It only steers the sampling."""
_JUMP, _BEND = 0.01, 0.2
"""A step that is worth marking, in a picture whose axes run from 0 to 1."""


class Point(NamedTuple):
    objective: float
    prices: tuple[float, ...]
    regime: tuple[Any, ...] | None
    """Which limits of the followers bind, and their integer variables. None with no answer."""


def regime_of(read: BilevelModel) -> tuple[Any, ...]:
    evaluate = Evaluator()
    regime: list[int] = []
    for level in read.followers:
        sides = [*map(constraint_sides, level.constraints), *map(bound_sides, level.variables)]
        for side in (side for both in sides for side in both if not side.equality):
            smaller, larger = evaluate(side.smaller), evaluate(side.larger)
            regime.append(larger - smaller <= _BINDS * max(1.0, abs(smaller)))
        regime += [round(v.value or 0) for v in level.variables if not v.is_continuous()]
    return tuple(regime)


def widest_change(found: dict[float, Point], least: float) -> tuple[float, float] | None:
    gaps = (
        (one, other)
        for one, other in pairwise(sorted(found))
        if other - one > least and found[one].regime != found[other].regime
    )
    return max(gaps, key=lambda gap: gap[1] - gap[0], default=None)


def spread_of(values: Floats) -> float:
    """Their range, or 0 if that is only noise."""
    known = values[np.isfinite(values)]
    spread = float(np.ptp(known)) if len(known) else 0.0
    return spread if spread > _BINDS * np.abs(known).max(initial=0.0) else 0.0


def steps_of(
    values: Floats, objective: Floats, prices: list[Floats], changes: list[bool]
) -> tuple[float, ...]:
    """Those changes of regime that show in the picture. Close ones count as one."""
    widths = np.diff(values) / np.ptp(values)
    runs: list[list[int]] = []
    for at in np.flatnonzero(changes).tolist():
        is_close = runs and values[at + 1] - values[runs[-1][0]] <= 3 * RESOLUTION * np.ptp(values)
        runs += [] if is_close else [[at, at]]
        runs[-1][1] = at

    def shows(series: Floats, first: int, last: int) -> bool:
        rises = np.diff(series) / (spread_of(series) or math.inf)
        slopes = rises / widths
        before, after = slopes[max(first - 1, 0)], slopes[min(last + 1, len(slopes) - 1)]
        expected = (before + after) / 2 * widths[first : last + 1].sum()
        jump = abs(rises[first : last + 1].sum() - expected)
        return bool(jump > _JUMP or abs(after - before) > _BEND)

    return tuple(
        float(values[first] + values[last + 1]) / 2
        for first, last in runs
        if any(shows(series, first, last) for series in (objective, *prices))
    )
