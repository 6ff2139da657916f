"""Triangular factors of ``[A B]``, where A has ``size`` columns.

The *augmented* factor is ``[R QᵀB]``, and below it at most one row, with zeros under A and the
norms of the residuals under B. B is never factored, so the cost is linear in its columns.
"""

import numpy as np
from scipy.linalg import blas, lapack

from .._types import Array

# From this width LAPACK's own threads pay, and its work is cut up for Ctrl-C's sake.
WIDE = 384
_CALL_FLOPS = 1e10
_FEW_TARGETS = 4
_INVERTED_COLUMNS = 256  # at a time, which skips most of the zeros


def householder(a: Array, size: int) -> Array:
    """The augmented factor. May overwrite ``a``."""
    if size >= WIDE:
        return _of_wide(a, size)
    if a.shape[1] - size <= _FEW_TARGETS or not size:
        return _with_few_targets(a, size)
    return _with_many_targets(a, size)


def _of_wide(a: Array, size: int) -> Array:
    top = a[:size]
    reflectors, blocks, _ = lapack.dgeqrt(min(64, len(a)), top[:, :size])
    targets = top[:, size:]
    if targets.size:
        targets, _ = lapack.dgemqrt(reflectors[:, : len(top)], blocks, targets, trans="T")
    return _absorb(_assemble(reflectors, targets), a[size:], size)


def _with_few_targets(a: Array, size: int) -> Array:
    """One call is quicker. Unlike geqrt, SciPy's geqrf releases the GIL."""
    cols = a.shape[1]
    reflectors, *_ = lapack.dgeqrf(a, lwork=64 * cols, overwrite_a=True)
    factored = _upper(reflectors[:cols])
    if len(factored) <= size + 1:
        return factored
    return _assemble(factored[:, :size], factored[:, size:])


def _with_many_targets(a: Array, size: int) -> Array:
    reflectors, scalars, *_ = lapack.dgeqrf(a[:, :size], lwork=64 * size, overwrite_a=True)
    used = reflectors[:, : len(scalars)]
    work = 64 * a.shape[1] + 4160
    rotated, *_ = lapack.dormqr("L", "T", used, scalars, a[:, size:], work, overwrite_c=True)
    return _assemble(reflectors, rotated)


def stack(augmented: Array, more: Array, size: int) -> Array:
    """The augmented factor of the rows of both."""
    if len(augmented) >= size >= WIDE:
        return _absorb(augmented, more, size)
    return householder(np.concatenate([augmented.T, more.T], axis=1).T, size)


def stack_triangles(top: Array, bottom: Array, size: int) -> Array:
    """`stack` for two factors of ``size`` rows each, at a fifth of the cost."""
    triangle, reflectors, blocks, _ = lapack.dtpqrt(
        size, min(size, 32), top[:, :size], bottom[:, :size]
    )
    targets = top[:, size:]
    rest = bottom[:, size:]
    if targets.size:
        targets, rest, _ = lapack.dtpmqrt(size, reflectors, blocks, targets, rest, trans="T")
    return _assemble(triangle, np.vstack([targets, rest]))


def _absorb(augmented: Array, more: Array, size: int) -> Array:
    if not len(more):
        return augmented
    triangle = augmented[:size, :size]
    targets = augmented[:size, size:]
    rest = [augmented[size:, size:]]
    step = max(int(_CALL_FLOPS / (2 * size * augmented.shape[1])), 128)
    for first in range(0, len(more), step):
        piece = more[first : first + step]
        triangle, reflectors, blocks, _ = lapack.dtpqrt(0, 32, triangle, piece[:, :size])
        if targets.size:
            targets, left, _ = lapack.dtpmqrt(
                0, reflectors, blocks, targets, piece[:, size:], trans="T"
            )
            rest.append(left)
    return _assemble(triangle, np.vstack([targets, *rest]))


