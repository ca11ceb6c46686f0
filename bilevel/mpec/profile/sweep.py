"""`profile`: a solve at each value of the variable."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core import Var
from pyomo.core.base.var import VarData

from bilevel.arrays import Floats
from bilevel.errors import InputError
from bilevel.mpec.driver import solve
from bilevel.mpec.model.reading import BilevelModel, read_model
from bilevel.mpec.profile.prices import checked_prices, most_changed, prices_in
from bilevel.mpec.profile.steps import RESOLUTION, Point, regime_of, steps_of, widest_change
from bilevel.mpec.result import Result
from bilevel.records import Record, Tabular, plain, records
from kkt.walk import Evaluator, variables_in


@dataclass(frozen=True, eq=False)
class Profile(Tabular):
    """The leader's objective at some values of one variable. `bilevel.plot` draws it.

    Attributes:
        objective: NaN where the leader's constraints or the followers have no solution.
        prices: each price at those values, by name.
        steps: the values at which a limit starts or stops binding, so that a price or the
            objective jumps or bends.
        result: the solve of the whole problem, in which the variable is `best`.
    """

    variable: str
    values: Floats
    objective: Floats
    prices: Mapping[str, Floats]
    steps: tuple[float, ...]
    best: float
    result: Result
    objective_name: str = "objective"
    is_discrete: bool = False

    def __repr__(self) -> str:
        return f"Profile({self.variable!r}, {len(self.values)} points, {len(self.steps)} steps)"

    def to_dict(self) -> Record:
        summary = {"variable": self.variable, "best": self.best, "steps": self.steps}
        summary |= {"status": self.result.status, "objective": self.result.objective}
        points = records(**{**self.prices, "value": self.values, "objective": self.objective})
        return plain(summary) | {"points": points}


def profile(
    model: Any,
    followers: Any,
    variable: Any,
    between: tuple[float, float] | None = None,
    *,
    prices: Mapping[str, Any] | None = None,
    points: int = 25,
    hold: bool = True,
    result: Result | None = None,
    **options: Any,
) -> Profile:
    """The leader's value along one of its variables. The model is left as it was.

    Args:
        between: the least and greatest value; by default the variable's bounds.
        prices: expressions to follow, by name. By default, the prices and multipliers in the
            leader's objective that change most.
        points: evenly spaced values to start from. Up to four times as many locate the steps.
        hold: keep the other variables that the followers see at the optimum. If False they are
            chosen afresh at each point, which takes a whole bilevel solve.
        result: that of `solve`, if the model still holds its answer. Otherwise it is solved first.
        options: those of `solve`, such as `ties`. A `time_limit` applies to each point.
    """
    read = read_model(model, followers)
    blocks = [level.block for level in read.followers]
    low, high = _range_of(variable, read, between)
    if not isinstance(points, int) or points < 2:
        raise InputError(f"points is {points!r}; it must be a whole number from 2")
    watched = prices_in(read) if prices is None else checked_prices(prices)
    options = {"progress": False, **({"ties": result.ties} if result else {}), **options}
    with _restoring(read):
        result = result or solve(model, blocks, **options)
        if not result.status.has_answer or variable.value is None:
            cause = f"the result is {result.status}" if not result.status.has_answer else None
            raise InputError(f"there is no profile: {cause or f'{variable.name} has no value'}")
        best = float(variable.value)
        for other in _seen_by_followers(read) if hold else ():
            other.fixed = other.value is not None

        if hold:  # Each point is then too little work to start processes for.
            options = {"workers": 1, **options}

        def solve_at(value: float) -> Point:
            variable.fix(value, skip_validation=True)
            found = solve(model, blocks, **options)
            if not found.status.has_answer or found.objective is None:
                return Point(math.nan, (math.nan,) * len(watched), None)
            return Point(
                found.objective, tuple(map(Evaluator(), watched.values())), regime_of(read)
            )

        is_discrete = not variable.is_continuous()
        start = np.linspace(low, high, points)
        first = {
            *(start.round() if is_discrete else start).tolist(),
            *[best] * (low <= best <= high),
        }
        found = {value: solve_at(value) for value in sorted(first)}
        least = 1.0 if is_discrete else RESOLUTION * (high - low)
        while len(found) < 5 * points and (gap := widest_change(found, least)):
            middle = sum(gap) // 2 if is_discrete else sum(gap) / 2
            found[middle] = solve_at(middle)
    values = np.array(sorted(found))
    objective = np.array([found[value].objective for value in values])
    series = dict(zip(watched, np.array([found[value].prices for value in values]).T, strict=True))
    series = most_changed(series) if prices is None else series
    changes = [found[one].regime != found[other].regime for one, other in pairwise(values)]
    steps = steps_of(values, objective, list(series.values()), changes)
    name = read.leader.objective.name
    return Profile(variable.name, values, objective, series, steps, best, result, name, is_discrete)


def _range_of(variable: Any, read: BilevelModel, between: Any) -> tuple[float, float]:
    if not any(variable is own for own in read.leader.variables):
        name = getattr(variable, "name", variable)
        raise InputError(f"{name} is not a single unfixed variable of the leader")
    least = -math.inf if variable.lb is None else variable.lb
    most = math.inf if variable.ub is None else variable.ub
    try:
        low, high = map(float, (least, most) if between is None else between)
    except (TypeError, ValueError):
        raise InputError(f"between is {between!r}; it must be two numbers") from None
    if between is None and not math.isfinite(high - low):
        raise InputError(f"{variable.name} has no bounds to draw between; give between=(low, high)")
    if not least <= low < high <= most or not math.isfinite(high - low):
        raise InputError(
            f"between is {low:g} to {high:g}; it must be a finite range within the bounds of "
            f"{variable.name}, {least:g} to {most:g}"
        )
    return (low, high) if variable.is_continuous() else (math.ceil(low), math.floor(high))


def _seen_by_followers(read: BilevelModel) -> list[VarData]:
    seen: set[int] = set()
    for level in read.followers:
        for component in (level.objective, *level.constraints):
            seen |= variables_in(component.expr).keys()
    return [variable for variable in read.leader.variables if id(variable) in seen]


@contextmanager
def _restoring(read: BilevelModel) -> Iterator[None]:
    variables = read.leader.block.component_data_objects(Var)
    states = [(each, each.value, each.fixed) for each in variables]
    suffixes = [(suffix, list(suffix.items())) for suffix in read.suffixes]
    try:
        yield
    finally:
        for each, value, fixed in states:
            each.set_value(value, skip_validation=True)
            each.fixed = fixed
        for suffix, entries in suffixes:
            suffix.clear()
            suffix.update(entries)
