"""Matrices with a row for each level or cluster: arrays, or CSR arrays if they are mostly zero.

``@``, slices and sums work on both. These functions do what differs.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy

from .._solver import (
    QR,
    Block,
    Centring,
    Dense,
    LocalRows,
    Workers,
    column_norms,
    compress_chunk,
    for_kernels,
    ratio,
    readable,
    slices,
)
from .._types import MIB, Array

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
    return matrix.toarray(order="C") if is_sparse(matrix) else matrix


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
        out = np.empty((len(parts[0]), sum(part.shape[1] for part in parts)))
        for span in row_spans(*out.shape):  # so that no cache line is fetched for each part
            np.concatenate([part[span] for part in parts], axis=1, out=out[span])
        return out
    return sparse(scipy.sparse.hstack([sparse(part) for part in parts], "csr"))


def with_ones(means: AnyMatrix, ones: int) -> AnyMatrix:
    return side_by_side(np.ones((means.shape[0], ones)), means)


def one_below_another(parts: Sequence[AnyMatrix]) -> AnyMatrix:
    if not any(map(is_sparse, parts)):
        return np.vstack(parts)
    return sparse(scipy.sparse.vstack([sparse(part) for part in parts], "csr"))


def plus(first: AnyMatrix, second: AnyMatrix) -> AnyMatrix:
    """Sparse if either is."""
    if is_sparse(first) or is_sparse(second):
        return sparse(first) + sparse(second)
    return first + second


def plus_like(first: AnyMatrix, second: AnyMatrix) -> AnyMatrix:
    """Sparse only if both are."""
    return (
        first + second if is_sparse(first) and is_sparse(second) else dense(first) + dense(second)
    )


def add_to(first: AnyMatrix, second: AnyMatrix) -> AnyMatrix:
    """As `plus`, but it may overwrite the first."""
    if is_sparse(first) or is_sparse(second):
        return plus(first, second)
    return np.add(first, second, out=first)


def total(parts: Sequence[AnyMatrix]) -> AnyMatrix:
    """In pairs, so that no entry is copied often."""
    return Workers(1).reduce(lambda part: part, operator.add, parts)


def plus_row(matrix: AnyMatrix, row: Array) -> AnyMatrix:
    """Adds it to each row."""
    if not is_sparse(matrix):
        return matrix + row
    return matrix + sparse(np.ones((matrix.shape[0], 1))) @ sparse(row[None])


def times_rows(matrix: AnyMatrix, multipliers: Array) -> AnyMatrix:
    if not is_sparse(matrix):
        return matrix * multipliers[:, None]
    product = sparse(matrix, copy=True)
    product.data *= np.repeat(multipliers, np.diff(product.indptr))
    return product


def mixed(first: AnyMatrix, second: AnyMatrix, of_first: Array, of_second: Array) -> AnyMatrix:
    """With those shares in each row."""
    return add_to(times_rows(first, of_first), times_rows(second, of_second))


def in_columns(matrix: AnyMatrix, columns: Array) -> AnyMatrix:
    return matrix[:, columns] if is_sparse(matrix) else matrix.take(columns, axis=1)


def _shares_of(matrix: AnyMatrix, workers: Workers) -> list[slice]:
    """Of its rows, for the threads. A slice of a sparse one would be a copy."""
    if is_sparse(matrix):
        return [slice(None)]
    return workers.split(len(matrix), 8 * matrix.shape[1], 64 * MIB)


def divided_columns(matrix: AnyMatrix, columns: Array, divisors: Array, workers: Workers) -> Any:
    """A copy of those, with each row divided."""
    if is_sparse(matrix):
        out = matrix[:, columns]
        out.data /= np.repeat(divisors, np.diff(out.indptr))
        return out
    out = np.empty((len(matrix), len(columns)))

    def fill(span: slice) -> None:
        np.divide(matrix[span].take(columns, axis=1), divisors[span, None], out=out[span])

    workers.run(fill, row_spans(*matrix.shape), most=len(_shares_of(matrix, workers)))
    return out


def multiply(matrix: AnyMatrix, columns: Array, out: Array, workers: Workers) -> None:
    if is_sparse(matrix):
        out[...] = matrix @ columns
    else:
        shares = _shares_of(matrix, workers)
        workers.run(lambda span: np.matmul(matrix[span], columns, out=out[span]), shares)


def product_norms(matrix: AnyMatrix, columns: Array) -> Array:
    """Of the rows of the product. If ``columns`` has one row more, the first is added to each."""
    squares = np.zeros(matrix.shape[0])
    centring = Centring.identity(0)._replace(intercept=len(columns) > matrix.shape[1])
    Block.of(for_kernels(matrix)).bind(centring).add_row_squares(readable(columns), squares)
    return np.sqrt(squares)


def sparse_row_norms(matrix: AnyMatrix) -> Array:
    squares = sparse((matrix.data**2, matrix.indices, matrix.indptr), shape=matrix.shape)
    return np.sqrt(squares @ np.ones(matrix.shape[1]))


def weighted_norms(matrix: AnyMatrix, weights: Array) -> Array:
    """Of the columns."""
    if not is_sparse(matrix):
        spans = row_spans(*matrix.shape)
        norms = np.sqrt(sum(weights[span] @ np.square(matrix[span]) for span in spans))
        is_doubtful = ~((norms > 1e-100) & (norms < 1e100))  # a square may have been out of range
        if is_doubtful.any():
            norms[is_doubtful] = column_norms(times_rows(matrix[:, is_doubtful], np.sqrt(weights)))
        return norms
    weighted = times_rows(matrix, np.sqrt(weights))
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


def _as_rows(matrix: AnyMatrix, weights: Array | None, workers: Workers) -> LocalRows:
    x = for_kernels(matrix) if is_sparse(matrix) else Dense(matrix)
    return LocalRows(x, None, None if weights is None else Dense(weights), workers)


def root_of(matrix: AnyMatrix, workers: Workers) -> Array:
    """Some rows with the same Gram matrix, and no more of them than there are columns."""
    if matrix.shape[0] <= matrix.shape[1] or not matrix.shape[1]:
        return dense(matrix[: matrix.shape[1]])
    found = compress_chunk(_as_rows(matrix, None, workers))
    if found is None:
        return np.full((1, matrix.shape[1]), np.nan)
    columns = np.argsort(found.order)
    triangle = found.unshifted().with_means().triangle
    del found  # whose own triangle may be large
    return triangle.take(columns, axis=1)


def qr_of(
    matrix: AnyMatrix,
    weights: Array | None = None,
    targets_of: Callable[[slice], Array] | None = None,
    targets: int = 0,
) -> QR:
    """Of the weighted rows. Their targets are found a range at a time."""
    rows = _as_rows(matrix, weights, Workers(1))

    def with_targets(block: Block) -> Block:
        assert targets_of
        return block._replace(y=targets_of(rows.span_of(block)))

    found = compress_chunk(rows.changed(with_targets, targets) if targets else rows)
    if found is None:
        raise OverflowError("the coefficients overflow float64; rescale X or y")
    return found.unshifted().with_means().in_columns(np.argsort(found.order))
