"""The same numbers in each layout that the kernels read."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from spcg._tables.choice import adapt
from spcg._tables.source import Reading

SHAPES = [(1, 1), (3, 2), (5, 9), (257, 3), (515, 8), (1031, 17), (700, 63), (130, 300)]


def scrambled_csr(X, index):
    """Unsorted, with each entry split into two halves."""
    n, d = X.shape
    columns = np.random.default_rng(0).permuted(np.tile(np.arange(d), (n, 2)), axis=1)
    values = np.take_along_axis(X, columns, axis=1) / 2
    matrix = scipy.sparse.csr_array((values.ravel(), columns.ravel(), np.arange(n + 1) * 2 * d))
    matrix.indices, matrix.indptr = matrix.indices.astype(index), matrix.indptr.astype(index)
    return matrix


LAYOUTS = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "strided": lambda X: np.repeat(np.repeat(X, 2, axis=0), 3, axis=1)[::2, ::3],
    "rows reversed": lambda X: X[::-1].copy()[::-1],
    "columns reversed": lambda X: X[:, ::-1].copy()[:, ::-1],
    "table": lambda X: pd.DataFrame({j: X[:, j].copy() for j in range(X.shape[1])}, copy=False),
    "csr32": lambda X: scrambled_csr(X, np.int32),
    "csr64": lambda X: scrambled_csr(X, np.int64),
}
every_layout = pytest.mark.parametrize("layout", LAYOUTS)
both_precisions = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def close(actual, expected):
    assert_allclose(actual, expected, rtol=0, atol=1e-13 * max(np.abs(expected).max(), 1))


def matrix_of(X):
    return adapt("X", X).matrix(Reading(factors=True))
