"""Variables that face one price as one supply curve, which needs no M and relaxes tightly.

Where variables enter the live rows alike, their optimal values and their price lie on one rising
line of steps and slopes. Filling its segments in order states the complementarity of all their
bounds at once.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bilevel.mpec.reduced.builder import combination
from bilevel.mpec.reduced.form_model import FormModel
from kkt.algebra.polynomial import Poly, constant, difference, scaled, single, total
from kkt.algebra.program import Pair, Program, Relation

_DIGITS = 11


class _Step(NamedTuple):
    """A variable's part of the curve: `quantity` rises by `width` between two prices."""

    quantity: Poly
    width: float
    first: float
    last: float
    below: Poly
    above: Poly
    size: float


def add_staircases(program: Program, model: FormModel) -> None:
    """In place of the pairs of the bounds that they cover."""
    for pull, steps in _groups(model):
        covered = {k for step in steps for side in (step.below, step.above) for (k,) in side}
        if len(covered) > 2:
            program.pairs = [pair for pair in program.pairs if pair.multiplier not in covered]
            _add_curve(program, scaled(pull, -1.0), steps)


def _groups(model: FormModel) -> Iterator[tuple[Poly, list[_Step]]]:
    form, rows = model.form, list(model.multipliers)
    groups: dict[bytes, tuple[Poly, list[_Step]]] = {}
    is_plain = ~form.slope_by.any(axis=1) & np.isfinite(form.up - form.down) & (form.up > form.down)
    for at in np.flatnonzero(is_plain & form.rows[rows].any(axis=0)).tolist():
        column = form.rows[rows, at]
        size = float(column[np.argmax(np.abs(column) >= 0.999 * np.abs(column).max())])
        ends, sides = (form.down[at], form.up[at]), (model.lower[at], model.upper[at])
        order = 1 if size > 0 else -1
        (start, end), (below, above) = ends[::order], sides[::order]
        first, last = ((form.slope[at] + 2 * form.quadratic[at] * s) / size for s in (start, end))
        quantity = scaled(difference(model.moves[at], constant(float(start))), size)
        step = _Step(
            quantity,
            float(size * (end - start)),
            _level(first),
            _level(last),
            below,
            above,
            abs(size),
        )
        key = (np.round(column / size, _DIGITS) + 0.0).tobytes()
        groups.setdefault(key, (scaled(model.pulls[at], 1 / size), []))[1].append(step)
    return (group for group in groups.values() if len(group[1]) > 1)


def _level(price: float) -> float:
    return float(f"{price:.{_DIGITS + 1}g}")


def _add_curve(program: Program, price: Poly, steps: list[_Step]) -> None:
    levels = sorted({level for step in steps for level in (step.first, step.last)})
    flat = {(step.first,) * 2 for step in steps if step.first == step.last}
    segments = sorted([*flat, *pairwise(levels)])
    fills = {ends: single(program.columns.add("fill", 0.0, 1.0)) for ends in segments}

    def require(poly: Poly, equality: bool = False) -> None:
        program.rows.append(Relation("supply curve", poly, equality))

    def rise(first: float, last: float) -> Poly:
        """How far the price has come between two levels."""
        inside = [ends for ends in segments if first <= ends[0] and ends[1] <= last]
        return combination((end - start for start, end in inside), map(fills.__getitem__, inside))

    for before, after in pairwise(fills.values()):
        switch = single(program.columns.add("full", 0.0, 1.0, integer=True))
        require(difference(before, switch))
        require(difference(switch, after))
    cheapest, dearest = min(steps, key=lambda one: one.first), max(steps, key=lambda one: one.last)
    under, over = scaled(cheapest.below, 1 / cheapest.size), scaled(dearest.above, 1 / dearest.size)
    for side, slack in (
        (cheapest.below, fills[segments[0]]),
        (dearest.above, difference(constant(1.0), fills[segments[-1]])),
    ):
        program.pairs += [Pair("supply curve", column, slack) for (column,) in side]
    reached = total([constant(levels[0]), rise(levels[0], levels[-1]), over, scaled(under, -1.0)])
    require(difference(price, reached), equality=True)
    for step in steps:
        to_go = total(
            [under, constant(step.first - levels[0]), scaled(rise(levels[0], step.first), -1.0)]
        )
        require(difference(scaled(step.below, 1 / step.size), to_go), equality=True)
        if step.first < step.last:
            along = scaled(rise(step.first, step.last), step.width / (step.last - step.first))
            require(difference(step.quantity, along), equality=True)
    for ends in sorted(flat):
        tied = [step for step in steps if (step.first, step.last) == ends]
        filled = scaled(fills[ends], sum(step.width for step in tied))
        require(difference(total(step.quantity for step in tied), filled), equality=True)
