"""Small dense algebra, mostly on upper triangles."""

import numpy as np
from scipy.linalg import lapack

from ..._types import Array
from ..blas import limit_blas_if_small

_BLOCKED_ENTRIES = 1024  # of a matrix. With fewer, LAPACK has no use for blocks or for threads
_POWER_STEPS = 20
_SUMMED_TERMS = 48  # about the root of the widest triangle, which makes the least of both sums

# The usual SVD errs by the rounding of the largest value, which leaves one this small six digits.
_SMALLEST_BY_BIDIAGONALISING = 1e-9


def column_norms(a: Array) -> Array:
    """Safe from overflow and underflow of the squares."""
    norms = np.sqrt(np.einsum("ij,ij->j", a, a))
    if not a.size or (norms.min() > 1e-140 and norms.max() < 1e140):
        return norms
    doubtful = np.flatnonzero(~((norms > 1e-140) & (norms < 1e140)))
    largest = np.abs(a[:, doubtful]).max(axis=0)
    norms[doubtful] = largest * np.linalg.norm(ratio(a[:, doubtful], largest), axis=0)
    return norms


def inverse_norm(triangle: Array) -> float:
    """About ``1/σ_min`` of a square upper triangle, and seldom below it."""
    if not triangle.size:
        return 1.0
    stored, is_lower = _for_lapack(triangle)
    reciprocal, _ = lapack.dpocon(stored, 1.0, uplo="L" if is_lower else "U")
    return float(reciprocal**-0.5) if reciprocal > 0 else np.inf


def singular_values(a: Array) -> Array:
    """They keep their digits, however much the columns differ in size."""
    if not a.size:
        return np.empty(0)
    if a.size < _BLOCKED_ENTRIES:
        _, values, _, failed = lapack.dgesvd(a, False)
    else:
        with limit_blas_if_small(a.size * min(a.shape)):
            _, values, _, failed = lapack.dgesdd(a, False, lwork=128 * sum(a.shape))
    if not failed and values.item(-1) >= _SMALLEST_BY_BIDIAGONALISING * values.item(0):
        return values
    tall = a if len(a) >= a.shape[1] else a.T
    # Jacobi's method, for scaled rows and columns, with no vectors and no perturbation.
    values, _, _, scaling, _, failed = lapack.dgejsv(tall, joba=2, jobu=3, jobv=3, jobr=0, jobp=0)
    if failed:
        raise np.linalg.LinAlgError("the singular values did not converge")
    return values * (scaling[0] / scaling[1])


def largest_singular_value(a: Array) -> float:
    """To a digit or two, by the power method. The columns must have norms of at most 1."""
    vector: Array = np.random.default_rng(0).standard_normal((a.shape[1],))
    for _ in range(_POWER_STEPS):
        vector = vector / (np.linalg.norm(vector) or 1.0) @ a.T @ a
    return float(np.linalg.norm(vector) ** 0.5)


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
    """``triangle @ inverse`` is the identity within rounding. Columns may have any size."""
    if not triangle.size:
        return triangle
    pivots = triangle.diagonal()
    # LAPACK's is a left inverse, which with two tiny pivots is no right one. So transpose both.
    transposed = np.divide(triangle, pivots, order="C").T
    inverse = lapack.dtrtri(transposed, lower=True, overwrite_c=True)[0].T
    inverse /= pivots[:, None]
    return inverse


def upper_times(triangle: Array, columns: Array) -> Array:
    """Summed in short runs, as a row's thousands of small terms would round at its pivot's size."""
    product = np.zeros(columns.shape)
    for first in reversed(range(0, len(triangle), _SUMMED_TERMS)):
        end = first + _SUMMED_TERMS
        product[:end] += triangle[:end, first:end] @ columns[first:end]
    return product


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
    return column_norms(a.T)


def ratio(numerator: Array | float, denominator: Array) -> Array:
    """The quotient, but zero where the denominator is: CG meets 0/0 at an exact solution."""
    return numerator / np.where(denominator > 0, denominator, np.inf)


def as_columns(array: Array) -> Array:
    return array if array.ndim == 2 else array[:, None]
