"""Matrices that are dense while small: there, SciPy's checks cost fifty times the arithmetic."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from bilevel.arrays import Floats, Ints

Matrix = Any
"""A two-dimensional NumPy array, or a SciPy sparse array in CSR form."""


def is_dense(matrix: Matrix) -> bool:
    return isinstance(matrix, np.ndarray)


def assembled(
    values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int], dense: bool
) -> Matrix:
    """Values in the same place add up."""
    if not dense:
        return sparse.csr_array((values, (rows, columns)), shape=shape)
    matrix = np.zeros(shape)
    np.add.at(matrix, (rows, columns), values)
    return matrix


def diagonal(values: Floats, like: Matrix) -> Matrix:
    return np.diag(values) if is_dense(like) else sparse.diags_array(values, format="csr")


def joined(blocks: Sequence[Sequence[Matrix]]) -> Matrix:
    if is_dense(blocks[0][0]):
        return np.vstack([np.hstack(row) for row in blocks])
    return sparse.block_array(blocks, format="csr")


def entries(matrix: Matrix) -> Floats:
    """A view, through which they can be changed."""
    return matrix if is_dense(matrix) else matrix.data


def as_dense(matrix: Matrix) -> Floats:
    return matrix if is_dense(matrix) else matrix.toarray()
