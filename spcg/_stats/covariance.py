"""The covariance of the coefficients, kept in factors until it is asked for.

With the preconditioner's ``M``, it is ``M · core · Mᵀ``. The core is in whitened coordinates,
where every matrix is well conditioned, so forming Gram matrices there loses nothing.
"""

from typing import NotRequired, TypedDict

import numpy as np

from .._qr.lapack import column_norms, singular_values
from .._qr.preconditioner import whitener
from .._runtime import blas
from .._types import Array


class CovarianceFactors(TypedDict):
    """A plain dict, as it is pickled with each `Result`."""

    triangle: Array
    basis: Array | None
    x_shift: Array | None  # not None: the first unknown is the intercept at this point
    ridge: float
    core: Array | None  # (1 or targets, rank, rank); None: what the triangle itself implies
    sigma: Array  # multiplies the standard errors of each target
    design: NotRequired[Array]  # the triangle before the rank and the ridge; from format 3 on
    aliased: NotRequired[Array]  # likewise


def unit_rows(whiten: Array, shift: Array | None) -> tuple[Array, Array]:
    """M for the uncentred model, as norms and unit rows, which keeps squares from overflowing."""
    rows = whiten if shift is None else np.vstack([whiten[0] - shift @ whiten[1:], whiten[1:]])
    norms = column_norms(rows.T)
    return norms, rows / np.where(norms > 0, norms, 1.0)[:, None]


def _sandwich(factors: CovarianceFactors) -> tuple[Array, Array, Array]:
    """``(norms, unit, unit @ cores)``."""
    whiten = whitener(factors["triangle"], factors["basis"])
    cores = factors["core"]
    shift = factors["x_shift"]
    if cores is None and factors["ridge"]:  # as in a pickle of format 1
        penalised = whiten[shift is not None :] * factors["ridge"] ** 0.5
        cores = (np.eye(whiten.shape[1]) - penalised.T @ penalised)[None]
    norms, unit = unit_rows(whiten, shift)
    return norms, unit, unit[None] if cores is None else unit @ cores


@np.errstate(all="ignore")
def standard_errors(factors: CovarianceFactors) -> Array:
    """Shape (unknowns, targets), with the intercept first."""
    with blas.limited_if_small(len(factors["triangle"]) ** 3):
        norms, unit, weighted = _sandwich(factors)
    relative = np.sqrt(np.maximum(np.einsum("kij,ij->ki", weighted, unit), 0.0))
    return (relative * norms * factors["sigma"][:, None]).T


@np.errstate(all="ignore")
def covariance(factors: CovarianceFactors) -> Array:
    """Shape (targets, unknowns, unknowns), with the intercept first."""
    norms, unit, weighted = _sandwich(factors)
    scales = norms * factors["sigma"][:, None]
    matrices = weighted @ unit.T * scales[:, :, None] * scales[:, None, :]
    return (matrices + matrices.transpose(0, 2, 1)) / 2


def centred_singular_values(factors: CovarianceFactors) -> Array:
    """Of the weighted X, centred if there is an intercept."""
    design = factors["design"]
    intercepts = int(factors["x_shift"] is not None)
    values = singular_values(design[intercepts:, intercepts:])
    # Centring takes a dimension from a wide X.
    return np.append(values, np.zeros(min(len(design), design.shape[1] - intercepts) - len(values)))


def aliased(factors: CovarianceFactors, unknowns: int) -> Array:
    """Marks the coefficients that the data do not determine, with the intercept first."""
    if "aliased" in factors:
        return factors["aliased"]
    if factors["basis"] is None:
        return np.zeros(unknowns, bool)
    return (np.linalg.qr(factors["basis"])[0] ** 2).sum(axis=1) < 1 - 1e-12
