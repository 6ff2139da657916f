"""The covariance of the coefficients, kept in factors until it is asked for.

With the preconditioner's ``M``, it is ``M · core · Mᵀ``. The core is in whitened coordinates,
where every matrix is well conditioned, so forming Gram matrices there loses nothing.
"""

from typing import TypedDict

import numpy as np

from .._linalg.triangle import column_norms, solve_upper
from .._types import Array


class CovarianceFactors(TypedDict):
    """A plain dict, as it is pickled with each `Result`."""

    triangle: Array
    basis: Array | None
    x_shift: Array | None  # not None: the first unknown is the intercept at this point
    ridge: float
    core: Array | None  # (1 or targets, rank, rank); None: what the triangle itself implies
    sigma: Array  # multiplies the standard errors of each target


def whitener(triangle: Array, basis: Array | None) -> Array:
    inverse = solve_upper(triangle, np.eye(len(triangle)))
    return inverse if basis is None else basis @ inverse


def _sandwich(factors: CovarianceFactors) -> tuple[Array, Array, Array]:
    """``(norms, unit, cores)``: M as norms and unit rows, which keeps squares from overflowing."""
    rows = whitener(factors["triangle"], factors["basis"])
    cores, shift = factors["core"], factors["x_shift"]
    if cores is None:
        penalised = rows[shift is not None :] * factors["ridge"] ** 0.5
        cores = (np.eye(rows.shape[1]) - penalised.T @ penalised)[None]
    if shift is not None:
        rows[0] -= shift @ rows[1:]
    norms = column_norms(rows.T) if rows.size else np.zeros(len(rows))
    return norms, rows / np.where(norms > 0, norms, 1.0)[:, None], cores


@np.errstate(all="ignore")
def standard_errors(factors: CovarianceFactors) -> Array:
    """Shape (unknowns, targets), with the intercept first."""
    norms, unit, cores = _sandwich(factors)
    relative = np.sqrt(np.maximum(((unit @ cores) * unit).sum(axis=2), 0.0))
    return (relative * norms * factors["sigma"][:, None]).T


@np.errstate(all="ignore")
def covariance(factors: CovarianceFactors) -> Array:
    """Shape (targets, unknowns, unknowns), with the intercept first."""
    norms, unit, cores = _sandwich(factors)
    scales = norms * factors["sigma"][:, None]
    matrices = unit @ cores @ unit.T * scales[:, :, None] * scales[:, None, :]
    return (matrices + matrices.transpose(0, 2, 1)) / 2
