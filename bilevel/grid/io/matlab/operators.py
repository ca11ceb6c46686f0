"""MATLAB's operators on real matrices."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bilevel.grid.io.matlab.workspace import (
    Matrix,
    ScriptError,
    Value,
    Workspace,
    numeric,
    shape_text,
    single,
)

_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
}


def floats(value: Value) -> Matrix:
    return numeric(value).astype(np.float64, copy=False)


def is_true(value: Value) -> bool:
    condition = numeric(value)
    if np.isnan(condition).any():
        raise ScriptError("the condition is NaN")
    return bool(condition.size and condition.all())


def elementwise(space: Workspace, function: Callable[..., Any], *values: Value) -> Matrix:
    """`function` of each element, with sizes of 1 expanded as MATLAB does."""
    operands = [floats(value) for value in values]
    try:
        shape = np.broadcast_shapes(*(operand.shape for operand in operands))
    except ValueError:
        sizes = " and ".join(map(shape_text, operands))
        raise ScriptError(f"the sizes {sizes} do not match") from None
    space.spend(math.prod(shape))
    try:
        with np.errstate(all="ignore", invalid="raise"):
            return function(*operands)
    except FloatingPointError:
        raise ScriptError("the result is complex or undefined") from None


def unary(space: Workspace, operator: str, value: Value) -> Matrix:
    function = {"-": np.negative, "+": np.positive, "~": np.logical_not}[operator]
    return elementwise(space, function, value)


def binary(space: Workspace, operator: str, first: Value, second: Value) -> Matrix:
    left, right = floats(first), floats(second)
    if operator == "*" and left.size != 1 and right.size != 1:
        if left.shape[1] != right.shape[0]:
            raise ScriptError(f"cannot multiply {shape_text(left)} by {shape_text(right)}")
        space.spend(left.shape[0] * max(left.shape[1], 1) * right.shape[1])
        with np.errstate(all="ignore"):
            return left @ right
    if operator in ("/", "^") and (right.size != 1 or (operator == "^" and left.size != 1)):
        raise ScriptError(f"{operator} on matrices is not supported; did you mean .{operator}?")
    return elementwise(
        space, _ELEMENTWISE.get(operator) or _ELEMENTWISE[f".{operator}"], left, right
    )


def colon(space: Workspace, parts: list[Value]) -> Matrix:
    """`start:stop` or `start:step:stop`."""
    if len(parts) > 3:
        raise ScriptError("a range has at most three parts")
    start, stop = single(parts[0]), single(parts[-1])
    step = single(parts[1]) if len(parts) == 3 else 1.0
    if not all(map(math.isfinite, (start, step, stop))):
        raise ScriptError("a range must be finite")
    # The allowance lets 0:0.1:0.3 reach its end, as it does in MATLAB.
    count = max(np.floor((stop - start) / step + 1e-10) + 1, 0) if step else 0
    space.spend(count)
    return start + step * np.arange(int(count), dtype=np.float64)[np.newaxis]
