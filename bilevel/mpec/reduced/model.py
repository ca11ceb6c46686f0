"""The leader's problem as a small program in its own columns and those of the reduced forms."""

import math
from collections.abc import Sequence
from enum import IntEnum

from bilevel.arrays import Floats
from bilevel.mpec.reduced.builder import Bounds, Builder
from bilevel.mpec.reduced.form_model import FormModel, FormState
from bilevel.mpec.reduced.products import ProductRewriter
from bilevel.mpec.structure.subproblem import Subproblem
from kkt.algebra.polynomial import Poly, columns_in, constant, difference, single, total
from kkt.deadline import check_deadline

_NEARLY_BINDING = 0.5
_FEW_TERMS = 8
_TANGENTS = (0.004, 0.015, 0.04, 0.1, 0.2, 0.38, 0.65)


class Depth(IntEnum):
    """How much of the followers' optimality a program holds."""

    FEASIBILITY = 0
    VARIATIONS = 1
    CONDITIONS = 2


class ReducedModel:
    """Holds those of the leader's rows, and its objective, whose outputs the depth declares.

    `centre` is the incumbent, around which squares get their tangents.
    """

    def __init__(
        self,
        problem: Subproblem,
        states: Sequence[FormState],
        known: Bounds,
        depth: Depth,
        centre: Floats | None = None,
        nearly_binding_only: bool = False,
    ) -> None:
        self.build = build = Builder(known, problem.program.columns)
        self._problem, self._centre, self._depth = problem, centre, depth
        seen = {k for state in states for k in problem.followers[state.follower].parameters}
        build.keys += sorted(seen)
        self.forms = [self._declare(state, nearly_binding_only) for state in states]
        self.has_objective = False
        self.outputs: dict[int, Poly] = {}
        if {state.follower for state in states} == set(range(len(problem.followers))):
            self._add_leader()

    def _declare(self, state: FormState, nearly_binding_only: bool) -> FormModel:
        check_deadline()
        parameters = list(map(single, self._problem.followers[state.follower].parameters))
        room = state.form.room
        sides = [k for k in state.sides if not nearly_binding_only or room[k] < _NEARLY_BINDING]
        model = FormModel(self.build, state, parameters, sides)
        for move in state.samples:
            self.build.imply(model.value_cut(move, relaxed=True))
        if self._depth >= Depth.VARIATIONS:
            model.add_variations()
        if self._depth == Depth.CONDITIONS:
            model.add_conditions()
        return model

    def _add_leader(self) -> None:
        problem, build, leader = self._problem, self.build, self._problem.program
        columns, is_full = build.program.columns, self._depth == Depth.CONDITIONS
        shares: dict[int, list[Poly | None]] = {column: [] for column in problem.outputs}
        for model in self.forms:
            for index, column in enumerate(problem.followers[model.state.follower].outputs):
                shares[column].append(model.output(index, is_full))
        self.outputs = {k: total(filter(None, own)) for k, own in shares.items() if None not in own}
        missing = columns.depending_on(problem.outputs - self.outputs.keys())
        rewriter = ProductRewriter(build, self.forms, set(problem.parameters), is_full)
        curved = leader.nonlinear_columns()
        build.others += [k for k in problem.auxiliaries if k in curved]
        compose = columns.composer(
            {
                k: self._compact(k, rewriter) if k in curved else poly
                for k, poly in self.outputs.items()
            }
        )
        for row in leader.rows:
            if missing.isdisjoint(columns_in(row.poly)):
                build.require(rewriter.simplest(compose(row.poly)), row.equality)
        build.program.sets += leader.sets
        self.has_objective = missing.isdisjoint(columns_in(leader.objective))
        if self.has_objective:
            build.program.objective = objective = rewriter.simplest(compose(leader.objective))
            for monomial, coefficient in objective.items():
                if len(monomial) == 2 and monomial[0] == monomial[1] and coefficient > 0:
                    build.square(single(monomial[0]), _TANGENTS)

    def _compact(self, column: int, rewriter: ProductRewriter) -> Poly:
        """An output in a product gets a column of its own: its change from the incumbent."""
        poly = self.outputs[column]
        moves = {k for model in self.forms for move in model.moves for (k,) in move}
        if len(poly) <= _FEW_TERMS and all(len(m) < 2 and moves.issuperset(m) for m in poly):
            return poly
        is_known = self._centre is not None and math.isfinite(self._centre[column])
        origin = constant(float(self._centre[column]) if is_known else 0.0)  # type: ignore[index]
        change = self.build.define(f"output {column}", difference(poly, origin), self.build.others)
        for monomial in filter(None, change):
            rewriter.definitions[monomial[0]] = difference(poly, origin)
        return total([origin, change])
