"""Sparse bases of the null spaces of large sparse matrices."""

import numpy as np
from scipy import sparse
from scipy.linalg import qr
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from bilevel.arrays import Bools, Floats, Ints
from bilevel.tolerances import RANK

_SPARE_PROBES = 2
_FEW_DIRECTIONS, _MOST_DIRECTIONS = 60, 400
"""Of one dense basis. With more than a few, it is found a connected part at a time."""
_FIRM = 1e-4
"""An entry this large is no rounding."""
_PIVOT = 0.1
"""Dividing by an entry this large makes no rounding grow much."""


class TooManyDirectionsError(ArithmeticError):
    """A dense part of the answer would be too large to be of use."""


def null_space(matrix: sparse.sparray) -> sparse.csr_array:
    """Each direction has a 1 of its own, so that a local tie stays local."""
    matrix = sparse.csr_array(matrix)
    is_open = _not_forced(matrix)
    rounds, in_core = _slack_rounds(matrix, is_open)
    for _, columns in rounds:
        is_open[columns] = False
    core = matrix[in_core]
    is_used = is_open & (np.bincount(core.indices, minlength=len(is_open)) > 0)
    core, alone = core[:, is_used], is_open & ~is_used
    unit = sparse.eye_array(len(is_open), format="csc")
    found = unit[:, is_used] @ _of_core(core[np.diff(core.indptr) > 0])
    basis = sparse.hstack([found, unit[:, alone]], format="csr")
    for rows, columns in reversed(rounds) if basis.shape[1] else ():
        own = matrix[rows]
        solved = sparse.diags_array(-1.0 / own[:, columns].diagonal()) @ (own @ basis)
        basis = basis + unit[:, columns] @ cleaned(solved)
    return sparse.csr_array(basis)


def cleaned(values: sparse.sparray) -> sparse.csr_array:
    """Without the entries that are only rounding."""
    values = sparse.csr_array(values, copy=True)
    values.data[np.abs(values.data) < 10.0 * RANK] = 0.0
    values.eliminate_zeros()
    return values


def _not_forced(matrix: sparse.csr_array) -> Bools:
    """A column that is alone in a row is zero, and may leave another alone."""
    counts = abs(matrix).sign()
    firm = (abs(matrix) > _FIRM).astype(float).T.tocsr()
    is_open = np.ones(matrix.shape[1], dtype=bool)
    while (forced := is_open & (firm @ (counts @ is_open == 1) > 0)).any():
        is_open &= ~forced
    return is_open


def _slack_rounds(
    matrix: sparse.csr_array, is_open: Bools
) -> tuple[list[tuple[Ints, Ints]], Bools]:
    """Rows that a column of their own can always meet, with those columns; and the other rows."""
    entries, in_core = matrix.tocoo(), np.ones(matrix.shape[0], dtype=bool)
    rounds: list[tuple[Ints, Ints]] = []
    while True:
        counts = in_core[entries.row] & is_open[entries.col]
        is_single = np.bincount(entries.col[counts], minlength=len(is_open))[entries.col] == 1
        chosen = counts & is_single & (np.abs(entries.data) > _PIVOT)
        rows, first = np.unique(entries.row[chosen], return_index=True)
        if not len(rows):
            return rounds, in_core
        rounds.append((rows, entries.col[chosen][first]))
        in_core[rows] = False


def _of_core(core: sparse.csr_array) -> sparse.csr_array:
    rows, size = core.shape
    if not size or size - rows <= _FEW_DIRECTIONS:
        return cleaned(_probed(core) if size else np.zeros((0, 0)))
    part = connected_components(sparse.block_array([[None, core.T], [core, None]]), directed=False)[
        1
    ]
    bases = [
        cleaned(_probed(core[part[size:] == label][:, part[:size] == label]))
        for label in np.unique(part)
    ]
    return sparse.block_diag(bases, format="csr")[
        np.argsort(np.argsort(part[:size], kind="stable"))
    ]


def _probed(matrix: sparse.csr_array) -> Floats:
    """Random vectors are projected on the null space until they add nothing to it."""
    rows, size = matrix.shape
    entries, diagonal = matrix.tocoo(), np.arange(size + rows)
    # Solving with this matrix keeps what has singular values below RANK, and damps the rest.
    values = np.concatenate([entries.data, entries.data, np.where(diagonal < size, RANK, -RANK)])
    ends = size + entries.row, entries.col
    places = np.concatenate([*ends, diagonal]), np.concatenate([*ends[::-1], diagonal])
    factors = splu(sparse.csc_array((values, places)), relax=1, panel_size=1)
    random, found = np.random.default_rng(0), np.zeros((size, 0))
    count = max(size - rows, 0) + 2 * _SPARE_PROBES
    while True:
        if found.shape[1] + count > 2 * _MOST_DIRECTIONS or size - rows > _MOST_DIRECTIONS:
            raise TooManyDirectionsError
        probes = random.standard_normal((size, count))
        for _ in range(2):
            probes = factors.solve(np.vstack([RANK * probes, np.zeros((rows, count))]))[:size]
        found = np.hstack([found, probes])
        basis, triangle, _ = qr(found, mode="economic", pivoting=True)
        rank = int((np.abs(triangle.diagonal()) > 1e-4).sum())
        if rank <= found.shape[1] - _SPARE_PROBES:
            break
        count = found.shape[1]
    basis = basis[:, :rank]
    if rank:
        own = qr(basis.T, mode="r", pivoting=True)[1][:rank]
        basis = np.linalg.solve(basis[own].T, basis.T).T
    return basis
