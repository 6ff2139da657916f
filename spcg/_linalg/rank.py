"""The numerical rank of a triangle, and the subspace that holds the minimum-norm solution."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._types import EPS, Array
from .triangle import inverse_norm, solve_upper

# Applies after the columns are scaled to unit norm, and does not grow with N.
DEFAULT_RCOND = 1e-13

_LARGEST_TERM = 16.0


class RowSpace(NamedTuple):
    basis: Array  # as columns, in the user's coordinates
    discarded: Array  # rows: null vectors in scaled coordinates, without the intercept
    cutoff: float
    restricted: Array | None = None  # the centred triangle times the basis, if that is a triangle


def is_clearly_full_rank(condition: float, size: int, rcond: float) -> bool:
    """Whether an `inverse_norm` of unit columns makes the SVD unnecessary."""
    return 4 * condition * size**0.5 * max(rcond, EPS) < 1


def row_space(triangle: Array, scales: Array, lead: int, rcond: float) -> RowSpace:
    """Decide the rank of ``triangle``, whose columns have the norms ``scales``.

    The first ``lead`` (0 or 1) columns hold the intercept. It is always kept, and is no part
    of the norm. The rest of the triangle then belongs to the centred data.
    """
    centred, scales = triangle[lead:, lead:], scales[lead:]
    rows, cols = centred.shape
    none_discarded = np.empty((0, cols))
    if not rows:
        return RowSpace(with_intercept(np.empty((cols, 0)), lead), none_discarded, 0.0)
    if rows < cols:
        basis, factor = scipy.linalg.qr(centred[::-1].T, mode="economic", check_finite=False)
        # Scaling the columns to unit norm divides no singular value by more than the largest norm.
        if scales.any() and is_clearly_full_rank(inverse_norm(factor / scales.max()), cols, rcond):
            # Reversing both makes it an RQ factorisation.
            restricted = factor.T[::-1, ::-1]
            return RowSpace(with_intercept(basis[:, ::-1], lead), none_discarded, 0.0, restricted)

    scales = np.where(scales > 0, scales, 1.0)
    _, singular, right = _svd(centred / scales)
    cutoff = max(rcond, EPS) * max(singular[0], 1.0)
    rank = int(np.count_nonzero(singular > cutoff))
    if rank in (0, cols):
        basis = np.eye(cols, rank)
    else:
        basis = _unscaled_basis(right[:rank], scales, singular[0] / singular[rank - 1])
    return RowSpace(with_intercept(basis, lead), right[rank:], cutoff)


def _svd(a: Array) -> tuple[Array, Array, Array]:
    try:
        return scipy.linalg.svd(a, full_matrices=False, check_finite=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(a, full_matrices=False, lapack_driver="gesvd")


def _unscaled_basis(right: Array, scales: Array, condition: float) -> Array:
    """A well-conditioned basis for the row space of ``right * scales``.

    Undoing the scaling magnifies the rounding errors in large columns, and an orthonormal basis
    would spread them over the small ones. So each dependent column is written in terms of
    independent ones, and the terms that are only rounding error are dropped.
    """
    rank, cols = right.shape
    factor, order = scipy.linalg.qr(right, mode="r", pivoting=True, check_finite=False)
    noise = min(256 * EPS * condition, 1e-8)
    terms = solve_upper(factor[:, :rank], factor[:, rank:])
    terms[np.abs(terms) < noise] = 0.0
    free, bound = order[:rank], order[rank:]

    # Let the larger columns be the independent ones. Each exchange multiplies their volume.
    while True:
        unscaled = terms * scales[bound] / scales[free, None]
        i, j = np.unravel_index(np.abs(unscaled).argmax(), terms.shape)
        if not abs(unscaled[i, j]) > _LARGEST_TERM:
            break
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
