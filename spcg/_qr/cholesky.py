"""Factors of a Gram matrix, and how far its rounding lets them be trusted."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._types import Array
from .lapack import inverse_norm, ratio

_TILE = 128


def symmetric_sum(half_grams: list[Array]) -> Array:
    """``Σ H + Hᵀ``, in tiles that stay in cache."""
    out = half_grams[0].copy()
    for half_gram in half_grams[1:]:
        out += half_gram
    edges = range(0, len(out), _TILE)
    for rows, cols in combinations_with_replacement([slice(i, i + _TILE) for i in edges], 2):
        tile = out[rows, cols] + out[cols, rows].T
        out[rows, cols] = tile
        out[cols, rows] = tile.T
    return out


class Cholesky(NamedTuple):
    """Of ``AᵀA``, with the columns of A scaled to unit norm."""

    triangle: Array  # a column of zeros has a 1 on the diagonal
    norms: Array
    rounding: float  # about the norm of the matrix's error
    condition: float  # the triangle's `inverse_norm`; infinite if the matrix had to be shifted

    @classmethod
    def of(cls, gram: Array, epsilon: float) -> "Cholesky":
        """Each entry of ``gram`` errs by about ``epsilon``, relatively. Overwrites it."""
        norms = np.sqrt(gram.diagonal())
        per_norm = ratio(np.ones(len(gram)), norms)
        unit = np.multiply(gram, per_norm, out=gram)
        unit *= per_norm[:, None]
        np.fill_diagonal(unit, 1.0)
        rounding = epsilon * float(np.linalg.norm(unit)) / len(unit) ** 0.5

        triangle = _factor(unit, 0.0)
        if triangle is not None:
            condition = inverse_norm(triangle)
            if condition < rounding**-0.5:
                return cls(triangle, norms, rounding, condition)
        # Pivots that are rounding error would spoil every row after them.
        shift = 4 * rounding
        while (triangle := _factor(unit, shift)) is None:
            shift *= 16
        return cls(triangle, norms, rounding, np.inf)

    @property
    def distortion(self) -> float:
        """How much rounding can have changed the eigenvalues, relatively."""
        return self.rounding * self.condition**2


def _factor(matrix: Array, shift: float) -> Array | None:
    shifted = matrix.copy()
    np.fill_diagonal(shifted, 1.0 + shift)
    # OpenBLAS finds the lower factor faster than the upper.
    lower, failed = lapack.dpotrf(shifted.T, lower=True, overwrite_a=True)
    return None if failed else lower.T
