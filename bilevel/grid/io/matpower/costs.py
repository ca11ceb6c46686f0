"""MATPOWER's `gencost` table as the cost columns of `Generators`."""

from typing import Any

import numpy as np

from bilevel.arrays import Bools, Floats
from bilevel.errors import InputError
from bilevel.grid.checks import CostCurve, Place, curve_fault

_PIECEWISE_LINEAR, _POLYNOMIAL = 1, 2
_FIRST_COEFFICIENT = 4


def cost_columns(gencost: Floats, in_service: Bools, place: Place) -> dict[str, Any]:
    """Only a unit in service needs a sound cost. Rows past the last unit price reactive power."""
    coefficients = np.zeros((len(in_service), 3))
    curves: list[CostCurve] = [()] * len(in_service)
    for index, is_on in enumerate(in_service.tolist()):
        try:
            coefficients[index], curves[index] = _cost(gencost[index].tolist())
        except InputError as error:
            if is_on:
                raise InputError(f"{place(index)}: {error}") from None
            coefficients[index] = np.nan
    return {
        "cost_quadratic": coefficients[:, 0],
        "cost_linear": coefficients[:, 1],
        "cost_constant": coefficients[:, 2],
        "cost_curve": curves,
    }


def _cost(row: list[float]) -> tuple[list[float], CostCurve]:
    model, count = row[0], row[_FIRST_COEFFICIENT - 1]
    if model not in (_PIECEWISE_LINEAR, _POLYNOMIAL):
        raise InputError(f"the cost model is {model:g}, not 1 (piecewise linear) or 2 (polynomial)")
    if count < 0 or not count.is_integer():
        raise InputError(f"NCOST is {count:g}, which is not a count")
    needed = int(count) * (2 if model == _PIECEWISE_LINEAR else 1)
    values = row[_FIRST_COEFFICIENT : _FIRST_COEFFICIENT + needed]
    if len(values) < needed:
        raise InputError(f"NCOST = {count:g} asks for {needed} values, but {len(values)} follow")
    if not np.isfinite(values).all():
        raise InputError("the cost has a value that is not a finite number")
    if model == _POLYNOMIAL:
        return _quadratic(values), ()
    # Fixed-width exports repeat a point to fill the row.
    curve = tuple(dict.fromkeys(zip(values[0::2], values[1::2], strict=True)))
    if len(curve) == 1 < count:
        return [0.0, 0.0, curve[0][1]], ()
    if fault := curve_fault(curve):
        raise InputError(fault)
    return [0.0, 0.0, 0.0], curve


def _quadratic(values: list[float]) -> list[float]:
    if any(values[:-3]):
        degree = len(np.trim_zeros(values, "f")) - 1
        kind = "cubic" if degree == 3 else f"of degree {degree}"
        raise InputError(f"the cost is {kind}; give a quadratic or a piecewise-linear cost")
    coefficients = [0.0, 0.0, 0.0, *values][-3:]
    if coefficients[0] < 0:
        raise InputError(f"the cost is not convex: its quadratic coefficient is {values[-3]:g}")
    return coefficients
