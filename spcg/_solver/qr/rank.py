"""The numerical rank of a triangle, and the subspace that holds the minimum-norm solution."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from ..._types import EPS, Array
from .dependence import Dependence
from .householder import QR
from .lapack import column_norms, inverse_norm, invert_upper, norm_bound, ratio, solve_upper

# Applies after the columns are scaled to unit norm, and does not grow with N.
DEFAULT_RCOND = 1e-13

# How far rounding may have moved an entry, relatively.
FLOAT64_ULPS = 16 * EPS  # after some arithmetic
FLOAT32_ULPS = 2 * float(np.finfo(np.float32).eps)  # on the way to that type

_SUSPECT = 32.0  # a pivot within so many cut-offs may belong to a dependent column


def relative_cutoff(rcond: float | None) -> float:
    return DEFAULT_RCOND if rcond is None else max(rcond, EPS)


def rounding_of_entries(rcond: float | None, is_float32: bool | Array) -> Array:
    """An explicit ``rcond`` caps it."""
    return np.minimum(
        np.where(is_float32, FLOAT32_ULPS, FLOAT64_ULPS), 1 if rcond is None else rcond
    )


class Cutoff(NamedTuple):
    """Singular values below ``relative`` times the largest count as zero, for unit columns.

    Centring shrinks a column but not its rounding error. So a direction that is within that error
    counts as zero too.
    """

    relative: float
    norms: Array  # of the columns, with what was taken out of them beforehand
    rounding: Any = 0.0  # the norms of their errors

    def scales(self, largest: float = 1.0) -> Array:
        """Columns that are divided by these have their cut-off at ``relative``."""
        return np.hypot(self.norms * largest, self.rounding / self.relative)

    def clears(self, condition: float, norms: Array) -> bool:
        """Whether the `inverse_norm` of a triangle's unit columns leaves no doubt of full rank."""
        growth = np.max(self.scales() / norms, initial=1.0)
        return is_surely_full_rank(condition * growth, len(norms), self.relative)


def is_surely_full_rank(condition: float, columns: int, relative: float) -> bool:
    """The largest singular value is at most ``√columns``. The 4 allows for a low estimate."""
    return bool(4 * condition * columns**0.5 * relative < 1)


class RowSpace(NamedTuple):
    """One of the two is set: the first if the rows are fewer than the columns, and independent."""

    independent: tuple[Array, Array] | None  # an orthonormal basis, and the triangle in that
    dependence: Dependence | None = None
    null_vectors: Array | None = None  # rows v, for which ‖Av‖ is at most 1


def row_space(triangle: Array, cutoff: Cutoff) -> RowSpace:
    scales = cutoff.scales()
    norms = column_norms(triangle)
    is_noise = norms <= cutoff.relative * scales
    if is_noise.any():
        triangle = triangle * ~is_noise
    norms[is_noise] = 1.0
    rows, cols = triangle.shape
    if not rows:
        return RowSpace((np.empty((cols, 0)), np.empty((0, 0))))
    if rows < cols and (space := _of_independent_rows(triangle, scales, cutoff.relative)):
        return space
    found = _by_pivots(triangle, norms, cutoff) if rows == cols else None
    return found or _by_svd(triangle, norms, cutoff)


def _of_independent_rows(rows: Array, scales: Array, relative: float) -> RowSpace | None:
    basis, upper = scipy.linalg.qr(rows[::-1].T, mode="economic", check_finite=False)
    # Scaling the columns to unit norm divides no singular value by more than the largest norm.
    condition = inverse_norm(upper / scales.max()) if scales.any() else np.inf
    if not is_surely_full_rank(condition, len(scales), relative):
        return None
    # Reversing both makes it an RQ factorisation.
    return RowSpace((basis[:, ::-1], np.ascontiguousarray(upper.T[::-1, ::-1])))


def _by_pivots(triangle: Array, norms: Array, cutoff: Cutoff) -> RowSpace | None:
    """The dependent columns nearly always have tiny pivots. Proving that spares the SVD."""
    scales = cutoff.scales()
    relative = cutoff.relative
    is_bound = np.abs(ratio(triangle.diagonal(), scales)) <= _SUSPECT * relative
    free = np.flatnonzero(~is_bound)
    bound = np.flatnonzero(is_bound)
    order = np.concatenate([free, bound])
    rank = len(free)
    scaled = QR(triangle, np.empty((0, len(order))), np.empty(0)).with_last(bound).triangle
    scaled /= np.where(scales > 0, scales, 1.0)[order]
    corner = scaled[:rank, :rank]
    if not _is_above(corner, scaled, relative):
        return None
    null = np.vstack([-solve_upper(corner, scaled[:rank, rank:]), np.eye(len(bound))])
    orthonormal, _ = np.linalg.qr(null)
    if not np.linalg.norm(scaled @ orthonormal) <= relative:
        return None
    discarded = np.empty(orthonormal.T.shape)
    discarded[:, order] = orthonormal.T / relative
    scaled *= (scales / norms)[order]
    dependence = Dependence.by_regression(scaled, order, rank, norms, cutoff.norms)
    return RowSpace(None, dependence, ratio(discarded, scales))


def _is_above(corner: Array, whole: Array, relative: float) -> bool:
    """Whether the singular values of the triangle ``corner`` are sure to pass the cut-off."""
    if is_surely_full_rank(inverse_norm(corner), len(whole), relative):
        return True
    return norm_bound(invert_upper(corner)) * max(norm_bound(whole), 1) * relative < 1


def _by_svd(triangle: Array, norms: Array, cutoff: Cutoff) -> RowSpace:
    largest = _svd(ratio(triangle, cutoff.scales()), compute_uv=False)[0]
    scales = cutoff.scales(max(largest, 1.0))
    _, singular, right = _svd(ratio(triangle, scales), full_matrices=False)
    rank = int(np.count_nonzero(singular > cutoff.relative))
    order = np.arange(len(norms))
    if 0 < rank < len(norms):
        _, order = scipy.linalg.qr(right[:rank], mode="r", pivoting=True, check_finite=False)
    # The allowance for rounding may choose the columns, but would blur their terms.
    has_allowance = (cutoff.scales() > 2 * norms).any()
    kept = triangle if has_allowance else singular[:rank, None] * right[:rank] * scales
    unit = (kept / norms)[:, order]
    dependence = Dependence.by_regression(QR.of(unit).triangle, order, rank, norms, cutoff.norms)
    return RowSpace(None, dependence, ratio(right[rank:] / cutoff.relative, scales))


def _svd(matrix: Array, **options: bool) -> Any:
    try:
        return scipy.linalg.svd(matrix, check_finite=False, **options)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, lapack_driver="gesvd", **options)
