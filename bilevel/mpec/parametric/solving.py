"""Solving a linear reduced form at given parameters."""

import math

import numpy as np
import piqp

from bilevel.arrays import Bools, Floats
from bilevel.mpec.parametric.faces import ActiveSet, KktPoint, exact_point
from bilevel.solvers.linear import minimise
from bilevel.tolerances import ACTIVE
from kkt.parametric import ReducedForm

_FEW_ROWS = 40


class FormSolver:
    """An interior point finds the active set. A row enters when it is first violated."""

    def __init__(self, form: ReducedForm) -> None:
        self.form = form
        self._watched: Bools = np.arange(len(form.room)) < form.equalities
        self._watched |= len(form.room) <= _FEW_ROWS

    def solve(self, parameters: Floats) -> tuple[KktPoint, ActiveSet] | None:
        """A point that has passed the KKT check, if one is found."""
        while (rough := self._interior_point(parameters)) is not None:
            slacks = np.where(self._watched, 0.0, rough.slacks)
            violated = np.argsort(slacks)[: min((slacks < -ACTIVE).sum(), _FEW_ROWS)]
            if not len(violated):
                return exact_point(rough)
            self._watched[violated] = True
        if self._watched.all():
            return None
        self._watched[:] = True  # The rows left out may be all that bounds the cost.
        return self.solve(parameters)

    def _interior_point(self, parameters: Floats) -> KktPoint | None:
        form, count = self.form, self.form.equalities
        rows = form.rows[self._watched]
        room = (form.room + form.room_by @ parameters)[self._watched]
        solver = piqp.DenseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = 1e-11
        settings.eps_rel = settings.eps_duality_gap_rel = 1e-13
        settings.max_iter = 60
        solver.setup(
            np.asfortranarray(np.diag(2.0 * form.quadratic)),
            form.slope + form.slope_by @ parameters,
            np.asfortranarray(rows[:count]),
            room[:count],
            np.asfortranarray(rows[count:]),
            np.full(len(room) - count, -np.inf),
            room[count:],
            form.down,
            form.up,
        )
        solver.solve()
        found = solver.result
        if not max(found.info.primal_res, found.info.dual_res) < 1e-5:
            return None
        multipliers = np.zeros(len(form.room))
        multipliers[self._watched] = np.concatenate([found.y, found.z_u])
        return KktPoint(form, parameters, np.array(found.x), multipliers)


def least_parameter_sum(form: ReducedForm, weights: Floats, lower: Floats, upper: Floats) -> float:
    """The least weights·p in a box at which the form is feasible; +∞ if it never is."""
    is_equality = np.arange(len(form.room)) < form.equalities
    found = minimise(
        np.concatenate([weights, np.zeros(len(form.up))]),
        np.hstack([-form.room_by, form.rows]),
        (np.where(is_equality, form.room, -math.inf), form.room),
        (np.concatenate([lower, form.down]), np.concatenate([upper, form.up])),
    )
    return found.value
