"""The functions and constants that a case file may use."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from bilevel.grid.io.matlab.operators import elementwise, floats
from bilevel.grid.io.matlab.workspace import (
    Matrix,
    ScriptError,
    Value,
    Workspace,
    numeric,
    scalar,
    single,
)


def _numbered(names: str, first: int = 1) -> dict[str, int]:
    return {name: number for number, name in enumerate(names.split(), first)}


# What MATPOWER's idx_* functions return, in order. That is not always the order of the columns.
INDEX_FUNCTIONS = {
    "idx_bus": _numbered("PQ PV REF NONE")
    | _numbered("BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN")
    | _numbered("LAM_P LAM_Q MU_VMAX MU_VMIN", 14),
    "idx_brch": _numbered("F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS")
    | _numbered("PF QF PT QT MU_SF MU_ST", 14)
    | _numbered("ANGMIN ANGMAX", 12)
    | _numbered("MU_ANGMIN MU_ANGMAX", 20),
    "idx_gen": _numbered("GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN")
    | _numbered("MU_PMAX MU_PMIN MU_QMAX MU_QMIN", 22)
    | _numbered("PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF", 11),
    "idx_cost": _numbered("PW_LINEAR POLYNOMIAL") | _numbered("MODEL STARTUP SHUTDOWN NCOST COST"),
}

_DCLINE_COLUMNS = _numbered(
    "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1"
)
_TOGGLES = ("toggle_dcline", "toggle_reserves", "toggle_iflims", "toggle_softlims")

_CONSTANTS: dict[str, float] = {"pi": np.pi, "true": True, "false": False}
_CONSTANTS |= {"Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}

_OF_EACH_ELEMENT: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in ("abs", "sqrt", "exp", "log", "log10", "floor", "ceil", "isinf", "isnan")
} | {name: getattr(np, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan")}
# MATLAB rounds halves away from zero, NumPy to even.
_OF_EACH_ELEMENT["round"] = lambda values: np.trunc(values + np.copysign(0.5, values))


def _find(space: Workspace, value: Value) -> Matrix:
    found = np.flatnonzero(numeric(value).T) + 1.0
    return found[np.newaxis] if len(numeric(value)) == 1 else found[:, np.newaxis]


def _size(space: Workspace, value: Value, dimension: Value | None = None) -> Matrix:
    shape = np.array([numeric(value).shape], dtype=np.float64)
    if dimension is None:
        return shape
    if single(dimension) not in (1, 2):
        raise ScriptError("size takes the dimension 1 or 2")
    return shape[:, [int(single(dimension)) - 1]]


def _filled(fill: float, space: Workspace, *sizes: Value) -> Matrix:
    shape = [size for value in sizes for size in floats(value).ravel()[:3].tolist()]
    if len(shape) not in (1, 2) or not all(size >= 0 and size.is_integer() for size in shape):
        raise ScriptError("the size of a matrix is one or two whole numbers")
    space.spend(max(shape[0], 1) * max(shape[-1], 1))
    return np.full((int(shape[0]), int(shape[-1])), fill)


def _sum(space: Workspace, value: Value) -> Matrix:
    matrix = floats(value)
    is_vector = len(matrix) == 1 or matrix.shape == (0, 0)
    with np.errstate(all="ignore"):
        return matrix.sum(axis=None if is_vector else 0, keepdims=True)


def _length(space: Workspace, value: Value) -> Matrix:
    return scalar(max(numeric(value).shape) if numeric(value).size else 0)


def _toggled(name: str, case: Value, state: Value) -> Value:
    """MATPOWER would register callbacks. We note the choice in a field named as the function."""
    if not (isinstance(case, dict) and isinstance(state, str) and state.lower() in ("on", "off")):
        raise ScriptError(f"{name} takes a case, and 'on' or 'off'")
    return case | {name: state.lower()}


_FUNCTIONS: dict[tuple[str, int], Callable[..., Value]] = {
    ("find", 1): _find,
    ("size", 1): _size,
    ("size", 2): _size,
    ("sum", 1): _sum,
    ("length", 1): _length,
    ("numel", 1): lambda space, value: scalar(numeric(value).size),
    ("isempty", 1): lambda space, value: np.array([[numeric(value).size == 0]]),
    ("min", 2): lambda space, *values: elementwise(space, np.fmin, *values),
    ("max", 2): lambda space, *values: elementwise(space, np.fmax, *values),
    ("struct", 0): lambda space: {},
    ("idx_dcline", 0): lambda space: {name: scalar(at) for name, at in _DCLINE_COLUMNS.items()},
    **{("zeros", count): partial(_filled, 0.0) for count in (1, 2)},
    **{("ones", count): partial(_filled, 1.0) for count in (1, 2)},
}


def require_known(name: str) -> None:
    if name not in {*_CONSTANTS, *_OF_EACH_ELEMENT, *_TOGGLES, *(known for known, _ in _FUNCTIONS)}:
        raise ScriptError(
            f"{name} is neither defined above nor a function that a case file may use"
        )


def call(space: Workspace, name: str, arguments: list[Value]) -> Value:
    if name in _CONSTANTS and not arguments:
        return np.array([[_CONSTANTS[name]]])
    if name in _OF_EACH_ELEMENT and len(arguments) == 1:
        return elementwise(space, _OF_EACH_ELEMENT[name], *arguments)
    if name in _TOGGLES and len(arguments) == 2:
        return _toggled(name, *arguments)
    if (name, len(arguments)) not in _FUNCTIONS:
        raise ScriptError(f"{name} is not supported with {len(arguments)} argument(s)")
    for argument in arguments:
        space.spend(numeric(argument).size)
    return _FUNCTIONS[name, len(arguments)](space, *arguments)
