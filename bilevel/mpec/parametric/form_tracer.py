"""Following the answers of a linear form as its one parameter moves."""

import numpy as np

from bilevel.mpec.parametric.faces import ActiveSet, KktPoint, equations, kernel, ties_at
from bilevel.mpec.parametric.solving import FormSolver, least_parameter_sum
from bilevel.solvers.linear import minimise_within
from bilevel.tolerances import ACTIVE, RANK
from kkt.parametric import ReducedForm, Stop, TieSet, Tracer


class FormTracer(Tracer):
    def __init__(self, form: ReducedForm) -> None:
        self._form, self._solver = form, FormSolver(form)

    def span(self, upper: float) -> tuple[float, float]:
        if not self._form.room_by.any():
            return 0.0, upper
        box = np.zeros(1), np.full(1, upper)
        first, last = (
            least_parameter_sum(self._form, np.full(1, way), *box) for way in (1.0, -1.0)
        )
        return first, -last

    def stretch(self, p: float, left: float, right: float) -> tuple[Stop, Stop, Stop] | None:
        solved = self._solver.solve(np.array([p]))
        ends = solved and _ends(*solved, left, right)
        if not ends:
            return None
        start, end = ends
        middle = KktPoint(
            self._form,
            0.5 * (start.parameters + end.parameters),
            0.5 * (start.values + end.values),
            0.5 * (start.multipliers + end.multipliers),
        )
        return _stop(start), _stop(middle), _stop(end)


def _stop(point: KktPoint) -> Stop:
    outputs = point.form.outputs

    def ties() -> tuple[TieSet, TieSet]:
        primal, dual = (one._replace(moves=outputs @ one.moves) for one in ties_at(point))
        return primal, dual

    return Stop(np.concatenate([point.parameters, outputs @ point.state]), ties)


def _ends(
    point: KktPoint, active: ActiveSet, left: float, right: float
) -> tuple[KktPoint, KktPoint] | None:
    """The points of this active set with the least and the greatest parameter in a gap."""
    basis = kernel(equations(point.form, active))
    if np.abs(basis[0]).max(initial=0.0) < RANK:
        return None
    margins, here = point.margins(active), point.parameters[0]
    limited = np.isfinite(margins)
    falls = [
        margins[limited] - point.moved(active, way).margins(active)[limited] for way in basis.T
    ]
    limits = np.vstack([np.array(falls).T, basis[0], -basis[0]])
    limits[np.abs(limits) < 0.01 * RANK] = 0.0
    room = np.maximum(np.append(margins[limited], [right - here, here - left]), 0.0)
    ends = []
    for sign in (1.0, -1.0):
        step = minimise_within(sign * basis[0], limits, room).point
        if step is None:
            return None
        ends.append(point.moved(active, basis @ step))
    is_long = ends[1].parameters[0] - ends[0].parameters[0] > min(ACTIVE, 0.1 * (right - left))
    return (ends[0], ends[1]) if is_long else None
