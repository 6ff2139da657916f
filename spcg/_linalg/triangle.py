"""Triangular factors of ``[A B]``: by Householder QR, or more cheaply from the Gram matrix."""

import numpy as np
from scipy.linalg import lapack

from .._method.system import System
from .._runtime.threads import Workers, slices
from .._types import MIB, Array

# From this width LAPACK's own threads beat ours, and its work is cut up for Ctrl-C's sake.
_WIDE = 384
_CALL_FLOPS = 1e10


def householder(a: Array) -> Array:
    """R of ``a = QR``, a trapezoid if ``a`` is wide. May overwrite ``a``."""
    rows, cols = a.shape
    if cols < _WIDE:
        # Unlike geqrt, SciPy's geqrf releases the GIL.
        factored = lapack.dgeqrf(a, lwork=64 * cols, overwrite_a=True)[0]
        return _upper(factored[:cols])
    factored = lapack.dgeqrt(min(64, rows), a[:cols], overwrite_a=True)[0]
    return _absorb(_upper(factored), a[cols:])


def stack(triangle: Array, more: Array) -> Array:
    """R of the rows of ``triangle`` and of ``more``."""
    if triangle.shape[0] == triangle.shape[1] >= _WIDE:
        return _absorb(triangle, more)
    return householder(np.concatenate([triangle.T, more.T], axis=1).T)


def _absorb(triangle: Array, more: Array) -> Array:
    for span in slices(len(more), max(int(_CALL_FLOPS / (2 * triangle.size)), 128)):
        triangle = lapack.dtpqrt(0, 32, triangle, more[span], overwrite_a=True)[0]
    return triangle


def _upper(a: Array) -> Array:
    a = a.copy(order="F")
    for column in range(len(a) - 1):
        a[column + 1 :, column] = 0.0
    return a


def qr_triangle(system: System, workers: Workers) -> Array:
    """R of ``√W [A B]``, block by block, so that only a piece of the data is ever copied.

    A wide A without an intercept may come back unfactored, as its row space is all that is used.
    """
    if system.unknowns + system.rows.k < _WIDE:
        return system.reduce_augmented(householder, stack)
    with workers.lent_to_blas():
        # Pieces go into `stack` unfactored, which saves merging one triangle for each.
        rows = system.reduce_augmented(lambda piece: piece, _stack_pieces)
        is_wide = len(rows) < system.unknowns and not system.centring.intercept
        return rows if is_wide else _triangular(rows)


def _stack_pieces(rows: Array, more: Array) -> Array:
    return stack(_triangular(rows), more)


def _triangular(rows: Array) -> Array:
    is_triangular = len(rows) <= rows.shape[1] and not (
        rows[1:, 0].any() or np.tril(rows, -1).any()
    )
    return rows if is_triangular else householder(rows)


def gram_matrix(sketch: Array, dtype: type, workers: Workers) -> Array:
    """``sketchᵀ sketch``, from blocks multiplied in ``dtype`` and summed in float64."""
    rows, cols = sketch.shape
    tasks = -(-rows // max(2 * MIB // (8 * cols), min(12 * cols, 4200)))
    tasks += tasks % 2 if tasks > 1 else 0

    def multiply(span: slice) -> Array:
        block: Array = sketch[span].astype(dtype, copy=False)
        return block.T @ block

    def add(a: Array, b: Array) -> Array:
        return np.add(a, b, out=a if a.dtype == np.float64 else None, dtype=np.float64)

    gram = workers.reduce(multiply, add, slices(rows, -(-rows // tasks)))
    return gram.astype(np.float64, copy=False)


def column_norms(a: Array) -> Array:
    """Safe from overflow and underflow of the squares."""
    norms = np.sqrt(np.einsum("ij,ij->j", a, a))
    if norms.min() > 1e-140 and norms.max() < 1e140:
        return norms
    largest = np.abs(a).max(axis=0)
    return largest * np.linalg.norm(a / np.where(largest > 0, largest, 1.0), axis=0)


def inverse_norm(triangle: Array) -> float:
    """About ``1/σ_min`` of a square upper triangle, and seldom below it."""
    reciprocal = lapack.dpocon(triangle, 1.0)[0]
    return float(reciprocal**-0.5) if reciprocal > 0 else np.inf


def solve_upper(triangle: Array, right: Array, transposed: bool = False) -> Array:
    if not len(triangle):
        return right
    return lapack.dtrtrs(triangle, right, trans=int(transposed))[0]
