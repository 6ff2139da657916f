"""Factors of a Gram matrix, and how far its rounding lets them be trusted."""

from collections.abc import Callable
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._types import Array
from .preconditioner import Preconditioner, from_triangle, restricted
from .rank import Cutoff, basis_from_terms, with_intercept
from .triangle import inverse_norm, ratio, solve_upper

_TILE = 128


def symmetric_sum(halves: list[Array]) -> Array:
    """``Σ H + Hᵀ``, in tiles that stay in cache."""
    out, edges = np.empty(halves[0].shape), range(0, len(halves[0]), _TILE)
    for rows, cols in combinations_with_replacement([slice(i, i + _TILE) for i in edges], 2):
        tile = sum(half[rows, cols] for half in halves) + np.transpose(
            sum(half[cols, rows] for half in halves)
        )
        out[rows, cols], out[cols, rows] = tile, tile.T
    return out


class UnitGram(NamedTuple):
    """``AᵀA``, with the columns of A scaled to unit norm. Zero columns stay zero."""

    matrix: Array
    norms: Array
    rounding: float  # about the norm of the matrix's error

    @classmethod
    def of(cls, gram: Array, scales: Array | float, epsilon: float) -> "UnitGram":
        """From the Gram matrix of ``A * scales``, in which each entry errs by about ``epsilon``.

        Overwrites it.
        """
        lengths = np.sqrt(gram.diagonal())
        per_length = ratio(np.ones(len(gram)), lengths)
        matrix = np.multiply(gram, per_length, out=gram)
        matrix *= per_length[:, None]
        typical = np.linalg.norm(matrix) / len(gram) ** 0.5
        return cls(matrix, lengths / scales, epsilon * max(float(typical), 1.0))

    def factor(self, added: Array | float = 0.0) -> tuple[Array, float]:
        """The upper triangle, with ``added`` on the diagonal, and its `inverse_norm`."""
        matrix = self.matrix.copy()
        matrix.flat[:: len(matrix) + 1] += added
        # OpenBLAS finds the lower factor faster than the upper.
        lower, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if failed:
            return lower.T, np.inf
        reciprocal = lapack.dpocon(lower, 1.0, uplo="L")[0]
        return lower.T, float(reciprocal**-0.5) if reciprocal > 0 else np.inf

    def distortion(self, condition: float) -> float:
        """How much rounding can have changed the eigenvalues, relatively."""
        return self.rounding * condition * condition

    def preconditioner(self, triangle: Array, condition: float, cutoff: Cutoff) -> Preconditioner:
        """From what `factor` gave. It has no targets."""
        triangle = np.multiply(triangle, self.norms, order="F")
        if not cutoff.clears(condition, self.norms):
            return replace(from_triangle(triangle, len(triangle), cutoff), null_vectors=None)
        return Preconditioner(
            triangle, None, self.norms, condition, np.empty((0, len(triangle))), np.empty(0)
        )

    def rough_solver(self, penalty: Array) -> tuple[Callable[[Array], Array], float]:
        """Gives steps that stay moderate if the matrix is singular. Also the `distortion`."""
        per_norm = ratio(np.ones(len(penalty)), self.norms)
        damping = penalty * per_norm * per_norm
        triangle, condition = self.factor(damping)
        distortion = self.distortion(condition)
        if not distortion < 1e-3:
            triangle = self.factor(damping + self.rounding**0.6)[0]

        def solve(gradients: Array) -> Array:
            step = lapack.dpotrs(triangle.T, (gradients * per_norm).T, lower=True)[0].T * per_norm
            return np.where(np.isfinite(step), step, 0.0)

        return solve, distortion


class Dependence(NamedTuple):
    """In a singular `UnitGram`, the ``bound`` columns seem to be the ``free`` ones times ``terms``.

    An intercept is the first of the free ones.
    """

    gram: UnitGram
    free: Array
    bound: Array
    triangle: Array  # of the free columns
    terms: Array
    condition: float

    @classmethod
    def find(cls, gram: UnitGram, lead: int, tolerance: float) -> "Dependence":
        """By Cholesky with pivoting, until the squares of what is left are below ``tolerance``."""
        border = gram.matrix[:lead, lead:]
        centred = gram.matrix[lead:, lead:] - border.T @ border
        factor, pivots, rank, _ = lapack.dpstrf(centred, tol=tolerance)
        rank = rank if centred.diagonal().max() > tolerance else 0  # LAPACK takes any first pivot
        order = np.concatenate([np.arange(lead), pivots - 1 + lead])
        root = np.zeros((lead + rank, len(order)))
        root[:lead], root[lead:, lead:] = gram.matrix[:lead, order], np.triu(factor[:rank])
        triangle, rest = np.asfortranarray(root[:, : len(root)]), root[:, len(root) :]
        free, bound = np.split(order, [len(root)])
        return cls(gram, free, bound, triangle, solve_upper(triangle, rest), inverse_norm(triangle))

    def null_vectors(self) -> Array:
        """A row for each bound column, in the user's coordinates; zero for a zero column."""
        vectors = np.zeros((len(self.bound), len(self.gram.norms)))
        vectors[:, self.free], vectors[np.arange(len(vectors)), self.bound] = -self.terms.T, 1.0
        return ratio(vectors, self.gram.norms)

    def explained(self, products: Array) -> Array:
        """From rows ``AᵀAv``: the part of each ``Av`` that the free columns span, whitened."""
        scaled = products[:, self.free] / self.gram.norms[self.free]
        return solve_upper(self.triangle, scaled.T, transposed=True).T

    def refined(self, explained: Array) -> "Dependence":
        """``explained`` is of the `null_vectors`."""
        return self._replace(terms=self.terms + solve_upper(self.triangle, explained.T))

    def preconditioner(self, cutoff: Cutoff, amplification: float) -> Preconditioner:
        """The terms err by about ``amplification`` ulps."""
        norms, lead, order = self.gram.norms, cutoff.lead, np.concatenate([self.free, self.bound])
        root = np.empty((len(self.free), len(order)))
        root[:, order] = np.hstack([self.triangle, self.triangle @ self.terms]) * norms[order]
        of_free = cutoff._replace(rounding=np.broadcast_to(cutoff.rounding, len(norms))[self.free])
        if len(root) and not of_free.clears(self.condition, norms[self.free]):
            return replace(from_triangle(root, len(norms), cutoff), null_vectors=None)
        scales = np.where(norms > 0, norms, 1.0)[lead:]
        basis = basis_from_terms(self.terms[lead:], order[lead:] - lead, scales, amplification)
        return restricted(root, with_intercept(basis, lead), norms)
