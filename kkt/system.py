"""A follower's KKT conditions, and what can be asked of them."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from pyomo.core import Any as AnyIndex
from pyomo.core import Block, Var
from pyomo.core.base.block import BlockData
from pyomo.core.base.component import ComponentBase, ComponentData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.var import VarData

from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, scaled
from kkt.algebra.translate import Translator
from kkt.annotations import DirectSolve, annotations_of
from kkt.conditions import Row, Stationarity
from kkt.convexity import Convexity, ConvexityFinding, Curvature, judge
from kkt.errors import FollowerError
from kkt.multipliers import multiplier, store_of
from kkt.nested import InnerMultiplier, inner_multipliers
from kkt.printing import Printer
from kkt.recovery import recover
from kkt.residuals import Residuals, measure
from kkt.symbolic.conditions import SymbolicConditions
from kkt.walk import Expr


class KktSystem:
    """The result of `kkt.derive`.

    Attributes:
        block: a detached Block with the sub-blocks `stationarity`, `primal_feasibility`,
            `dual_feasibility` and `complementarity`. Their constraints are named and indexed
            like the follower's variables and constraints.
        rows: every side of every constraint and bound, with its multiplier.
        steep: the component and base of each root whose slope may be infinite within the bounds.
    """

    def __init__(
        self,
        follower: BlockData,
        objective: ObjectiveData,
        derivatives: list[Stationarity],
        rows: list[Row],
        steep: list[tuple[ComponentData, Expr]],
        block: BlockData,
    ) -> None:
        self.follower = follower
        self.objective = objective
        self.derivatives = derivatives
        self.rows = rows
        self.steep = steep
        self.block = block

    @property
    def variables(self) -> list[VarData]:
        """The follower's decisions, in order of declaration."""
        return [entry.variable for entry in self.derivatives]

    @property
    def direct_solve(self) -> DirectSolve | None:
        return annotations_of(self.follower).uncopied.direct_solve

    def multiplier(self, component: ComponentBase, side: str | None = None) -> VarData:
        """See `kkt.multiplier`."""
        return multiplier(self.follower, component, side)

    def idle_multipliers(self) -> list[VarData]:
        """Those that are zero: of rows with no follower variable, or that are no longer there."""
        used = {id(row.multiplier) for row in self.rows if row.binds}
        known = store_of(self.follower).block.component_data_objects(Var)
        return [variable for variable in known if id(variable) not in used]

    def inner_multipliers(self) -> list[InnerMultiplier]:
        """Those that were asked of blocks inside the follower, in terms of its own."""
        return list(inner_multipliers(self.follower, self.objective, self.rows))

    def stationarity(self, variable: VarData) -> Expr:
        """The derivative of the Lagrangian by one follower variable."""
        if id(variable) not in self._derivative_of:
            raise FollowerError(
                f"'{variable}' is not a single unfixed variable of '{self.follower.name}'."
            )
        return self._derivative_of[id(variable)]

    @cached_property
    def _derivative_of(self) -> dict[int, Expr]:
        return {id(entry.variable): entry.derivative for entry in self.derivatives}

    @property
    def convexity(self) -> Convexity:
        """In the follower's variables, for all values of the leader's within their bounds."""
        return self._verdict.convexity

    @property
    def convexity_reason(self) -> str:
        return self._verdict.reason

    @cached_property
    def _verdict(self) -> ConvexityFinding:
        translate = Translator(Columns())
        own = [translate.column(variable) for variable in self.variables]
        try:
            functions = list(self._functions_that_must_be_convex(translate))
        except FollowerError as error:
            return ConvexityFinding(Convexity.UNDECIDED, str(error))
        return judge(Curvature(translate.columns, own), functions)

    def _functions_that_must_be_convex(self, translate: Translator) -> Iterator[tuple[Any, Poly]]:
        yield self.objective, scaled(translate(self.objective.expr), int(self.objective.sense))
        for row in self.rows:
            if row.binds and row.source.ctype is not Var:
                slack = translate(row.slack)
                yield row.source, scaled(slack, -1.0)
                if row.equality:
                    yield row.source, slack

    def residuals(self) -> Residuals:
        """The violation of every condition at the current values. A missing value is infinite."""
        return measure(self.derivatives, self.rows, annotations_of(self.follower))

    def recover_multipliers(self) -> Residuals:
        """Set the multipliers that best fit the current primal values, and give the residuals."""
        recover(self.derivatives, self.rows)
        return self.residuals()

    def mpec_pairs(self) -> BlockData:
        """A detached Block of `pyomo.mpec.Complementarity`, to replace `block.complementarity`."""
        from pyomo.mpec import Complementarity, complements

        block = Block(concrete=True, name="pairs")
        for row in self.rows:
            if row.is_pair:
                name = row.multiplier.parent_component().local_name
                pair = complements(row.multiplier >= 0, row.slack >= 0)
                if row.index is None:
                    block.add_component(name, Complementarity(expr=pair))
                    continue
                if block.component(name) is None:
                    block.add_component(name, Complementarity(AnyIndex))
                block.component(name).add(row.index, pair)
        return block

    def symbolic(
        self, mode: str = "kkt", *, data: Mapping[str, Any] | None = None
    ) -> SymbolicConditions:
        """The problem and its conditions as in a paper: a line for each family, with ∀ and Σ.

        Args:
            mode: `big_m` or `sos1` states complementarity as that reformulation does.
            data: names for dicts and lists that no rule reads, as in `Objective(expr=...)`.
                `locals()` will do.
        """
        names = {} if data is None else data
        return SymbolicConditions(
            self.follower, self.objective, self.derivatives, self.rows, mode, names
        )

    def to_text(self, max_rows: int | None = 4, max_terms: int | None = 8) -> str:
        """The conditions row by row: so many of a family and terms of a sum, or None for all."""
        return str(Printer(self.follower, self.derivatives, self.rows, False, max_rows, max_terms))

    def to_latex(self, max_rows: int | None = 4, max_terms: int | None = 8) -> str:
        """Like `to_text`, as an `aligned` environment for mathematics mode."""
        return str(Printer(self.follower, self.derivatives, self.rows, True, max_rows, max_terms))

    def __str__(self) -> str:
        return self.to_text()

    def __repr__(self) -> str:
        return (
            f"<KktSystem of '{self.follower.name}': {len(self.derivatives)} variables, "
            f"{len(self.rows)} multipliers>"
        )

    def _repr_latex_(self) -> str:
        return f"$$\n{self.to_latex()}\n$$"
