"""The numerical rank of a triangle, and the subspace that holds the minimum-norm solution."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from .._types import EPS, Array
from .dependence import Dependence
from .lapack import householder, inverse_norm, invert_upper, norm_bound, ratio, solve_upper

# Applies after the columns are scaled to unit norm, and does not grow with N.
DEFAULT_RCOND = 1e-13

_SUSPECT = 32.0  # a pivot within so many cut-offs may belong to a dependent column


class Between(NamedTuple):
    """What the columns have lost with the means of an eliminated factor's levels."""

    norms: Array
    offsets: Array  # the norms of their overall means, if there is an intercept


class Cutoff(NamedTuple):
    """Singular values below ``rcond`` times the largest count as zero, once columns are scaled.

    Centring shrinks a column but not its rounding error, which is about ``ulps`` times its mean.
    So a column's scale is its norm, or else the size at which that error is negligible.
    """

    rcond: float = DEFAULT_RCOND
    shift: Array | None = None  # of the columns after the intercept, if the first is one
    ulps: Array | float = 0.0
    between: Between | None = None

    @property
    def intercepts(self) -> int:
        """The number of intercepts, which are always kept."""
        return int(self.shift is not None)

    @property
    def relative(self) -> float:
        return max(self.rcond, EPS)

    def means(self, triangle: Array) -> Array:
        """Of the columns after the intercept, before they were shifted."""
        return self.shift + triangle[0, 1:] / triangle[0, 0]

    def scales(self, triangle: Array, norms: Array) -> Array:
        if self.between:
            rounding = self.ulps * self.between.offsets / self.relative
            return np.hypot(np.hypot(norms, self.between.norms), rounding)
        if not self.intercepts:
            return norms
        rounding = np.append(0.0, self.ulps * np.abs(self.means(triangle)))
        return np.hypot(norms, rounding * (norms[0] / self.relative))

    def without_noise(self, triangle: Array, norms: Array) -> Array:
        """Zeroes each column that its levels' means have left as mere rounding error."""
        if not self.between:
            return triangle
        return triangle * (norms > self.relative * self.between.norms)

    def clears(self, condition: float, triangle: Array, norms: Array) -> bool:
        """Whether an `inverse_norm` of unit columns leaves no doubt of full rank."""
        growth = np.max(self.scales(triangle, norms) / norms)
        return _is_surely_full_rank(condition * growth, len(norms), self.relative)


def _is_surely_full_rank(condition: float, columns: int, relative: float) -> bool:
    """The largest singular value is at most ``√columns``. The 4 allows for a low estimate."""
    return bool(4 * condition * columns**0.5 * relative < 1)


class RowSpace(NamedTuple):
    """Of the centred columns, as an intercept is no part of the norm that is minimised."""

    basis: Array  # as columns, in the user's coordinates
    null_vectors: Array  # rows v, for which ‖Av‖ is at most 1
    dependence: Dependence | None = None
    restricted: Array | None = None  # the triangle times the basis, if that is a triangle


def row_space(triangle: Array, norms: Array, cutoff: Cutoff) -> RowSpace:
    """Without the intercept's row and column, the triangle is that of the centred data."""
    intercepts = cutoff.intercepts
    centred = cutoff.without_noise(triangle, norms)[intercepts:, intercepts:]
    scales = cutoff.scales(triangle, norms)[intercepts:]
    rows, cols = centred.shape
    if not rows:
        return RowSpace(np.empty((cols, 0)), np.empty((0, cols)))
    if rows < cols and (space := _of_independent_rows(centred, scales, cutoff.relative)):
        return space

    norms = np.where(norms > 0, norms, 1.0)[intercepts:]
    scaled = ratio(centred, scales)
    found = _by_pivots(scaled, norms, scales, cutoff.relative) if rows == cols else None
    dependence, discarded = found or _by_svd(scaled, centred, norms, scales, cutoff.relative)
    return RowSpace(dependence.basis(), ratio(discarded, scales), dependence)


