"""Turns what users pass as X, y and weights into checked rows."""

from typing import Any, NamedTuple

import numpy as np

from .._runtime.threads import Workers
from .._types import Array
from . import convert
from .block import Block
from .local import LocalRows
from .matrix import MAX_SPARSE_COLUMNS, Matrix, Names
from .rows import Rows
from .table import expanded_names, fitted_layout

NO_ROWS = "no row is left to fit: the weights are all zero, or every row has a missing value"


class Data(NamedTuple):
    rows: Rows
    single_target: bool  # y is 1-D
    target_names: Names | None


def load(
    X: Any,
    y: Any,
    weights: Any,
    workers: Workers,
    intercept: bool = False,
    omit: bool = False,
    as_arrays: bool = False,
) -> Data:
    """``as_arrays`` matches the rows by position, and reads categories as numbers."""
    rows: Rows
    if convert.is_dask(X):
        from .cluster import DaskRows

        rows = DaskRows(X, y, weights, workers, omit, not as_arrays)
        x, target, w = rows.samples
    else:
        if convert.is_dask(y) or convert.is_dask(weights):
            from .pairing import compute_together

            y, weights = compute_together(X, y, weights)
        x = convert.as_matrix("X", X, factors=not as_arrays, omit=omit)
        target = convert.as_matrix("y", y, omit=omit)
        w = None if weights is None else convert.as_matrix("weights", weights, omit=omit)
        if not x.shape[0] or not (x.shape[1] or x.layout):
            raise ValueError(f"X is empty: its shape is {x.shape}")
        for name, given, matrix in [("y", y, target), ("weights", weights, w)]:
            if matrix and matrix.shape[0] != x.shape[0]:
                raise ValueError(f"{name} has {matrix.shape[0]} rows, but X has {x.shape[0]}")
            if not as_arrays:
                convert.check_same_index(name, convert.index_of(given), convert.index_of(X))
        rows = LocalRows(x, target, w, workers, omit)
    _check_shapes(x, target, w)

    rows.names = x.names
    if rows.layout:
        rows.arrange(fitted_layout(rows.layout, used_columns(rows), intercept))
        rows.names = expanded_names(rows.layout)
    return Data(rows, target.ndim == 1, target.names if target.ndim == 2 else None)


def _check_shapes(x: Matrix, y: Matrix, w: Matrix | None) -> None:
    for name, matrix in [("y", y), ("weights", w)]:
        if matrix and matrix.nnz is not None:
            raise TypeError(f"{name} is sparse, but must be dense; use {name}.toarray()")
    if not y.shape[1]:
        raise ValueError("y is empty: it has no columns")
    if w and w.shape[1] != 1:
        raise ValueError(f"weights must be 1-D or one column; it has {w.shape[1]} columns")
    if x.nnz is not None and not x.layout and x.shape[1] > MAX_SPARSE_COLUMNS:
        raise ValueError(
            f"X is sparse with d={x.shape[1]} columns, but the preconditioner is a dense d × d "
            f"matrix, which limits d to {MAX_SPARSE_COLUMNS}. Use scipy.sparse.linalg.lsmr"
        )


def used_columns(rows: Rows) -> Array:
    """Flags the dummies that some row with weight has."""
    if not rows.d:
        raise ValueError("X has only missing values: its factors have no levels")
    used: Array = rows.reduce(_used_in, lambda a, b: a | b, result_bytes=rows.d)
    if not used[-1]:
        raise ValueError(NO_ROWS)
    return used[: rows.d]


def _used_in(block: Block) -> Array:
    used = np.zeros(block.x.shape[1] + 2, np.uint8)
    survey = block.survey(used)
    used[-1] = survey.rows > 0 or not survey.valid
    return used
