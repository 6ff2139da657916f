"""Which columns depend on which: the minimum-norm subspace, and what the data leave open."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..._types import EPS, Array
from .lapack import column_norms, invert_upper, row_norms, solve_upper

_LARGEST_TERM = 16.0  # in a basis, whose condition it bounds. A lower one takes more exchanges
TERM_ROUNDING = 64 * EPS  # that a triangular solve leaves in the terms of unit columns
_WHOLE_ROUNDING = 4 * EPS  # of a column with its means, which stays when they are taken out


class Dependence(NamedTuple):
    """With unit norms, the ``bound`` columns are the ``free`` ones times ``terms``."""

    free: Array
    bound: Array
    terms: Array  # exactly zero where they are within their noise
    noise: Array  # of each term
    norms: Array

    @classmethod
    def by_regression(
        cls, triangle: Array, order: Array, rank: int, norms: Array, whole_norms: Array
    ) -> "Dependence":
        """From the triangle of unit columns in ``order``, of which the first ``rank`` are free.

        Undoing the scaling would magnify the rounding errors of large columns, and spread them
        over the small ones. So a term counts only if it stands out from rounding, and from what
        is left of its column. The ``whole_norms`` include what was taken out beforehand.
        """
        corner = triangle[:rank, :rank]
        terms = solve_upper(corner, triangle[:rank, rank:])
        if not terms.size:
            return cls(order[:rank], order[rank:], terms, np.zeros(terms.shape), norms)
        rounding = TERM_ROUNDING * np.hypot(column_norms(terms), 1.0)
        growth = (whole_norms / norms)[order]
        of_whole = np.hypot(column_norms(terms * growth[:rank, None]), growth[rank:])
        rounding = np.maximum(rounding, _WHOLE_ROUNDING * of_whole)
        unexplained = column_norms(triangle[rank:, rank:])
        sensitivity = row_norms(invert_upper(corner))
        noise = np.maximum(np.minimum(np.outer(sensitivity, rounding), 1e-3), unexplained)
        kept = np.where(np.abs(terms) <= noise, 0.0, terms)

        # The noise in the terms of nearly parallel columns cancels, until one of them is dropped.
        dropped = corner @ (terms - kept)
        is_spoilt = column_norms(dropped) > np.maximum(rounding, unexplained)
        for columns in _refitted_together(kept != 0, np.flatnonzero(is_spoilt)):
            support = np.flatnonzero(kept[:, columns].any(axis=1))
            changes = np.linalg.lstsq(corner[:, support], dropped[:, columns], rcond=None)[0]
            kept[np.ix_(support, columns)] += changes
        return cls(order[:rank], order[rank:], kept, noise, norms)

    @classmethod
    def none(cls, size: int) -> "Dependence":
        no_terms = np.empty((size, 0))
        return cls(np.arange(size), np.arange(0), no_terms, no_terms, np.ones(size))

    @classmethod
    def among_independent_rows(cls, rows: Array) -> "Dependence":
        norms = column_norms(rows)
        norms = np.where(norms > 0, norms, 1.0)
        if not len(rows):
            return cls.by_regression(rows, np.arange(len(norms)), 0, norms, norms)
        triangle, order = scipy.linalg.qr(rows / norms, mode="r", pivoting=True, check_finite=False)
        return cls.by_regression(triangle, order, len(rows), norms, norms)

    def with_large_columns_free(self) -> "Dependence":
        """No term is then large in the user's coordinates. Each exchange multiplies the volume."""
        terms = self.terms
        noise = self.noise
        free = self.free.copy()
        bound = self.bound.copy()
        cancellation = min(max(noise.max(initial=0.0), TERM_ROUNDING), 1e-8)
        while True:
            unscaled = terms * self.norms[bound] / self.norms[free, None]
            if not np.abs(unscaled).max(initial=0.0) > _LARGEST_TERM:
                return Dependence(free, bound, terms, noise, self.norms)
            i, j = np.unravel_index(np.abs(unscaled).argmax(), terms.shape)
            terms = _exchange(terms, int(i), int(j), cancellation)
            noise = cancellation * np.maximum(np.abs(terms), 1.0)
            free[i], bound[j] = bound[j], free[i]

    def basis(self) -> Array:
        """A well-conditioned basis for the row space, in the user's coordinates."""
        free, bound, terms, _, norms = self.with_large_columns_free()
        basis = np.zeros((len(norms), len(free)))
        basis[free, np.arange(len(free))] = 1.0
        basis[bound] = (terms * norms[bound] / norms[free, None]).T
        return basis

    def aliased(self) -> Array:
        """Marks the columns whose coefficients the data do not determine."""
        marks = np.ones(len(self.norms), bool)
        marks[self.free] = self.terms.any(axis=1)
        return marks

    def involves_ones(self, means: Array, ones_norm: float) -> bool:
        """Whether some dependence, among the centred columns, needs a constant without that."""
        offsets = means * ones_norm / self.norms
        of_free = offsets[self.free]
        of_bound = offsets[self.bound]
        gaps = of_bound - of_free @ self.terms
        doubt = np.abs(of_free) @ np.where(self.terms, self.noise, 0.0)
        doubt += TERM_ROUNDING * np.abs(of_bound) + self.noise.min(axis=0, initial=1e-3)
        return bool((np.abs(gaps) > doubt).any())


def _refitted_together(has_term: Array, columns: Array) -> list[Array]:
    """Each alone, up to the work of one factorisation. Those with most terms then share theirs."""
    counts = has_term[:, columns].sum(axis=0)
    order = np.argsort(counts, kind="stable")
    alone = np.count_nonzero(np.cumsum(counts[order] ** 2) <= max(len(has_term), 256) ** 2)
    return [own for own in np.split(columns[order], np.arange(1, alone + 1)) if len(own)]


def _exchange(terms: Array, i: int, j: int, noise: float) -> Array:
    """Solve the equation of dependent column j for independent column i, and substitute."""
    pivot = terms[i, j]
    row = terms[i]
    column = terms[:, j]
    update = np.outer(column, row / pivot)
    exchanged = terms - update
    exchanged[np.abs(exchanged) < noise * np.abs(update)] = 0.0
    exchanged[i] = row / pivot
    exchanged[:, j] = -column / pivot
    exchanged[i, j] = 1 / pivot
    return exchanged