def _of_independent_rows(centred: Array, scales: Array, relative: float) -> RowSpace | None:
    basis, factor = scipy.linalg.qr(centred[::-1].T, mode="economic", check_finite=False)
    # Scaling the columns to unit norm divides no singular value by more than the largest norm.
    condition = inverse_norm(factor / scales.max()) if scales.any() else np.inf
    if not _is_surely_full_rank(condition, len(scales), relative):
        return None
    # Reversing both makes it an RQ factorisation.
    return RowSpace(basis[:, ::-1], np.empty((0, len(scales))), restricted=factor.T[::-1, ::-1])


def _by_pivots(
    scaled: Array, norms: Array, scales: Array, relative: float
) -> tuple[Dependence, Array] | None:
    """The dependent columns nearly always have tiny pivots. Proving that spares the SVD.

    Also returns the null vectors in scaled coordinates, as rows of length 1/cut-off.
    """
    is_bound = np.abs(scaled.diagonal()) <= _SUSPECT * relative
    free = np.flatnonzero(~is_bound)
    bound = np.flatnonzero(is_bound)
    order = np.concatenate([free, bound])
    rank = len(free)
    sorted_triangle = _with_free_first(scaled, free, bound)
    corner = sorted_triangle[:rank, :rank]
    if not _is_above(corner, scaled, relative):
        return None
    null = np.vstack([-solve_upper(corner, sorted_triangle[:rank, rank:]), np.eye(len(bound))])
    orthonormal, _ = np.linalg.qr(null)
    if not np.linalg.norm(sorted_triangle @ orthonormal) <= relative:
        return None
    discarded = np.empty(orthonormal.T.shape)
    discarded[:, order] = orthonormal.T / relative
    unit = sorted_triangle * (scales / norms)[order]
    return Dependence.by_regression(unit, order, rank, norms), discarded


def _with_free_first(triangle: Array, free: Array, bound: Array) -> Array:
    """The triangle of the same columns in that order. The ``free`` ones must be ascending."""
    if not len(bound):
        return triangle
    order = np.concatenate([free, bound])
    top = np.zeros(triangle.shape, order="F")
    top[: len(free)] = triangle[np.ix_(free, order)]
    factored, *_ = lapack.dtpqrt(0, min(len(top), 32), top, triangle[np.ix_(bound, order)])
    return factored


def _is_above(corner: Array, whole: Array, relative: float) -> bool:
    """Whether the singular values of the triangle ``corner`` are sure to pass the cut-off."""
    if _is_surely_full_rank(inverse_norm(corner), len(whole), relative):
        return True
    return norm_bound(invert_upper(corner)) * max(norm_bound(whole), 1) * relative < 1


def _by_svd(
    scaled: Array, centred: Array, norms: Array, scales: Array, relative: float
) -> tuple[Dependence, Array]:
    try:
        _, singular, right = scipy.linalg.svd(scaled, full_matrices=False, check_finite=False)
    except np.linalg.LinAlgError:
        _, singular, right = scipy.linalg.svd(scaled, full_matrices=False, lapack_driver="gesvd")
    smallest = relative * max(singular[0], 1.0)
    rank = int(np.count_nonzero(singular > smallest))
    order = np.arange(len(norms))
    if 0 < rank < len(norms):
        _, order = scipy.linalg.qr(right[:rank], mode="r", pivoting=True, check_finite=False)
    # The allowance for rounding may choose the columns, but would blur their terms.
    has_allowance = (scales > 2 * norms).any()
    kept = centred if has_allowance else singular[:rank, None] * right[:rank] * scales
    unit = (kept / norms)[:, order]
    sorted_triangle = householder(unit, len(order)) if rank else unit
    return Dependence.by_regression(sorted_triangle, order, rank, norms), right[rank:] / smallest
