"""Chooses between the two ways to the triangle of some rows."""

import functools

import numpy as np

from ..._levels import matrices
from ..._levels.matrices import AnyMatrix
from ..._machine import require_memory
from ..._tables.factors import project_factors
from ..._types import Array
from ..arrays import Dense
from ..block import Block
from ..centring import inverse_power, sample_centring
from ..local import LocalRows
from ..threads import Workers
from . import sweeps
from .absorb import absorb
from .compressed import Compressed
from .sweeps import Aim

_COPIES = 5  # of the triangle, as it is summed, factorised, and inverted for standard errors
_PLAIN_WEIGHTS = 2.0**20  # within this ratio of 1, they take no sum out of range
_FEW_ENTRIES = 1 << 16  # of a dense copy. So few are absorbed before a projection has begun


def compress(
    rows: LocalRows, aim: Aim | None = None, *, absorbs: bool = False
) -> Compressed | None:
    """None if an entry is not finite, or a sum overflows. ``absorbs`` is for dense rows."""
    needed = (
        8 * _COPIES * min(rows.n if rows.groups is None else rows.d, rows.d) * (rows.d + rows.k)
    )
    require_memory(needed, f"the triangle of {rows.d:,} columns", "Use fewer columns")
    if rows.groups:
        found = _projected(rows, aim)
    else:
        is_sparse = rows.nnz is not None and rows.n > max(2 * rows.d, _FEW_ENTRIES // (rows.d + 1))
        may_project = is_sparse or (rows.nnz is None and not absorbs and sweeps.may_pay(rows))
        found = (may_project and _projected(rows, aim)) or absorb(rows)
    return found if found and found.is_finite else None


def root_of(matrix: AnyMatrix, workers: Workers) -> Array:
    """Some rows with the same Gram matrix, and no more of them than there are columns."""
    if matrix.shape[0] <= matrix.shape[1] or not matrix.shape[1]:
        return matrices.dense(matrix[: matrix.shape[1]])
    x = matrices.for_kernels(matrix) if matrices.is_sparse(matrix) else Dense(matrix)
    found = compress(LocalRows(x, None, None, workers))
    if found is None:
        return np.full((1, matrix.shape[1]), np.nan)
    columns = np.argsort(found.order)
    triangle = found.unshifted().with_first_mean().triangle
    del found  # whose own triangle may be large
    return triangle.take(columns, axis=1)


def _projected(rows: LocalRows, aim: Aim | None) -> Compressed | None:
    centring, heaviest = sample_centring(rows, intercept=True)
    root = 1.0  # multiplies the roots of the weights
    if not 1 / _PLAIN_WEIGHTS < heaviest < _PLAIN_WEIGHTS:
        root = float(inverse_power(heaviest**0.5))
        rows = rows.changed(functools.partial(_with_weights_times, root), rows.k)
        centring = centring._replace(y_scale=centring.y_scale / root)
        aim = None  # whose ridge is in other units

    if rows.groups:
        tol = aim.tol if aim and not aim.model.ridge else 0.0
        found = project_factors(rows, centring._replace(intercept=False), tol)
    elif rows.nnz is not None or sweeps.sample_is_strong(rows, centring, aim):
        found = sweeps.project_columns(rows, centring, aim)
    else:
        found = None
    return found and found._replace(
        within=found.within.times(1 / root, 1 / centring.y_scale),
        weights=found.weights / root / root,
        target_means=found.target_means / centring.y_scale,
        target_shift=centring.y_shift,
    )


def _with_weights_times(root: float, block: Block) -> Block:
    assert block.w is not None
    return block._replace(w=np.multiply(block.w, root, dtype=float) * root)
