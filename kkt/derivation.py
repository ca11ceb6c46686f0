"""From a follower block to its KKT conditions."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pyomo.core import Block
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData
from pyomo.core.base.var import VarData
from pyomo.core.expr import EqualityExpression, InequalityExpression, ProductExpression

from kkt.conditions import Row, Stationarity
from kkt.deadline import check_deadline
from kkt.families import Places, new_families
from kkt.follower import follower_contents, refuse_discrete
from kkt.gradient import Gradient
from kkt.multipliers import multiplier_at, store_of
from kkt.sides import Side, bound_sides, constraint_sides, orient
from kkt.smoothness import steep_points
from kkt.system import KktSystem


def derive(follower: BlockData) -> KktSystem:
    """The KKT conditions of `follower`, a Block with one active objective.

    Its unfixed variables are its decisions. Fixed variables, and those declared outside it, are
    its parameters. The model gains no component.

    Raises:
        FollowerError: the follower is integer or not smooth, or has not one active objective.
    """
    return _derive(follower, refuse_discrete)


def derive_relaxed(follower: BlockData) -> KktSystem:
    """As `derive`, with integer variables read as continuous: the conditions of the relaxation."""
    return _derive(follower, lambda variables: None)


def _derive(follower: BlockData, check: Callable[[list[VarData]], None]) -> KktSystem:
    store = store_of(follower)
    with _collector_paused():
        contents = follower_contents(follower)
        check(contents.variables)
        (objective,) = contents.objectives
        place = Places(follower)
        gradient = Gradient(contents.variables)
        gradient.first_variable(objective.expr, objective)
        gradient.add(objective.expr, int(objective.sense))
        rows = []

        def add_rows(source: ComponentData, sides: list[Side]) -> None:
            check_deadline()
            family, index = place(source)
            for side in sides:
                price = multiplier_at(store, family, index, side)
                if side.larger is source or side.smaller is source:  # A bound.
                    smaller, larger, binds = side.smaller, side.larger, True
                    gradient.add(source, 1 if smaller is source else -1, price)
                else:
                    smaller, larger, binds = orient(
                        side, source, gradient.first_variable, gradient.position
                    )
                    gradient.add(smaller, 1, price)
                    gradient.add(larger, -1, price)
                rows.append(
                    Row(
                        source,
                        family,
                        index,
                        side.name,
                        smaller,
                        larger,
                        side.equality,
                        price,
                        binds,
                    )
                )

        for constraint in contents.constraints:
            add_rows(constraint, constraint_sides(constraint))
        for variable in contents.variables:
            add_rows(variable, bound_sides(variable))
        stationarity = [
            Stationarity(variable, *place(variable), derivative)
            for variable, derivative in zip(contents.variables, gradient.derivatives(), strict=True)
        ]
        steep = steep_points(gradient.roots)
        block = _as_components(stationarity, rows)
        return KktSystem(follower, objective, stationarity, rows, steep, block)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Nothing made here is garbage, and looking for some would take most of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _as_components(stationarity: list[Stationarity], rows: list[Row]) -> BlockData:
    block = Block(concrete=True, name="kkt")
    stationary = new_families(block, "stationarity")
    primal = new_families(block, "primal_feasibility")
    dual = new_families(block, "dual_feasibility")
    complementary = new_families(block, "complementarity")
    for _, family, index, derivative in stationarity:
        stationary.add_constraint(family, None, index, EqualityExpression((derivative, 0)))
    for row in rows:
        check_deadline()
        place = row.family, row.side, row.index
        if row.equality:
            primal.add_constraint(*place, EqualityExpression((row.larger, row.smaller)))
        else:
            primal.add_constraint(*place, InequalityExpression((row.smaller, row.larger), False))
        if not row.binds:
            dual.add_constraint(*place, EqualityExpression((row.multiplier, 0)))
        elif not row.equality:
            dual.add_constraint(*place, InequalityExpression((0, row.multiplier), False))
            product = ProductExpression((row.multiplier, row.slack))
            complementary.add_constraint(*place, EqualityExpression((product, 0)))
    return block
