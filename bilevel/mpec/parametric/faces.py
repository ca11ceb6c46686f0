"""The KKT points of a linear reduced form. Those with one active set make up a polyhedron."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from bilevel.arrays import Bools, Floats
from bilevel.tolerances import ACTIVE, RANK
from kkt.parametric import ReducedForm, TieSet

_MOST_CORRECTIONS = 20


@dataclass(frozen=True)
class ActiveSet:
    at_lower: Bools
    at_upper: Bools
    rows: Bools

    @property
    def free(self) -> Bools:
        return ~(self.at_lower | self.at_upper)


@dataclass(frozen=True)
class KktPoint:
    """Parameters, variables and row multipliers. The bounds' multipliers follow from these."""

    form: ReducedForm
    parameters: Floats
    values: Floats
    multipliers: Floats

    @property
    def slacks(self) -> Floats:
        form = self.form
        return form.room + form.room_by @ self.parameters - form.rows @ self.values

    @property
    def reduced_costs(self) -> Floats:
        form = self.form
        own = form.slope + form.slope_by @ self.parameters + 2.0 * form.quadratic * self.values
        return own + self.multipliers @ form.rows

    @property
    def state(self) -> Floats:
        """The vector that the form's `outputs` multiply."""
        reduced = self.reduced_costs
        bounds = np.maximum(reduced, 0.0), np.maximum(-reduced, 0.0)
        return np.concatenate([[1.0], self.parameters, self.values, self.multipliers, *bounds])

    def likely_active_set(self) -> ActiveSet:
        """Of a slack and its multiplier, the smaller is taken for zero."""
        form, reduced = self.form, self.reduced_costs
        rows = self.multipliers > self.slacks
        rows[: form.equalities] = True
        is_fixed = form.down == form.up
        at_lower = is_fixed | (reduced > self.values - form.down)
        return ActiveSet(at_lower, is_fixed | (-reduced > form.up - self.values), rows)

    def is_optimal(self) -> bool:
        """Whether the KKT conditions hold, as far as a move through the ties keeps them."""
        margins = self.margins(active := self.likely_active_set())
        others = self.multipliers[~active.rows], self.reduced_costs[active.free]
        at_limits = (
            (self.values - self.form.down)[active.at_lower],
            (self.form.up - self.values)[active.at_upper],
        )
        errors = np.concatenate([self.slacks[active.rows], *others, *at_limits])
        return max(-margins.min(initial=0.0), np.abs(errors).max(initial=0.0)) <= 10 * ACTIVE

    def tight(self) -> ActiveSet:
        """Every limit that the variables have reached."""
        form = self.form
        rows = self.slacks <= ACTIVE
        rows[: form.equalities] = True
        return ActiveSet(self.values - form.down <= ACTIVE, form.up - self.values <= ACTIVE, rows)

    def moved(self, active: ActiveSet, step: Floats) -> "KktPoint":
        """`step` holds the parameters, the free variables and the active rows' multipliers."""
        first, second = len(self.parameters), len(self.parameters) + active.free.sum()
        values, multipliers = self.values.copy(), self.multipliers.copy()
        values[active.free] += step[first:second]
        multipliers[active.rows] += step[second:]
        return KktPoint(self.form, self.parameters + step[:first], values, multipliers)

    def margins(self, active: ActiveSet) -> Floats:
        """What must be at least zero: per row, then per lower bound, then per upper bound."""
        form, reduced = self.form, self.reduced_costs
        rows = np.where(active.rows, self.multipliers, self.slacks)
        rows[: form.equalities] = np.inf
        below = np.where(active.at_lower, reduced, self.values - form.down)
        above = np.where(active.at_upper, -reduced, form.up - self.values)
        is_fixed = active.at_lower & active.at_upper
        below[is_fixed] = above[is_fixed] = np.inf
        return np.concatenate([rows, below, above])


def equations(form: ReducedForm, active: ActiveSet) -> Floats:
    """The slopes of the active rows' bodies and the free variables' reduced costs, in a step."""
    free, rows = active.free, form.rows[np.ix_(active.rows, active.free)]
    return np.block(
        [
            [-form.room_by[active.rows], rows, np.zeros((len(rows), len(rows)))],
            [form.slope_by[free], np.diag(2.0 * form.quadratic[free]), rows.T],
        ]
    )


