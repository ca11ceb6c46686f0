"""Sparse null spaces against dense ones."""

import numpy as np
import pytest
from scipy import linalg, sparse

from bilevel.solvers.qcqp.faces import face
from bilevel.solvers.qcqp.null_space import TooManyDirectionsError, null_space


@pytest.mark.parametrize("seed", range(12))
def test_the_basis_spans_the_null_space(seed):
    rng = np.random.default_rng(seed)
    shapes = rng.integers(1, [12, 25 if seed % 2 else 12], (1 + 2 * seed, 2))
    blocks = [rng.integers(-2, 3, shape) * (rng.random(shape) < 0.3) for shape in shapes]
    matrix = rng.permutation(linalg.block_diag(*blocks), axis=1).astype(float)
    matrix = np.vstack([matrix, matrix[0] + matrix[-1]])
    basis = null_space(sparse.csr_array(matrix)).toarray()
    assert basis.shape == linalg.null_space(matrix).shape
    assert np.abs(matrix @ basis).max(initial=0) < 1e-8
    assert not basis.size or np.linalg.matrix_rank(basis) == basis.shape[1]


def test_a_vast_dense_basis_is_not_built():
    with pytest.raises(TooManyDirectionsError):
        null_space(sparse.csr_array(np.random.default_rng(0).random((3, 600))))


@pytest.mark.parametrize(("room", "kept"), [(2.5, 1), (1.5, 2)])
def test_only_a_limit_within_reach_joins_two_ties(room, kept):
    limits = sparse.csr_array(np.vstack([np.eye(2), -np.eye(2), [1, 1]]))
    ties = face(sparse.eye_array(2), limits, np.array([1, 1, 1, 1, room]))
    assert ties.moving(np.array([True, False])).directions.shape[1] == kept
