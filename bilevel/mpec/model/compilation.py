"""From the user's Pyomo model to a Problem, scaled so that the user's units do not matter."""

import math
from collections.abc import Callable
from dataclasses import replace

from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentData

import kkt
from bilevel.errors import InputError
from bilevel.mpec.model.complementarity import SpecialOrderedSet
from bilevel.mpec.model.multipliers import Multipliers
from bilevel.mpec.model.problem import Follower, Limit, Problem
from bilevel.mpec.model.reading import BilevelModel, refusing
from bilevel.mpec.model.scaling import Scaling, fit_scaling
from bilevel.tolerances import WHOLE
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, largest_coefficient, scaled
from kkt.algebra.program import OrderedSet, Relation
from kkt.algebra.translate import Measure, Translator
from kkt.convexity import Curvature
from kkt.deadline import check_deadline
from kkt.sides import constraint_sides
from kkt.walk import Expr


def compile_problem(
    model: BilevelModel,
    keep_units: bool = False,
    derive: Callable[[BlockData], kkt.KktSystem] = kkt.derive,
) -> Problem:
    """With `keep_units`, the columns of the user's variables are those variables themselves."""
    with refusing():
        systems = [derive(follower.block) for follower in model.followers]
        prices = Multipliers(systems)
    leader = model.leader
    scaling = Scaling({}, {}) if keep_units else fit_scaling(model, systems, prices.aliases)
    compiler = _Compiler(prices, scaling)
    compiled = [compiler.follower(system) for system in systems]
    rows = [
        compiler.relation(row.source, row.slack, row.equality)
        for system in systems
        for row in system.rows
        if not row.binds
    ]
    rows += [
        compiler.relation(constraint, side.larger - side.smaller, side.equality)
        for constraint in leader.constraints
        for side in constraint_sides(constraint)
    ]
    goal = leader.objective
    objective = compiler.poly(goal, goal.expr)
    scale = int(goal.sense) * _typical_size(objective)
    sets = [compiler.ordered_set(given) for given in model.ordered_sets]
    compiler.finish_columns()
    translate = compiler.translate
    prices.refuse_free(translate.variables.values())
    objective = scaled(objective, 1 / scale)
    detail = {k: scaling.detail.get(id(v), 1.0) for k, v in translate.variables.items()}
    steps = (abs(c) * math.prod(detail.get(k, 1.0) for k in m) for m, c in objective.items() if m)
    return Problem(
        translate.columns,
        objective,
        scale,
        rows + compiler.domain_rows(),
        sets,
        compiled,
        translate.variables,
        translate.measures,
        prices.dependent,
        min(steps, default=1.0),
    )


def _typical_size(objective: Poly) -> float:
    """Between the extremes, so that a large penalty does not push the rest below tolerance."""
    sizes = [abs(c) for monomial, c in objective.items() if monomial] or [1.0]
    return max(math.sqrt(min(sizes) * max(sizes)), 1e-4 * max(sizes))


class _Compiler:
    def __init__(self, prices: Multipliers, scaling: Scaling) -> None:
        self.translate = Translator(Columns(), measures=scaling.measures, aliases=prices.aliases)
        self.columns, self._prices = self.translate.columns, prices
        for variable in prices.idle:
            self.columns.fix(self.translate.column(variable), 0.0)

    def poly(self, owner: ComponentData, expr: Expr) -> Poly:
        try:
            poly = self.translate(expr)
        except kkt.FollowerError as error:
            raise InputError(f"In '{owner.name}': {error}") from None
        if not all(map(math.isfinite, poly.values())):
            self._prices.refuse_without_unit(owner, expr)
            raise InputError(f"'{owner.name}' holds a number that is infinite or undefined.")
        return poly

    def relation(self, owner: ComponentData, slack: Expr, equality: bool) -> Relation:
        poly = self.poly(owner, slack)
        return Relation(owner.name, scaled(poly, 1 / _typical_size(poly)), equality)

    def follower(self, system: kkt.KktSystem) -> Follower:
        translate, columns = self.translate, self.columns
        own = [translate.column(variable) for variable in system.variables]
        rows = [row for row in system.rows if row.binds]
        goal = system.objective
        objective = scaled(self.poly(goal, goal.expr), int(goal.sense))
        slacks = [self.poly(row.source, row.slack) for row in rows]
        moving = columns.depending_on(own, columns.needed_by([objective, *slacks]))

        def movable(poly: Poly) -> Poly:
            return {m: c for m, c in poly.items() if not moving.isdisjoint(m)}

        objective = movable(objective)
        scale = _typical_size(objective)
        curvature = Curvature(columns, own, moving)
        limits = []
        for row, slack in zip(rows, slacks, strict=True):
            price = row.multiplier
            # A multiplier that another follower has used already keeps the unit it had there.
            size = scale if translate.knows(price) else largest_coefficient(movable(slack)) or 1.0
            column = translate.column(price)
            translate.measures[column] = Measure(unit=scale / size)
            affine = curvature.is_affine(slack)
            slack = scaled(slack, 1 / size)
            limits.append(Limit(row.name, row.source, slack, row.equality, column, size, affine))
        units = [translate.measures[column].unit for column in own]
        stationarity = [
            Relation(f"stationarity {y.name}", scaled(self.poly(y, slope), unit / scale), True)
            for (y, _, _, slope), unit in zip(system.derivatives, units, strict=True)
        ]
        follower = Follower(
            system,
            own,
            {k for k in columns.needed_by([objective, *slacks]) if k in translate.variables}
            - set(own),
            scaled(objective, 1 / scale),
            scale,
            limits,
            stationarity,
            [self.relation(owner, base, True).poly for owner, base in system.steep],
            convex=False,
        )
        if not follower.parameters.isdisjoint(follower.multipliers):
            raise InputError(f"The follower '{follower.name}' uses one of its own multipliers.")
        return replace(follower, convex=_is_convex(follower, columns))

    def ordered_set(self, given: SpecialOrderedSet) -> OrderedSet:
        members = []
        for variable in given.variables:
            if variable.fixed:
                members.append(self.columns.add(variable.name, variable.value, variable.value))
            else:
                alias = self._prices.aliases.get(id(variable))
                members.append(self.translate.column(alias.target if alias else variable))
        return OrderedSet(tuple(members), given.level)

    def finish_columns(self) -> None:
        columns = self.columns
        for column, variable in self.translate.variables.items():
            check_deadline()
            columns.names[column] = variable.name
            if column in columns.integers:
                lower, upper = columns.lower[column], columns.upper[column]
                columns.lower[column] = math.ceil(lower - WHOLE) if lower > -math.inf else lower
                columns.upper[column] = math.floor(upper + WHOLE) if upper < math.inf else upper
            elif not variable.is_continuous():
                raise InputError(
                    f"The domain of '{variable.name}' is neither an interval nor a range of "
                    "integers. State it with binary variables."
                )

    def domain_rows(self) -> list[Relation]:
        """The derivative of log(u) is defined for u < 0 too, and must not lead there."""
        return [
            Relation("domain", argument)
            for function, argument, exponent in self.columns.definitions.values()
            if (function == "log" or exponent % 1) and self.columns.range_of(argument)[0] < 0
        ]


def _is_convex(follower: Follower, columns: Columns) -> bool:
    columns, place = columns.subset(follower.columns_in(columns))
    follower = follower.renumbered(place)
    curvature = Curvature(columns, follower.own)
    return curvature.is_convex(follower.objective) and all(
        limit.affine or (not limit.equality and curvature.is_convex(scaled(limit.slack, -1.0)))
        for limit in follower.limits
    )
