"""Reading the followers' rows for the proofs, in the columns of a part of the outline."""

from dataclasses import replace

from pyomo.core.base.var import VarData
from scipy import sparse

from bilevel.mpec.parametric.follower import FormResponder, QuadraticFollower
from bilevel.mpec.structure.outline import Outline
from bilevel.mpec.structure.parameters import dependence
from bilevel.mpec.structure.scaling import scaled_row
from bilevel.mpec.structure.separation import Part
from bilevel.mpec.structure.sources import Source
from bilevel.mpec.structure.subproblem import Reaction
from kkt.algebra.polynomial import Poly, collect, columns_in, single
from kkt.algebra.program import Program, Relation
from kkt.algebra.translate import Translator
from kkt.deadline import check_deadline
from kkt.parametric import ReducedForm
from kkt.sides import constraint_sides
from kkt.walk import Expr


def linear_form(outline: Outline, source: Source, reaction: Reaction) -> ReducedForm | None:
    """The follower's reduced form, if it is a linear or convex quadratic program."""
    if isinstance(reaction.responder, FormResponder):
        return reaction.responder.form
    if not source.offered.has_linear_rows:
        return None
    follower = QuadraticFollower.of(
        outline.system_of(source), source.offered.variables() if source.whole else None
    )
    if follower is None:
        return None
    terms = dependence(list(map(outline.translate, follower.terms())), source.parameters)
    place = {id(variable): k for k, variable in enumerate(follower.variables())}
    outputs = [place[id(source.offered.variables()[k])] for k in source.outputs.values()]
    responder = terms and follower.responder(terms, outputs, for_bounds=True)
    if not responder:
        return None
    in_model = sparse.diags_array(responder.units) @ responder.form.outputs
    return replace(responder.form, outputs=sparse.csr_array(in_model))


def single_level(outline: Outline, part: Part) -> Program:
    """The leader's program with its followers' rows and bounds."""
    program = part.problem.program.copy()
    translate = _PartTranslator(outline, part, program)
    for index in part.followers:
        level = outline.sources[index].level
        for constraint in level.constraints:
            check_deadline()
            for side in constraint_sides(constraint):
                slack = translate(side.larger - side.smaller)
                program.rows.append(scaled_row(Relation("follower", slack, side.equality)))
    return program


class _PartTranslator(Translator):
    """Variables that the outline knows get their polynomials; the others get new columns."""

    def __init__(self, outline: Outline, part: Part, program: Program) -> None:
        super().__init__(program.columns)
        self._outline, self._place = outline, part.place

    def _leaf(self, node: Expr) -> Poly:
        if isinstance(node, VarData) and self._outline.translate.knows(node) and not node.fixed:
            column = self._outline.translate.column(node)
            poly = self._outline.values.get(column, single(column))
            if columns_in(poly) <= self._place.keys():
                moved = collect((tuple(self._place[k] for k in m), c) for m, c in poly.items())
                self._keep_bounds(node, moved)
                return moved
        return super()._leaf(node)

    def _keep_bounds(self, variable: VarData, poly: Poly) -> None:
        """The outline leaves an output unbounded."""
        if len(poly) == 1:
            (((column,), unit),) = poly.items()
            lower, upper = variable.bounds
            if lower is not None:
                self.columns.lower[column] = max(self.columns.lower[column], lower / unit)
            if upper is not None:
                self.columns.upper[column] = min(self.columns.upper[column], upper / unit)
