"""The variables of a script, and the limits on what it may ask for."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

Matrix = NDArray[Any]
"""Always two-dimensional: floats, or booleans from a comparison."""

Value = Matrix | str | dict[str, Any]

MAX_NESTING = 32
MAX_ROWS = 2_000_000
MAX_TOKENS = 500_000
MAX_MATRIX_SIZE = 30_000_000
MAX_WORK = 300_000_000


class ScriptError(Exception):
    """Something a script may not do. The nearest caller that knows the line fills it in."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.line = line


@contextmanager
def at_line(line: int) -> Iterator[None]:
    try:
        yield
    except ScriptError as error:
        error.line = error.line or line
        raise


class Workspace:
    """What a script has defined so far.

    Attributes:
        row_lines: for each variable or field, by its path, the line of each row.
        ends: what `end` means in each subscript that is being evaluated.
    """

    def __init__(self) -> None:
        self.variables: dict[str, Value] = {}
        self.row_lines: dict[tuple[str, ...], list[int]] = {}
        self.ends: list[int] = []
        self._work = 0.0

    def spend(self, size: float) -> None:
        """Account for a matrix of `size` numbers before it is made."""
        self._work += size
        if not size <= MAX_MATRIX_SIZE:
            raise ScriptError(f"a matrix would exceed the limit of {MAX_MATRIX_SIZE:,} numbers")
        if self._work > MAX_WORK:
            raise ScriptError(f"the file computes more than the limit of {MAX_WORK:,} numbers")


Expression = Callable[[Workspace], Value]


def scalar(number: float) -> Matrix:
    return np.array([[number]], dtype=np.float64)


def numeric(value: Value) -> Matrix:
    if not isinstance(value, np.ndarray):
        raise ScriptError("text, a cell array or a struct stands where numbers are needed")
    return value


def single(value: Value) -> float:
    if numeric(value).size != 1:
        raise ScriptError("a matrix stands where one number is needed")
    return float(numeric(value).item())


def shape_text(matrix: Matrix) -> str:
    return f"{matrix.shape[0]}×{matrix.shape[1]}"
