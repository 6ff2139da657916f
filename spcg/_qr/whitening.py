"""QR's triangle from the Gram matrix of better columns.

A Gram matrix squares the condition number of A. So write ``A = Z U``, where U is unit upper
triangular and takes from each weak column what the columns before it explain. If Z is well
conditioned, then ``chol(ZᵀZ) U`` is as accurate as the triangle of Householder QR. Any rough
triangle of A gives a U, and ``ZᵀZ`` itself shows whether that U was good enough.
"""

from typing import NamedTuple

import numpy as np

from .._types import EPS, Array
from .cholesky import Cholesky
from .lapack import column_norms, inverse_norm, ratio, row_norms, solve_upper, times_upper

NOISE = 64 * EPS  # a pivot below this, for unit columns, is rounding error
MOST_GROWTH = 64.0  # of rounding errors, on the way from A to Z

_QUIET = 1024 * EPS  # a whitened column that is so much smaller than its terms may be all noise


class Whitening(NamedTuple):
    weak: Array = np.empty(0, np.int64)  # the columns in which U is not the identity
    terms: Array = np.empty((0, 0))  # for each of them a row: that column of U, above the diagonal

    @classmethod
    def for_hint(cls, triangle: Array, limit: float) -> "Whitening":
        """Whitens few columns, but enough to bring the condition number within ``limit``."""
        norms = column_norms(triangle)
        unit = ratio(triangle, norms)
        pivots = np.abs(unit.diagonal())
        noise = np.flatnonzero(pivots <= NOISE)
        unit[noise] = 0.0  # so that it eliminates nothing
        unit[noise, noise] = 1.0

        ranked = np.flatnonzero(norms)[1:]
        ranked = ranked[np.argsort(pivots[ranked])]
        cut = _first_cut(limit)
        count = int(np.count_nonzero(pivots[ranked] < cut))
        while True:
            weak = np.sort(ranked[:count])
            is_last = count >= len(ranked)
            terms = _regress(unit, weak, np.inf if is_last else limit)
            if terms is not None and (is_last or (row_norms(terms) <= MOST_GROWTH / 4).all()):
                break
            cut *= 8
            count = int(np.clip(np.count_nonzero(pivots[ranked] < cut), count + 1, 4 * count + 8))

        terms[np.abs(terms) < EPS / 2] = 0.0  # the kernels skip these
        lengths = norms.copy()
        lengths[weak] *= pivots[weak]
        terms = ratio(terms, lengths) * norms[weak, None]
        has_terms = terms.any(axis=1)
        return cls(weak[has_terms], terms[has_terms])

    @staticmethod
    def expected_terms(factor: "WhitenedFactor", limit: float) -> int:
        """About how many terms `for_hint` would give each row, at a fraction of its cost."""
        is_weak = np.abs(factor.triangle.diagonal()) < _first_cut(limit) * factor.norms
        return int(np.flatnonzero(is_weak).sum())

    def count_terms(self) -> int:
        """The products that it adds to each row."""
        return int(self.weak.sum())

    def with_whole_terms(self, units: Array, tolerance: float) -> "Whitening":
        """Rounds the columns whose terms are all but integers, once A is divided by ``units``.

        Dummies and totals then cancel exactly, though the hint was rough.
        """
        if not len(self.weak):
            return self
        factors = units / units[self.weak, None]
        terms = self.terms * factors
        terms[:, self.weak] = 0.0
        whole = np.round(terms)
        largest = np.abs(whole).max(axis=1)
        is_whole = (np.abs(terms - whole) <= tolerance).all(axis=1)
        is_whole &= (largest > 0) & (largest < 1e3)
        return self._replace(terms=np.where(is_whole[:, None], whole / factors, self.terms))

    def coefficients(self, beta: Array) -> Array:
        """``Uβ`` for each row: the same fit in terms of Z."""
        return beta + beta[:, self.weak] @ self.terms if len(self.weak) else beta

    def gradients(self, gradients: Array) -> Array:
        """``Zᵀt`` for each row ``Aᵀt``."""
        if not len(self.weak):
            return gradients
        whitened = gradients.copy()
        whitened[:, self.weak] = 0.0
        rest = gradients[:, self.weak] - whitened @ self.terms.T
        whitened[:, self.weak] = solve_upper(self._among_weak(), rest.T, transposed=True).T
        return whitened

    def plain_gradients(self, whitened: Array) -> Array:
        """``Aᵀt`` for each row ``Zᵀt``."""
        gradients = whitened.copy()
        if len(self.weak):
            gradients[:, self.weak] += whitened @ self.terms.T
        return gradients

    def inverse(self) -> Array:
        """The weak columns of ``U⁻¹``.

        Each row comes by substitution, as the data's do. Inverting U is not stable row by row.
        """
        rest = -self.terms
        rest[:, self.weak] = np.eye(len(self.weak))
        return solve_upper(self._among_weak(), rest, transposed=True).T

    def _among_weak(self) -> Array:
        return self.terms[:, self.weak].T + np.eye(len(self.weak))


def _first_cut(limit: float) -> float:
    """A unit column is weak if its pivot is below this."""
    return min(4 / limit, 0.3)


def _regress(unit: Array, weak: Array, limit: float) -> Array | None:
    """The terms for columns of Z with unit length, unless Z's condition exceeds ``limit``."""
    whitened = unit.copy(order="K")
    whitened[:, weak] = 0.0
    whitened[weak, weak] = 1.0
    if not inverse_norm(whitened) <= limit:
        return None
    explained = unit[:, weak]
    explained[weak, np.arange(len(weak))] = 0.0
    return solve_upper(whitened, explained).T


class WhitenedFactor(NamedTuple):
    """The triangle of A, and what tells whether it can be trusted."""

    triangle: Array
    norms: Array  # of its columns
    cholesky: Cholesky  # of Z
    whitening: Whitening
    growth: float  # the most by which whitening has magnified a column's rounding error

    @classmethod
    def of(cls, gram: Array, whitening: Whitening, epsilon: float) -> "WhitenedFactor":
        """From ``ZᵀZ``, which it overwrites."""
        weak = whitening.weak
        if not len(weak):
            cholesky = Cholesky.of(gram, epsilon)
            triangle = cholesky.triangle * cholesky.norms
            return cls(triangle, cholesky.norms, cholesky, whitening, 1.0)

        lengths = np.sqrt(gram.diagonal())
        sizes = lengths.copy()
        sizes[weak] = np.hypot(lengths[weak], column_norms((whitening.terms * lengths).T))
        if (lengths < _QUIET * sizes).any():
            # What is left of a dependent column is noise, and itself dependent. One ulp of each
            # column, as d more rows, cures that and changes nothing that QR would keep.
            ulps = EPS * sizes[:, None] * whitening.inverse()
            gram[np.ix_(weak, weak)] += ulps.T @ ulps
        cholesky = Cholesky.of(gram, epsilon)
        triangle = cholesky.triangle * cholesky.norms
        triangle[:, weak] += times_upper(whitening.terms, triangle).T
        norms = column_norms(triangle)
        return cls(triangle, norms, cholesky, whitening, float(ratio(sizes, norms).max()))

    def project(self, whitened_gradients: Array) -> Array:
        """``Qᵀt`` for each row ``Zᵀt``."""
        unit = ratio(whitened_gradients, self.cholesky.norms)
        return solve_upper(self.cholesky.triangle, unit.T, transposed=True).T
