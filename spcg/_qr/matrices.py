"""Matrices with a row for each level or cluster: arrays, or CSR arrays if they are mostly zero.

``@``, slices and sums work on both. These functions do what differs.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy

from .._rows.arrays import Csr
from .._runtime.threads import slices
from .._types import MIB, Array
from .lapack import column_norms, ratio

AnyMatrix: TypeAlias = Any

_ALWAYS_DENSE = 32  # columns, of which an array is faster however empty it is


def is_sparse(matrix: AnyMatrix) -> bool:
    return not isinstance(matrix, np.ndarray)


def suits_an_array(shape: tuple[int, int], entries: int) -> bool:
    """For a matrix that will have at most so many ``entries``."""
    return shape[1] <= _ALWAYS_DENSE or shape[0] * shape[1] <= entries


def sparse(*arguments: Any, **options: Any) -> AnyMatrix:
    return scipy.sparse.csr_array(*arguments, **options)  # SciPy imports that module on demand


def dense(matrix: AnyMatrix) -> Array:
    return matrix.toarray() if is_sparse(matrix) else matrix


def diagonal(entries: Array) -> AnyMatrix:
    places = np.arange(len(entries) + 1, dtype=np.int32)
    return sparse((entries, places[:-1], places), shape=(len(entries), len(entries)))


def from_entries(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> AnyMatrix:
    """Sparse. Entries in the same place add up."""
    if shape[0] * shape[1] <= len(values):
        places = rows.astype(np.int64) * shape[1] + columns
        return sparse(np.bincount(places, values, shape[0] * shape[1]).reshape(shape))
    return sparse((values, (rows, columns)), shape=shape)


def side_by_side(*parts: AnyMatrix) -> AnyMatrix:
    if not any(map(is_sparse, parts)):
        return np.hstack(parts)
    return sparse(scipy.sparse.hstack([sparse(part) for part in parts], "csr"))


def one_below_another(parts: Sequence[AnyMatrix]) -> AnyMatrix:
    if not any(map(is_sparse, parts)):
        return np.vstack(parts)
    return sparse(scipy.sparse.vstack([sparse(part) for part in parts], "csr"))


def plus(first: AnyMatrix, second: AnyMatrix) -> AnyMatrix:
    """Sparse if either is."""
    if is_sparse(first) or is_sparse(second):
        return sparse(first) + sparse(second)
    return first + second


def total(parts: Sequence[AnyMatrix]) -> AnyMatrix:
    """In pairs, so that no entry is copied often."""
    half = len(parts) // 2
    return total(parts[:half]) + total(parts[half:]) if half else parts[0]


def plus_row(matrix: AnyMatrix, row: Array) -> AnyMatrix:
    """Adds it to each row."""
    if not is_sparse(matrix):
        return matrix + row
    return matrix + sparse(np.ones((matrix.shape[0], 1))) @ sparse(row[None])


def times_rows(matrix: AnyMatrix, multipliers: Array) -> AnyMatrix:
    return diagonal(multipliers) @ matrix if is_sparse(matrix) else matrix * multipliers[:, None]


def row_dots(first: AnyMatrix, second: AnyMatrix) -> Array:
    if not is_sparse(first):
        return np.einsum("ij,ij->i", first, second)
    return first.multiply(second) @ np.ones(first.shape[1])


def weighted_norms(matrix: AnyMatrix, weights: Array) -> Array:
    """Of the columns."""
    weighted = times_rows(matrix, np.sqrt(weights))
    if not is_sparse(matrix):
        return column_norms(weighted)
    largest = np.zeros(matrix.shape[1])
    np.maximum.at(largest, weighted.indices, np.abs(weighted.data))
    squares = ratio(weighted.data, largest[weighted.indices]) ** 2
    return largest * np.sqrt(np.bincount(weighted.indices, squares, len(largest)))


def placed(matrix: AnyMatrix, rows: Array, columns: Array, shape: tuple[int, int]) -> AnyMatrix:
    """In those rows and columns of a larger matrix of zeros."""
    if is_sparse(matrix) or not suits_an_array(shape, 4 * matrix.size):
        entries = sparse(matrix).tocoo()
        return from_entries(entries.data, rows[entries.row], columns[entries.col], shape)
    wide = matrix
    if not np.array_equal(columns, np.arange(shape[1])):
        wide = np.zeros((len(matrix), shape[1]))
        wide[:, columns] = matrix
    out = np.zeros(shape)
    out[rows] = wide
    return out


def row_spans(rows: int, width: int) -> list[slice]:
    """Of which a dense copy stays in cache."""
    return slices(rows, max(MIB // (8 * max(width, 1)), 256))


def for_kernels(matrix: AnyMatrix) -> Any:
    if not is_sparse(matrix):
        return matrix
    return Csr(matrix.data, matrix.indices, matrix.indptr, matrix.shape[1])


def to_plain(matrix: AnyMatrix) -> Any:
    """For a pickle that needs nothing but NumPy."""
    if not is_sparse(matrix):
        return matrix
    return matrix.data, matrix.indices, matrix.indptr, matrix.shape


def from_plain(stored: Any) -> AnyMatrix:
    return sparse(stored[:3], shape=stored[3]) if isinstance(stored, tuple) else stored