def exact_point(rough: KktPoint) -> tuple[KktPoint, ActiveSet] | None:
    """The KKT point that a solver's answer stands for, right to rounding, and its active set."""
    form, active, count = rough.form, rough.likely_active_set(), len(rough.parameters)
    for _ in range(_MOST_CORRECTIONS):
        values = np.where(active.at_lower, form.down, rough.values)
        values = np.where(active.at_upper, form.up, values)
        point = replace(rough, values=values, multipliers=rough.multipliers * active.rows)
        matrix, errors = equations(form, active)[:, count:], _errors(point, active)
        step = np.linalg.lstsq(matrix, -errors, rcond=RANK)[0]
        point = point.moved(active, np.concatenate([np.zeros(count), step]))
        margins, errors = point.margins(active), _errors(point, active)
        is_solved = np.abs(errors).max(initial=0.0) <= ACTIVE
        if is_solved and margins.min(initial=0.0) >= -ACTIVE:
            return point, active
        if not is_solved:  # The set holds too much or too little: change the closest call.
            margins = np.abs(rough.margins(active))
            margins[_flags(active) != _flags(rough.likely_active_set())] = np.inf
        if not np.isfinite(margins).any():
            return None
        flags = _flags(active)
        flags[np.argmin(margins)] ^= True
        rows, at_lower, at_upper = np.split(flags, np.cumsum([len(form.room), len(form.up)]))
        active = ActiveSet(at_lower, at_upper, rows)
    return None


def _flags(active: ActiveSet) -> Bools:
    return np.concatenate([active.rows, active.at_lower, active.at_upper])


def _errors(point: KktPoint, active: ActiveSet) -> Floats:
    return np.concatenate([-point.slacks[active.rows], point.reduced_costs[active.free]])


def kernel(matrix: Floats) -> Floats:
    """A basis of the null space, for a matrix of any shape."""
    return null_space(matrix, rcond=RANK) if matrix.size else np.eye(matrix.shape[1])


def ties_at(point: KktPoint) -> tuple[TieSet, TieSet]:
    """The optimal variables and the optimal multipliers, as moves of the point's `state`."""
    form, size = point.form, len(point.state)
    start = 1 + len(point.parameters)
    primal, dual = _other_variables(point), _other_multipliers(point)
    placed = []
    for ties, first in ((primal, start), (dual, start + len(form.up))):
        moves = np.zeros((size, ties.moves.shape[1]))
        moves[first : first + len(ties.moves)] = ties.moves
        ties.limits[np.abs(ties.limits) < RANK] = 0.0
        matters = np.isfinite(ties.room) & ties.limits.any(axis=1)
        placed.append(TieSet(moves, ties.limits[matters], np.maximum(ties.room[matters], 0.0)))
    return placed[0], placed[1]


def _other_variables(point: KktPoint) -> TieSet:
    """They are feasible, keep every limit that has a price, and leave the curved costs alone."""
    form = point.form
    movable = (np.abs(point.reduced_costs) <= ACTIVE) & (form.quadratic == 0)
    priced = point.multipliers > ACTIVE
    priced[: form.equalities] = True
    basis = kernel(form.rows[np.ix_(priced, movable)])
    moves = np.zeros((len(movable), basis.shape[1]))
    moves[movable] = basis
    limits = np.vstack([form.rows[np.ix_(~priced, movable)] @ basis, moves, -moves])
    room = [point.slacks[~priced], form.up - point.values, point.values - form.down]
    return TieSet(moves, limits, np.concatenate(room))


def _other_multipliers(point: KktPoint) -> TieSet:
    """They keep stationarity and their signs, and are zero on every limit that has room."""
    form, tight, state = point.form, point.tight(), point.state
    count, size = len(form.room), len(form.up)
    basis = kernel(form.rows[np.ix_(tight.rows, tight.free)].T)
    both = np.flatnonzero(tight.at_lower & tight.at_upper)
    rows = np.zeros((count, basis.shape[1] + len(both)))
    rows[tight.rows, : basis.shape[1]] = basis
    pull = form.rows.T @ rows
    together = np.zeros_like(pull)  # Both multipliers of a fixed variable can rise as one.
    together[both, basis.shape[1] + np.arange(len(both))] = 1.0
    low = pull * tight.at_lower[:, None] + together
    high = -pull * (tight.at_upper & ~tight.at_lower)[:, None] + together
    moves = np.vstack([rows, low, high])
    return TieSet(moves, -moves[form.equalities :], state[-count - 2 * size :][form.equalities :])
