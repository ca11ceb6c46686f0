"""Reading, writing and deleting parts of a matrix by MATLAB's subscripts."""

from collections.abc import Sequence

import numpy as np

from bilevel.grid.io.matlab.workspace import (
    MAX_MATRIX_SIZE,
    Expression,
    Matrix,
    ScriptError,
    Workspace,
    numeric,
    shape_text,
)

Subscripts = Sequence[Expression | None]
"""One or two subscripts; None is a lone colon."""


def positions(space: Workspace, matrix: Matrix, subscripts: Subscripts) -> list[Matrix]:
    """Each subscript as a matrix of positions from 0."""
    if len(subscripts) not in (1, 2):
        raise ScriptError("a matrix takes one or two subscripts")
    found = []
    for subscript, extent in zip(subscripts, _extents(matrix, len(subscripts)), strict=True):
        space.ends.append(extent)
        given = (
            np.arange(1, extent + 1)[:, None] if subscript is None else numeric(subscript(space))
        )
        space.ends.pop()
        space.spend(given.size)
        if given.dtype == np.bool_:
            chosen = np.flatnonzero(given.T)
            found.append(chosen[np.newaxis] if len(given) == 1 else chosen[:, np.newaxis])
            continue
        is_valid = (given >= 1) & (given <= MAX_MATRIX_SIZE) & (given == np.rint(given))
        if not is_valid.all():
            raise ScriptError(f"{given[~is_valid][0]:g} is not a valid subscript")
        found.append(given.astype(np.int64) - 1)
    return found


def read(space: Workspace, matrix: Matrix, subscripts: Subscripts) -> Matrix:
    at = positions(space, matrix, subscripts)
    _require_inside(matrix, at)
    if len(at) == 2:
        space.spend(at[0].size * at[1].size)
        return matrix[np.ix_(at[0].ravel("F"), at[1].ravel("F"))]
    picked = matrix.T.flat[at[0]]
    # Part of a vector lies the way the vector does.
    if subscripts[0] is not None and matrix.size > 1 and 1 in matrix.shape and 1 in picked.shape:
        return picked.reshape((1, -1) if len(matrix) == 1 else (-1, 1))
    return picked


def written(space: Workspace, matrix: Matrix, at: list[Matrix], value: Matrix) -> Matrix:
    """A copy of `matrix` with `value` at these positions, grown with zeros if need be."""
    if len(at) == 1:
        _require_inside(matrix, at)
        rows, columns = np.unravel_index(at[0].ravel("F"), np.maximum(matrix.shape, 1), order="F")
        part: tuple[int, ...] = (rows.size,)
        fits = value.size == rows.size
    else:
        rows, columns = np.ix_(at[0].ravel("F"), at[1].ravel("F"))
        part = (rows.size, columns.size)
        fits = [n for n in part if n != 1] == [n for n in value.shape if n != 1]
    if value.size != 1 and not fits:
        wanted = "×".join(map(str, part))
        raise ScriptError(f"{shape_text(value)} values do not fit {wanted} places")
    height = max(matrix.shape[0], int(rows.max(initial=-1)) + 1)
    width = max(matrix.shape[1], int(columns.max(initial=-1)) + 1)
    space.spend(max(height * width, int(np.prod(part))))
    result = np.zeros((height, width), np.result_type(matrix, value))
    result[: matrix.shape[0], : matrix.shape[1]] = matrix
    result[rows, columns] = value.item() if value.size == 1 else value.reshape(part, order="F")
    return result


def deletion(space: Workspace, matrix: Matrix, subscripts: Subscripts) -> tuple[Matrix, int]:
    """The positions and the axis that `matrix(subscripts) = []` removes."""
    if len(subscripts) != 2 or None not in subscripts:
        raise ScriptError("only whole rows or columns can be deleted")
    at = positions(space, matrix, subscripts)
    _require_inside(matrix, at)
    space.spend(matrix.size)
    axis = 0 if subscripts[1] is None else 1
    return at[axis].ravel(), axis


def _extents(matrix: Matrix, count: int) -> tuple[int, ...]:
    return matrix.shape if count == 2 else (matrix.size,)


def _require_inside(matrix: Matrix, at: list[Matrix]) -> None:
    for chosen, extent in zip(at, _extents(matrix, len(at)), strict=True):
        if chosen.size and chosen.max() >= extent:
            raise ScriptError(
                f"the subscript {chosen.max() + 1} lies outside a {shape_text(matrix)} matrix"
            )