def _assemble(factored: Array, rotated: Array) -> Array:
    size = factored.shape[1]
    out = np.zeros((min(len(rotated), size + 1), size + rotated.shape[1]), order="F")
    out[:size, :size] = _upper(factored[:size])
    out[:size, size:] = rotated[:size]
    if len(rotated) > size and rotated.size:
        out[size, size:] = column_norms(rotated[size:])
    return out


def _upper(a: Array) -> Array:
    a = a.copy(order="F")
    for column in range(min(len(a) - 1, a.shape[1])):
        a[column + 1 :, column] = 0.0
    return a


def column_norms(a: Array) -> Array:
    """Safe from overflow and underflow of the squares."""
    norms = np.sqrt(np.einsum("ij,ij->j", a, a))
    if not a.size or (norms.min() > 1e-140 and norms.max() < 1e140):
        return norms
    largest = np.abs(a).max(axis=0)
    return largest * np.linalg.norm(a / np.where(largest > 0, largest, 1.0), axis=0)


def inverse_norm(triangle: Array) -> float:
    """About ``1/σ_min`` of a square upper triangle, and seldom below it."""
    if not triangle.size:
        return 1.0
    stored, is_lower = _for_lapack(triangle)
    reciprocal, _ = lapack.dpocon(stored, 1.0, uplo="L" if is_lower else "U")
    return float(reciprocal**-0.5) if reciprocal > 0 else np.inf


def singular_values(a: Array) -> Array:
    if not a.size:
        return np.empty(0)
    _, values, _, failed = lapack.dgesdd(a, compute_uv=0, lwork=128 * sum(a.shape) + 1024)
    if failed:
        raise np.linalg.LinAlgError("the singular values did not converge")
    return values


def solve_upper(triangle: Array, right: Array, transposed: bool = False) -> Array:
    if not right.size:
        return right
    stored, is_lower = _for_lapack(triangle)
    solution, _ = lapack.dtrtrs(stored, right, lower=is_lower, trans=int(transposed != is_lower))
    return solution


def invert_upper(triangle: Array) -> Array:
    """Infinite if it is singular."""
    if not triangle.size:
        return triangle
    stored, is_lower = _for_lapack(triangle)
    inverse, is_singular = lapack.dtrtri(stored, lower=is_lower)
    if is_singular:
        return np.full(triangle.shape, np.inf)
    return inverse.T if is_lower else inverse


def right_inverse(triangle: Array) -> Array:
    """By substitution, so that ``triangle @ inverse`` is the identity within rounding.

    With two tiny pivots, `invert_upper` can miss that by the square of the condition number.
    """
    size = len(triangle)
    inverse = np.eye(size, order="F")
    for first in range(0, size, _INVERTED_COLUMNS):
        end = first + _INVERTED_COLUMNS
        inverse[:end, first:end] = solve_upper(triangle[:end, :end], inverse[:end, first:end])
    return inverse


def times_upper(rows: Array, triangle: Array) -> Array:
    """``rows @ triangle.T``, at half the cost."""
    stored, is_lower = _for_lapack(triangle)
    return blas.dtrmm(1.0, stored, rows.T, lower=is_lower, trans_a=is_lower).T


def norm_bound(triangle: Array) -> float:
    """The fourth root of ``Σ σ⁴``, which is far closer to the largest σ than ``√Σ σ²`` is."""
    stored, is_lower = _for_lapack(triangle)
    half_of_square, _ = lapack.dlauum(stored, lower=is_lower)
    return float(2**0.5 * np.linalg.norm(half_of_square)) ** 0.5


def _for_lapack(triangle: Array) -> tuple[Array, bool]:
    """In Fortran order with no copy, and whether that has made it the lower triangle."""
    return (triangle, False) if triangle.flags.f_contiguous else (triangle.T, True)


def row_dots(a: Array, b: Array) -> Array:
    return np.add.reduce(a * b, axis=1)


def row_norms(a: Array) -> Array:
    return np.sqrt(row_dots(a, a))


def ratio(numerator: Array, denominator: Array) -> Array:
    """The quotient, but zero where the denominator is: CG meets 0/0 at an exact solution."""
    return numerator / np.where(denominator > 0, denominator, np.inf)
