"""From the user's Pyomo model to a Problem, scaled so that the user's units do not matter."""

import math
from dataclasses import replace
from typing import Any

import kkt
from bilevel.errors import InputError
from bilevel.mpec.model.complementarity import SpecialOrderedSet
from bilevel.mpec.model.problem import Follower, Limit, Problem
from bilevel.mpec.model.reading import BilevelModel, refusing
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, largest_coefficient, scaled
from kkt.algebra.program import OrderedSet, Relation
from kkt.algebra.translate import Translator
from kkt.convexity import Curvature
from kkt.sides import constraint_sides
from kkt.walk import Expr


def compile_problem(model: BilevelModel) -> Problem:
    with refusing():
        systems = [kkt.derive(follower.block) for follower in model.followers]
    leader = model.leader
    compiler = _Compiler(systems)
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
    return Problem(
        translate.columns,
        scaled(objective, 1 / scale),
        scale,
        rows + compiler.domain_rows(),
        sets,
        compiled,
        translate.variables,
        translate.units,
        compiler.idle,
    )


def _typical_size(objective: Poly) -> float:
    """Between the extremes, so that a large penalty does not push the rest below tolerance."""
    sizes = [abs(c) for monomial, c in objective.items() if monomial] or [1.0]
    return max(math.sqrt(min(sizes) * max(sizes)), 1e-4 * max(sizes))


class _Compiler:
    def __init__(self, systems: list[kkt.KktSystem]) -> None:
        self.idle = [variable for system in systems for variable in system.idle_multipliers()]
        self.translate = Translator(Columns())
        self.columns = self.translate.columns
        for variable in self.idle:
            self.columns.fix(self.translate.column(variable), 0.0)

    def poly(self, owner: Any, expr: Expr) -> Poly:
        try:
            poly = self.translate(expr)
        except kkt.FollowerError as error:
            raise InputError(f"In '{owner.name}': {error}") from None
        if not all(map(math.isfinite, poly.values())):
            raise InputError(f"'{owner.name}' holds a number that is infinite or undefined.")
        return poly

    def relation(self, owner: Any, slack: Expr, equality: bool) -> Relation:
        poly = self.poly(owner, slack)
        return Relation(owner.name, scaled(poly, 1 / _typical_size(poly)), equality)

    def follower(self, system: kkt.KktSystem) -> Follower:
        translate, columns = self.translate, self.columns
        own = [translate.column(variable) for variable in system.variables]
        rows = [row for row in system.rows if row.binds]
        goal = system.objective
        objective = scaled(self.poly(goal, goal.expr), int(goal.sense))
        slacks = [self.poly(row.source, row.slack) for row in rows]
        moving = columns.depending_on(own)

        def movable(poly: Poly) -> Poly:
            return {m: c for m, c in poly.items() if not moving.isdisjoint(m)}

        objective = movable(objective)
        scale = _typical_size(objective)
        curvature = Curvature(columns, own)
        limits = []
        for row, slack in zip(rows, slacks, strict=True):
            price = row.multiplier
            if price.fixed or price.bounds != (None if row.equality else 0, None):
                raise InputError(
                    f"The multiplier of '{row.name}' is fixed or has bounds. "
                    "State that as a constraint of the leader instead."
                )
            # A multiplier that another follower has used already keeps the unit it had there.
            size = scale if translate.knows(price) else largest_coefficient(movable(slack)) or 1.0
            column = translate.column(price)
            translate.units[column] = scale / size
            affine = curvature.is_affine(slack)
            slack = scaled(slack, 1 / size)
            limits.append(Limit(row.name, row.source, slack, row.equality, column, size, affine))
        stationarity = [
            Relation(f"stationarity {y.name}", scaled(self.poly(y, slope), 1 / scale), True)
            for y, _, _, slope in system.derivatives
        ]
        follower = Follower(
            system,
            own,
            columns.needed_by([objective, *slacks]) - columns.definitions.keys() - set(own),
            scaled(objective, 1 / scale),
            scale,
            limits,
            stationarity,
            [self.poly(owner, base) for owner, base in system.steep],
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
                members.append(self.translate.column(variable))
        return OrderedSet(tuple(members), given.level)

    def finish_columns(self) -> None:
        columns = self.columns
        for column, variable in self.translate.variables.items():
            columns.names[column] = variable.name
            if column in columns.integers:
                lower, upper = columns.lower[column], columns.upper[column]
                columns.lower[column] = math.ceil(lower - 1e-9) if lower > -math.inf else lower
                columns.upper[column] = math.floor(upper + 1e-9) if upper < math.inf else upper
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
    curvature = Curvature(columns.copy(), follower.own)
    return curvature.is_convex(follower.objective) and all(
        limit.affine or (not limit.equality and curvature.is_convex(scaled(limit.slack, -1.0)))
        for limit in follower.limits
    )
