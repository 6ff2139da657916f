"""Which combinations of the coefficients the data determine: those that no null vector changes."""

import numpy as np
import scipy.linalg

from .._levels import matrices
from .._levels.estimate import LevelEstimate
from .._levels.matrices import AnyMatrix
from .._levels.penalty import null_vectors
from .._solver import Estimate, column_norms, ratio, row_norms
from .._types import Array

_NO_TERM = 1e-9  # in a null vector of unit length
_NO_CHANGE = 1e-7  # beside the changes of the other restrictions
_TYPICAL_ROWS = 8.0  # how far a fitted row may be from the dependence, in a typical one's distance


class NullVectors:
    """Columns with a row for each unknown. They are sparse, as a wide X has very many."""

    def __init__(self, estimate: Estimate) -> None:
        design = estimate.design
        rows = design.rows
        size = len(rows.order)
        vectors = noise = matrices.sparse((size, 0))
        if design.dependence:
            vectors, noise = null_vectors(design.dependence)
        root = design.weight**0.5
        left = column_norms(design.centred.triangle @ vectors)
        self.row_slack = (_TYPICAL_ROWS * left + design.cutoff.rounding @ abs(vectors)) / root
        doubt = noise + _NO_TERM * abs(vectors)
        in_order = np.argsort(rows.order)
        self.vectors = vectors[in_order]
        self.doubt = doubt[in_order]
        if not estimate.options.intercept:
            return
        of_ones = np.abs(design.means) @ doubt + _NO_TERM * design.norms @ abs(vectors) / root
        self.vectors = matrices.one_below_another([-design.means[None] @ vectors, self.vectors])
        self.doubt = matrices.one_below_another([of_ones[None], self.doubt])
        if isinstance(estimate, LevelEstimate) and estimate.loses_intercept:
            self.vectors = matrices.side_by_side(self.vectors, np.eye(1 + size, 1))
            self.doubt = matrices.side_by_side(self.doubt, _NO_TERM * np.eye(1 + size, 1))
            self.row_slack = np.append(self.row_slack, 0.0)

    def changes(self, terms: list[AnyMatrix], are_rows: bool) -> Array:
        """Of the sum of the terms, along each vector. They are zero within their rounding.

        Rows of X may be as far from the dependence as the fitted ones were.
        """
        changes = sum(matrices.dense(term @ self.vectors) for term in terms)
        doubt = sum(matrices.dense(abs(term) @ self.doubt) for term in terms)
        return np.where(np.abs(changes) > doubt + are_rows * self.row_slack, changes, 0.0)


def determined_part(changes: Array) -> AnyMatrix:
    """The combinations of some restrictions in which their ``changes`` cancel, as rows."""
    changes = ratio(changes, np.abs(changes).max(axis=0))
    norms = row_norms(changes)
    unit_rows = ratio(changes, norms[:, None])
    triangle, order = scipy.linalg.qr(unit_rows.T, mode="r", pivoting=True)
    rank = np.count_nonzero(np.abs(triangle.diagonal()) > _NO_CHANGE)
    spent, kept = order[:rank], order[rank:]
    terms = scipy.linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, rank:]).T
    terms[np.abs(terms) < _NO_TERM] = 0.0
    each = matrices.diagonal(np.ones(len(order)))
    return each[kept] - matrices.sparse(terms * norms[kept, None] / norms[spent]) @ each[spent]
