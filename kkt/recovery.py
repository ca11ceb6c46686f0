"""Multipliers for a point of which only the primal values are known."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from kkt.algebra.columns import Columns
from kkt.algebra.polynomial import Poly, evaluate
from kkt.algebra.translate import Translator
from kkt.conditions import Row, Stationarity
from kkt.errors import FollowerError


def fit_multipliers(
    stationarity: Sequence[Poly], slacks: dict[int, float | None]
) -> dict[int, float] | None:
    """The multipliers with the least total residual in stationarity and complementarity.

    `stationarity` is linear in the multiplier columns, the keys of `slacks`; an equality's slack
    is None. Pricing each multiplier at its slack needs no guess at which rows are active.
    """
    place = {column: k for k, column in enumerate(slacks)}
    numbers = [c for poly in stationarity for c in poly.values()]
    if not all(map(math.isfinite, numbers + [s for s in slacks.values() if s is not None])):
        return None
    if not place or not stationarity:
        return dict.fromkeys(place, 0.0)
    matrix = sparse.dok_array((len(stationarity), len(place)))
    for i, poly in enumerate(stationarity):
        for monomial, coefficient in poly.items():
            if monomial:
                matrix[i, place[monomial[0]]] = coefficient
    target = np.array([-poly.get((), 0.0) for poly in stationarity])
    # The solver's tolerances are absolute, so bring the columns and the target to size 1.
    widths = abs(matrix.tocsc()).max(axis=0).toarray().ravel()
    widths[widths == 0] = 1.0
    height = np.abs(target).max() or 1.0
    errors = sparse.eye_array(len(target))
    prices = np.array([max(slack or 0.0, 0.0) for slack in slacks.values()]) / widths
    fit = linprog(
        np.concatenate([prices, np.ones(2 * len(target))]),
        A_eq=sparse.hstack([matrix.tocsc() @ sparse.diags_array(1 / widths), errors, -errors]),
        b_eq=target / height,
        bounds=[(None if slack is None else 0, None) for slack in slacks.values()]
        + [(0, None)] * (2 * len(target)),
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if not fit.success:
        return None
    return dict(zip(place, (fit.x[: len(place)] * height / widths).tolist(), strict=True))


def recover(stationarity: Sequence[Stationarity], rows: Sequence[Row]) -> None:
    unknown = {id(row.multiplier) for row in rows if row.binds}
    translate = Translator(Columns(), lambda variable: id(variable) in unknown)
    slacks = {
        translate.column(row.multiplier): None
        if row.equality
        else evaluate(translate(row.slack), ())
        for row in rows
        if row.binds
    }
    fitted = fit_multipliers([translate(entry.derivative) for entry in stationarity], slacks)
    if fitted is None:
        raise FollowerError("The follower's derivatives are not finite at the current values.")
    for row in rows:
        value = fitted[translate.column(row.multiplier)] if row.binds else 0.0
        row.multiplier.set_value(value, skip_validation=True)
