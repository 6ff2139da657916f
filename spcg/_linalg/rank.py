"""The numerical rank of a triangle, and the subspace that holds the minimum-norm solution."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._types import EPS, Array
from .triangle import inverse_norm, solve_upper

# Applies after the columns are scaled to unit norm, and does not grow with N.
DEFAULT_RCOND = 1e-13

_LARGEST_TERM = 16.0


class Cutoff(NamedTuple):
    """Singular values below ``rcond`` times the largest count as zero, once columns are scaled.

    Centring shrinks a column but not its rounding error, which is about ``rounding`` in each
    entry. So a column's scale is its norm, or else the size at which that error is negligible.
    """

    rcond: float = DEFAULT_RCOND
    lead: int = 0  # 1 if the first column is the intercept, which is always kept
    rounding: Array | float = 0.0

    @property
    def relative(self) -> float:
        return max(self.rcond, EPS)

    def scales(self, norms: Array) -> Array:
        return np.hypot(norms, self.rounding * (norms[0] / self.relative)) if self.lead else norms

    def clears(self, condition: float, norms: Array) -> bool:
        """Whether an `inverse_norm` of unit columns makes the SVD unnecessary."""
        growth = np.max(self.scales(norms) / norms) if self.lead else 1.0
        return bool(4 * condition * growth * len(norms) ** 0.5 * self.relative < 1)


class RowSpace(NamedTuple):
    basis: Array  # as columns, in the user's coordinates
    discarded: Array  # rows: null vectors in scaled coordinates, without the intercept
    cutoff: float
    restricted: Array | None = None  # the centred triangle times the basis, if that is a triangle


def row_space(triangle: Array, norms: Array, cutoff: Cutoff) -> RowSpace:
    """Decide the rank of ``triangle``. An intercept is no part of the norm that is minimised, and
    the triangle without its row and column belongs to the centred data."""
    lead = cutoff.lead
    centred, scales = triangle[lead:, lead:], cutoff.scales(norms)[lead:]
    rows, cols = centred.shape
    none_discarded = np.empty((0, cols))
    if not rows:
        return RowSpace(with_intercept(np.empty((cols, 0)), lead), none_discarded, 0.0)
    if rows < cols:
        basis, factor = scipy.linalg.qr(centred[::-1].T, mode="economic", check_finite=False)
        # Scaling the columns to unit norm divides no singular value by more than the largest norm.
        condition = inverse_norm(factor / scales.max()) if scales.any() else np.inf
        if 4 * condition * cols**0.5 * cutoff.relative < 1:
            # Reversing both makes it an RQ factorisation.
            restricted = factor.T[::-1, ::-1]
            return RowSpace(with_intercept(basis[:, ::-1], lead), none_discarded, 0.0, restricted)

    scales = np.where(scales > 0, scales, 1.0)
    _, singular, right = _svd(centred / scales)
    smallest = cutoff.relative * max(singular[0], 1.0)
    rank = int(np.count_nonzero(singular > smallest))
    if rank in (0, cols):
        basis = np.eye(cols, rank)
    else:
        factor, order = scipy.linalg.qr(right[:rank], mode="r", pivoting=True, check_finite=False)
        terms = solve_upper(factor[:, :rank], factor[:, rank:])
        basis = basis_from_terms(terms, order, scales, singular[0] / singular[rank - 1])
    return RowSpace(with_intercept(basis, lead), right[rank:], smallest)


def _svd(a: Array) -> tuple[Array, Array, Array]:
    try:
        return scipy.linalg.svd(a, full_matrices=False, check_finite=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(a, full_matrices=False, lapack_driver="gesvd")


def basis_from_terms(terms: Array, order: Array, scales: Array, condition: float) -> Array:
    """A well-conditioned basis for the row space, in the user's coordinates.

    After scaling, the last columns in ``order`` are the first ones times ``terms``. Undoing the
    scaling magnifies the rounding errors in large columns, and an orthonormal basis would spread
    them over the small ones. So the terms that are only rounding error are dropped.
    """
    rank, cols = len(terms), len(order)
    noise = min(256 * EPS * condition, 1e-8)
    terms = np.where(np.abs(terms) < noise, 0.0, terms)
    free, bound = order[:rank].copy(), order[rank:].copy()

    # Let the larger columns be the independent ones. Each exchange multiplies their volume.
    while True:
        unscaled = terms * scales[bound] / scales[free, None]
        if not np.abs(unscaled).max(initial=0.0) > _LARGEST_TERM:
            break
        i, j = np.unravel_index(np.abs(unscaled).argmax(), terms.shape)
        terms = _exchange(terms, int(i), int(j), noise)
        free[i], bound[j] = bound[j], free[i]

    basis = np.empty((cols, rank))
    basis[free], basis[bound] = np.eye(rank), unscaled.T
    return basis


def _exchange(terms: Array, i: int, j: int, noise: float) -> Array:
    """Solve the equation of dependent column j for independent column i, and substitute."""
    pivot, row, column = terms[i, j], terms[i], terms[:, j]
    update = np.outer(column, row / pivot)
    exchanged = terms - update
    exchanged[np.abs(exchanged) < noise * np.abs(update)] = 0.0
    exchanged[i], exchanged[:, j] = row / pivot, -column / pivot
    exchanged[i, j] = 1 / pivot
    return exchanged


def with_intercept(basis: Array, lead: int) -> Array:
    extended = np.zeros((lead + basis.shape[0], lead + basis.shape[1]))
    extended[:lead, :lead] = 1.0
    extended[lead:, lead:] = basis
    return extended
