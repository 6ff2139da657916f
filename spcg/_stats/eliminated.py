"""The covariance of a fit with an eliminated factor: a diagonal, and terms of low rank.

Each coefficient is ``u + loadings·f``. The few statistics f are common to all. A level's u is its
own share of its mean of y, and is zero for the other coefficients.
"""

from typing import NamedTuple, TypedDict

import numpy as np

from .._qr.lapack import column_norms, ratio
from .._rows.matrix import MAX_SPARSE_COLUMNS
from .._types import Array


class Terms(NamedTuple):
    """Of some coefficients. The first axis of each array goes through them."""

    loadings: Array
    variances: Array  # of u, for each target or for all of them
    covariances: Array | None  # of u with f, likewise; None for zero

    def standard_errors(self, core: Array | None) -> Array:
        """``core`` is the covariance of f, for each target or for all; None for the identity."""
        sizes = column_norms(self.loadings.T)[:, None]
        if core is None:
            return np.hypot(sizes, np.sqrt(self.variances))
        unit = ratio(self.loadings, sizes)
        of_f = np.column_stack([np.einsum("ij,ij->i", unit @ own, unit) for own in core])
        # In units of its largest term, so that no square overflows.
        scales = np.maximum(sizes * np.sqrt(np.abs(of_f)), np.sqrt(self.variances))
        shares = ratio(sizes, scales)
        relative = shares * (shares * of_f) + ratio(ratio(self.variances, scales), scales)
        if self.covariances is not None:
            relative += 2 * shares * ratio(np.einsum("ikj,ij->ik", self.covariances, unit), scales)
        return scales * np.sqrt(np.maximum(relative, 0.0))


class EliminatedFactors(TypedDict):
    """A plain dict, as it is pickled with each `Result`. The intercept comes first."""

    x_shift: Array | None  # not None if there is an intercept
    ridge: float
    aliased: Array
    stderr: Array  # (unknowns, targets)
    sigma: Array  # multiplies the standard errors of each target
    core: Array | None
    terms: tuple[Array, Array, Array | None] | None  # unless there are too many columns


def standard_errors(factors: EliminatedFactors) -> Array:
    return factors["stderr"]


@np.errstate(all="ignore")
def covariance(factors: EliminatedFactors) -> Array:
    """Shape (targets, unknowns, unknowns)."""
    if factors["terms"] is None:
        columns = len(factors["stderr"]) - (factors["x_shift"] is not None)
        raise ValueError(
            f"cov would be a matrix of {columns:,} × {columns:,}, and is limited to "
            f"{MAX_SPARSE_COLUMNS:,} columns. stderr has the roots of its diagonal"
        )
    terms = Terms(*factors["terms"])
    core = factors["core"]
    size = len(terms.loadings)
    matrices = np.empty((len(factors["sigma"]), size, size))
    for target, sigma in enumerate(factors["sigma"]):
        loadings = terms.loadings * sigma
        half = loadings / 2 if core is None else loadings @ core[target % len(core)] / 2
        own = target % terms.variances.shape[1]
        if terms.covariances is not None:
            half += terms.covariances[:, own] * sigma
        product = half @ loadings.T
        matrix = np.add(product, product.T, out=matrices[target])
        variances = terms.variances[:, own] * sigma**2
        matrix[np.diag_indices(size)] += variances
        is_unknown = np.isnan(variances)
        matrix[is_unknown] = np.nan
        matrix[:, is_unknown] = np.nan
    return matrices
