"""Least total cost needs no KKT conditions: the leader and the market want the same dispatch."""

from pyomo.core import Constraint

from bilevel.planning.expansion.embedded import expansion_model, plan_in
from bilevel.planning.expansion.search import PlanSearch
from bilevel.planning.run import Run
from bilevel.planning.solving import solve_program
from bilevel.solvers.job import Ending
from bilevel.solvers.registry import Solver
from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, largest_coefficient, scaled
from kkt.algebra.program import Program, Relation
from kkt.algebra.translate import Translator
from kkt.sides import constraint_sides

_MOST_ROUNDS = 20


class SingleLevel:
    """The leader's model with the markets' constraints, but not their objectives."""

    def __init__(self, search: PlanSearch) -> None:
        self._search = search
        self._model = model = expansion_model(search.plans)
        translate = Translator(Columns())
        self._switches = [translate.column(switch) for switch in model.build.values()]
        rows = [
            Relation(row.name, translate(side.larger - side.smaller), side.equality)
            for row in model.component_data_objects(Constraint, active=True)
            for side in constraint_sides(row)
        ]
        objective = translate(model.goal.expr)
        self._scale = max(
            1e-3 * largest_coefficient({m: c for m, c in objective.items() if m}), 1e-3
        )
        self.program = Program(translate.columns, scaled(objective, 1.0 / self._scale), rows)

    def prove(self, solver: Solver, run: Run) -> None:
        """Solve it. A plan that only the solver's tolerances made look better is cut off."""
        search, size = self._search, len(self._search.plans.most)
        for _ in range(_MOST_ROUNDS):
            outcome = solve_program(solver, self.program, self._scale, run)
            if not outcome.points:
                return
            point = outcome.points[0]
            built = {column: round(point[column]) for column in self._switches}
            plan = plan_in(self._model, size, built.values())
            if search.plans.is_affordable(plan):
                worth = search.plans((plan, True))
                search.keep(plan, worth)
                if worth.floor < run.incumbent - run.tolerance:
                    return
            if run.is_closed or outcome.ending != Ending.SOLVED:
                return
            differs: Poly = {(column,): 1.0 - 2.0 * count for column, count in built.items()}
            self.program.rows.append(
                Relation("other plan", {**differs, (): sum(built.values()) - 1})
            )
