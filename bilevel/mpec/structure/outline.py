"""The leader's program in parameters and outputs, split into its independent parts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

import kkt
from bilevel.mpec.model.reading import BilevelModel
from bilevel.mpec.structure.parameters import Parameter, Parameters, dependence
from bilevel.mpec.structure.scaling import auxiliary_units, objective_size, scaled_row
from bilevel.mpec.structure.separation import Part, separate
from bilevel.mpec.structure.sources import NoStructureError, Source, sources_of
from bilevel.mpec.structure.subproblem import PARAMETER_ROW, Reaction
from bilevel.tolerances import PESSIMISTIC_GAP, WHOLE
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import (
    Poly,
    columns_in,
    degree,
    difference,
    evaluate,
    scaled,
    single,
    total,
)
from kkt.algebra.program import OrderedSet, Program, Relation
from kkt.algebra.translate import Translator
from kkt.deadline import check_deadline
from kkt.sides import constraint_sides
from kkt.walk import Expr


@dataclass(frozen=True, eq=False)
class Outline:
    """The user's objective is `scale` × (`constant` + the parts' objectives).

    Attributes:
        translate: knows the columns of the whole, from which each part's `origin` leads on.
        values: for some of those columns, the polynomial that stands for it.
        decisions: the columns of the leader's own variables.
    """

    parts: list[Part]
    sources: list[Source]
    constant: float
    scale: float
    absolute_gap: float
    translate: Translator
    values: dict[int, Poly]
    decisions: set[int]
    goal: ObjectiveData
    systems: dict[int, kkt.KktSystem] = field(default_factory=dict, kw_only=True)

    def system_of(self, source: Source) -> kkt.KktSystem:
        """The conditions of its whole block, derived once."""
        block = source.level.block
        if id(block) not in self.systems:
            self.systems[id(block)] = kkt.derive(block)
        return self.systems[id(block)]


class _NamingTranslator(Translator):
    """Gives a column to each of the expressions that a follower can value directly."""

    def __init__(self, expressions: Sequence[Expr]) -> None:
        super().__init__(Columns())
        self._named = dict.fromkeys(map(id, expressions), -1)
        self.expressions: dict[int, Expr] = {}

    def _combine(self, node: Expr, parts: list[Poly]) -> Poly:
        if id(node) not in self._named:
            return super()._combine(node, parts)
        if self._named[id(node)] < 0:
            self._named[id(node)] = column = self.columns.add(node.name)
            self.expressions[column] = node
        return single(self._named[id(node)])


def outline_of(model: BilevelModel, is_pessimistic: bool = False) -> Outline:
    """Raises NoStructureError, also where the general route will refuse the model."""
    try:
        outline = _Outliner(model).outline()
    except kkt.FollowerError:
        raise NoStructureError from None
    if not is_pessimistic:
        return outline
    parts = [replace(part, problem=part.problem.pessimistic()) for part in outline.parts]
    return replace(outline, parts=parts, absolute_gap=PESSIMISTIC_GAP * outline.absolute_gap)


class _Outliner:
    def __init__(self, model: BilevelModel) -> None:
        self._model, self._sources = model, sources_of(model.followers)
        named = [one for source in self._sources for one in source.offered.expressions()]
        self._translate = _NamingTranslator(named)
        self._columns = self._translate.columns
        self._objectives: dict[int, Poly] = {}

    def outline(self) -> Outline:
        program, columns = self._leader(), self._columns
        terms = [list(map(self._translate, source.offered.terms())) for source in self._sources]
        seen = columns.needed_by(term for own in terms for term in own)
        outputs = self._find_outputs(set(program.used_columns()) | seen)
        in_sets = {column for members, _ in program.sets for column in members}
        polys = [*program.polys(), *(term for own in terms for term in own)]
        is_finite = all(math.isfinite(c) for poly in polys for c in poly.values())
        if not (outputs.isdisjoint(seen | in_sets) and is_finite) or self._has_partial_function():
            raise NoStructureError
        moving = columns.depending_on(outputs)
        own_rows = [row for row in program.rows if moving.isdisjoint(columns_in(row.poly))]
        parameters = Parameters(Program(columns, {}, own_rows))
        reactions = [
            self._reaction(*pair, parameters) for pair in zip(self._sources, terms, strict=True)
        ]
        starts = self._starts(parameters.all)
        program, values = self._in_parameters(program, parameters.all, reactions, in_sets)
        compose = columns.composer(values)
        in_rows = columns.needed_by(row.poly for row in program.rows)
        in_rows.update(*(columns_in(one.argument) for one in columns.definitions.values()))
        size, absolute_gap = objective_size(program.objective)
        program.objective = scaled(program.objective, 1 / size)
        shares = _by_follower(program.objective, reactions)
        for index, (source, share) in enumerate(zip(self._sources, shares, strict=True)):
            if in_rows.isdisjoint(source.outputs):
                reactions[index] = self._weighed(reactions[index], source, share, compose)
        parts = separate(program, reactions, starts, parameters.all)
        scale = int(self._model.leader.objective.sense) * size
        rest = program.objective.get((), 0.0)
        return Outline(
            parts,
            self._sources,
            rest,
            scale,
            absolute_gap,
            self._translate,
            values,
            self._leaders_columns(),
            self._model.leader.objective,
        )

    def _has_partial_function(self) -> bool:
        """Whether the leader's model is undefined somewhere within its variables' bounds."""
        columns = self._columns
        return any(
            not one.is_total and not columns.range_of(one.argument)[0] > 0
            for one in columns.definitions.values()
        )

    def _leader(self) -> Program:
        leader, translate = self._model.leader, self._translate
        goal = leader.objective
        rows = [
            Relation(constraint.name, translate(side.larger - side.smaller), side.equality)
            for constraint in leader.constraints
            for side in constraint_sides(constraint)
        ]
        sets = [
            OrderedSet(tuple(map(self._member, ordered.variables)), ordered.level)
            for ordered in self._model.ordered_sets
        ]
        objective = scaled(translate(goal.expr), int(goal.sense))
        return Program(self._columns, objective, rows, [], sets)

    def _member(self, variable: VarData) -> int:
        if variable.fixed:
            return self._columns.add(variable.name, variable.value, variable.value)
        return self._translate.column(variable)

    def _leaders_columns(self) -> set[int]:
        own = set(map(id, self._model.leader.variables))
        return {k for k, variable in self._translate.variables.items() if id(variable) in own}

    def _find_outputs(self, used: set[int]) -> set[int]:
        translate, columns, leaders = self._translate, self._columns, self._leaders_columns()
        things = translate.variables | translate.expressions
        waiting = {id(things[k]): k for k in sorted(used & things.keys() - leaders)}
        outputs = set(waiting.values())
        for source in self._sources:
            check_deadline()
            variables, own = source.offered.variables(), set(map(id, source.level.variables))
            if any(_is_held(one) for one in variables if id(one) not in own):
                raise NoStructureError
            for place, thing in enumerate([*variables, *source.offered.expressions()]):
                if (column := waiting.pop(id(thing), None)) is not None:
                    source.outputs[column] = place
                    columns.lower[column], columns.upper[column] = -math.inf, math.inf
        for column in leaders:
            columns.names[column] = things[column].name
            if column in columns.integers:
                columns.lower[column] = float(np.ceil(columns.lower[column] - WHOLE))
                columns.upper[column] = float(np.floor(columns.upper[column] + WHOLE))
            is_interval = column in columns.integers or things[column].is_continuous()
            if not is_interval or columns.lower[column] > columns.upper[column]:
                raise NoStructureError
        if waiting:
            raise NoStructureError
        return outputs

    def _reaction(self, source: Source, terms: list[Poly], parameters: Parameters) -> Reaction:
        check_deadline()
        found = parameters.of(terms)
        affine = None if found is None else dependence(terms, found)
        responder = affine and source.offered.responder(affine, list(source.outputs.values()))
        if found is None or not responder:
            raise NoStructureError
        source.parameters = found
        name = source.level.block.name
        return Reaction(name, responder, [one.column for one in found], list(source.outputs))

    def _starts(self, parameters: list[Parameter]) -> list[dict[int, float]]:
        """With every variable as near zero as it may be, and at the variables' current values."""
        columns, starts = self._columns, []
        idle = np.clip(np.zeros(len(columns)), columns.lower, columns.upper)
        current = idle.copy()
        for column in self._leaders_columns():
            value = self._translate.variables[column].value
            current[column] = value if value is not None and math.isfinite(value) else idle[column]
        for point in (idle, current):
            columns.complete(point)
            starts.append(
                {one.column: np.nan_to_num(evaluate(one.poly, point)) for one in parameters}
            )
        return starts

    def _in_parameters(
        self,
        program: Program,
        parameters: list[Parameter],
        reactions: list[Reaction],
        kept: set[int],
    ) -> tuple[Program, dict[int, Poly]]:
        """A variable that is a parameter gives way to it; a row defines any other parameter."""
        columns, rows = self._columns, list(program.rows)
        values: dict[int, Poly] = {}
        mixtures: dict[int, Parameter] = {}
        for one in parameters:
            (monomial, *others) = filter(None, one.poly)
            is_plain = len(monomial) == 1 and monomial[0] not in (*kept, *columns.definitions)
            if is_plain and not others:
                values[monomial[0]] = _solved_for(monomial[0], one)
                columns.names[one.column] = columns.names[monomial[0]]
            else:
                rows.append(Relation(PARAMETER_ROW, difference(one.poly, single(one.column)), True))
                mixtures[one.column] = one
        objective = self._mixed(program.objective, reactions, mixtures)
        rows = [row._replace(poly=self._mixed(row.poly, reactions, mixtures)) for row in rows]
        for reaction in reactions:
            if (units := reaction.responder.units) is not None:
                values |= {
                    k: {(k,): unit}
                    for k, unit in zip(reaction.outputs, units.tolist(), strict=True)
                }
        compose = columns.composer(values)
        sized = {one.column for one in parameters}.union(*(one.outputs for one in reactions))
        free = self._leaders_columns() - values.keys() - columns.integers
        sizes = auxiliary_units([compose(row.poly) for row in rows], columns, free, sized)
        for column, unit in sizes.items():
            values[column] = {(column,): unit}
            columns.lower[column] /= unit
            columns.upper[column] /= unit
        compose = columns.composer(values)
        rows = [scaled_row(row._replace(poly=compose(row.poly))) for row in rows]
        return Program(columns, compose(objective), rows, [], program.sets), values

    def _mixed(self, poly: Poly, reactions: list[Reaction], mixtures: dict[int, Parameter]) -> Poly:
        """In price × (sold − bought), put the follower's parameter in place of the difference."""
        if not mixtures or degree(poly) < 2:
            return poly
        for reaction, share in zip(reactions, _by_follower(poly, reactions), strict=True):
            simpler = share
            for one in filter(None, map(mixtures.get, reaction.parameters)):
                pivot = next(m[0] for m in one.poly if m)
                if degree(one.poly) == 1 and pivot not in self._columns.definitions:
                    other = self._columns.composer({pivot: _solved_for(pivot, one)})(simpler)
                    simpler = min(simpler, other, key=lambda it: len(columns_in(it)))
            if simpler is not share and all(map(poly.__contains__, share)):
                poly = total([{m: c for m, c in poly.items() if m not in share}, simpler])
        return poly

    def _weighed(
        self, reaction: Reaction, source: Source, share: Poly, compose: Callable[[Poly], Poly]
    ) -> Reaction:
        """With its weight, if the leader's terms in its outputs are a multiple of its objective."""
        if not share:
            return replace(reaction, weight=0.0, objective={})
        goal = source.level.objective
        if id(goal) not in self._objectives:
            self._objectives[id(goal)] = compose(
                scaled(self._translate(goal.expr), int(goal.sense))
            )
        objective = self._objectives[id(goal)]
        if source.whole:
            own = set(map(self._translate.column, source.level.variables))
            objective = {m: c for m, c in objective.items() if not own.isdisjoint(m)}
        seen = set(reaction.parameters)
        moving = {m: c for m, c in objective.items() if not seen.issuperset(m)}
        if moving.keys() != share.keys():
            return reaction
        ratios = [share[monomial] / c for monomial, c in moving.items()]
        if max(ratios) - min(ratios) > 1e-12 * abs(ratios[0]):
            return reaction
        return replace(reaction, weight=ratios[0], objective=objective, is_part=bool(source.whole))


def _is_held(multiplier: VarData) -> bool:
    return multiplier.fixed or multiplier.ub is not None or multiplier.lb not in (None, 0)


def _solved_for(column: int, parameter: Parameter) -> Poly:
    rest = {monomial: c for monomial, c in parameter.poly.items() if monomial != (column,)}
    return scaled(difference(single(parameter.column), rest), 1 / parameter.poly[column,])


def _by_follower(poly: Poly, reactions: list[Reaction]) -> list[Poly]:
    """The terms that hold each follower's outputs. One with several followers' goes to each."""
    owner = {column: k for k, reaction in enumerate(reactions) for column in reaction.outputs}
    shares: list[Poly] = [{} for _ in reactions]
    for monomial, coefficient in poly.items():
        for index in {owner[column] for column in monomial if column in owner}:
            shares[index][monomial] = coefficient
    return shares
